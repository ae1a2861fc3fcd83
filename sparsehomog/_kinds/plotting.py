"""The plot methods that results share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparsehomog._families.family import Family
from sparsehomog._followup.funnel_limits import Spread
from sparsehomog._followup.sample import Sample
from sparsehomog._kinds import frames
from sparsehomog._plots import forest, funnel, histogram, wording
from sparsehomog._plots.forest import Interval
from sparsehomog._pvalues.options import Options
from sparsehomog._support.checks import check_fraction, check_whole
from sparsehomog._support.types import Array, Seed

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _scaled(scale: float, *values: Any) -> Interval:
    return Interval(*(scale * np.array(values, float)))


def _own(frame: pd.DataFrame, family: Family, scale: float) -> Interval:
    """Return each study's own estimate and interval."""
    return _scaled(scale, frame[family.words.column], frame.ci_low, frame.ci_upp)


class Plots:
    """The plots of a test, for every kind of data."""

    pvalue: float
    pvalue_method: str
    _options: Options

    @property
    def _sample(self) -> Sample:
        raise NotImplementedError

    def plot_forest(
        self, *, alpha: float = 0.05, scale: float = 1, ax: Axes | None = None
    ) -> Figure:
        """Plot each study's estimate and exact interval, with the pooled value.

        The counts and the figures stand beside the plot, and the test below it. Up to
        60 studies get a row each, in their own order. More are ranked by their
        estimates, and the five furthest from the pooled value, allowing for their
        sizes, get a row.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.
        scale : float, default 1
            Show proportions or rates per this many, such as 100 or 1000.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The text takes its room from them, and where that is
            short it shrinks or loses columns. By default, a new figure of the right
            size.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9], [120, 150, 160], labels=list("abc")).fit()
        >>> [text.get_text() for text in res.plot_forest().axes[0].get_yticklabels()]
        ['a', 'b', 'c']
        """
        sample, alpha = self._sample, check_fraction(alpha, "alpha")
        family, scale = sample.family, wording.check_scale(scale, sample.family)
        limits = family.pooled_interval(sample.total, alpha)
        shown = forest.Forest(
            sample,
            alpha,
            scale,
            studies=_own(frames.study_frame(sample, alpha), family, scale),
            pooled_name="Pooled",
            pooled=_scaled(scale, sample.pooled, *limits),
            note=wording.test_line(self._options, self.pvalue, self.pvalue_method),
        )
        return forest.plot(shown, ax)

    def plot_null(
        self, *, n_resamples: int = 9999, rng: Seed = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the statistic's null distribution, given the total number of events.

        The histogram of resampled tables is drawn with the observed value and the
        asymptotic curve, on a log scale, so that their tails can be compared. A
        statistic that is a probability, or the least of several, is shown as minus its
        logarithm: extreme tables are always on the right.

        Parameters
        ----------
        n_resamples : int, default 9999
            The number of tables to draw.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ValueError
            If only one table has these totals, or the statistic is undefined.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9, 2], [120, 150, 160, 400]).fit()
        >>> res.plot_null(rng=0).axes[0].get_xlabel()
        'new2 statistic'
        """
        return histogram.plot(self._sample, self._options, n_resamples, rng, ax)


class OneArmPlots(Plots):
    """The plots of a test of proportions or rates."""

    if TYPE_CHECKING:

        def random_effects(self) -> Any: ...

    def plot_funnel(
        self,
        *,
        alpha: float = 0.05,
        max_labels: int = 8,
        scale: float = 1,
        random_effects: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each proportion or rate against its study's size, with exact limits.

        Parameters
        ----------
        alpha : float, default 0.05
            At the pooled value, a study falls outside the inner limits with probability
            at most `alpha`. The outer limits are for ``alpha / k``.
        max_labels : int, default 8
            The most studies to label, of those outside the inner limits. If there are
            more, those outside the outer limits are preferred. A label that has no free
            spot is left out.
        scale : float, default 1
            Show proportions or rates per this many, such as 100 or 1000.
        random_effects : bool, default False
            Widen the limits by the spread that `random_effects` finds between studies,
            around the median study. Its estimates are taken as known.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2], 150, labels=list("abcd"))
        >>> [text.get_text() for text in model.fit().plot_funnel().axes[0].texts]
        ['c']
        """
        sample, alpha = self._sample, check_fraction(alpha, "alpha")
        scale = wording.check_scale(scale, sample.family)
        max_labels = check_whole(max_labels, "max_labels", 0)
        spread = None
        if random_effects:
            fit = self.random_effects()
            spread = Spread(fit.mean, fit.tau2**0.5)
        return funnel.plot(sample, spread, alpha, scale, max_labels, ax)


class RandomEffectsPlots:
    """The plot of a random-effects fit."""

    estimate: float
    tau2: float
    i2: float
    conf_int: Callable[..., tuple[float, float]]
    prediction_interval: Callable[..., tuple[float, float]]
    tau2_conf_int: Callable[..., tuple[float, float]]
    summary_frame: Callable[..., pd.DataFrame]
    _family: Family
    _count: Array
    _labels: pd.Index
    _arms: tuple[str, str] | None

    def plot_forest(
        self,
        *,
        alpha: float = 0.05,
        scale: float = 1,
        shrunken: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each study, the median study and the prediction interval for a new one.

        The layout is that of a test's `plot_forest`, with tau2 and I2 below it.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.
        scale : float, default 1
            Show proportions or rates per this many, such as 100 or 1000.
        shrunken : bool, default False
            Add each study's shrunken estimate, as an open circle and a column.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure of the right size.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9, 2, 12], [120, 150, 160, 400, 300]).fit()
        >>> res.random_effects().plot_forest(scale=100).axes[0].get_xlabel()
        'Events per 100 subjects'
        """
        family, scale = self._family, wording.check_scale(scale, self._family)
        sample = Sample(family, self._count, self._labels, self._arms)
        if shrunken:
            frame = self.summary_frame(alpha)
            each = _scaled(
                scale, frame.shrunken, frame.shrunken_low, frame.shrunken_upp
            )
        else:
            frame, each = frames.study_frame(sample, alpha), None
        shown = forest.Forest(
            sample,
            alpha,
            scale,
            studies=_own(frame, family, scale),
            pooled_name="Random effects (median)",
            pooled=_scaled(scale, self.estimate, *self.conf_int(alpha)),
            note=wording.spread_line(
                family, self.tau2, self.tau2_conf_int(alpha), self.i2
            ),
            prediction=_scaled(scale, self.estimate, *self.prediction_interval(alpha)),
            shrunken=each,
        )
        return forest.plot(shown, ax)
