"""The formulas as published, in exact fractions, sharing no code with the package."""

import bisect
import itertools
import math
from decimal import Decimal, getcontext
from fractions import Fraction as F

getcontext().prec = 60

PAPER = [
    "new1",
    "new2",
    "new1-mle",
    "new2-mle",
    "cochran",
    "cochran-normal",
    "cochran-modified",
    "potthoff-whittinghill",
    "bathke-lankowski",
]
ASYMPTOTIC = [*PAPER, "tarone", "likelihood-ratio"]
ALL = [*ASYMPTOTIC, "fisher", "omnibus", "adaptive"]
NOT_ADDITIVE = ["new1", "new1-mle", "potthoff-whittinghill", "omnibus", "adaptive"]
ADDITIVE = [method for method in ALL if method not in NOT_ADDITIVE]
LEAST_N = {"new1": 4, "new2": 2, "new1-mle": 2, "new2-mle": 2, "bathke-lankowski": 2}


def applies(method, n):
    equal = method != "bathke-lankowski" or len(set(n)) == 1
    return equal and min(n) >= LEAST_N.get(method, 1)


def dec(value):
    value = F(value)
    return Decimal(value.numerator) / Decimal(value.denominator)


def d(n, total):
    return F(n, n - 1) * (1 - F(n, total))


def a1(n, total, variance):
    di = d(n, total)
    u, v = (-1, 8) if variance == "published" else (-4, 10)
    square = F(u, n) + F(v, n**2) - F(6, n**3)
    return 2 - F(6, n) + 12 * di * F(n - 1, n**2) + di**2 * square


def shares(x, n):
    p = F(sum(x), sum(n))
    return [
        m * (F(a, m) - p) ** 2 - d(m, sum(n)) * F(a, m) * (1 - F(a, m))
        for a, m in zip(x, n, strict=True)
    ]


def distance(x, n):
    return sum(shares(x, n))


def v(thetas, squares, n, variance):
    return sum(
        a1(m, sum(n), variance) * square + F(m, sum(n) ** 2) * theta
        for theta, square, m in zip(thetas, squares, n, strict=True)
    )


def v_hat(x, n, method, variance):
    pooled = [(sum(x), sum(n))] * len(n)
    cells = list(zip(x, n, strict=True)) if "1" in method else pooled
    if "mle" in method:
        thetas = [F(a * (m - a), m * m) for a, m in cells]
        return v(thetas, [theta**2 for theta in thetas], n, variance)
    perm = math.perm
    thetas = [F(a * (m - a), perm(m, 2)) for a, m in cells]
    squares = [F(perm(a, 2) * perm(m - a, 2), perm(m, 4)) for a, m in cells]
    return v(thetas, squares, n, variance)


def probability(x, n):
    return F(math.prod(map(math.comb, n, x)), math.comb(sum(n), sum(x)))


def _z(excess, variance):
    return dec(excess) / dec(variance).sqrt() if variance else Decimal("inf")


def _potthoff(cells, m):
    a = Decimal(sum(math.perm(x, 2) for x, _ in cells)).sqrt()
    b = Decimal(sum(math.perm(n - x, 2) for x, n in cells)).sqrt()
    if not a * b:
        return Decimal(0)
    q = a / (a + b)
    e = m / (m * (1 / (q * (1 - q)) - 4) / 2 + sum(math.perm(n, 3) for _, n in cells))
    return e * ((a + b) ** 2 - m) + e * e * m


def statistic(x, n, method, variance="published"):
    """Return the statistic to 60 digits."""
    x, n = [int(a) for a in x], [int(m) for m in n]
    cells, k, total = list(zip(x, n, strict=True)), len(n), sum(n)
    if method.startswith("new"):
        return _z(distance(x, n), v_hat(x, n, method, variance))
    p, m = F(sum(x), total), sum(math.perm(size, 2) for size in n)
    theta = p * (1 - p)
    q = sum((a - size * p) ** 2 / (size * theta) for a, size in cells)
    if method == "cochran":
        return dec(q)
    if method == "cochran-normal":
        return _z(q - k, 2 * k)
    if method == "cochran-modified":
        return _z(q - k, sum(2 - F(6, size) + 1 / (size * theta) for size in n))
    if method == "tarone":
        return _z(sum((a - size * p) ** 2 for a, size in cells) / theta - total, 2 * m)
    if method == "potthoff-whittinghill":
        return _potthoff(cells, m)
    if method == "bathke-lankowski":
        if not (within := sum(F(a * (size - a), size) for a, size in cells)):
            return Decimal("inf")
        f = (q * theta / (k - 1)) / (within / (total - k))
        return _z(f - 1, F(2 * n[0], k * (n[0] - 1)))
    if method == "likelihood-ratio":
        observed = [(a, size * p) for a, size in cells]
        observed += [(size - a, size * (1 - p)) for a, size in cells]
        return 2 * sum(a * dec(a / mean).ln() for a, mean in observed if a)
    assert method == "fisher"
    return dec(probability(x, n))


def tables(n, events):
    """Yield every table with these sizes and this many events."""
    if len(n) == 1:
        if events <= n[0]:
            yield (events,)
        return
    for first in range(min(n[0], events) + 1):
        for rest in tables(n[1:], events - first):
            yield (first, *rest)


def conditional_pvalues(n, events, method):
    """Return the exact conditional p-value of every table, by brute force."""
    sign = -1 if method == "fisher" else 1
    score = {x: sign * statistic(x, n, method) for x in tables(n, events)}
    ordered = sorted(score, key=score.get, reverse=True)
    tails = list(itertools.accumulate(probability(x, n) for x in ordered))
    keys = [-score[x] for x in ordered]
    tie = Decimal("1e-50")
    return {x: tails[bisect.bisect_right(keys, tie - score[x]) - 1] for x in score}


def outcomes(props, n):
    """Yield every table of independent binomial counts, with its probability."""
    for x in itertools.product(*(range(size + 1) for size in n)):
        yield (
            x,
            math.prod(
                math.comb(m, a) * p**a * (1 - p) ** (m - a)
                for a, m, p in zip(x, n, props, strict=True)
            ),
        )


def binomial_weights(n):
    """Return b(x) of each study, as a dict over its possible counts."""
    return [{x: math.comb(m, x) for x in range(m + 1)} for m in n]


def poisson_weights(exposure, most):
    counts = range(most + 1)
    return [{x: F(t) ** x / math.factorial(x) for x in counts} for t in exposure]


def two_arm_weights(nobs1, nobs2, events):
    return [
        {
            x: math.comb(a, x) * math.comb(b, m - x)
            for x in range(max(m - b, 0), min(a, m) + 1)
        }
        for a, b, m in zip(nobs1, nobs2, events, strict=True)
    ]


def conditional_dist(weights, total):
    """Return the probability of every table with this total, in any family."""
    dist = {
        x: math.prod(b[a] for a, b in zip(x, weights, strict=True))
        for x in itertools.product(*weights)
        if sum(x) == total
    }
    whole = sum(dist.values())
    return {x: F(weight) / whole for x, weight in dist.items()}


def marginal_weights(weights, total, study):
    """Return one study's probabilities given the total, up to a factor."""
    rest = {0: 1}
    for b in weights[:study] + weights[study + 1 :]:
        sums = {}
        for (s, u), (x, w) in itertools.product(rest.items(), b.items()):
            sums[s + x] = sums.get(s + x, 0) + u * w
        rest = sums
    return {x: w * rest.get(total - x, 0) for x, w in weights[study].items()}


def no_likelier(dist, x):
    """Return the probability of the counts that are no likelier than x."""
    return F(sum(w for w in dist.values() if w <= dist[x])) / sum(dist.values())
