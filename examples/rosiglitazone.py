"""Do the rosiglitazone trials share one rate of infarction, or of death?"""

import pandas as pd

from sparsehomog import HomogeneityTest, datasets


def main():
    trials = datasets.load_rosiglitazone()
    models = {
        f"{outcome} {arm}": HomogeneityTest(
            f"{outcome}_{arm}", f"nobs_{arm}", data=trials
        )
        for arm in ("treated", "control")
        for outcome in ("mi", "deaths")
    }
    print(models["deaths treated"].fit().summary())

    tables = {name: model.compare(rng=0) for name, model in models.items()}
    pvalues = pd.DataFrame({name: table["pvalue"] for name, table in tables.items()})
    pvalues["p-value"] = tables["mi treated"]["pvalue_method"]
    print("\nP-values of every method, on all four endpoints (mi: infarctions)\n")
    print(
        pvalues.to_string(float_format="{:#.3g}".format, na_rep="-", index_names=False)
    )
    print()
    print(*tables["mi treated"].query("pvalue.isna()")["note"], sep="\n")


if __name__ == "__main__":
    main()
