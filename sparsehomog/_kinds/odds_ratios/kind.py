"""Odds ratios: their columns, laws, methods and words."""

from sparsehomog._families.hypergeometric import Hypergeometric
from sparsehomog._input.cells import numbers
from sparsehomog._input.cells.numbers import Column
from sparsehomog._input.layouts.arms import Arm
from sparsehomog._kinds import two_arms
from sparsehomog._kinds.kind import Kind
from sparsehomog._support.words import Words


def _arm(number: int) -> Arm:
    per_subject = (
        "For one True/False row per subject, use "
        "OddsRatioHomogeneityTest.from_observations."
    )
    no_exposure = (
        "An odds ratio needs numbers of subjects: for person-time, use "
        "RateRatioHomogeneityTest."
    )
    count = {numbers.BOOLEAN: per_subject, numbers.DURATION: no_exposure}
    size = dict.fromkeys(
        [numbers.FRACTIONAL, numbers.PROPORTION, numbers.DURATION],
        f"{no_exposure} Pass subjects raw, with no weights or continuity correction.",
    )
    return Arm(
        Column(f"count{number}", count),
        Column(f"nobs{number}", count | size),
        nothing="no subjects",
        if_table="For 2 x 2 tables, use "
        "OddsRatioHomogeneityTest.from_stratified_table; for several outcomes, "
        "OddsRatioHomogeneityTest.fit_many.",
        if_excess="OddsRatioHomogeneityTest takes count1, nobs1, count2, nobs2 in that "
        "order: the subjects with an event, then all subjects, for each arm in turn. "
        "If the second and fourth are the non-events, add the events to them. "
        + no_exposure,
    )


ODDS_RATIOS = Kind(
    (_arm(1), _arm(2)),
    lambda x1, n1, x2, n2: (Hypergeometric(n1, n2, x1 + x2), x1),
    two_arms.METHODS,
    Words(
        parameter="odds ratio",
        column="oddsratio",
        pooled="oddsratio_pooled",
        theta="log odds ratio",
        exp_theta="odds ratios",
        definition="Odds ratio: the odds of an event in arm 1 over those in arm 2.",
        extremes=(
            "in every study arm 1 has no events or arm 2 only events",
            "in every study arm 2 has no events or arm 1 only events",
        ),
        own_extremes=("0, from a zero cell", "\N{INFINITY}, from a zero cell"),
        ratio_of="Odds",
        no_effect=1.0,
        axis="log",
    ),
    default_method="zelen",
)
