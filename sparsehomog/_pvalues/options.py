"""The validated options of a fit, and what each method asks of the data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sparsehomog._statistics.method import Method
from sparsehomog._statistics.park import VARIANCES
from sparsehomog._statistics.registry import FALLBACKS, METHODS_FOR
from sparsehomog._support.checks import check_choice, check_whole, generator
from sparsehomog._support.messages import having, name
from sparsehomog._support.types import Array, Seed

PVALUE_METHODS = ("asymptotic", "exact", "montecarlo", "auto")
FIT_KEYWORDS = ("pvalue_method", "variance", "n_resamples", "rng", "progress")
_TREND = re.compile("armitage|trend")


class NotApplicableError(ValueError):
    """The options and data are each valid, but do not go together."""


@dataclass(frozen=True)
class Options:
    """How to test. It names its method, so that it pickles as plain data."""

    name: str
    pvalue_method: str
    variance: str
    n_resamples: int
    kind: str = "proportions"

    @property
    def method(self) -> Method:
        """The method's row in the table."""
        return METHODS_FOR[self.kind][self.name]


def _check_method(method: Any, kind: str) -> str:
    if isinstance(method, str) and _TREND.search(method.casefold()):
        raise ValueError(
            f"Unknown method {method!r}. For the Cochran-Armitage test, and its like "
            "for rates and odds ratios, call fit().test_trend(scores)."
        )
    return check_choice(method, "method", METHODS_FOR[kind])


def read_method(method: Any, variance: Any, kind: str = "proportions") -> Method:
    """Validate the two options that every entry point has."""
    check_choice(variance, "variance", VARIANCES)
    return METHODS_FOR[kind][_check_method(method, kind)]


def read_method_names(methods: Any, kind: str = "proportions") -> list[str]:
    """Return one or several method names as a list without repeats."""
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    given = methods if several else [methods]
    names = list(dict.fromkeys(_check_method(one, kind) for one in given))
    if not names:
        valid = ", ".join(METHODS_FOR[kind])
        raise ValueError(f"No method was given. Use some of {valid}.")
    return names


def read_options(
    method: Any,
    pvalue_method: Any = None,
    variance: Any = "published",
    n_resamples: Any = 9999,
    rng: Seed = None,
    kind: str = "proportions",
    many: bool = False,
) -> Options:
    """Validate the options of a fit, or of `many`. `rng` is checked, but not kept."""
    row = read_method(method, variance, kind)
    n_resamples = check_whole(n_resamples, "n_resamples", 1)
    if rng is not None and not hasattr(rng, "random"):
        generator(rng)
    if pvalue_method is None:
        pvalue_method = "asymptotic" if row.law and kind == "proportions" else "auto"
    if not many and isinstance(pvalue_method, str) and pvalue_method == "screen":
        raise ValueError(
            'pvalue_method="screen" is only for test_homogeneity_many, where it saves '
            'time on the many large p-values. Use pvalue_method="auto" here.'
        )
    check_choice(pvalue_method, "pvalue_method", PVALUE_METHODS + ("screen",) * many)
    if pvalue_method == "asymptotic" and not row.law:
        raise NotApplicableError(
            f'{row.name} has no asymptotic p-value. Use pvalue_method="auto".'
        )
    if pvalue_method in ("exact", "screen") and not row.term:
        other = next(one.name for one in METHODS_FOR[kind].values() if one.term)
        needed = "" if pvalue_method == "exact" else ' for "screen" to approach'
        raise NotApplicableError(
            f"{row.name} has no exact p-value{needed}, as its statistic is not "
            'a sum over studies. Use pvalue_method="montecarlo", or '
            f'method="{other}".'
        )
    return Options(row.name, pvalue_method, variance, n_resamples, kind)


def unsuitable(method: Method, nobs: Array) -> Any:
    """Tell, per table, whether the method does not apply to these sizes."""
    smallest = nobs.min(axis=-1)
    if method.equal_sizes:
        return (smallest < method.min_nobs) | (smallest != nobs.max(axis=-1))
    return smallest < method.min_nobs


def check_sizes(
    method: Method, nobs: Array, labels: pd.Index, planned: bool = False
) -> None:
    """Refuse sizes that the method does not apply to, and offer one that does."""
    if not unsuitable(method, nobs):
        return
    other = next(row.name for row in FALLBACKS if not unsuitable(row, nobs))
    # The other test's asymptotic p-value can be far off for such studies.
    instead = f'method="{other}"' + ("" if planned else ' with pvalue_method="auto"')
    least = method.min_nobs
    if (small := nobs < least).any():
        fix = f"pass min_nobs={least} to leave them out"
        raise NotApplicableError(
            f"{method.name} needs at least {least} subjects in every study, but "
            f"{having(labels, small, nobs)}. Use {instead}, or "
            f"{'plan larger studies' if planned else fix}."
        )
    odd = (nobs != nobs[0]).argmax()
    raise NotApplicableError(
        f"{method.name} needs studies of equal size, but {name(labels[0])} has "
        f"{nobs[0]} and {name(labels[odd])} has {nobs[odd]}. Use {instead}."
    )
