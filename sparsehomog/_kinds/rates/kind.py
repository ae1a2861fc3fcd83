"""Rates: their columns, laws, methods and words."""

from dataclasses import replace

from sparsehomog._families.poisson import Poisson
from sparsehomog._input.layouts import arms
from sparsehomog._kinds.kind import Kind
from sparsehomog._statistics import terms
from sparsehomog._statistics.adaptive import ADAPTIVE
from sparsehomog._statistics.method import Method, by_name
from sparsehomog._support.words import Words

# fmt: off
_METHODS = by_name(
    Method("potthoff-whittinghill", "Potthoff-Whittinghill test", None, "normal",
           term=terms.poisson_pairs, from_sum=terms.potthoff_whittinghill),
    Method("cochran", "Pearson's chi-square test", None, "chi2",
           term=terms.pearson, from_sum=terms.chi_square),
    Method("dean", "Dean's score test", None, None,
           term=terms.squared, from_sum=terms.plain),
    Method("likelihood-ratio", "Likelihood-ratio test", None, "chi2",
           term=terms.poisson_deviance, from_sum=terms.chi_square),
    Method("fisher", "Exact multinomial test", None, None,
           term=terms.surprisal, from_sum=terms.table_probability, is_probability=True),
    ADAPTIVE,
)
# fmt: on

RATES = Kind(
    (arms.EXPOSURE,),
    lambda count, exposure: (Poisson(exposure), count),
    _METHODS,
    Words(
        parameter="rate",
        column="rate",
        pooled="rate_pooled",
        theta="log rate",
        exp_theta="rates",
        definition="Rates are events per unit of exposure.",
        size="Exposure",
        sizes="Exposures",
        # The exposure may itself be expected counts, which these are not.
        expected="At pooled rate",
        sized="an exposure of {}",
        unit="units of exposure",
    ),
    default_method="potthoff-whittinghill",
)

_PERMUTATION = Method(
    "permutation", "subjects permuted among studies", None, None, permutes=True
)
# The same, where each subject's events and exposure are known.
SUBJECT_RATES = replace(
    RATES,
    methods=by_name(_PERMUTATION, *_METHODS.values()),
    default_method="permutation",
)
