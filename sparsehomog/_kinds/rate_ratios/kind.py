"""Rate ratios: their columns, laws, methods and words."""

from dataclasses import replace

from sparsehomog._families.conditional_binomial import ConditionalBinomial
from sparsehomog._input.cells import numbers
from sparsehomog._input.cells.numbers import Column
from sparsehomog._input.layouts.arms import EXPOSURE, Arm
from sparsehomog._kinds import two_arms
from sparsehomog._kinds.kind import Kind
from sparsehomog._support.words import Words

_ORDER = (
    "RateRatioHomogeneityTest takes count1, exposure1, count2, exposure2 in that "
    "order: the events, with no weights or continuity correction, then the exposure, "
    "for each arm in turn."
)
_ADD_UP = (
    "For one row per subject, first add up the events and the exposure of each arm, as "
    'with data.groupby(["study", "arm"])[["event", "time"]].sum(), and pass that to '
    "RateRatioHomogeneityTest.from_long."
)


def _arm(number: int) -> Arm:
    own = {numbers.FRACTIONAL: _ORDER, numbers.BOOLEAN: _ADD_UP}
    return replace(
        EXPOSURE,
        count=Column(f"count{number}", {**EXPOSURE.count.advice, **own}),
        size=Column(f"exposure{number}", {**EXPOSURE.size.advice, **own}, whole=False),
        if_table="For several outcomes use RateRatioHomogeneityTest.fit_many.",
    )


RATE_RATIOS = Kind(
    (_arm(1), _arm(2)),
    lambda x1, t1, x2, t2: (ConditionalBinomial.of(t1, t2, x1 + x2), x1),
    two_arms.METHODS,
    Words(
        parameter="rate ratio",
        column="rateratio",
        pooled="rateratio_pooled",
        theta="log rate ratio",
        exp_theta="rate ratios",
        definition="Rate ratio: the events per unit of exposure in arm 1 over those in "
        "arm 2.",
        size="Exposure",
        sizes="Exposures",
        sized="an exposure of {}",
        out_of="in",
        extremes=("arm 1 has no events", "arm 2 has no events"),
        own_extremes=("no events in arm 1", "no events in arm 2"),
        informative="events and two arms",
        uninformative="no events or an empty arm",
        ratio_of="Rate",
        no_effect=1.0,
        axis="log",
    ),
    default_method="zelen",
)
