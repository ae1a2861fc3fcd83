"""Small tail probabilities of a sum over studies: a bound, and an estimate."""

from sparsehomog._inference.tilting.tail import Tail

__all__ = ["Tail"]
