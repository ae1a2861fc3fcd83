"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_bcg", "load_catheter_days", "load_catheters", "load_rosiglitazone"]

_ORIGINAL_TRIALS = 42


def _load(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file, index_col="study")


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
    trials = _load("rosiglitazone.csv")
    return trials if all_trials else trials.iloc[:_ORIGINAL_TRIALS].copy()


def load_catheters() -> pd.DataFrame:
    """Load bloodstream infections per patient in 18 trials of treated catheters.

    Returns
    -------
    pandas.DataFrame
        A row per trial, indexed by study. For each arm, ``treated`` (anti-infective
        catheters) and ``control`` (standard ones), it has the patients with an
        infection (``infections_*``) and all patients (``nobs_*``).

    References
    ----------
    Niel-Weise, Stijnen and van den Broek (2007), Intensive Care Med 33:2058.

    Examples
    --------
    >>> from sparsehomog import datasets
    >>> datasets.load_catheters().loc["Maki 1997"].tolist()
    [2, 208, 9, 195]
    """
    return _load("catheters.csv")


def load_catheter_days() -> pd.DataFrame:
    """Load bloodstream infections per catheter day in 9 trials of treated catheters.

    Returns
    -------
    pandas.DataFrame
        A row per trial, indexed by study. For each arm, ``treated`` (anti-infective
        catheters) and ``control`` (standard ones), it has the infections
        (``infections_*``) and the catheter days (``days_*``).

    References
    ----------
    Niel-Weise, Stijnen and van den Broek (2008), J Hosp Infect 69:114.

    Examples
    --------
    >>> from sparsehomog import datasets
    >>> datasets.load_catheter_days().loc["Hanna 2004"].tolist()
    [3, 12012, 14, 10962]
    """
    return _load("catheter_days.csv")


def load_bcg() -> pd.DataFrame:
    """Load cases of tuberculosis in 13 trials of the BCG vaccine.

    Returns
    -------
    pandas.DataFrame
        A row per trial, indexed by study. For each arm, ``vaccinated`` and
        ``control``, it has the cases (``cases_*``) and all subjects (``nobs_*``). Then
        come the site's ``latitude``, in degrees from the equator, the ``year`` of
        publication, and the ``allocation``: random, alternate or systematic.

    References
    ----------
    Colditz et al. (1994), JAMA 271:698.

    Examples
    --------
    >>> from sparsehomog import datasets
    >>> datasets.load_bcg()[["cases_control", "latitude", "allocation"]].head(2)
                           cases_control  latitude allocation
    study
    Aronson 1948                      11        44     random
    Ferguson & Simes 1949             29        55     random
    """
    return _load("bcg.csv")
