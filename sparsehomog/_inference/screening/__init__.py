"""Conditional p-values for many tables, precise only where they are small."""

from sparsehomog._inference.screening.routes import Screened, screen

__all__ = ["Screened", "screen"]
