"""Counts given their total: the null law, convolutions and marginals."""
