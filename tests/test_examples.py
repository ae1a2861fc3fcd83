"""The example scripts, on small seeded subsets."""

import check_power_function
import numpy as np
import pandas as pd
import pytest
import reproduce_paper
import rosiglitazone
import screen_check
import which_test
from setups import design, published_power

from sparsehomog import test_homogeneity_many


def test_rosiglitazone(capsys):
    rosiglitazone.main()
    printed = " ".join(capsys.readouterr().out.split())
    assert "P-value (exact): 0.0133" in printed
    assert "the paper's 5.05e-17 0.00315 5.54e-09 0.0791" in printed
    assert "the common odds ratio is 1.43 (1.02 to 2.01)" in printed


def test_reproduction(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    assert len(published_power()) == 635
    assert reproduce_paper.main(["--quick", "--figure", str(tmp_path / "v.png")]) == 0
    assert "84 of 84 cells agree" in capsys.readouterr().out
    assert (tmp_path / "v.png").stat().st_size > 0


def test_warning_covers_the_large_errors_of_parks_power_functions():
    errors = check_power_function.errors(range(1, 9), 4000)
    park = errors[errors["method"].isin(["new1", "new2"])]
    assert set(park.loc[park["warned"], "setup"]) == {2, 5}
    assert park.loc[~park["warned"], "error"].max() < 0.15 < park["error"].max()


@pytest.mark.parametrize(("setup", "blind"), [(1, "cochran"), (2, "new1")])
def test_omnibus_sees_what_one_of_its_parts_misses(setup, blind):
    delta = which_test.ALTERNATIVES[setup][0]
    power = which_test.rejection_rates(*design(setup, delta), k_mc=1000)
    assert power["omnibus"] > power[blind] + 0.3


def test_dask_partitions_give_the_same_table():
    dd = pytest.importorskip("dask.dataframe")
    import dask_screen

    events = dask_screen.simulated_events(terms=40)
    events.loc[(events["term"] == 7).idxmax(), "nobs"] = -1
    found = dask_screen.screen(dd.from_pandas(events, npartitions=4))
    options = {"pvalue_method": "screen", "rng": 0}
    expected = test_homogeneity_many("count", "nobs", data=events, by="term", **options)
    assert expected["pvalue"].isna().sum() == 1
    assert {"montecarlo", "inversion"} <= set(expected["pvalue_method"])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_screen_holds_the_level_that_the_default_does_not():
    counts = screen_check.simulate(4000, 0, rates=(1e-4, 5e-4))[0]
    screened, default = (
        np.mean(screen_check.pvalues(counts, how) <= 0.001)
        for how in ("screen", "asymptotic")
    )
    assert screened <= 0.002 < 0.005 < default
