"""The plot of the conditional null distribution."""

from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sparsehomog._families import quantiles
from sparsehomog._families.conditional.null import Observed
from sparsehomog._followup.sample import Sample
from sparsehomog._plots import canvas
from sparsehomog._pvalues.conditional import ConditionalTest
from sparsehomog._pvalues.montecarlo import counting
from sparsehomog._pvalues.options import Options
from sparsehomog._report import formats
from sparsehomog._statistics import terms
from sparsehomog._statistics.batches import Batch, Counts
from sparsehomog._support.checks import check_whole
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Array, Seed

_BINS = 60
# The asymptotic density is drawn at least between these quantiles.
_DRAWN = (0.001, 0.999)
# Further than this many widths of the histogram, the observed value is off the axis.
_FURTHEST = 2
_MINUS_LOG = "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO}"
_NOTHING = "There is no null distribution to plot, as "


class _Resampled(NamedTuple):
    """A statistic whose large values are extreme, and its asymptotic law, if any."""

    observed: float
    values: Array
    label: str
    law: Any = None
    law_name: str = ""
    law_range: tuple[float, ...] = ()


def _combined(conditional: ConditionalTest, own: Batch, null: Any) -> _Resampled:
    scores, cutoffs = np.concatenate(
        [
            conditional.scorer.scores_and_cutoffs(own),
            counting.gather(conditional.scorer, null),
        ],
        axis=2,
    )
    logs = np.log10(scores.shape[1] / counting.ranks(scores, cutoffs).min(axis=0))
    label = f"{conditional.options.name}: {_MINUS_LOG} of its parts' smallest tail area"
    return _Resampled(logs[0], logs[1:], label)


def _probabilities(conditional: ConditionalTest, own: Batch, null: Any) -> _Resampled:
    """Take logarithms from the scores, as the probabilities may underflow."""
    scores = np.hstack(
        [conditional.scorer.scores(batch)[0] for batch in chain([own], null)]
    )
    logs = (scores + np.log(conditional.null.total_probability)) / np.log(10)
    label = f"{conditional.options.name}: {_MINUS_LOG} of the table's probability"
    return _Resampled(logs[0], logs[1:], label)


def _measured(options: Options, own: Batch, null: Any) -> _Resampled:
    from scipy import stats

    method = options.method
    with np.errstate(all="ignore"):
        value, _, df = method.measure(own, options.variance)
        if np.isnan(value):
            raise ValueError(
                f"{_NOTHING}the {options.name} statistic is undefined for these data. "
                "The result's notes say why."
            )
        values = np.hstack([method.measure(b, options.variance).value for b in null])
    found = _Resampled(np.asarray(value).item(), values, f"{options.name} statistic")
    if method.law == "normal":
        ends = tuple(map(quantiles.normal, _DRAWN))
        return found._replace(law=stats.norm(), law_name="normal limit", law_range=ends)
    if method.law and (df := np.asarray(df).item()) > 0:
        ends = tuple(float(quantiles.chi2(df, level)) for level in _DRAWN)
        name = "chi-square limit"
        return found._replace(law=stats.chi2(df), law_name=name, law_range=ends)
    return found


def _resample(table: Observed, options: Options, rng: Seed) -> _Resampled:
    if table.null.certain:
        raise ValueError(
            f"{_NOTHING}the totals allow only one table, which is the observed one. "
            "That is so with no events or only events, overall or in one arm, and with "
            "fewer than two informative studies. The p-value is 1."
        )
    conditional, own = (
        ConditionalTest.of(table.null, options),
        Counts(table.null, table.count[None]),
    )
    with progress_bar(1, "Resampling", True) as advance:
        null = conditional.draw(rng, advance)
        if options.method.parts:
            return _combined(conditional, own, null)
        if options.method.term is terms.surprisal:
            return _probabilities(conditional, own, null)
        return _measured(options, own, null)


def _histogram(ax: Any, found: _Resampled) -> tuple[float, float]:
    """Draw the resamples as a density, and return their range."""
    finite = found.values[np.isfinite(found.values)]
    ends = finite if len(finite) else np.zeros(1)
    # Resamples that tie up to rounding must not make bins of no width.
    spare = 1e-3 * np.ptp(ends) if np.ptp(ends) > 1e-6 else 0.5
    edges = np.linspace(ends.min() - spare, ends.max() + spare, _BINS + 1)
    counts = np.histogram(finite, edges)[0]
    unit = 1 / (len(found.values) * (edges[1] - edges[0]))
    name = f"{len(found.values):,} tables with the same totals"
    if infinite := len(found.values) - len(finite):
        name += f" ({infinite:,} at infinity)"
    ax.stairs(counts * unit, edges, fill=True, color=canvas.MAIN, alpha=0.6, label=name)
    ax.set(yscale="log", ylim=(unit / 3, max(counts.max(), 1) * unit * 3))
    return edges[0], edges[-1]


def plot(sample: Sample, options: Options, n_resamples: int, rng: Seed, ax: Any) -> Any:
    """Draw resampled statistics, the observed one and the asymptotic density."""
    options = replace(options, n_resamples=check_whole(n_resamples, "n_resamples", 1))
    canvas.pyplot()
    from sparsehomog._plots import ticks

    found = _resample(sample.table, options, rng)
    ax = canvas.axes(ax)
    low, high = _histogram(ax, found)
    name = f"observed: {formats.amount(round(found.observed, 10) + 0.0, 3)}"
    near = found.observed <= high + _FURTHEST * (high - low)
    if law := found.law:
        ends = [low, high, *found.law_range, *[found.observed] * bool(near)]
        x = np.linspace(min(ends), max(ends), 400)
        x = x[x > law.support()[0]]
        ax.plot(x, law.pdf(x), color=canvas.ink(), linewidth=1.2, label=found.law_name)
    if near:
        ax.axvline(found.observed, color=canvas.ACCENT, label=name)
    else:
        arrow = {"color": canvas.ACCENT, "clip_on": False, "transform": ax.transAxes}
        ax.plot(1, 0.5, ">", markersize=8, label=f"{name} (off the axis)", **arrow)
    ax.set(xlabel=found.label, ylabel="Null density (log scale)")
    ticks.plain(ax.yaxis)
    canvas.legend_below(ax)
    return canvas.figure(ax)
