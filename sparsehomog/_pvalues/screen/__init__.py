"""Conditional p-values for many tables, precise only where they are small."""

from sparsehomog._pvalues.screen.routes import Screened, screen

__all__ = ["Screened", "screen"]
