"""The result of a test, and the ways to look at it."""
