"""What all plots share: the axes, the colours and literal labels."""

from typing import Any

import numpy as np

from sparsehomog._input.messages import label_text

MAIN, ACCENT, GUIDE = "#0072B2", "#D55E00", "0.35"
# Without this, matplotlib reads $...$ in a label as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Any, size: tuple[float, float] = (7, 4.5)) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is in the extra sparsehomog[notebook]. Run "
            'pip install ".[notebook]" in the source folder, or pip install matplotlib.'
        ) from error
    ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure(ax: Any) -> Any:
    """Return the Figure of `ax`, which may sit in a subfigure."""
    return ax.figure.figure


def label_points(ax: Any, labels: Any, x: Any, y: Any) -> None:
    """Label points, moving each label to a spot that no earlier one has taken."""
    figure(ax).draw_without_rendering()
    frame, taken = ax.get_window_extent(), []
    if ax.get_legend():
        taken.append(ax.get_legend().get_window_extent())
    offsets = [(dx, dy) for dy in (4, -12, 16, -24, 28, -36, 40) for dx in (7, -7)]
    for label, *point in zip(labels, x, y, strict=True):
        text = ax.annotate(
            label_text(label),
            point,
            offsets[0],
            textcoords="offset points",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": GUIDE, "linewidth": 0.5},
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            zorder=5,
            in_layout=False,
            **LITERAL,
        )
        for dx, dy in [*offsets, offsets[0]]:
            text.set(position=(dx, dy), ha="left" if dx > 0 else "right")
            box = _text_box(text)
            inside = np.all([frame.contains(*corner) for corner in box.get_points()])
            if inside and not box.count_overlaps(taken):
                break
        taken.append(box)


def _text_box(annotation: Any) -> Any:
    """Return the extent of an annotation's text, without its line."""
    from matplotlib.text import Text

    annotation.get_window_extent()  # places it
    return Text.get_window_extent(annotation)
