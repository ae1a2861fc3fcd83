"""False alarms and power of the permutation test, for subjects with repeated events.

    python examples/validation/repeated_events.py [--size 2000]

Sixty sites have 1 to 50 subjects, about 400 in all. A subject expects 2.5 events, times
a follow-up from 0.2 to 1.8, times a gamma frailty of shape 0.7. The first site has 30
subjects, and its rate is multiplied by `odd`. Where follow-up varies by site, it is
multiplied by a log-normal factor, so that the middle 95% of sites span a factor of 23.

The columns are the shares of data sets in which the Poisson chi-square test and the
two permutation tests reject at the 5% level, any site is flagged after Holm's
adjustment, and the first site has a p-value of 0.002 or less.

The last two designs have three sites of 600 subjects and three of 30. Each subject has
Poisson counts with a mean of 0.1, which in the small sites is multiplied by `odd`.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparsehomog import HomogeneityWarning, RateHomogeneityTest

MOST_FALSE_ALARMS = 0.06


class Design(NamedTuple):
    odd: float = 1.0
    site_follow_up: float = 0.0
    events: float = 2.5
    # The share of subjects who can have events, in place of a frailty.
    susceptible: float | None = None
    few_sites: bool = False


DESIGNS = {
    "no difference": Design(),
    "  follow-up varies by site": Design(site_follow_up=0.8),
    "  and events are rare": Design(site_follow_up=0.8, events=0.5),
    "  and only 30% are susceptible": Design(site_follow_up=0.8, susceptible=0.3),
    "a site reports 0.3 of its events": Design(odd=0.3),
    "a site has 2.5 times the events": Design(odd=2.5),
    "three small sites, no difference": Design(events=0.1, few_sites=True),
    "  and they have 3 times the events": Design(3, events=0.1, few_sites=True),
}


def simulate(design, rng, sizes=None):
    """Return a row per subject."""
    if design.few_sites:
        site = np.repeat(range(6), [30] * 3 + [600] * 3)
        events = rng.poisson(design.events * np.where(site < 3, design.odd, 1))
        return pd.DataFrame({"site": site, "years": 1.0, "events": events})
    if sizes is None:
        sizes = np.append(30, rng.lognormal(1.5, 0.9, 59).round().clip(1, 50))
    site = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    spread, n = design.site_follow_up, len(site)
    years = rng.uniform(0.2, 1.8, n) * rng.lognormal(0, spread, len(sizes))[site]
    frailty = rng.gamma(0.7, 1 / 0.7, n)
    if design.susceptible:
        frailty = (rng.random(n) < design.susceptible) / design.susceptible
    rate = design.events * frailty * np.where(site == 0, design.odd, 1)
    return pd.DataFrame(
        {"site": site, "years": years, "events": rng.poisson(rate * years)}
    )


def outcomes(subjects, rng):
    model = RateHomogeneityTest.from_observations(
        "events", "years", "site", data=subjects
    )
    res = model.fit(n_resamples=999, rng=rng)
    sites = res.posthoc()
    adaptive = model.fit("permutation-adaptive", n_resamples=999, rng=rng)
    poisson = model.fit("cochran", pvalue_method="asymptotic")
    return {
        "Poisson": poisson.pvalue <= 0.05,
        "permutation": res.pvalue <= 0.05,
        "adaptive": adaptive.pvalue <= 0.05,
        "any flag": sites["reject"].any(),
        "first site": sites["pvalue"].iloc[0] <= 0.002,
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=2000, help="data sets per design")
    size, rows = parser.parse_args(arguments).size, {}
    # Now and then a simulated site looks like the total of its neighbours.
    with warnings.catch_warnings(action="ignore", category=HomogeneityWarning):
        for seed, (name, design) in enumerate(DESIGNS.items()):
            rng = np.random.default_rng(seed)
            found = [outcomes(simulate(design, rng), rng) for _ in range(size)]
            rows[name] = pd.DataFrame(found).mean()
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    null = table[[design.odd == 1 for design in DESIGNS.values()]]
    worst, error = null.iloc[:, 1:4].max(axis=None), np.sqrt(0.05 * 0.95 / size)
    print(f"Most false alarms {worst:.3f} +/- {error:.3f}, target {MOST_FALSE_ALARMS}")
    return int(worst > MOST_FALSE_ALARMS + 2 * error)


if __name__ == "__main__":
    raise SystemExit(main())
