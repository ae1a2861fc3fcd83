"""The plot of the conditional null distribution."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from sparsehomog._families.null import Observed
from sparsehomog._inference.asymptotic import asymptotic_test
from sparsehomog._inference.conditional import Margins
from sparsehomog._inference.options import Options
from sparsehomog._inference.resampling import montecarlo
from sparsehomog._input.options import check_whole
from sparsehomog._methods.batches import Counts
from sparsehomog._methods.tables import Dense
from sparsehomog._results.plots import canvas
from sparsehomog._results.sample import Sample
from sparsehomog._typing import Array, Seed


def _statistics(
    table: Observed, options: Options, rng: Seed
) -> tuple[Array, float, str]:
    """Return the resampled and the observed statistic, large being extreme."""
    margins, t = Margins.of(table.null, options), Counts(table.null, table.count[None])
    scorer, null = margins.scorer, margins.draw(rng)
    if options.method.law:
        with np.errstate(all="ignore"):
            values = np.hstack(
                [
                    options.method.measure(batch, options.variance).value
                    for batch in chain([t], null)
                ]
            )
        return values[1:], float(values[0]), f"{options.name} statistic"
    scores, cutoffs = montecarlo.gather(scorer, null)
    own_scores, own_cutoffs = scorer.scores_and_cutoffs(t)
    scores = np.column_stack([own_scores, scores])
    if options.method.parts:
        cutoffs = np.column_stack([own_cutoffs, cutoffs])
        smallest = montecarlo.ranks(scores, cutoffs).min(axis=0) / scores.shape[1]
        logs, label = -np.log10(smallest), "smaller p-value"
    else:
        # The probability itself may underflow; its logarithm is the score, shifted.
        logs, label = (scores[0] - scores[0].min()) / np.log(10), "relative probability"
    return logs[1:], logs[0], f"{options.name}: -log10 of the {label}"


def plot(sample: Sample, options: Options, n_resamples: int, rng: Seed, ax: Any) -> Any:
    """Draw resampled statistics, the observed one and the asymptotic density."""
    from scipy import stats

    options = replace(options, n_resamples=check_whole(n_resamples, "n_resamples", 1))
    t = Dense(sample.count, sample.family.size.astype(np.int64))
    test = asymptotic_test(t, options)
    if not t.events or (options.method.law and not np.isfinite(test.statistic)):
        raise ValueError(
            f"There is no null distribution to plot, as the {options.name} statistic "
            "is undefined for these data. The result's notes say why."
        )
    ax = canvas.axes(ax)
    values, observed, label = _statistics(sample.table, options, rng)
    finite = values[np.isfinite(values)]
    # Resamples that tie up to rounding must not make bins of no width.
    low, high = finite.min(initial=observed) - 1e-3, finite.max(initial=observed) + 1e-3
    counts, edges = np.histogram(finite, np.linspace(low, high, 61))
    unit = 1 / (len(values) * (edges[1] - edges[0]))
    name = f"{len(values):,} tables with the same total"
    if infinite := len(values) - len(finite):
        name += f" ({infinite:,} at infinity)"
    ax.stairs(counts * unit, edges, fill=True, color=canvas.MAIN, alpha=0.6, label=name)
    if options.method.law and (test.df is None or test.df > 0):
        law = stats.norm() if test.df is None else stats.chi2(test.df)
        x = np.linspace(min(low, law.ppf(0.001)), max(high, law.ppf(0.999)), 400)
        x = x[x > law.support()[0]]
        curve = "normal" if test.df is None else "chi-square"
        ax.plot(x, law.pdf(x), color="black", linewidth=1.2, label=f"{curve} limit")
    ax.axvline(observed, color=canvas.ACCENT, label=f"observed: {observed:.3g}")
    ax.set_ylim(unit / 3, max(counts.max(), 1) * unit * 3)
    ax.set(yscale="log", xlabel=label, ylabel="Density under the null hypothesis")
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return canvas.figure(ax)
