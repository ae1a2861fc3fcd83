"""What the result of a test offers, whatever the kind of data."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparsehomog._followup.posthoc import posthoc
from sparsehomog._followup.random_effects import RandomEffectsResult, fit_random_effects
from sparsehomog._followup.trend import TrendResult, trend_result
from sparsehomog._kinds import frames
from sparsehomog._kinds.descriptions import Description
from sparsehomog._kinds.plotting import Plots
from sparsehomog._pvalues.conditional import quick_test
from sparsehomog._pvalues.pvalues import TABLE_UNDERFLOWED, UNDERFLOW, PValue
from sparsehomog._pvalues.verdict import Significance
from sparsehomog._report import formats
from sparsehomog._report.summary import Pair, ShownAsSummary
from sparsehomog._support.checks import check_fraction
from sparsehomog._support.types import Seed

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Result(Pair, ShownAsSummary, Plots):
    """The methods of a result. Each kind of data adds its fields, as a dataclass."""

    statistic: float
    pvalue: float
    distribution: str
    df: float | None
    method: str
    pvalue_method: str
    pvalue_bounds: tuple[float, float] | None
    pvalue_se: float | None
    k: int
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]
    _studies: Any

    def __repr__(self) -> str:
        underflowed = TABLE_UNDERFLOWED in self.notes
        statistic = f"<{UNDERFLOW:g}" if underflowed else f"={self.statistic:.4g}"
        pvalue = formats.pvalue_field(self.pvalue, self.pvalue_method)
        return (
            f"{type(self).__name__}(statistic{statistic}, "
            f"{pvalue}, method={self.method!r}, "
            f"pvalue_method={self.pvalue_method!r}, k={self.k})"
        )

    def _describe(self) -> Description:
        raise NotImplementedError

    def _left_out(self, rng: Seed, progress: bool) -> pd.DataFrame:
        return frames.each_left_out(self._sample, self._options, rng, progress)

    @functools.cached_property
    def _cross_check(self) -> PValue | None:
        """The conditional p-value that a summary shows beside an asymptotic one."""
        if self.pvalue_method != "asymptotic":
            return None
        return quick_test(self._sample.table, self._options)

    def summary(self) -> Summary:
        """Summarize the data and the test on one screen.

        It has the pooled value with its exact interval, and the three studies with the
        smallest p-values in `posthoc`, beside those p-values after Holm's adjustment.
        For an asymptotic fit it adds the conditional p-value, if that takes about a
        second or less. That is computed once, and with a fixed seed if resampled.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 9, 2], [120, 150, 160, 400]).fit()
        >>> "P-value (exact):" in res.summary().as_text()
        True
        """
        # Importing statsmodels is slow, and a fit does not need it.
        from sparsehomog._report.homogeneity import summarize

        test = Significance(
            **{one.name: getattr(self, one.name) for one in fields(Significance)}
        )
        return summarize(
            self._sample, self._describe(), self._options, test, self._cross_check
        )

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the exact interval for the pooled value, assuming that it is common.

        It inverts two one-sided tests on the total count. That is the interval of
        Clopper and Pearson for a proportion, of Garwood for a rate, and of R's
        ``mantelhaen.test(exact=TRUE)`` for an odds ratio. If the studies differ it is
        too narrow: use `random_effects`. For an odds ratio from millions of events it
        is the normal limit of that interval, and the summary says so.

        Parameters
        ----------
        alpha : float, default 0.05
            The interval has confidence ``1 - alpha``.

        Returns
        -------
        tuple of float
            The lower and the upper limit. An odds ratio's may be 0 or inf.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([3, 1, 4, 2], [120, 150, 160, 400]).fit()
        >>> print("{:.4f} to {:.4f}".format(*res.conf_int()))
        0.0058 to 0.0220
        """
        sample, alpha = self._sample, check_fraction(alpha, "alpha")
        return sample.family.pooled_interval(sample.total, alpha)

    def leave_one_out(self, *, rng: Seed = None, progress: bool = True) -> pd.DataFrame:
        """Repeat the test without each study in turn.

        For proportions with asymptotic p-values this takes O(k) time in all, except
        with "likelihood-ratio". Otherwise it is k fits.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The source of randomness for Monte Carlo p-values.
        progress : bool, default True
            Show a progress bar once the run passes two seconds. A terminal needs tqdm.

        Returns
        -------
        pandas.DataFrame
            A row per study left out: `statistic`, `pvalue`, the pooled value of the
            others, for proportions `tau2`, and `note`, which says if a p-value is a
            bound.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 9, 2], 150, labels=list("abcd"))
        >>> model.fit(pvalue_method="exact").leave_one_out()["pvalue"].idxmax()
        'c'
        """
        return self._left_out(rng, progress)

    def posthoc(
        self,
        compare: str = "rest",
        *,
        multitest: str | None = "holm",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Find the studies that differ, by exact tests adjusted for their number.

        Each p-value adds up the counts that are no likelier than the observed one,
        given the total. For proportions that is Fisher's exact test, and for rates the
        binomial test. It does not depend on the method that was fitted.

        Parameters
        ----------
        compare : {"rest", "pairs"}, default "rest"
            Test each study against all the others together, or every pair of studies.
            One extreme study makes the others differ from "the rest" too.
        multitest : str or None, default "holm"
            A method of `statsmodels.stats.multitest.multipletests`. None adjusts
            nothing.
        alpha : float, default 0.05
            The level at which an adjusted p-value rejects.

        Returns
        -------
        pandas.DataFrame
            A row per study, or per pair, in the studies' order: the two estimates
            compared, `pvalue`, `pvalue_adjusted`, `reject`, `note` and `log10_pvalue`.
            `pvalue` stops at 1e-280, so rank by `log10_pvalue`. `note` marks a bound,
            an approximation or a row that was not tested.

        Raises
        ------
        ValueError
            If there are too many pairs. The message gives the limit.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([36, 46, 42, 63, 38], 300, labels=list("abcde"))
        >>> table = model.fit(pvalue_method="auto").posthoc()
        >>> table.loc[table["reject"], "pvalue_adjusted"].round(4).to_dict()
        {'d': 0.0077}
        """
        sample = self._sample
        return posthoc(
            sample.family, sample.count, sample.labels, compare, multitest, alpha
        )

    def test_trend(
        self,
        scores: Any = None,
        *,
        alternative: str = "two-sided",
        pvalue_method: str = "auto",
        n_resamples: int = 9999,
        rng: Seed = None,
    ) -> TrendResult:
        """Test whether the proportion, rate or odds ratio changes along an order.

        For proportions this is the test of Cochran and Armitage. It does not depend on
        the method that was fitted.

        Parameters
        ----------
        scores : array_like, Series or dict, optional
            Each study's dose, year or grade; they may be fractional or tied. A Series
            or dict is matched to the studies by label. By default 0, 1, 2, and so on.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            "larger" is a rise with the score, and "smaller" a fall.
        pvalue_method : {"auto", "exact", "montecarlo", "asymptotic"}, default "auto"
            As in `HomogeneityTest.fit`.
        n_resamples : int, default 9999
            The number of tables behind a Monte Carlo p-value.
        rng : int or numpy.random.Generator, optional
            The source of randomness for a Monte Carlo p-value.

        Returns
        -------
        TrendResult
            It unpacks as ``(statistic, pvalue)``.

        Raises
        ------
        ValueError
            If a score is missing, or all are equal.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 1, 3, 6], 50).fit(pvalue_method="auto")
        >>> z, pvalue = res.test_trend([0, 10, 20, 30], alternative="larger")
        >>> round(z, 2), round(pvalue, 4)
        (2.9, 0.0022)
        """
        sample = self._sample
        return trend_result(
            sample.family,
            sample.count,
            sample.labels,
            self.dropped,
            scores,
            alternative=alternative,
            pvalue_method=pvalue_method,
            n_resamples=n_resamples,
            rng=rng,
        )

    def random_effects(self) -> RandomEffectsResult:
        """Estimate by how much the studies differ, and around what.

        The studies' true logits, log rates or log odds ratios are taken to be normally
        distributed, and that law is fitted by maximum likelihood to the counts
        themselves, with no correction for zeros.

        Returns
        -------
        RandomEffectsResult

        Raises
        ------
        ValueError
            If the data have no finite estimate, as with no events. The message names
            the cause.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest, datasets
        >>> trials = datasets.load_rosiglitazone()
        >>> res = HomogeneityTest("deaths_treated", "nobs_treated", data=trials).fit()
        >>> effects = res.random_effects()
        >>> round(effects.estimate, 4), round(effects.tau2, 2)
        (0.0018, 0.5)
        """
        sample = self._sample
        return fit_random_effects(
            sample.family,
            sample.count,
            sample.labels,
            notes=self._studies.notes,
            arms=sample.arms,
        )
