"""Exact conditional tail probabilities of any statistic that is a sum over studies."""

from sparsehomog._pvalues.exact.search import AUTO_LIMIT, EXACT_LIMIT, tail

__all__ = ["AUTO_LIMIT", "EXACT_LIMIT", "tail"]
