"""The mean, variance and critical value behind each asymptotic power function."""

from typing import Any, NamedTuple

import numpy as np

from sparsehomog._families import quantiles
from sparsehomog._statistics.classical import q_null_variance
from sparsehomog._statistics.park import null_variance
from sparsehomog._support.types import Array, PerTable


class Scenario:
    """True proportions and sizes, studies on the last axis, each `repeats` times."""

    def __init__(self, props: Array, nobs: Array, repeats: Any = 1) -> None:
        self._repeats = np.asarray(repeats, dtype=float)[..., None]
        self.props, self.n = np.broadcast_arrays(props, nobs.astype(float))
        self.k = self._repeats * self.n.shape[-1]
        self.subjects = self.sum(self.n)
        mean = self.sum(self.n * self.props) / self.subjects
        # Rounding must not make equal proportions look different.
        equal = np.ptp(self.props, axis=-1, keepdims=True) == 0
        self.mean = np.where(equal, self.props[..., :1], mean)
        self.gap = self.props - self.mean
        self.theta = self.props * (1 - self.props)
        self.pooled_theta = self.mean * (1 - self.mean)
        self.distance = self.sum(self.n * self.gap**2)

    def sum(self, values: Array) -> Array:
        """Sum over the studies, keeping their axis."""
        return self._repeats * values.sum(axis=-1, keepdims=True)

    def scaled(self, factors: Array) -> Array:
        """Return a row of proportions per factor on the departures from the mean."""
        return np.clip(self.mean + np.outer(factors, self.gap), 0, 1)


class Limit(NamedTuple):
    """The test rejects when a normal variable exceeds `critical`.

    `null_skewness` is given for Q, whose tiny studies can spoil the normal limit even
    when they carry no signal.
    """

    mean: PerTable
    variance: PerTable
    critical: PerTable
    null_skewness: PerTable = 0.0


def signal_events(truth: Scenario) -> Array:
    """Return the effective number of events behind the departure from the null.

    If one study is all the departure, this is about its expected count. If many
    share it equally, it is about the sum of theirs.
    """
    share = truth.n * truth.gap**2 / truth.distance
    events = truth.n * np.maximum(truth.theta, truth.pooled_theta)
    return 1 / truth.sum(share**2 / events)


def _v(truth: Scenario, theta: Array, variance: str) -> Array:
    """Return V at the given theta."""
    terms = null_variance(truth.n, 1 / truth.subjects, theta, theta**2, variance)
    return truth.sum(terms)


def _park(truth: Scenario, theta: Array, alpha: float, variance: str) -> Limit:
    skew = (1 - 2 * truth.props) / truth.subjects
    extra = 4 * truth.sum(truth.n * truth.gap * truth.theta * (truth.gap + skew))
    critical = quantiles.normal(alpha, upper=True) * np.sqrt(_v(truth, theta, variance))
    spread = _v(truth, truth.theta, variance) + extra
    return Limit(truth.distance, spread, critical)


def new1(truth: Scenario, alpha: float, variance: str) -> Limit:
    """Return the limit of T, with V estimated study by study."""
    return _park(truth, truth.theta, alpha, variance)


def new2(truth: Scenario, alpha: float, variance: str) -> Limit:
    """Return the limit of T, with V estimated from the pooled proportion."""
    return _park(truth, truth.pooled_theta, alpha, variance)


def _cochran(truth: Scenario, critical: Array) -> Limit:
    theta, gap, n = truth.theta, truth.gap, truth.n
    shift = 4 * gap * (1 - 2 * truth.props + n * gap)
    spread = truth.sum(theta * (2 * theta + (1 - 6 * theta) / n + shift))
    mean = (truth.distance + truth.sum(theta)) / truth.pooled_theta
    # The cumulants of (x - m)**2 / m, for a Poisson count with mean m.
    m = n * truth.pooled_theta
    skewness = truth.sum(8 + 22 / m + 1 / m**2) / truth.sum(2 + 1 / m) ** 1.5
    return Limit(mean, spread / truth.pooled_theta**2, critical, skewness)


def cochran(truth: Scenario, alpha: float, variance: str) -> Limit:
    """Return the limit of Q, against the chi-square quantile."""
    return _cochran(truth, quantiles.chi2(truth.k - 1, alpha, upper=True))


def cochran_normal(truth: Scenario, alpha: float, variance: str) -> Limit:
    """Return the limit of Q, against the normal quantile for large studies."""
    return _cochran(truth, truth.k - quantiles.normal(alpha) * np.sqrt(2 * truth.k))


def cochran_modified(truth: Scenario, alpha: float, variance: str) -> Limit:
    """Return the limit of Q, against the normal quantile at these sizes."""
    null = q_null_variance(truth.k, truth.sum(1 / truth.n), truth.pooled_theta)
    return _cochran(truth, truth.k - quantiles.normal(alpha) * np.sqrt(null))
