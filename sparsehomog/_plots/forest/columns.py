"""The text of a forest plot: columns on both sides of the axes, and notes below.

Row y of the table is at y on the y axis, which points down. The text keeps its size
when the figure is resized, and the axes take what is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from sparsehomog._plots import canvas

# These lengths are in font sizes.
_GAP, _LINE, _AXIS = 1.4, 1.4, 4.2
_PLOT_WIDTH, _LEAST_WIDTH = 200, 496
# On axes that are given, the share that text may take, and its least size.
_TEXT_SHARE, _LEAST_FONT = 0.7, 5.5
_STYLES = {
    "plain": {},
    "strong": {"weight": "bold"},
    "faint": {"color": "0.45"},
    "heading": {"style": "italic"},
}


class Row(NamedTuple):
    """A label and a cell per column. The label of a `study` is a tick label.

    A label that `spans` may run on under the other columns.
    """

    y: float
    cells: Sequence[str]
    style: str = "plain"
    study: bool = False
    spans: bool = False


@dataclass(frozen=True)
class TextColumns:
    """The first `before` columns stand left of the plot. Rules run across it all."""

    rows: list[Row]
    before: int
    rules: list[float]
    top: float
    bottom: float
    notes: list[str]
    pitch: float
    font: float = canvas.FONT

    @cached_property
    def _widths(self) -> list[float]:
        """Each column's width with its gap, in font sizes. Empty ones have none."""
        rows = [row for row in self.rows if not row.spans]
        weights = ["bold" if row.style == "strong" else "normal" for row in rows]
        widths = []
        for cells in zip(*(row.cells for row in rows), strict=True):
            pairs = set(zip(cells, weights, strict=True))
            widest = max(canvas.text_width(text, 1, weight) for text, weight in pairs)
            widths.append(widest and widest + _GAP)
        captions = [row.cells[0] for row in self.rows if row.spans]
        longest = max((canvas.text_width(c, 1, "bold") for c in captions), default=0)
        widths[0] += max(longest - sum(widths[: self.before]), 0)
        return widths

    def _wrapped_notes(self, width: float) -> list[str]:
        lines = []
        for note in self.notes:
            lines.append("")
            for word in note.split():
                if canvas.text_width(f"{lines[-1]} {word}", self.font) > width:
                    lines.append("")
                lines[-1] = f"{lines[-1]} {word}".lstrip()
        return lines

    def _below(self, width: float) -> float:
        return self.font * (_AXIS + _LINE * len(self._wrapped_notes(width)))

    def natural_size(self) -> tuple[float, float]:
        """Return the size of a place that holds the table at its full font size."""
        width = max(sum(self._widths) * self.font + _PLOT_WIDTH, _LEAST_WIDTH)
        height = (self.bottom - self.top) * self.pitch * self.font + self._below(width)
        return width, height

    def _without(self, columns: range) -> Self:
        def blanked(cells: Sequence[str]) -> list[str]:
            return ["" if i in columns else cell for i, cell in enumerate(cells)]

        return replace(
            self, rows=[r._replace(cells=blanked(r.cells)) for r in self.rows]
        )

    def fitted(self, width: float, height: float) -> Self:
        """Shrink the text to a place. If need be drop the counts, then the rest."""
        for dropped in (1, self.before, len(self._widths)):
            table = self._without(range(1, dropped))
            across = _TEXT_SHARE * width / sum(table._widths)
            if across >= _LEAST_FONT:
                break
        lines = (self.bottom - self.top) * 1.2 + _AXIS + 2 * _LINE * len(self.notes)
        return replace(table, font=min(self.font, across, height / lines))

    def draw(self, ax: Any, width: float) -> None:
        """Write the table around the axes, within a place that is `width` wide."""
        widths = [each * self.font for each in self._widths]
        left, right = sum(widths[: self.before]), sum(widths[self.before :])
        ax.set_ylim(self.bottom, self.top)
        self._tick_labels(ax, left)
        # Each column's anchor: a side of the axes, and the distance from it.
        anchors = [(0, -left)]
        for column in range(1, len(widths)):
            end = sum(widths[: column + 1]) - left
            before = column < self.before
            anchors.append((0, end - _GAP * self.font) if before else (1, end))
        for column, (side, shift) in enumerate(anchors):
            place = canvas.shifted(ax, ax.get_yaxis_transform(), shift)
            for row in self.rows:
                if row.cells[column] and (column or not row.study):
                    self._cell(ax, side, place, row, column)
        for y in self.rules:
            _rule(ax, y, left, right)
        notes = ax.text(
            0,
            0,
            "\n".join(self._wrapped_notes(width)),
            transform=canvas.shifted(ax, ax.transAxes, -left, -_AXIS * self.font),
            va="top",
            fontsize=self.font,
            linespacing=_LINE,
            **canvas.LITERAL,
        )
        canvas.make_room(ax, notes, left, right, self._below(width))

    def _tick_labels(self, ax: Any, left: float) -> None:
        studies = [row for row in self.rows if row.study]
        ax.set_yticks([row.y for row in studies], [row.cells[0] for row in studies])
        ax.tick_params("y", length=0, pad=left, labelsize=self.font)
        for label, row in zip(ax.get_yticklabels(), studies, strict=False):
            label.set(ha="left", **_STYLES[row.style], **canvas.LITERAL)

    def _cell(self, ax: Any, side: int, place: Any, row: Row, column: int) -> None:
        text = row.cells[column]
        # The last line of a head stands level with heads of one line.
        for above, line in enumerate(reversed(text.splitlines())):
            ax.text(
                side,
                row.y - 0.85 * above,
                line,
                transform=place,
                ha="right" if column else "left",
                va="center_baseline",
                fontsize=self.font,
                **_STYLES[row.style],
                **canvas.LITERAL,
            )


def _rule(ax: Any, y: float, left: float, right: float) -> None:
    from matplotlib.patches import ConnectionPatch

    ends = [canvas.shifted(ax, ax.get_yaxis_transform(), x) for x in (-left, right)]
    line = {"linewidth": 0.6, "color": canvas.ink()}
    rule = ConnectionPatch((0, y), (1, y), *ends, in_layout=False, **line)
    ax.add_artist(rule).set_clip_on(False)
