"""How extreme is this table? Asymptotic, exact and resampled p-values."""
