"""Proportions: their columns, laws, methods and words."""

from sparsehomog._families import logpmf
from sparsehomog._families.binomial import Binomial
from sparsehomog._input.layouts import arms
from sparsehomog._kinds.kind import Kind
from sparsehomog._kinds.proportions.stack import ProportionStack
from sparsehomog._statistics import classical, park, power_functions, terms
from sparsehomog._statistics.adaptive import ADAPTIVE
from sparsehomog._statistics.method import Method, by_name
from sparsehomog._support.words import Words

_PAIRS = terms.of_proportions(park.pairs)

# fmt: off
_NEW1 = Method("new1", "Park's test, variance from each study", park.new1, "normal",
               min_nobs=4, power=power_functions.new1, uses_a1=True)
_NEW2 = Method("new2", "Park's test, pooled variance", park.new2, "normal",
               min_nobs=2, term=_PAIRS, power=power_functions.new2, uses_a1=True)
_COCHRAN = Method("cochran", "Pearson's chi-square test", classical.cochran, "chi2",
                  term=terms.pearson, power=power_functions.cochran)
_METHODS = by_name(
    _NEW1,
    _NEW2,
    Method("new1-mle", "Park's test, plug-in variance from each study",
           park.new1_mle, "normal", min_nobs=2, uses_a1=True),
    Method("new2-mle", "Park's test, pooled plug-in variance", park.new2_mle, "normal",
           min_nobs=2, term=_PAIRS, power=power_functions.new2, uses_a1=True),
    _COCHRAN,
    Method("cochran-normal", "Chi-square test, normal limit", classical.cochran_normal,
           "normal", term=terms.pearson, power=power_functions.cochran_normal),
    Method("cochran-modified", "Chi-square test, variance for sparse data",
           classical.cochran_modified, "normal",
           term=terms.pearson, power=power_functions.cochran_modified),
    Method("potthoff-whittinghill", "Potthoff-Whittinghill test",
           classical.potthoff_whittinghill, "chi2", like_pearson=False),
    Method("bathke-lankowski", "Bathke-Lankowski test", classical.bathke_lankowski,
           "normal", min_nobs=2, equal_sizes=True, term=terms.pearson),
    Method("tarone", "Tarone's score test", classical.tarone, "normal",
           term=terms.squared, like_pearson=False),
    Method("likelihood-ratio", "Likelihood-ratio test", classical.likelihood_ratio,
           "chi2", term=terms.of_proportions(logpmf.half_deviance), quadratic=False),
    Method("fisher", "Fisher-Freeman-Halton test", classical.fisher, None,
           term=terms.surprisal, quadratic=False, is_probability=True),
    Method("omnibus", "Omnibus of Park's and Pearson's tests", None, None,
           parts=((_NEW1, _NEW2), (_COCHRAN,)), quadratic=False),
    ADAPTIVE,
)
# fmt: on

PROPORTIONS = Kind(
    (arms.SUBJECTS,),
    lambda count, nobs: (Binomial(nobs), count),
    _METHODS,
    Words(
        parameter="proportion",
        column="proportion",
        pooled="prop_pooled",
        theta="logit",
        exp_theta="odds",
        unit="subjects",
    ),
    default_method="new2",
    # As in Park's paper.
    default_route="asymptotic",
    fallback="cochran",
    stack=ProportionStack,
)
