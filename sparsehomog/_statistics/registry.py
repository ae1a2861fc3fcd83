"""The table of methods for each kind of data."""

from sparsehomog._families import logpmf
from sparsehomog._statistics import adaptive, classical, park, power_functions, terms
from sparsehomog._statistics.adaptive import along_size
from sparsehomog._statistics.method import Method

_PAIRS = terms.of_proportions(park.pairs)

# fmt: off
_NEW1 = Method("new1", "Park's test, variance from each study", park.new1, "normal",
               min_nobs=4, power=power_functions.new1, uses_a1=True)
_NEW2 = Method("new2", "Park's test, pooled variance", park.new2, "normal",
               min_nobs=2, term=_PAIRS, power=power_functions.new2, uses_a1=True)
_COCHRAN = Method("cochran", "Pearson's chi-square test", classical.cochran, "chi2",
                  term=terms.pearson, power=power_functions.cochran)

# One method for every family. Its parts ask nothing of the sizes.
_ADAPTIVE = Method("adaptive", "Adaptive test", None, None, quadratic=False, parts=(
    (Method("pearson", "A small study is high", None, None, 0, term=terms.pearson),),
    (Method("squared", "A large study is off", None, None, 0, term=terms.squared),),
    (Method("surprisal", "Many are off", None, None, 0, term=terms.surprisal),),
    (Method("outlier", "One is off", None, None, 0, largest=adaptive.OutlierScore),),
    (Method("size", "A trend in size", None, None, 0, signed=along_size),),
))

METHODS = {method.name: method for method in (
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
           term=terms.surprisal, quadratic=False),
    Method("omnibus", "Omnibus of Park's and Pearson's tests", None, None,
           parts=((_NEW1, _NEW2), (_COCHRAN,)), quadratic=False),
    _ADAPTIVE,
)}

_RATES = (
    Method("potthoff-whittinghill", "Potthoff-Whittinghill test", None, "normal",
           term=terms.poisson_pairs, from_sum=terms.potthoff_whittinghill),
    Method("cochran", "Pearson's chi-square test", None, "chi2",
           term=terms.pearson, from_sum=terms.chi_square),
    Method("dean", "Dean's score test", None, None,
           term=terms.squared, from_sum=terms.plain),
    Method("likelihood-ratio", "Likelihood-ratio test", None, "chi2",
           term=terms.poisson_deviance, from_sum=terms.chi_square),
    Method("fisher", "Exact multinomial test", None, None,
           term=terms.surprisal, from_sum=terms.table_probability),
    _ADAPTIVE,
)

_ODDS_RATIOS = (
    Method("zelen", "Zelen's test", None, None,
           term=terms.surprisal, from_sum=terms.table_probability),
    Method("score", "Conditional score test", None, "chi2",
           term=terms.pearson, from_sum=terms.chi_square),
    Method("liang-self", "Liang-Self test", None, None,
           term=terms.squared, from_sum=terms.plain),
    _ADAPTIVE,
)
# fmt: on

METHODS_FOR = {
    "proportions": METHODS,
    "rates": {method.name: method for method in _RATES},
    "odds ratios": {method.name: method for method in _ODDS_RATIOS},
}

# What an error offers in place of a method that does not apply, best first.
FALLBACKS = (_NEW2, _COCHRAN)
