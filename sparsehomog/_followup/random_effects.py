"""By how much do the studies differ, and around what? The result of random_effects."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed.fit import MixedModel
from sparsehomog._followup.mixed.intervals import largest_averaged_tau
from sparsehomog._kinds.plotting import RandomEffectsPlots
from sparsehomog._report import formats
from sparsehomog._report.markup import LiteralSummary, LiteralTable
from sparsehomog._report.summary import ShownAsSummary
from sparsehomog._support.checks import check_fraction
from sparsehomog._support.labels import both_ends, one_line
from sparsehomog._support.messages import names, plural
from sparsehomog._support.types import Array

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from sparsehomog._followup.mixed.fit import MixedModel

# Further out, the limits would rest on rounding error.
_LEAST_ALPHA = 1e-10

_OPEN_SIDES = {
    (True, False): "below",
    (False, True): "above",
    (True, True): "on either side",
}


def _check_alpha(alpha: float) -> float:
    if (alpha := check_fraction(alpha, "alpha")) < _LEAST_ALPHA:
        raise ValueError(
            f"alpha must be at least {_LEAST_ALPHA:g} for a random-effects interval, "
            f"not {alpha:g}."
        )
    return alpha


@dataclass(frozen=True)
class RandomEffectsResult(ShownAsSummary, RandomEffectsPlots):
    """A random-effects model, fitted by maximum likelihood to the counts themselves.

    Each study has its own logit, log rate or log odds ratio, drawn from
    ``Normal(mean, tau2)``. Given that, its count is binomial, Poisson or noncentral
    hypergeometric. Nothing is added to zero counts.

    Attributes
    ----------
    estimate : float
        The proportion, rate or odds ratio of the median study: `mean`, transformed
        back. It is not the crude value, which pools all events.
    mean : float
        The mean of the studies' true values, on the logit or log scale.
    se : float
        The standard error of `mean`, from the observed information in both parameters.
        `conf_int` does not use it.
    tau2 : float
        The variance of the studies' true values, on the logit or log scale.
    i2 : float
        ``tau2 / (tau2 + s2)``, from 0 to 1. s2 is Higgins and Thompson's typical
        within-study variance, with each study's information at the pooled value.
    llf : float
        The log likelihood at its maximum, with all its constants.
    k : int
        The number of studies, including any that carry no information.
    notes : tuple of str
        What the reader should know. `summary` adds notes on the intervals.

    Examples
    --------
    >>> from sparsehomog import HomogeneityTest
    >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
    >>> fit = model.fit().random_effects()
    >>> print(f"{fit.estimate:.4f}, tau2 = {fit.tau2:.2f}")
    0.0128, tau2 = 1.34
    """

    estimate: float
    mean: float
    se: float
    tau2: float
    i2: float
    llf: float
    k: int
    notes: tuple[str, ...]
    _family: Family = field(compare=False)
    _count: Array = field(compare=False)
    _labels: pd.Index = field(compare=False)
    _arms: tuple[str, str] | None = field(compare=False)
    _model: MixedModel = field(compare=False)

    def __repr__(self) -> str:
        return (
            f"RandomEffectsResult(estimate={self.estimate:.4g}, mean={self.mean:.4g}, "
            f"se={self.se:.4g}, tau2={self.tau2:.4g}, k={self.k})"
        )

    def _on_users_scale(self, limits: tuple[float, float]) -> tuple[float, float]:
        low, high = self._family.inverse(np.array(limits))
        return float(low), float(high)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the confidence interval for `estimate`, the median study's value.

        It is the profile likelihood interval, with a cut-off that allows for the
        number of studies as Student's t does.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has confidence ``1 - alpha``.

        Returns
        -------
        tuple of float
            Proportions, rates or odds ratios. A side that the data do not bound is at
            the end of the scale: 0, 1 or inf.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
        >>> fit = model.fit().random_effects()
        >>> print("{:.4f} to {:.4f}".format(*fit.conf_int()))
        0.0004 to 0.1103
        """
        return self._on_users_scale(self._model.mean_interval(_check_alpha(alpha)))

    def prediction_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the interval for the true value in a new study.

        ``Normal(mean, tau2)`` is averaged over the likelihood, with weights that are
        flat in the mean, and in tau up to 4 or three times its estimate, whichever is
        more. The interval is widened to hold `conf_int`, if it does not.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval holds a new study's value with probability ``1 - alpha``.

        Returns
        -------
        tuple of float
            Proportions, rates or odds ratios.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
        >>> fit = model.fit().random_effects()
        >>> print("{:.4f} to {:.4f}".format(*fit.prediction_interval()))
        0.0000 to 0.5615
        """
        limits = self._model.prediction_interval(_check_alpha(alpha))
        return self._on_users_scale(limits)

    def tau2_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the confidence interval for `tau2`, on the logit or log scale.

        It is the likelihood ratio interval, with the mean integrated out.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has confidence ``1 - alpha``.

        Returns
        -------
        tuple of float
            The upper limit is inf if the data do not rule out a `tau2` of 10,000.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
        >>> fit = model.fit().random_effects()
        >>> print("{:.2f} to {:.2f}".format(*fit.tau2_conf_int()))
        0.29 to 24.27
        """
        return self._model.tau2_interval(_check_alpha(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the estimates and their intervals on one screen.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
        >>> fit = model.fit().random_effects()
        >>> "Median study" in fit.summary().as_text()
        True
        """
        # Importing statsmodels is slow, and a fit does not need it.
        pass

        return summarize(
            self._model,
            self._family,
            self._count,
            self._arms,
            self.notes,
            _check_alpha(alpha),
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each study, alone and in the light of the others.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row per study: its data; its own `proportion`, `rate` or `oddsratio`, with
            the exact interval `ci_low` and `ci_upp`; and its `shrunken` estimate, with
            `shrunken_low` and `shrunken_upp`. That estimate is the study's likeliest
            value at the fitted `mean` and `tau2`. Its interval allows for their
            uncertainty, as `prediction_interval` does. A study that carries no
            information has no estimate of its own (NaN), and is treated as a new one.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300])
        >>> fit = model.fit().random_effects()
        >>> fit.summary_frame()[["count", "nobs", "proportion", "shrunken"]].round(4)
           count  nobs  proportion  shrunken
        0      0   120      0.0000    0.0054
        1      1   150      0.0067    0.0086
        2      9   160      0.0562    0.0498
        3      2   400      0.0050    0.0063
        4     12   300      0.0400    0.0373
        """
        family, count, alpha = self._family, self._count, _check_alpha(alpha)
        low, high = family.intervals(count, alpha)
        shrunken, shrunken_low, shrunken_upp = family.inverse(
            self._model.shrunken(alpha)
        )
        columns = family.columns(count) | {
            family.words.column: family.estimates(count),
            "ci_low": low,
            "ci_upp": high,
            "shrunken": shrunken,
            "shrunken_low": shrunken_low,
            "shrunken_upp": shrunken_upp,
        }
        return pd.DataFrame(columns, index=self._labels.copy())


def fit_random_effects(
    family: Family,
    count: Array,
    labels: pd.Index,
    *,
    notes: tuple[str, ...] = (),
    arms: tuple[str, str] | None = None,
) -> RandomEffectsResult:
    """Fit the model. `notes` are about the data, and `arms` name the two compared."""
    # SciPy's optimisers and splines are slow to import, and a test does not need them.
    from sparsehomog._followup.mixed.fit import MixedModel

    model = MixedModel(family, count)
    fit = model.fit
    if (silent := ~family.informative).any():
        notes += (
            f"{plural(int(silent.sum()), 'study says', 'studies say')} nothing about "
            f"the {family.words.parameter}, with no events, only events or an empty "
            f"arm: {names(labels, silent)}. Such studies do not affect the fit.",
        )
    if fit.tau == 0:
        notes += (
            "tau2 is estimated at its least value, 0. That does not show the studies "
            "to be alike: see its interval, which the other intervals allow for.",
        )
    return RandomEffectsResult(
        estimate=float(family.inverse(fit.mean)),
        mean=fit.mean,
        se=fit.se,
        tau2=fit.tau**2,
        i2=model.i2,
        llf=fit.llf,
        k=len(count),
        notes=notes,
        _family=family,
        _count=count,
        _labels=labels,
        _arms=arms,
        _model=model,
    )


def _row(name: str, scale: str, value: float | None, limits: Array) -> list[str]:
    digits = formats.digits_apart(limits[0], limits[1], 4)
    cells = ["" if each is None else f"{each:.{digits}g}" for each in (value, *limits)]
    return [name, scale, *cells]


def _interval_notes(model: MixedModel, alpha: float) -> list[str]:
    low, high = model.mean_interval(alpha)
    tau2_high = model.tau2_interval(alpha)[1]
    side = _OPEN_SIDES.get((math.isinf(low), math.isinf(high)))
    open_ = [f"the median study {side}"] if side else []
    open_ += ["tau2 above"] if math.isinf(tau2_high) else []
    notes = []
    if open_:
        notes.append(f"Unbounded: these data do not bound {', nor '.join(open_)}.")
    if tau2_high > (largest := largest_averaged_tau(model.fit) ** 2):
        notes.append(
            f"The interval for a new study assumes that tau2 is at most {largest:.3g}. "
            "These data allow more, so it may be too narrow."
        )
    return notes


def summarize(
    model: MixedModel,
    family: Family,
    count: Array,
    arms: tuple[str, str] | None,
    notes: tuple[str, ...],
    alpha: float,
) -> LiteralSummary:
    """Return the summary of a fit."""
    fit, (parameter, theta) = model.fit, (family.words.parameter, family.words.theta)
    heading = [[f"Each study's {theta} is drawn from Normal(mean, tau2)."]]
    if arms:
        first, second = (both_ends(one_line(name)) for name in arms)
        heading.append([f"Odds of {first} over {second}."])
    pooled = family.pooled(float(count.sum(dtype=float)))
    facts = [
        ["Studies:", f"{len(count):,}", "Standard error of mean:", f"{fit.se:.4g}"],
        [f"Pooled {parameter}:", f"{pooled:.4g}", "I2:", f"{model.i2:.1%}"],
        ["Method:", "maximum likelihood", "Log likelihood:", f"{fit.llf:.2f}"],
    ]
    mean, new = np.array([model.mean_interval(alpha), model.prediction_interval(alpha)])
    inverse = family.inverse
    estimates = [
        ["", "Scale", "Estimate", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.12g}]"],
        _row("Median study", parameter, inverse(fit.mean), inverse(mean)),
        _row("A new study", parameter, None, inverse(new)),
        _row("mean", theta, fit.mean, mean),
        _row("tau2", theta, fit.tau**2, np.array(model.tau2_interval(alpha))),
    ]
    median = (
        f"The estimate is the median study's {parameter}: half of all studies have a "
        f"higher one. It is not the crude or the pooled {parameter}, in which the "
        "largest studies count most."
    )
    summary = LiteralSummary()
    summary.tables = [
        LiteralTable(heading, "l", title=f"Random effects for the {parameter}"),
        LiteralTable(facts, "lrlr"),
        LiteralTable(estimates, "llrrr", header=True),
    ]
    shown = [median, *notes, *_interval_notes(model, alpha)]
    summary.add_extra_txt(formats.numbered(shown))
    return summary
