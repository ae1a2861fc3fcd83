"""What the results of one arm share: their description, and the funnel plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sparsehomog._followup import funnel_limits
from sparsehomog._followup.sample import Sample
from sparsehomog._kinds.base_result import Result
from sparsehomog._plots import funnel, wording
from sparsehomog._report.formats import amount, span, whole
from sparsehomog._report.homogeneity import Description
from sparsehomog._support.checks import check_fraction, check_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class OneArmResult(Result):
    """The result of a test of proportions or of rates."""

    def _describe(self, sample: Sample) -> Description:
        words, size = sample.words, sample.family.size
        hypotheses = (
            f"H0: all {self.k:,} studies share one event rate. H1: some rates differ."
        )
        data = [
            ("Events:", whole(sample.total)),
            (f"{words.size}:", amount(size.sum())),
            ("Zero-event studies:", whole((sample.count == 0).sum())),
            (f"{words.sizes}:", span(size.min(), size.max())),
        ]
        lines = [line for line in (hypotheses, words.definition) if line]
        return Description(lines, data, ["Events", words.size])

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
        scale = wording.check_scale(scale, sample.words)
        max_labels = check_whole(max_labels, "max_labels", 0)
        spread = None
        if random_effects:
            fit = self.random_effects()
            spread = funnel_limits.Spread(fit.mean, fit.tau2**0.5)
        shown = funnel_limits.funnel(sample, spread, alpha, scale)
        return funnel.plot(shown, max_labels, ax)
