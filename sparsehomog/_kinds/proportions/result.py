"""The result of a test of proportions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from sparsehomog._followup.combine_effects import combine
from sparsehomog._followup.sample import Sample
from sparsehomog._input.layouts.designs import (
    Design,
    one_scenario,
    read_design,
    without,
)
from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.one_arm import OneArmResult
from sparsehomog._plots import canvas, power_curve
from sparsehomog._power.curve import curve_to_design
from sparsehomog._power.formula import design_power
from sparsehomog._pvalues.options import Options
from sparsehomog._report.homogeneity import Description
from sparsehomog._statistics import park
from sparsehomog._statistics.tables import Dense
from sparsehomog._support.types import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.meta_analysis import CombineResults


# What is left of a difference of sums, relative to them, is rounding below this.
_NOISE = 1e-11


@dataclass(frozen=True, repr=False)
class TestResult(OneArmResult):
    """The result of a test of proportions. It unpacks as ``(statistic, pvalue)``.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values are extreme, except for "fisher" (the table's
        probability), and "omnibus" and "adaptive" (the least of several p-values).
    pvalue : float
        The p-value. For an exact one, the upper end of `pvalue_bounds`.
    variance : float or None
        The null variance that standardises the statistic, if the method has one.
    distribution : {"normal", "chi2", "conditional"}
        The law that the p-value comes from.
    df : float or None
        The degrees of freedom, if `distribution` is "chi2".
    method : str
        The test that was run.
    pvalue_method : {"asymptotic", "exact", "montecarlo", "importance", "bound"}
        How the p-value was got. The last two are what "auto" gives for one that is too
        small to resample: an estimate by importance sampling, or an upper bound.
    pvalue_bounds : tuple of float, or None
        An interval that is certain to hold the p-value, if it is exact or a bound.
    pvalue_se : float or None
        The standard error of a p-value that is estimated.
    k : int
        The number of studies used.
    prop_pooled : float
        All events divided by all subjects.
    distance : float
        Park's T, unbiased for the size-weighted sum of squares of the true rates.
    tau2 : float
        The unbiased estimate of the variance of the true proportions, on their own
        scale and not that of `random_effects`. It can be negative.
    icc : float
        The intraclass correlation, ``tau2 / (prop_pooled * (1 - prop_pooled))``.
    dropped : tuple
        The labels of the studies left out.
    notes : tuple of str
        What the reader should know about this result.

    Examples
    --------
    >>> from sparsehomog import HomogeneityTest
    >>> res = HomogeneityTest([0, 1, 9, 2], [120, 150, 160, 400]).fit()
    >>> statistic, pvalue = res
    >>> round(statistic, 2), res.k, res.distribution
    (7.63, 4, 'normal')
    """

    __test__: ClassVar[bool] = False

    statistic: float
    pvalue: float
    variance: float | None
    distribution: str
    df: float | None
    method: str
    pvalue_method: str
    pvalue_bounds: tuple[float, float] | None
    pvalue_se: float | None
    k: int
    prop_pooled: float
    distance: float
    tau2: float
    icc: float
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]
    _model: Model = field(compare=False)
    _options: Options = field(compare=False)

    def _describe(self, sample: Sample) -> Description:
        """Add Park's measures of the heterogeneity."""
        tau2, icc = self.tau2, self.icc
        # By chance alone, icc is of the order of one over a study's size.
        if abs(icc) * sample.family.size.mean() < _NOISE:
            tau2 = icc = 0.0
        scale = "tau2 is the variance of the true proportions, not of their logits."
        negative = " It is negative: the studies vary less than chance would make them."
        description = super()._describe(sample)
        return description._replace(
            estimates=(("tau2:", f"{tau2:.4g}"), ("icc:", f"{icc:.4g}")),
            notes=(scale + negative * (tau2 < 0),),
        )

    def _own_columns(self, sample: Sample) -> dict[str, Array]:
        """Return each study's share of T; NaN for a study of one subject."""
        t = Dense(*sample.studies.columns.values())
        with np.errstate(all="ignore"):
            return {"share": park.shares(t.count.astype(float), t.nobs.astype(float))}

    def _design(self, props: Any) -> Design:
        studies = self._model._studies
        sizes = pd.Series(studies.columns["nobs"], index=studies.labels)
        return read_design(without(props, self.dropped, studies.labels), sizes)

    def power(self, props: Any, alpha: float = 0.05) -> float | Array:
        """Return the asymptotic power of this test, at these study sizes.

        Parameters
        ----------
        props : array_like
            The true event probability of each study used. In two dimensions, a row
            per scenario. A Series is matched to the studies by label.
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        float or ndarray
            The power of the test with its asymptotic p-value.

        See Also
        --------
        power_homogeneity : The same function, and its limits.

        Examples
        --------
        >>> import numpy as np
        >>> from sparsehomog import HomogeneityTest, datasets
        >>> trials = datasets.load_rosiglitazone()
        >>> res = HomogeneityTest("deaths_control", "nobs_control", data=trials).fit()
        >>> round(res.power(np.tile([0.001, 0.004], 24)), 2)
        0.37
        """
        return design_power(self._design(props), self._options, alpha)

    def combine_effects(
        self, transform: str = "logit", *, zero_correction: float = 0.5, **kwds: Any
    ) -> CombineResults:
        """Pool the proportions with statsmodels' meta-analysis.

        Parameters
        ----------
        transform : {"logit", "arcsine", "identity"}, default "logit"
            The scale to pool on: ``log(p / (1 - p))``, ``arcsin(sqrt(p))`` or ``p``.
        zero_correction : float, default 0.5
            Added to both the events and the non-events of each study that has none of
            one of them, and to no other study. Without it such a study's variance is
            infinite ("logit") or zero ("identity"). "arcsine" does not use it.
        **kwds
            Passed to `statsmodels.stats.meta_analysis.combine_effects`, such as
            `method_re`, `use_t` and `alpha`.

        Returns
        -------
        statsmodels.stats.meta_analysis.CombineResults
            On the transformed scale, with the studies' labels as row names.

        Examples
        --------
        >>> from scipy.special import expit
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([30, 21, 44, 52], [120, 150, 160, 400]).fit()
        >>> print(f"{expit(res.combine_effects().mean_effect_re):.3f}")
        0.190
        """
        return combine(self._model._studies, transform, zero_correction, kwds)

    def plot_power(
        self,
        props: Any = None,
        *,
        alpha: float = 0.05,
        k_mc: int = 2000,
        rng: Seed = None,
        progress: bool = True,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot power against a spread, or on the way from equal rates out to `props`.

        Without `props`, this plots `simulate_power` against tau until the power is
        high, marks 80%, and says what that tau means as a ratio between studies.

        With `props`, the asymptotic curve, if the method has one, is drawn beside
        simulated power. If the power reaches 1 well before `props`, the plot stops
        there and says so.

        A conditional test is simulated with 999 resamples per null distribution, or
        more if `alpha` needs them. A wait of half a minute or more is announced.

        Parameters
        ----------
        props : array_like, optional
            The true event probabilities at the end of the curve, which starts at
            their weighted mean.
        alpha : float, default 0.05
            The level of the test.
        k_mc : int, default 2000
            The number of tables to simulate at each point.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        progress : bool, default True
            Show a progress bar once the run passes two seconds.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9, 2], [120, 150, 160, 400]).fit()
        >>> res.plot_power([0.01, 0.01, 0.06, 0.01], rng=0).axes[0].get_ylabel()
        'Power'
        """
        if props is None:
            return super().plot_power(
                alpha=alpha, k_mc=k_mc, rng=rng, progress=progress, ax=ax
            )
        design = one_scenario(self._design(props))
        if ax is None:
            canvas.pyplot()  # Without matplotlib, fail before the wait.
        tables = self._model._kind.stack
        curve = curve_to_design(
            design, tables, self._options, alpha, k_mc, rng, progress
        )
        return power_curve.plot(curve, ax)
