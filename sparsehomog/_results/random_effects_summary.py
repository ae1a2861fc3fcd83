"""What the summary of a random-effects fit says."""

import math

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.random_effects.intervals import largest_averaged_tau
from sparsehomog._followup.random_effects.model import Model
from sparsehomog._input.labels import both_ends, one_line
from sparsehomog._results import formats
from sparsehomog._results.markup import LiteralSummary, LiteralTable
from sparsehomog._typing import Array

_OPEN_SIDES = {
    (True, False): "below",
    (False, True): "above",
    (True, True): "on either side",
}


def _row(name: str, scale: str, value: float | None, limits: Array) -> list[str]:
    digits = formats.digits_apart(limits[0], limits[1], 4)
    cells = ["" if each is None else f"{each:.{digits}g}" for each in (value, *limits)]
    return [name, scale, *cells]


def _interval_notes(model: Model, alpha: float) -> list[str]:
    low, high = model.mean_interval(alpha)
    tau2_high = model.tau2_interval(alpha)[1]
    side = _OPEN_SIDES.get((math.isinf(low), math.isinf(high)))
    open_ = [f"the median study {side}"] if side else []
    open_ += ["tau2 above"] if math.isinf(tau2_high) else []
    notes = []
    if open_:
        notes.append(f"Unbounded: these data do not bound {', nor '.join(open_)}.")
    if tau2_high > (largest := largest_averaged_tau(model.fit) ** 2):
        notes.append(
            f"The interval for a new study assumes that tau2 is at most {largest:.3g}. "
            "These data allow more, so it may be too narrow."
        )
    return notes


def summarize(
    model: Model,
    family: Family,
    count: Array,
    arms: tuple[str, str] | None,
    notes: tuple[str, ...],
    alpha: float,
) -> LiteralSummary:
    """Return the summary of a fit."""
    fit, (parameter, theta) = model.fit, (family.words.parameter, family.words.theta)
    heading = [[f"Each study's {theta} is drawn from Normal(mean, tau2)."]]
    if arms:
        first, second = (both_ends(one_line(name)) for name in arms)
        heading.append([f"Odds of {first} over {second}."])
    pooled = family.pooled(float(count.sum(dtype=float)))
    facts = [
        ["Studies:", f"{len(count):,}", "Standard error of mean:", f"{fit.se:.4g}"],
        [f"Pooled {parameter}:", f"{pooled:.4g}", "I2:", f"{model.i2:.1%}"],
        ["Method:", "maximum likelihood", "Log likelihood:", f"{fit.llf:.2f}"],
    ]
    mean, new = np.array([model.mean_interval(alpha), model.prediction_interval(alpha)])
    inverse = family.inverse
    estimates = [
        ["", "Scale", "Estimate", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.12g}]"],
        _row("Median study", parameter, inverse(fit.mean), inverse(mean)),
        _row("A new study", parameter, None, inverse(new)),
        _row("mean", theta, fit.mean, mean),
        _row("tau2", theta, fit.tau**2, np.array(model.tau2_interval(alpha))),
    ]
    median = (
        f"The estimate is the median study's {parameter}: half of all studies have a "
        f"higher one. It is not the crude or the pooled {parameter}, in which the "
        "largest studies count most."
    )
    summary = LiteralSummary()
    summary.tables = [
        LiteralTable(heading, "l", title=f"Random effects for the {parameter}"),
        LiteralTable(facts, "lrlr"),
        LiteralTable(estimates, "llrrr", header=True),
    ]
    shown = [median, *notes, *_interval_notes(model, alpha)]
    summary.add_extra_txt(formats.numbered(shown))
    return summary
