"""The statistics and power functions, as pure functions of arrays."""
