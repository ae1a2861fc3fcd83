"""Build a summary, and show a result as its summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Listing(NamedTuple):
    """Rows of text under a row of heads. The first `labels` columns are set left."""

    rows: list[list[str]]
    labels: int = 1


def build(
    title: str,
    heading: Sequence[str],
    left: Sequence[tuple[str, str]],
    right: Sequence[tuple[str, str]],
    listings: Sequence[Listing] = (),
    notes: Sequence[str] = (),
) -> Summary:
    """Return the heading, two columns of named figures, the listings and the notes."""
    # Importing statsmodels is slow, and a fit does not need it.
    from sparsehomog._report.markup import LiteralSummary, LiteralTable

    sides = zip_longest(left, right, fillvalue=("", ""))
    summary = LiteralSummary()
    summary.tables = [
        LiteralTable([[line] for line in heading], "l", title=title),
        LiteralTable([[*one, *other] for one, other in sides], "lrlr"),
    ]
    for rows, labels in listings:
        aligns = ("l" * labels).ljust(len(rows[0]), "r")
        summary.tables.append(LiteralTable(rows, aligns, header=True))
    summary.add_extra_txt([f"[{i}] {note}" for i, note in enumerate(notes, 1)])
    return summary


class ShownAsSummary:
    """An object that a notebook or IPython shows as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary().as_text())


class Pair:
    """A result that unpacks as ``(statistic, pvalue)``."""

    statistic: float
    pvalue: float

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 2
