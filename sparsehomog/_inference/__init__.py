"""P-values and power."""
