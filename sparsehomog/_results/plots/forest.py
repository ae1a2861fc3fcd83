"""The forest plot."""

from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.messages import label_text
from sparsehomog._results import frames
from sparsehomog._results.plots import canvas
from sparsehomog._results.sample import Sample

_MOST_ROWS = 60
_LABELLED = 5


def _intervals(ax: Any, table: pd.DataFrame, rows: Any, dense: bool) -> None:
    """Draw the intervals, cut where those of tiny studies would flatten the rest."""
    props = table["proportion"]
    low = min(props.min(), table["ci_low"].quantile(0.2))
    high = max(props.max(), table["ci_upp"].quantile(0.8))
    span = high - low
    left = max(low - 0.3 * span, table["ci_low"].min()) - 0.03 * span
    right = min(high + 0.3 * span, table["ci_upp"].max()) + 0.03 * span
    thin = (
        {"linewidth": 0.4, "alpha": min(150 / len(table), 0.6), "rasterized": True}
        if dense
        else {}
    )
    ax.hlines(rows, table["ci_low"], table["ci_upp"], color=canvas.MAIN, **thin)
    area = 3 if dense else 12 + 60 * table["nobs"] / table["nobs"].max()
    ax.scatter(props, rows, s=area, marker="s", color=canvas.MAIN, lw=0, zorder=3)
    if not dense:
        cuts = (
            (left, "<", table["ci_low"] < left),
            (right, ">", table["ci_upp"] > right),
        )
        for edge, marker, cut in cuts:
            at = rows[cut.to_numpy()]
            ax.scatter(
                [edge] * len(at), at, 16, canvas.MAIN, marker=marker, clip_on=False
            )
    ax.set_xlim(left, right)


def plot(sample: Sample, alpha: float, ax: Any) -> Any:
    """Draw each study's proportion and interval beside the pooled proportion."""
    table = frames.study_frame(sample, alpha)
    k = len(table)
    dense = k > _MOST_ROWS
    ax = canvas.axes(ax, (7, 6 if dense else 1.6 + 0.19 * k))
    rows = np.arange(k)
    if dense:
        rows[np.lexsort((-table["ci_upp"], -table["proportion"]))] = np.arange(k)
    _intervals(ax, table, rows, dense)
    pooled = sample.pooled
    ax.axvline(pooled, color="black", lw=1, ls="--", label=f"pooled: {pooled:.3g}")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    ax.set_xlabel(f"Proportion, with exact {100 * (1 - alpha):g}% interval")
    margin = 0.04 * k if dense else 0.7
    ax.set_ylim(k - 1 + margin, -margin)
    if dense:
        ax.set_ylabel(f"{k:,} studies, ranked by proportion")
        top = np.argsort(-((sample.count - sample.expected) ** 2) / sample.family.size)[
            :_LABELLED
        ]
        props = table["proportion"].iloc[top]
        ax.scatter(props, rows[top], s=16, color=canvas.ACCENT, zorder=4)
        canvas.label_points(ax, sample.labels[top], props, rows[top])
    else:
        names = [label_text(label) for label in sample.labels]
        ax.set_yticks(rows, names, fontsize="small", **canvas.LITERAL)
        counts = [
            f"{x:,}/{n:,}"
            for x, n in zip(
                sample.count, sample.family.size.astype(np.int64), strict=True
            )
        ]
        side = ax.secondary_yaxis("right")
        side.set_yticks(rows, counts, fontsize="small")
        side.tick_params(length=0, pad=8)
        side.spines["right"].set_visible(False)
    return canvas.figure(ax)
