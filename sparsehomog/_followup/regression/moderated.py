"""The model of a sample's moderators, which meta_regression and subgroups present."""

import numpy as np
import pandas as pd

from sparsehomog._followup.regression.fit import (
    FTest,
    Regression,
    capped_note,
    check_estimable,
)
from sparsehomog._followup.sample import Sample
from sparsehomog._input.layouts.moderators import Coding
from sparsehomog._support.messages import join, names, show


class Moderated:
    """The `coding` of a table of moderators, the `fit`, and the test of them `all`."""

    def __init__(self, sample: Sample, table: pd.DataFrame) -> None:
        self._sample, self._table = sample, table
        family, count = sample.family, sample.count
        check_estimable(family, count, sample.words)
        self.coding = Coding(table, family.informative)
        design = self.coding.matrix(table)
        self.fit = Regression(family, count, design, self.coding.names)
        self.all = self.test(range(1, self.fit.p))

    def test(self, coefficients: range) -> FTest:
        """Test that the coefficients at these positions are all 0."""
        return self.fit.test(np.eye(self.fit.p)[coefficients])

    def notes(self, *capped: str) -> list[str]:
        """Return the notes on the data, the fit and the tests that are `capped`."""
        sample, fit, words = self._sample, self.fit, self._sample.words
        notes = [*sample.studies.notes, *sample.uninformative_notes()]
        for name, levels in self.coding.levels.items():
            if len(lost := self._table[name].cat.categories.difference(levels)):
                notes.append(
                    f"No informative study has {show(name)} at "
                    f"{join([*map(show, lost[:3])], len(lost))}: there is no estimate "
                    "for that, and it is no part of the test."
                )
        if fit.separated.any():
            own = np.unique(sample.family.estimates(sample.count)[fit.separated])
            notes.append(
                f"The best fit gives {names(sample.labels, fit.separated)} the "
                f"{words.parameter} {' or '.join(f'{end:g}' for end in own)}. So some "
                f"{words.theta}s are infinite, with one-sided intervals, and such "
                "studies have no weight. They still count in the tests and intervals."
            )
        if not fit.tau2:
            notes.append(
                "tau2 is estimated at its least value, 0. That does not show that all "
                "differences are explained: the tests and intervals allow for more."
            )
        if tests := [*["all moderators"] * self.all.capped, *map(show, capped)]:
            notes.append(capped_note(join(tests)))
        return notes
