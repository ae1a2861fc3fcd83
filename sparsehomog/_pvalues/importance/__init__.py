"""Small tail probabilities of a sum over studies: a bound, and an estimate."""

from sparsehomog._pvalues.importance.tail import Tail

__all__ = ["Tail"]
