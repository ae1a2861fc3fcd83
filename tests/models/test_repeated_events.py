"""Rates from a row per subject, and the tests that permute those subjects."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import repeated_events
from numpy.testing import assert_allclose
from scipy import stats

from sparsehomog import HomogeneityWarning, RateHomogeneityTest

ROWS = pd.DataFrame(
    {
        "events": [7, 3, 12, 0, 1, 0, 2, 0, 5],
        "years": [1.0, 0.5, 2.0, 1.5, 1.0, 0.7, 2.2, 0.4, 1.1],
        "site": [*"aaabbbbcc"],
    }
)


def of(rows, **options):
    columns = "events", "years", "site"
    return RateHomogeneityTest.from_observations(*columns, data=rows, **options)


def scores(rows):
    x = rows["events"].to_numpy()
    mu = rows["years"].to_numpy() * x.sum() / rows["years"].sum()
    phi = max(np.sum((x - mu) ** 2 - mu) / np.sum(mu**2), 0)
    return (x - mu) / (1 + phi * mu), mu / (1 + phi * mu)


def enumerated_tails(rows, site):
    r, v = scores(rows)
    own = np.flatnonzero(rows["site"] == site)
    sets = np.array([own, *itertools.combinations(range(len(r)), len(own))])
    z = r[sets].sum(axis=1) / np.sqrt(v[sets].sum(axis=1))
    return np.mean(z[1:] <= z[0] + 1e-9), np.mean(z[1:] >= z[0] - 1e-9)


def test_the_test_agrees_with_enumeration():
    r, v = scores(ROWS)
    orders = r[np.array(list(itertools.permutations(range(9))))]
    every = np.sum(np.add.reduceat(orders, [0, 3, 7], axis=1) ** 2, axis=1) - v.sum()
    res = of(ROWS).fit(n_resamples=49_999, rng=0)
    assert (res.method, res.statistic) == ("permutation", pytest.approx(every[0]))
    assert abs(res.pvalue - np.mean(every >= every[0] - 1e-9)) < 3 * res.pvalue_se


@pytest.mark.parametrize("alternative", ["smaller", "larger", "two-sided"])
def test_flags_agree_with_enumeration(alternative):
    def expected(cases):
        lower, upper = np.transpose([enumerated_tails(*case) for case in cases])
        both = np.minimum(2 * np.minimum(lower, upper), 1)
        return {"smaller": lower, "larger": upper, "two-sided": both}[alternative]

    res = of(ROWS).fit(rng=0)
    rest = res.posthoc(alternative=alternative)["pvalue"]
    assert_allclose(rest, expected((ROWS, site) for site in "abc"), rtol=0.25)
    control = res.posthoc("control", reference="b", alternative=alternative)["pvalue"]
    pairs = [(ROWS[ROWS["site"].isin([site, "b"])], site) for site in "ac"]
    assert_allclose(control, expected(pairs), rtol=0.25)


def test_the_floor_stops_no_flag_and_is_shown_as_a_bound():
    design, rng = repeated_events.Design(odd=9), np.random.default_rng(0)
    res = of(repeated_events.simulate(design, rng, np.full(120, 12))).fit(
        n_resamples=99, rng=0
    )
    first = res.posthoc(multitest="fdr_by", alpha=0.01).iloc[0]
    assert first["reject"]
    assert "upper bounds" in first["note"]
    assert "<2.1e-05 <0.0025" in " ".join(res.summary().as_text().split())
    with pytest.raises(ValueError, match="at most 40 studies"):
        res.posthoc("pairs")


def test_subjects_change_places_only_with_others_of_like_follow_up():
    # Every subject who is followed for long has the same count, and so has every other.
    site = np.repeat(np.arange(20), 10)
    rows = pd.DataFrame({"site": site, "years": 1 + 9 * (site < 5), "events": 2})
    res = of(rows).fit(rng=0)
    assert res.pvalue == res.posthoc()["pvalue"].min() == 1


def test_a_seed_gives_one_answer_in_any_order_and_after_pickling():
    res = of(ROWS).fit(rng=1)
    data = pickle.dumps(res)
    assert b"sparsehomog._" not in data
    for other in (of(ROWS[::-1]).fit(rng=1), pickle.loads(data)):
        assert other.pvalue == res.pvalue
        assert other.posthoc()["pvalue"].equals(res.posthoc()["pvalue"])
    assert pickle.loads(pickle.dumps(of(ROWS))).fit(rng=1) == res


def test_poisson_methods_remain_and_totals_name_the_route():
    sums = ROWS.groupby("site").sum()
    totals, model = RateHomogeneityTest(sums["events"], sums["years"]), of(ROWS)
    assert tuple(model.fit("cochran")) == pytest.approx(tuple(totals.fit("cochran")))
    assert model.compare(rng=0).index.tolist() == [
        "permutation",
        *totals.compare().index,
        "permutation-adaptive",
    ]
    assert "no repeated events in a subject" in totals.fit().summary().as_text()
    with pytest.raises(ValueError, match="from_observations"):
        totals.fit("permutation")
    with pytest.raises(
        ValueError, match=r'no exact p-value.* Use pvalue_method="montecarlo".$'
    ):
        model.fit(pvalue_method="exact")
    with pytest.raises(ValueError, match="no subjects to permute"):
        model.fit().simulate_power(0.5)


def frail(shape, odd=1):
    rng, site = np.random.default_rng(0), np.arange(4000) % 8
    mean = 2 * rng.gamma(shape, 1 / shape, 4000) * np.where(site, 1, odd)
    return of(pd.DataFrame({"site": site, "years": 1, "events": rng.poisson(mean)}))


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.conf_int(),
        lambda res: res.summary_frame(),
        lambda res: res.test_value(2),
        lambda res: res.test_trend(pvalue_method="asymptotic"),
        lambda res: res.posthoc("value", reference=2),
        lambda res: res.funnel_frame(),
        lambda res: res.random_effects(),
        lambda res: res.meta_regression(range(8)),
    ],
)
def test_what_assumes_poisson_counts_warns_with_the_overdispersion(call):
    # The variance is 1 + mean / shape times the Poisson one.
    with pytest.warns(
        HomogeneityWarning, match=r"with (2\.9|3\.[01]) times the Poisson"
    ):
        call(frail(1).fit(n_resamples=9, rng=0))
    call(frail(1e9, odd=2).fit(n_resamples=9, rng=0))


@pytest.mark.filterwarnings("ignore:.*assumes Poisson")
def test_studies_are_left_out_and_grouped_with_their_subjects():
    rows = pd.concat([ROWS, ROWS.assign(site=[*"ddeeeffff"])], ignore_index=True)
    res = of(rows).fit(rng=0)
    rest = of(rows[rows["site"] != "a"]).fit(rng=0)
    row = res.leave_one_out(rng=0).loc["a"]
    assert (row["statistic"], row["rate_pooled"]) == pytest.approx(
        (rest[0], rest.rate_pooled)
    )
    assert row["pvalue"] == pytest.approx(rest.pvalue, rel=0.25)
    own = res.subgroups(rows["site"] < "d").summary_frame()["pvalue_homogeneity"]
    assert own[True] == pytest.approx(of(ROWS).fit(rng=0).pvalue, abs=0.015)


@pytest.mark.parametrize(
    ("column", "cell", "error"),
    [
        ("events", -1, "row 2 has -1"),
        ("events", 0.5, "row 2 has 0.5"),
        ("years", 0, "row 2 has 12 in an exposure of 0"),
        ("years", np.nan, "exposure is missing for row 2"),
        ("site", None, "groups is missing for row 2"),
    ],
)
def test_bad_rows_are_named(column, cell, error):
    rows = ROWS.astype({column: object})
    rows.loc[2, column] = cell
    with pytest.raises(ValueError, match=error):
        of(rows)


def test_rows_that_say_nothing_are_left_out_with_a_note():
    more = pd.DataFrame({"events": [0, np.nan], "years": [0, 1], "site": ["z", "a"]})
    res = of(pd.concat([ROWS, more], ignore_index=True), missing="drop").fit(rng=0)
    assert (*res, res.dropped) == (*of(ROWS).fit(rng=0), ("z",))
    assert sum(note.startswith("Left out") for note in res.notes) == 3


def test_totals_and_lists_of_events_warn():
    with pytest.warns(HomogeneityWarning, match="single row"):
        assert of(ROWS.drop_duplicates("site")).fit().pvalue == 1
    with pytest.warns(HomogeneityWarning, match="Every subject has an event"):
        RateHomogeneityTest.from_observations([True] * 30, 1, [*"abc"] * 10)


def test_no_events():
    res = of(ROWS.assign(events=0)).fit()
    assert res.pvalue == res.posthoc()["pvalue"].min() == 1
    assert res.posthoc("pairs")["pvalue"].min() == 1
    assert "the p-value is 1" in " ".join(res.summary().as_text().split())


def test_permuting_in_blocks_estimates_the_same_pvalues():
    rng = np.random.default_rng(4)
    site = rng.choice(4, 12_000, p=[0.5, 0.3, 0.195, 0.005])
    time = rng.uniform(0.2, 2, len(site)) + 0.1 * site
    count = rng.poisson(time * rng.gamma(0.5, 0.4 + 0.01 * site))
    model = RateHomogeneityTest.from_observations(count, time, site)
    quick = model.fit(rng=0)
    plain = model.fit(pvalue_method="montecarlo", n_resamples=1999, rng=0)
    error = np.hypot(quick.pvalue_se, plain.pvalue_se)
    assert abs(quick.pvalue - plain.pvalue) < 3 * error
    pvalues = [res.posthoc()["pvalue"] for res in (quick, plain)]
    np.testing.assert_allclose(*pvalues, rtol=0.35)


def test_the_adaptive_test_against_every_permutation():
    count, site = np.array([0, 1, 0, 2, 1, 0, 3, 7]), [0, 0, 0, 0, 1, 1, 1, 2]
    model = RateHomogeneityTest.from_observations(count, 1.0, site)
    residuals = np.array([*itertools.permutations(count - count.mean())])
    squares = np.add.reduceat(residuals, [0, 4, 7], axis=1) ** 2
    parts = np.round([squares.sum(axis=1), squares @ (1 / np.array([4, 3, 1]))], 9)
    best = stats.rankdata(-parts, "max", axis=1).min(axis=0)
    res = model.fit("permutation-adaptive", n_resamples=40_000, rng=0)
    assert abs(res.pvalue - np.mean(best <= best[0])) < 3 * res.pvalue_se


def test_small_sites_among_large_ones():
    sizes, events = [400] * 3 + [20] * 3, [40] * 3 + [8] * 3
    count = np.hstack([np.arange(n) < x for x, n in zip(events, sizes, strict=True)])
    model = RateHomogeneityTest.from_observations(
        count, 1.0, np.repeat(range(6), sizes)
    )
    plain = model.fit(n_resamples=999, rng=0)
    assert plain.pvalue > 0.05
    assert "permutation-adaptive" in str(plain.summary())
    res = model.fit("permutation-adaptive", n_resamples=999, rng=0)
    assert res.pvalue < 0.005
    assert pickle.loads(pickle.dumps(res)).posthoc().equals(plain.posthoc())
    assert res.leave_one_out(rng=0)["pvalue"].max() < 0.05
    assert "permutation-adaptive" in res.plot_null(n_resamples=99).axes[0].get_xlabel()
