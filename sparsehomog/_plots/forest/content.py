"""What a forest plot shows, and on which rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sparsehomog._input.validate import Studies
from sparsehomog._support.types import Array
from sparsehomog._support.words import Words

# With more studies than rows, they share bands that are this many rows high in all, or
# at least each. Below a lone band, this many are named.
_BAND, _LEAST_BAND, _NAMED = 18, 3, 5
HEAD_ROW, HEAD_RULE = -1.35, -0.7


class Interval(NamedTuple):
    """An estimate and its limits: numbers, or an array of each."""

    value: Any
    low: Any
    high: Any

    def take(self, studies: Array | int) -> "Interval":
        """Return the intervals of some studies."""
        return Interval(*(each[studies] for each in self))

    def times(self, scale: float) -> "Interval":
        """Return the interval per `scale`."""
        return Interval(*(scale * np.array(self, float)))


class Overall(NamedTuple):
    """A line on several studies: a diamond, or for a prediction interval a bar."""

    name: str
    interval: Interval
    bar: bool = False


class Block(NamedTuple):
    """The `studies` at these positions, under a title, with `rows` and a note below."""

    title: str
    studies: Array
    rows: Sequence[Overall] = ()
    note: str = ""


@dataclass
class Page:
    """The y of everything in a forest plot, filled in from the top.

    A band is the y and position of each of its studies. A line of `overall` has the
    positions of the studies that it sums up.
    """

    y: float = 0.0
    captions: list[tuple[float, str, str]] = field(default_factory=list)
    bands: list[tuple[Array, Array]] = field(default_factory=list)
    rows: list[float] = field(default_factory=list)
    named: list[int] = field(default_factory=list)
    overall: list[tuple[float, Overall, Array]] = field(default_factory=list)
    rule: float = 0.0

    def add_caption(self, text: str, style: str) -> None:
        """Add a line of text, if there is any."""
        if text:
            self.captions.append((self.y, text, style))
            self.y += 1

    def add_band(self, studies: Array, height: float) -> None:
        """Add studies as hairlines."""
        self.bands.append((self.y + np.linspace(0, height, len(studies)), studies))
        self.y += height + 1

    def add_rows(self, studies: Array) -> None:
        """Add a row for each study."""
        self.rows += (self.y + np.arange(len(studies))).tolist()
        self.named += studies.tolist()
        self.y += len(studies)

    def add_overall(self, lines: Sequence[Overall], studies: Array) -> None:
        """Add the lines that sum these studies up."""
        for line in lines:
            self.overall.append((self.y, line, studies))
            self.y += 1


@dataclass(frozen=True)
class Forest:
    """What a forest plot shows.

    `own` is each study's estimate and interval. `weights` has a column per model, by
    its head, and the last sizes the squares. `rank` orders the studies within a block.
    Past `max_rows` they are drawn as bands, and `distance` picks those to name.
    `greatest` is the end of the scale.
    """

    studies: Studies
    words: Words
    alpha: float
    scale: float
    own: Interval
    informative: Array
    weights: dict[str, Array]
    distance: Array
    greatest: float
    overall: Sequence[Overall]
    notes: Sequence[str]
    max_rows: int
    rank: Array | None = None
    blocks: Sequence[Block] = ()
    shrunken: Interval | None = None

    def scaled(self) -> Self:
        """Return the same with every value per `scale`, as it is drawn."""

        def lines(given: Sequence[Overall]) -> list[Overall]:
            return [
                one._replace(interval=one.interval.times(self.scale)) for one in given
            ]

        return replace(
            self,
            own=self.own.times(self.scale),
            greatest=self.scale * self.greatest,
            overall=lines(self.overall),
            blocks=[block._replace(rows=lines(block.rows)) for block in self.blocks],
            shrunken=None if self.shrunken is None else self.shrunken.times(self.scale),
        )

    @property
    def banded(self) -> bool:
        """Whether there are too many studies for a row each."""
        return len(self.informative) > self.max_rows

    def _in_order(self, studies: Array) -> Array:
        """Order studies by `rank`. Without one, a band starts at its highest."""
        if self.rank is not None:
            return studies[np.argsort(self.rank[studies], kind="stable")]
        if not self.banded:
            return studies
        value, low, high = self.own.take(studies)
        return studies[np.lexsort((-low, -high, -value))]

    def _add_studies(self, page: Page, studies: Array) -> None:
        if not self.banded:
            page.add_rows(self._in_order(studies))
            return
        used = studies[self.informative[studies]]
        which = (
            "All {:,} studies"
            if len(used) == len(studies)
            else "The {:,} informative studies"
        )
        how = "ranked" if self.rank is None else "in order"
        page.captions.append((page.y, f"{which.format(len(used))}, {how}", "heading"))
        height = max(_BAND * len(studies) / len(self.informative), _LEAST_BAND)
        page.add_band(self._in_order(used), height)

    @cached_property
    def page(self) -> Page:
        """The rows that all this takes."""
        page, everyone = Page(), np.arange(len(self.informative))
        for block in self.blocks:
            page.add_caption(block.title, "strong")
            self._add_studies(page, block.studies)
            page.add_overall(block.rows, block.studies)
            page.add_caption(block.note, "heading")
            page.y += 0.5 * (block is not self.blocks[-1])
        if not self.blocks:
            self._add_studies(page, everyone)
        if self.banded and not self.blocks and self.distance.any():
            furthest = np.argsort(-self.distance, kind="stable")[:_NAMED]
            page.add_caption("Furthest from the pooled value", "heading")
            page.add_rows(furthest[self.distance[furthest] > 0])
        page.rule = page.y - 0.3
        page.y += 0.4
        page.add_overall(self.overall, everyone)
        page.y -= 0.1
        return page
