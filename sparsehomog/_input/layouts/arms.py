"""An arm is events and their size, in subjects or in exposure: names and advice."""

from dataclasses import dataclass, replace

from sparsehomog._input.cells import numbers
from sparsehomog._input.cells.numbers import Column


@dataclass(frozen=True)
class Arm:
    """A column of events and a column of sizes. A kind of data has one or two.

    `nothing` describes a study of size 0. `if_table` is the advice for a column that
    has two dimensions, and `if_excess` for more events than the size allows. If
    `sums_cells`, the sizes were made by adding the non-events to the events.
    """

    count: Column
    size: Column
    nothing: str
    if_table: str
    if_excess: str
    sums_cells: bool = False

    @property
    def names(self) -> tuple[str, str]:
        """The arguments that take the events and the sizes."""
        return (
            ("count", "nobs") if self.sums_cells else (self.count.name, self.size.name)
        )


_IF_EXPOSURE = (
    "If the sizes are person-time or expected counts, use RateHomogeneityTest(count, "
    "exposure)."
)
_FRACTIONAL_SIZE = f"{_IF_EXPOSURE} Otherwise pass the raw numbers of subjects."
SUBJECTS = Arm(
    Column("count"),
    Column(
        "nobs",
        dict.fromkeys([numbers.FRACTIONAL, numbers.PROPORTION], _FRACTIONAL_SIZE),
    ),
    nothing="no subjects",
    if_table="For several outcomes use test_homogeneity_many; for a table of events "
    "and non-events, HomogeneityTest.from_table.",
    if_excess="Pass the events first and the subjects (with and without an event) "
    "second; if the second are the non-events, add the events to them. If they are "
    "person-time or expected counts, or a subject can have several events, use "
    "RateHomogeneityTest(count, exposure).",
)

_RAW_TABLE = dict.fromkeys(
    [numbers.FRACTIONAL, numbers.PROPORTION],
    "Pass a table of raw counts: not normalized, and with no weights or continuity "
    "correction. For events and person-time or expected counts, use "
    "RateHomogeneityTest(count, exposure).",
)
TABLE = replace(
    SUBJECTS,
    count=Column("The number of events", _RAW_TABLE),
    size=Column("The number of non-events", _RAW_TABLE),
    sums_cells=True,
)

_PER_SUBJECT = (
    "For one row per subject, use RateHomogeneityTest.from_observations(count, "
    "exposure, groups)."
)
EXPOSURE = Arm(
    Column(
        "count",
        {
            numbers.FRACTIONAL: "RateHomogeneityTest takes the observed events first, "
            "with no weights or continuity correction, and the exposure or the "
            "expected counts second.",
            numbers.PROPORTION: "These look like rates: pass the numbers of events, "
            "which are round(rate * exposure) if the rates have enough digits.",
            numbers.RATIO: "That looks like events/exposure in one cell: split it into "
            "two columns.",
            numbers.BOOLEAN: _PER_SUBJECT,
            numbers.DURATION: "Pass the events first and the exposure second.",
        },
    ),
    Column(
        "exposure",
        {
            numbers.COMMA: "The comma may be a decimal comma: if so, read the file "
            'with decimal=",", and with thousands="." if dots group its digits. If it '
            "is a misplaced thousands separator, retype the number.",
            numbers.SUPPRESSED: "That is suppressed, a bound or an approximation: "
            "enter the exposure itself.",
            numbers.RATIO: "That looks like events/exposure in one cell: split it into "
            "two columns.",
            numbers.BOOLEAN: "Pass the events first and the exposure second. "
            + _PER_SUBJECT,
            numbers.DURATION: "Give the durations a unit, as with "
            "pd.to_timedelta(exposure) / pd.Timedelta(days=365.25) for years. The "
            "unit changes no p-value.",
            numbers.DATE: "Pass the time at risk, as with (end - start).dt.days. If a "
            "spreadsheet turned a number into a date, retype it.",
        },
        whole=False,
    ),
    nothing="no exposure",
    if_table="RateHomogeneityTest takes one column of events and one of exposure. For "
    "several outcomes use RateHomogeneityTest.fit_many.",
    if_excess="Enter the true exposure, with more digits if it was rounded to 0, or "
    'set it to NaN and pass missing="drop" if it is unknown.',
)
