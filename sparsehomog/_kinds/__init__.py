"""What is particular to a kind of data? A folder each, on one model and result."""
