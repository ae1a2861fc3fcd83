"""Notes on rates and two-arm studies that carry little or no information."""

import math

from sparsehomog._followup.sample import Sample
from sparsehomog._input.layouts.strata import TwoArmStudies
from sparsehomog._support.messages import names, plural

_NO_TEST = "the p-value is 1 and the statistic is undefined (NaN)."


def on_rates(sample: Sample) -> tuple[str, ...]:
    """Say if there are no events."""
    note = f"There are no events at all, so the studies cannot differ: {_NO_TEST}"
    return () if sample.total else (note,)


def _uninformative(studies: TwoArmStudies, sample: Sample) -> list[str]:
    empty = (studies.nobs1 == 0) | (studies.nobs2 == 0)
    eventless = ~empty & (studies.count1 + studies.count2 == 0)
    causes = {
        "no events in either arm": eventless,
        "nothing but events": ~sample.family.informative & ~empty & ~eventless,
        "an empty arm": empty,
    }
    return [
        f"{plural(int(mask.sum()), 'study has', 'studies have')} {cause}, and so no "
        f"information on the odds ratio: {names(sample.labels, mask)}. Such studies "
        "stay in tables and plots, but change no p-value or estimate."
        for cause, mask in causes.items()
        if mask.any()
    ]


def _unbounded(studies: TwoArmStudies, sample: Sample) -> str:
    """Say why the pooled odds ratio is 0 or inf."""
    arm, count = (1, studies.count1) if sample.pooled == 0 else (2, studies.count2)
    cause = "in each study as few events as the study's total allows"
    if not count[sample.family.informative].any():
        cause = "no events in any informative study"
    return (
        f"Arm {arm} has {cause}, so the pooled odds ratio is {sample.pooled:g} and its "
        "interval is one-sided."
    )


def on_two_arms(studies: TwoArmStudies, sample: Sample) -> tuple[str, ...]:
    """Say which studies are uninformative, and if the rest leave nothing to test."""
    notes, informative = (
        _uninformative(studies, sample),
        sample.family.informative.sum(),
    )
    if not informative:
        notes.append(f"No study is informative: the odds ratio is NaN, {_NO_TEST}")
    elif sample.pooled in (0, math.inf):
        notes.append(
            f"{_unbounded(studies, sample)} Only one table is possible: {_NO_TEST}"
        )
    elif informative == 1:
        only = names(sample.labels, sample.family.informative)
        notes.append(
            f"Only {only} is informative, so the pooled odds ratio is its own. With "
            f"nothing to compare it to, {_NO_TEST}"
        )
    return tuple(notes)
