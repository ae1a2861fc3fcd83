"""The plot methods that results share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sparsehomog._inference.options import Options
from sparsehomog._results.plots import forest, funnel, null
from sparsehomog._results.sample import Sample
from sparsehomog._typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """The plots of every kind of data."""

    _options: Options

    @property
    def _sample(self) -> Sample:
        raise NotImplementedError

    def plot_forest(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot each study's proportion with its exact interval.

        Up to 60 studies get a labelled row each, in their own order. More are sorted
        by proportion, and those with the largest shares of T are labelled.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure.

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
        return forest.plot(self._sample, alpha, ax)

    def plot_null(
        self, *, n_resamples: int = 9999, rng: Seed = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the statistic's null distribution, given the total number of events.

        The histogram of resampled tables is drawn with the observed value and the
        asymptotic curve, on a log scale, so that their tails can be compared.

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

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9, 2], [120, 150, 160, 400]).fit()
        >>> res.plot_null(rng=0).axes[0].get_xlabel()
        'new2 statistic'
        """
        return null.plot(self._sample, self._options, n_resamples, rng, ax)


class OneArmPlots(Plots):
    """The plots of proportions and rates."""

    def plot_funnel(
        self, *, alpha: float = 0.05, max_labels: int = 8, ax: Axes | None = None
    ) -> Figure:
        """Plot each proportion against its study's size, with exact binomial limits.

        Parameters
        ----------
        alpha : float, default 0.05
            At the pooled rate, a study falls outside the inner limits with probability
            at most `alpha`. The outer limits are for ``alpha / k``.
        max_labels : int, default 8
            The most studies to label, of those outside the inner limits. If there are
            more, those outside the outer limits are preferred.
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
        return funnel.plot(self._sample, alpha, max_labels, ax)
