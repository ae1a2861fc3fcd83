"""A study's term in each statistic that is a sum, given its law at the pooled value."""

from typing import Any

import numpy as np

from sparsehomog._families import logpmf
from sparsehomog._families.family import Laws
from sparsehomog._families.null import LawTerm, Null, Score
from sparsehomog._methods.tables import Term
from sparsehomog._typing import Array


def squared(x: Any, laws: Laws) -> Array:
    """Return the squared residual, which is largest in large studies."""
    return (x - laws.mean) ** 2


def pearson(x: Any, laws: Laws) -> Array:
    """Return the squared standardised residual, which is largest in small studies."""
    return squared(x, laws) / laws.variance


def surprisal(x: Any, laws: Laws) -> Array:
    """Return -log P(x), whose sum orders tables by their probability."""
    return laws.surprisal(x)


def along_size(null: Null) -> Score:
    """Return the residual times the study's log size, which is taken as its variance.

    The residuals add up to 0, so the unit of size does not matter. With the first study
    as the unit, equal sizes give exactly 0.
    """
    laws = null.laws
    log_size = np.log(laws.variance / laws.variance[0])
    return lambda x, study: log_size[study] * (x - laws.mean[study])


def of_proportions(term: Term) -> LawTerm:
    """Return a term in (x, n, p) as one in the binomial laws."""
    return lambda x, laws: term(x, laws.family.size, laws.common)


def poisson_deviance(x: Any, laws: Laws) -> Array:
    """Return twice the log likelihood of a study's own rate over the pooled one."""
    return 2 * logpmf.poisson_half_deviance(x, laws.mean)


def poisson_pairs(x: Any, laws: Laws) -> Array:
    """Return x (x - 1) / mean, less terms whose total the margins fix.

    Factored like this it cancels neither for large counts nor for counts of 0 and 1.
    """
    return (x - laws.mean) * (x - 1 - laws.mean) / laws.mean
