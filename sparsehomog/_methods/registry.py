"""The table of methods: what each one needs and has."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsehomog._families import logpmf
from sparsehomog._methods import classical, park, power
from sparsehomog._methods.power import Limit, Truth
from sparsehomog._methods.statistic import Statistic
from sparsehomog._methods.tables import Tables, Term


@dataclass(frozen=True)
class Method:
    """One row of the table.

    Attributes
    ----------
    statistic
        None for a method that combines the p-values of `parts`.
    law
        "normal" or "chi2", or None where there is no asymptotic law.
    term
        Convex in x. Given the margins, its sum at the pooled proportion orders
        tables as the test does. With one, the method has exact p-values.
    parts
        For each part, the candidates in order of preference: the first that the
        study sizes allow is used.
    quadratic
        Whether all its terms are at most quadratic in their third argument, which
        makes leave-one-out O(k).
    uses_a1
        Whether the `variance` option matters.
    """

    name: str
    title: str
    statistic: Callable[[Tables, str], Statistic] | None
    law: str | None
    min_nobs: int = 1
    equal_sizes: bool = False
    term: Term | None = None
    power: Callable[[Truth, float, str], Limit] | None = None
    parts: tuple[tuple[str, ...], ...] = ()
    quadratic: bool = True
    uses_a1: bool = False

    def components(self, smallest: int) -> list["Method"]:
        """Return the methods whose statistics are resampled for this one."""
        allowed = [
            [METHODS[name] for name in part if METHODS[name].min_nobs <= smallest]
            for part in self.parts
        ]
        return [part[0] for part in allowed if part] or [self]


# fmt: off
METHODS = {method.name: method for method in (
    Method("new1", "Park's test, variance from each study", park.new1, "normal",
           min_nobs=4, power=power.new1, uses_a1=True),
    Method("new2", "Park's test, pooled variance", park.new2, "normal",
           min_nobs=2, term=park.pairs, power=power.new2, uses_a1=True),
    Method("new1-mle", "Park's test, plug-in variance from each study",
           park.new1_mle, "normal", min_nobs=2, uses_a1=True),
    Method("new2-mle", "Park's test, pooled plug-in variance", park.new2_mle, "normal",
           min_nobs=2, term=park.pairs, power=power.new2, uses_a1=True),
    Method("cochran", "Pearson's chi-square test", classical.cochran, "chi2",
           term=classical.between, power=power.cochran),
    Method("cochran-normal", "Chi-square test, normal limit", classical.cochran_normal,
           "normal", term=classical.between, power=power.cochran_normal),
    Method("cochran-modified", "Chi-square test, variance for sparse data",
           classical.cochran_modified, "normal",
           term=classical.between, power=power.cochran_modified),
    Method("potthoff-whittinghill", "Potthoff-Whittinghill test",
           classical.potthoff_whittinghill, "chi2"),
    Method("bathke-lankowski", "Bathke-Lankowski test", classical.bathke_lankowski,
           "normal", min_nobs=2, equal_sizes=True, term=classical.between),
    Method("tarone", "Tarone's score test", classical.tarone, "normal",
           term=classical.squared_residual),
    Method("likelihood-ratio", "Likelihood-ratio test", classical.likelihood_ratio,
           "chi2", term=logpmf.half_deviance, quadratic=False),
    Method("fisher", "Fisher-Freeman-Halton test", classical.fisher, None,
           term=logpmf.surprisal, quadratic=False),
    Method("omnibus", "Omnibus of Park's and Pearson's tests", None, None,
           parts=(("new1", "new2"), ("cochran",)), quadratic=False),
)}
# fmt: on

# What an error offers in place of a method that does not apply, best first.
FALLBACKS = (METHODS["new2"], METHODS["cochran"])
