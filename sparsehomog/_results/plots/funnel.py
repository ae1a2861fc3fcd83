"""The funnel plot."""

from typing import Any

import numpy as np

from sparsehomog._input.options import check_fraction, check_whole
from sparsehomog._results.plots import canvas
from sparsehomog._results.sample import Sample
from sparsehomog._typing import Array

# Past this variance the normal quantile is the binomial one to a pixel, and SciPy's
# binomial quantile is slow or fails.
_NORMAL_FROM = 1e7


def _limits(sizes: Array, p: float, alpha: float) -> Array:
    """Return the proportions that each tail passes with probability <= alpha / 2."""
    from scipy import stats

    tails = np.array([[alpha / 2], [1 - alpha / 2]])
    variance = sizes * p * (1 - p)
    counts = sizes * p + stats.norm.ppf(tails) * np.sqrt(variance)
    exact = (variance > 0) & (variance < _NORMAL_FROM)
    counts[:, exact] = stats.binom.ppf(tails, sizes[exact], p)
    return counts / sizes


def plot(sample: Sample, alpha: float, max_labels: int, ax: Any) -> Any:
    """Draw proportions against sizes, inside the limits that one rate implies."""
    from scipy import stats

    alpha = check_fraction(alpha, "alpha")
    max_labels = check_whole(max_labels, "max_labels", 0)
    ax = canvas.axes(ax)
    count, nobs = sample.count, sample.family.size.astype(np.int64)
    props, p, k = count / nobs, count.sum() / nobs.sum(), len(nobs)
    sizes = np.geomspace(max(nobs.min() / 1.2, 1), nobs.max() * 1.2, 600).round()
    # Through the studies' own sizes, so that each sits on the right side of a limit.
    sizes = np.union1d(sizes, nobs[:1000])
    for level, style, label in (
        (alpha, "-", f"{100 * (1 - alpha):g}% limits"),
        (alpha / k, ":", f"limits for all {k:,} at once"),
    ):
        low, high = _limits(sizes, p, level)
        line = {"color": canvas.GUIDE, "linestyle": style, "linewidth": 0.9}
        ax.plot(sizes, high, label=label, **line)
        ax.plot(sizes, low, **line)
    ax.axhline(p, color="black", linewidth=1, linestyle="--", label="pooled")

    tail = np.minimum(
        stats.binom.cdf(count, nobs, p), stats.binom.sf(count - 1, nobs, p)
    )
    outside = tail < alpha / 2
    dots = {"s": 22 if k <= 300 else 7, "linewidths": 0, "zorder": 3}
    ax.scatter(nobs[~outside], props[~outside], color=canvas.MAIN, alpha=0.6, **dots)
    ax.scatter(nobs[outside], props[outside], color=canvas.ACCENT, **dots)

    # The limits of tiny studies would flatten everything else.
    typical = _limits(np.array([np.median(nobs).round()]), p, alpha / k)[:, 0]
    low, high = min(props.min(), typical[0]), max(props.max(), typical[1])
    span = (high - low) or 0.01
    ax.set_ylim(low - 0.05 * span, high + 0.25 * span)
    ax.set(xscale="log", xlabel="Study size", ylabel="Proportion")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    # Among many studies, some pass the inner limits by chance.
    notable = outside.sum()
    if notable > max_labels:
        notable = min(np.sum(tail < alpha / k / 2) or notable, max_labels)
    worst = np.argsort(tail, kind="stable")[:notable]
    canvas.label_points(ax, sample.labels[worst], nobs[worst], props[worst])
    return canvas.figure(ax)
