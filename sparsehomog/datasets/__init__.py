"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_rosiglitazone"]

_ORIGINAL_TRIALS = 42


def load_rosiglitazone(*, all_trials: bool = True) -> pd.DataFrame:
    """Load the counts of infarctions and cardiovascular deaths in rosiglitazone trials.

    Parameters
    ----------
    all_trials : bool, default True
        If True, all 48 trials. If False, the 42 of Nissen and Wolski, without
        the six trials with no events that Tian et al. add.

    Returns
    -------
    pandas.DataFrame
        A row per trial, indexed by study. For each arm, ``treated`` and
        ``control``, it has the patients (``nobs_*``), myocardial infarctions
        (``mi_*``) and deaths from cardiovascular causes (``deaths_*``).

    References
    ----------
    Nissen and Wolski (2007), N Engl J Med 356:2457, Table 3: the first 42 rows.

    Tian et al. (2009), Biostatistics 10:275: the last six rows.

    Examples
    --------
    >>> from sparsehomog import datasets
    >>> trials = datasets.load_rosiglitazone()
    >>> trials.loc[["DREAM", "ADOPT"], ["nobs_treated", "mi_treated"]]
           nobs_treated  mi_treated
    study
    DREAM          2635          15
    ADOPT          1456          27
    """
    with resources.files(__name__).joinpath("rosiglitazone.csv").open("rb") as file:
        trials = pd.read_csv(file, index_col="study")
    return trials if all_trials else trials.iloc[:_ORIGINAL_TRIALS].copy()
