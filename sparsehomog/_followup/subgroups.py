"""Do subgroups differ? A meta-regression on one factor, as reviewers present it."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from sparsehomog._followup.meta_regression import ACROSS_STUDIES, Moderated
from sparsehomog._followup.model_data import Source
from sparsehomog._followup.random_effects import fit_random_effects
from sparsehomog._input.moderators import read_groups
from sparsehomog._plots import forest
from sparsehomog._plots.forest_table import Interval, Overall, Section
from sparsehomog._pvalues.pvalues import PValue
from sparsehomog._report import formats
from sparsehomog._report.formats import Listing, Pair, ShownAsSummary, build
from sparsehomog._support.checks import check_model_alpha
from sparsehomog._support.messages import join, label_text, names, short_labels
from sparsehomog._support.types import Array, Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_MOST_NAMED = 60
_NO_WEIGHT = "A subgroup at an end of the scale has no weight, but counts in the test."
_UNTESTED = "Homogeneity is not tested, as the totals allow only one table."


class Tested(Source, Protocol):
    """The result of a test of homogeneity, which can repeat it among some studies."""

    @property
    def method(self) -> str: ...

    @property
    def _route(self) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupResult(Pair, ShownAsSummary, Stored):
    """The test between subgroups. It unpacks as ``(statistic, pvalue)``.

    Each subgroup has its own mean logit, log rate or log ratio, and its studies vary
    around that with one variance for all subgroups.

    Attributes
    ----------
    statistic, pvalue : float
        The F statistic and its p-value: do the subgroups differ, beyond the spread of
        their studies? It is the test of `meta_regression`.
    df : tuple of int
        Its two degrees of freedom.
    tau2 : float
        The variance between the studies of a subgroup, on the logit or log scale.
    groups : pandas.Series
        The subgroup that each study got.
    notes : tuple of str
        What the reader should know.

    References
    ----------
    Stijnen, Hamza and Özdemir (2010), Stat Med 29:3046.

    Examples
    --------
    >>> from sparsehomog import HomogeneityTest
    >>> res = HomogeneityTest([0, 0, 0, 4, 7, 3], 200).fit()
    >>> groups = res.subgroups(["adults"] * 3 + ["children"] * 3)
    >>> round(groups.pvalue, 3), groups.df
    (0.018, (1, 2))
    """

    statistic: float
    pvalue: float
    df: tuple[int, int]
    tau2: float
    groups: pd.Series
    notes: tuple[str, ...]
    _test: Tested

    def __repr__(self) -> str:
        return (
            f"SubgroupResult(statistic={self.statistic:.4g}, "
            f"{formats.pvalue_field(self.pvalue, '')}, df={self.df}, "
            f"tau2={self.tau2:.4g})"
        )

    @functools.cached_property
    def _moderated(self) -> Moderated:
        """The fit with its likelihood, which a pickle leaves out."""
        return Moderated(self._test._dataset, self.groups.to_frame())

    @property
    def _levels(self) -> pd.Index:
        return self.groups.cat.categories.rename(self.groups.name)

    @functools.cached_property
    def _members(self) -> list[Array]:
        codes = self.groups.cat.codes.to_numpy()
        return [np.flatnonzero(codes == i) for i in range(len(self._levels))]

    @functools.cached_property
    def _own_tests(self) -> list[PValue | None]:
        return [self._test._route.test_among(studies) for studies in self._members]

    def _estimates(self, alpha: Any) -> Interval:
        """Return each subgroup's median study; NaN if none of them is informative."""
        alpha, coding = check_model_alpha(alpha), self._moderated.coding
        fitted = coding.levels[self.groups.name]
        rows = coding.matrix(pd.DataFrame({self.groups.name: fitted}))
        theta = np.tile([[np.nan], [-np.inf], [np.inf]], len(self._levels))
        known = self._levels.get_indexer(fitted)
        theta[:, known] = self._moderated.fit.with_intervals(rows, alpha)
        return Interval(*self._test._dataset.family.inverse(theta))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each subgroup, and test its own studies for homogeneity.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row per subgroup: its `k` studies and their totals; the `estimate` of its
            median study, with `ci_low` and `ci_upp`; and `pvalue_homogeneity`, with its
            `pvalue_method` and a `note`. That is the fit's method with
            ``pvalue_method="auto"``, and with a fixed seed if resampled.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 0, 0, 4, 7, 3], 200).fit()
        >>> groups = res.subgroups(["adults"] * 3 + ["children"] * 3)
        >>> groups.summary_frame().iloc[:, :7].round(3)
                  k  count  nobs  estimate  ci_low  ci_upp  pvalue_homogeneity
        subgroup
        adults    3      0   600     0.000   0.000   0.008               1.000
        children  3     14   600     0.023   0.003   0.116               0.491
        """
        columns = self._test._dataset.studies.columns
        totals = {
            name: [values[studies].sum() for studies in self._members]
            for name, values in columns.items()
        }
        estimate, low, high = self._estimates(alpha)
        untested = PValue(1.0, "exact", notes=(_UNTESTED,))
        tests = [test or untested for test in self._own_tests]
        table = {
            "k": [len(studies) for studies in self._members],
            **totals,
            "estimate": estimate,
            "ci_low": low,
            "ci_upp": high,
            "pvalue_homogeneity": [test.pvalue for test in tests],
            "pvalue_method": [test.pvalue_method for test in tests],
            "note": [" ".join(test.notes) for test in tests],
        }
        return pd.DataFrame(table, index=self._levels)

    def _membership(self) -> list[str]:
        """Say which study got which subgroup."""
        labels = self.groups.index
        if len(labels) > _MOST_NAMED:
            return ["Each study's subgroup is in the attribute groups."]
        pairs = zip(short_labels(self._levels), self._members, strict=True)
        each = (f"{name} has {join(short_labels(labels, at))}" for name, at in pairs)
        return [f"Studies: {'; '.join(each)}."]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the test between subgroups, and each subgroup.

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
        >>> res = HomogeneityTest([0, 0, 0, 4, 7, 3], 200).fit()
        >>> groups = res.subgroups(["adults"] * 3 + ["children"] * 3)
        >>> "Between subgroups" in groups.summary().as_text()
        True
        """
        dataset, table = self._test._dataset, self.summary_frame(alpha)
        parameter, events = dataset.words.parameter, [*dataset.studies.columns][::2]
        heads = ["k", "Events", "Estimate", *formats.limit_heads(alpha), "Homogeneity"]
        rows, notes = [[label_text(self.groups.name), *heads]], []
        for label, test, (_, row) in zip(
            short_labels(table.index), self._own_tests, table.iterrows(), strict=True
        ):
            counts = " vs ".join(formats.whole(row[name]) for name in events)
            estimate = formats.cells(*row[["estimate", "ci_low", "ci_upp"]])
            own = formats.pvalue(test.pvalue, test.pvalue_method) if test else "no test"
            rows.append([label, formats.whole(row["k"]), counts, *estimate, own])
            notes += [f"{label}: {note}" for note in (test.notes if test else ())]
        return build(
            f"Subgroups for the {parameter}",
            [
                f"H0: the median {parameter} is the same in all subgroups.",
                *dataset.model_lines("its subgroup's mean"),
            ],
            [
                ("Studies:", formats.whole(len(self.groups))),
                ("tau2 within subgroups:", f"{self.tau2:.4g}"),
            ],
            [
                formats.f_row("Between subgroups", self.statistic, self.df),
                ("P-value:", formats.pvalue(self.pvalue)),
            ],
            [Listing(rows)],
            [
                *self.notes,
                *notes,
                f"An estimate is the {parameter} of the subgroup's median study. "
                "Homogeneity is the p-value among its own studies, by the method "
                f"{self._test.method}.",
                *self._membership(),
                ACROSS_STUDIES,
            ],
        )

    def plot_forest(
        self,
        *,
        alpha: float = 0.05,
        scale: float = 1,
        order: Any = None,
        max_rows: int | None = 60,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the studies in a block per subgroup, with the test between them below.

        Each block ends with a diamond for its median study, and its own test.

        Parameters
        ----------
        alpha, scale, order, max_rows, ax
            As in the test's `plot_forest`. `order` applies within each subgroup.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> res = HomogeneityTest([0, 0, 0, 4, 7, 3], 200).fit()
        >>> groups = res.subgroups(["adults"] * 3 + ["children"] * 3)
        >>> texts = groups.plot_forest().axes[0].texts
        >>> "children" in [text.get_text() for text in texts]
        True
        """
        dataset, estimates = self._test._dataset, self._estimates(alpha)
        blocks = []
        for i, title in enumerate(short_labels(self._levels)):
            test, diamond = self._own_tests[i], Overall("Subgroup", estimates.take(i))
            own = test and formats.p_equals(test.pvalue, test.pvalue_method)
            note = f"Homogeneity: {own}" if own else ""
            blocks.append(Section(title, self._members[i], [diamond], note))
        overall = []
        # Subgroups that are far apart may leave no estimate for all studies together.
        with contextlib.suppress(ValueError):
            effects = fit_random_effects(self._test)
            median = Interval(effects.estimate, *effects.conf_int(alpha))
            overall.append(Overall("All studies", median))
        notes = formats.subgroup_lines(self.statistic, self.df, self.pvalue, self.tau2)
        notes += [_NO_WEIGHT] * bool(self._moderated.fit.separated.any())
        shown = dataset.forest(
            alpha,
            scale,
            weights=self._moderated.fit.weights,
            order=order,
            max_rows=max_rows,
            blocks=blocks,
            overall=overall,
            notes=notes,
        )
        return forest.plot(shown, ax)


def fit_subgroups(test: Tested, groups: Any) -> SubgroupResult:
    """Read each study's subgroup, and test the subgroups against each other."""
    dataset = test._dataset
    groups = read_groups(groups, dataset.studies)
    found = Moderated(dataset, groups.to_frame())
    notes, sizes = found.notes(), groups[dataset.family.informative].value_counts()
    if (lone := (sizes == 1).to_numpy()).any():
        notes.append(
            f"A single study stands for {names(sizes.index, lone, 'subgroup')}, so the "
            "interval takes its spread from the other subgroups."
        )
    joint, tau2 = found.all, found.fit.tau2
    result = SubgroupResult(
        joint.statistic, joint.pvalue, joint.df, tau2, groups, tuple(notes), test
    )
    vars(result)["_moderated"] = found
    return result
