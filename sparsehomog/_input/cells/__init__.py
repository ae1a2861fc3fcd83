"""One cell or column, as users' containers and files deliver it."""
