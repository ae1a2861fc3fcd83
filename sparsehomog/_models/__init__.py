"""The public models and results: what all kinds of data share, and a file for each."""
