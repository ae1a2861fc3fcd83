"""The limits of a funnel plot: of a count at one theta, or over a normal one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparsehomog._families.family import OneArmFamily
from sparsehomog._followup.common_value import read_value
from sparsehomog._followup.model_data import ModelData
from sparsehomog._followup.posthoc import direction
from sparsehomog._plots.funnel import Funnel
from sparsehomog._support.checks import check_fraction
from sparsehomog._support.roots import bisect
from sparsehomog._support.types import Array

# Past this variance the normal distribution is the exact one to a pixel, and SciPy's
# binomial is slow or fails.
_NORMAL_FROM = 1e7
_NODES = 48
# Standard deviations past which a distribution has no mass that matters.
_FAR = 10
_LARGEST_COUNT = 2.0**52

_GRID, _MOST_OWN_SIZES = 400, 500
# How many events past the last count inside a limit is drawn.
_BEYOND = 0.2


def _cdf_at(family: OneArmFamily, x: Array, theta: Array | float) -> Array:
    dists = family.at(theta)
    normal = dists.variance > _NORMAL_FROM
    z = (x + 0.5 - dists.mean) / np.sqrt(np.maximum(dists.variance, 1))
    return np.where(normal, special.ndtr(z), family.cdf(np.where(normal, -1, x), dists))


@dataclass(frozen=True)
class ThetaDistribution:
    """Each study's theta is Normal(mean, tau**2). With tau = 0 they all share one."""

    mean: float
    tau: float = 0.0

    def cdf(self, family: OneArmFamily, x: Array) -> Array:
        """Return P(count <= x) for each study."""
        if not self.tau:
            return _cdf_at(family, x, self.mean)
        found = np.where(x < 0, 0.0, 1.0)
        inside = (x >= 0) & (x < family.highest)
        found[inside] = self._averaged(family[inside], x[inside])
        return found

    def _averaged(self, family: OneArmFamily, x: Array) -> Array:
        """Average P(count <= x) over theta.

        It falls from 1 to 0 around the theta that expects x, in a large study like a
        step. So the nodes cover that stretch alone, and all theta below it count as 1.
        """
        middle = family.link((x + 0.5) / family.size)
        reach = _FAR / np.sqrt(family.at(middle).variance)
        ends = (np.array([middle - reach, middle + reach]) - self.mean) / self.tau
        low, high = np.clip(ends, -_FAR, _FAR)
        nodes, weights = special.roots_legendre(_NODES)
        z = low + (high - low) * (nodes[:, None] + 1) / 2
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        values = density * _cdf_at(family, x, self.mean + self.tau * z)
        return special.ndtr(low) + weights @ values * (high - low) / 2

    def tails(self, family: OneArmFamily, count: Array) -> Array:
        """Return the smaller of P(X <= count) and P(X >= count), for each study."""
        return np.minimum(self.cdf(family, count), 1 - self.cdf(family, count - 1))

    def quantiles(self, family: OneArmFamily, probability: float) -> Array:
        """Return each study's least count whose `cdf` reaches the probability."""
        top = family.at(self.mean + _FAR * self.tau)
        enough = np.ceil(top.mean + _FAR * np.sqrt(top.variance) + 4 * _FAR)
        enough = np.minimum(enough, np.minimum(family.highest, _LARGEST_COUNT))
        return bisect(
            lambda x, at: self.cdf(family[at], x) >= probability,
            np.full(len(family), -1.0),
            enough,
        )


def _grid(family: OneArmFamily) -> OneArmFamily:
    """Return studies of all sizes, with the data's own so that none is misplaced."""
    own = np.unique(family.size)
    margin = max((own[-1] / own[0]) ** 0.04, 1.1)
    sizes = np.geomspace(own[0] / margin, own[-1] * margin, _GRID)
    if family.whole_sizes:
        sizes = np.maximum(np.floor(sizes), 1)
        sizes[-1] = np.ceil(own[-1] * margin)
    return type(family)(np.union1d(sizes, own[:_MOST_OWN_SIZES]))


def _inside(family: OneArmFamily, spread: ThetaDistribution, alpha: float) -> Array:
    """Return the least and the greatest count, with at most alpha / 2 past each."""
    return np.array([spread.quantiles(family, p) for p in (alpha / 2, 1 - alpha / 2)])


def _limits(family: OneArmFamily, spread: ThetaDistribution, alpha: float) -> Array:
    """Return the limits to draw, on the user's scale.

    They run just past the last count inside, so that no study lies on one and a flagged
    study has most of the gap. Where no count is outside, they are past all values.
    """
    low, high = _inside(family, spread, alpha)
    return np.array([low - _BEYOND, high + _BEYOND]) / family.size


def _read_levels(alpha: Any) -> tuple[float, float | None]:
    """Return the alpha of the inner limits, and of the outer ones if that is given."""
    if np.ndim(alpha) == 0:
        return check_fraction(alpha, "alpha"), None
    levels = sorted({check_fraction(one, "alpha") for one in alpha}, reverse=True)
    if len(levels) != 2 or levels[0] > 0.5:
        raise ValueError(
            "alpha must be one number, or two different ones: for 95% and 99.8% "
            f"limits, pass alpha=(0.05, 0.002), not {alpha!r}."
        )
    return levels[0], levels[1]


class FunnelLimits:
    """Inner and outer limits: around the pooled value, a `value` or a `fitted` mean."""

    def __init__(
        self,
        dataset: ModelData,
        alpha: Any,
        value: Any,
        fitted: ThetaDistribution | None,
    ) -> None:
        family = dataset.family
        assert isinstance(family, OneArmFamily)
        self._dataset, self._family = dataset, family
        self._alpha, self._outer_alpha = _read_levels(alpha)
        self._alphas = self._alpha, self._outer_alpha or self._alpha / len(family)
        self._limits_of = "random-effects " if fitted else ""
        self._name = "median study" if fitted else "pooled"
        self._spread = fitted or ThetaDistribution(family.link(dataset.pooled))
        if value is not None:
            value, self._name = read_value(value, dataset), "reference"
            if value > _LARGEST_COUNT / 2 / family.size.max():
                raise ValueError(
                    f"At value={value:g}, a study would expect over 1e15 events. Give "
                    "it in the unit of the exposure."
                )
            self._spread = ThetaDistribution(family.link(value), self._spread.tau)

    def frame(self, scale: float) -> pd.DataFrame:
        """Return a row per study: its limits, and whether it is outside them."""
        dataset, spread = self._dataset, self._spread
        family, count = self._family, dataset.count
        values, centre = family.estimates(count), family.inverse(spread.mean)
        columns = {dataset.words.column: scale * values, "centre": scale * centre}
        for name, alpha in zip(("inner", "outer"), self._alphas, strict=True):
            low, high = _inside(family, spread, alpha)
            columns[f"{name}_low"] = scale * (low / family.size)
            columns[f"{name}_upp"] = scale * (high / family.size)
            columns[f"outside_{name}"] = (count < low) | (count > high)
        columns["direction"] = direction(values, centre)
        return pd.DataFrame(
            dataset.studies.columns | columns, index=dataset.labels.copy()
        )

    def funnel(self, scale: float) -> Funnel:
        """Return what the plot shows."""
        dataset, spread = self._dataset, self._spread
        family, grid = self._family, _grid(self._family)
        inner, outer = (scale * _limits(grid, spread, alpha) for alpha in self._alphas)
        values, centre = family.estimates(dataset.count), family.inverse(spread.mean)
        return Funnel(
            dataset.labels,
            dataset.words,
            self._alpha,
            self._outer_alpha,
            scale,
            sizes=family.size,
            values=scale * values,
            tails=spread.tails(family, dataset.count),
            distance=(values - centre) ** 2 * family.size,
            grid=grid.size,
            inner=inner,
            outer=outer,
            centre=scale * centre,
            centre_name=self._name,
            limits_of=self._limits_of,
            most=scale * family.inverse(np.inf),
            counted=family.whole_sizes,
        )
