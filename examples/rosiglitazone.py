"""Test whether the rosiglitazone studies share one risk, and one treatment effect."""

import pandas as pd

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, datasets


def rates_in_each_arm(data):
    models = {
        f"{outcome} {arm}": HomogeneityTest(
            f"{outcome}_{arm}", f"nobs_{arm}", data=data
        )
        for arm in ("treated", "control")
        for outcome in ("mi", "deaths")
    }
    res = models["deaths treated"].fit(pvalue_method="auto", rng=0)
    print(res.summary(), res.random_effects().summary(), sep="\n\n")

    pvalues = {
        name: {
            "conditional": model.fit(pvalue_method="auto", rng=0).pvalue,
            "asymptotic": model.fit().pvalue,
        }
        for name, model in models.items()
    }
    print("\nP-values of Park's test on all four endpoints (mi: infarctions)\n")
    print(pd.DataFrame(pvalues).to_string(float_format="{:#.3g}".format))


def treatment_effects(data):
    print("\nDoes the odds ratio, treated over control, differ between studies?\n")
    for outcome in ("mi", "deaths"):
        columns = (
            f"{c}_{arm}" for arm in ("treated", "control") for c in (outcome, "nobs")
        )
        res = OddsRatioHomogeneityTest(*columns, data=data).fit()
        low, high = res.conf_int()
        print(
            f"{outcome}: p = {res.pvalue:.2f}; the common odds ratio is "
            f"{res.oddsratio_pooled:.2f} ({low:.2f} to {high:.2f})"
        )


def main():
    data = datasets.load_rosiglitazone()
    rates_in_each_arm(data)
    treatment_effects(data)


if __name__ == "__main__":
    main()
