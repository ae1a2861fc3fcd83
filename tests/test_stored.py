"""Pickles, of this version and of earlier releases."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from sparsehomog import (
    HomogeneityTest,
    PowerSolution,
    SimulatedPower,
    simulate_power_homogeneity,
    solve_power_homogeneity,
)

X, N = [0, 1, 9, 2, 12], [120, 150, 160, 400, 12]
MODEL = HomogeneityTest(X, N, labels=list("abcde"), min_nobs=20)
FITS = {
    "result": {},
    "summarized": {},
    "exact": {"method": "fisher"},
    "resampled": {"method": "omnibus", "n_resamples": 999, "rng": 0},
}


def stored(name):
    return pickle.loads(
        (Path(__file__).parent / f"data/{name}-0.1.0.pickle").read_bytes()
    )


def test_round_trip():
    res = MODEL.fit()
    text = res.summary().as_text()
    copy = pickle.loads(pickle.dumps(res))
    assert copy == res
    assert copy.summary().as_text() == text


def test_model_of_0_1():
    model = stored("model")
    assert type(model) is HomogeneityTest
    assert model.fit().summary_frame().equals(MODEL.fit().summary_frame())
    assert (*model.fit(), model.fit().dropped) == (*MODEL.fit(), ("e",))
    assert model.fit().notes[0] == "Left out 1 row (fewer than 20 trials): 'e'."


@pytest.mark.parametrize("name", FITS)
def test_result_of_0_1(name):
    res, fresh = stored(name), MODEL.fit(**FITS[name])
    assert type(res) is type(fresh)
    assert tuple(res) == pytest.approx(tuple(fresh), rel=1e-9, abs=0)
    assert (res.tau2, res.dropped) == (pytest.approx(fresh.tau2), ("e",))
    assert f"{fresh.pvalue:#.3g}" in res.summary().as_text()
    assert res.summary_frame().equals(fresh.summary_frame())
    assert res.leave_one_out(rng=0).equals(fresh.leave_one_out(rng=0))


@pytest.mark.parametrize(
    ("name", "method"),
    [("simulated", "new2"), ("simulated-several", ["new2", "cochran"])],
)
def test_simulated_power_of_0_1(name, method):
    sim = stored(name)
    fresh = simulate_power_homogeneity(
        [0.01, 0.01, 0.04], 300, method=method, k_mc=1000, rng=0
    )
    assert (type(sim), sim.alpha, sim.k_mc) == (SimulatedPower, 0.05, 1000)
    np.testing.assert_allclose([sim.power, sim.power_se], [fresh.power, fresh.power_se])


def test_power_solution_of_0_1():
    plan, fresh = stored("solution"), solve_power_homogeneity([0.01, 0.02], 200)
    assert type(plan) is PowerSolution
    assert plan.nobs.tolist() == fresh.nobs.tolist()
    assert plan.power == pytest.approx(fresh.power)
