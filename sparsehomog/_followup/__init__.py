"""What follows the test: which studies differ, along what trend, and by how much."""
