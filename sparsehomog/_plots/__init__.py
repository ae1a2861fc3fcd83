"""Figures, from numbers that are handed in. matplotlib is imported on first use."""
