"""Do k groups share one event rate? Homogeneity tests for sparse counts."""

from sparsehomog import _stored, datasets
from sparsehomog._followup.common_value import ValueResult
from sparsehomog._followup.meta_regression import MetaRegressionResult
from sparsehomog._followup.random_effects import RandomEffectsResult
from sparsehomog._followup.subgroups import SubgroupResult
from sparsehomog._followup.trend import TrendResult
from sparsehomog._functions import test_homogeneity, test_homogeneity_many
from sparsehomog._kinds.odds_ratios.model import OddsRatioHomogeneityTest
from sparsehomog._kinds.odds_ratios.result import OddsRatioTestResult
from sparsehomog._kinds.proportions.model import HomogeneityTest
from sparsehomog._kinds.proportions.result import TestResult
from sparsehomog._kinds.rate_ratios.model import RateRatioHomogeneityTest
from sparsehomog._kinds.rate_ratios.result import RateRatioTestResult
from sparsehomog._kinds.rates.model import RateHomogeneityTest
from sparsehomog._kinds.rates.result import RateTestResult
from sparsehomog._planning import (
    power_homogeneity,
    simulate_power_homogeneity,
    solve_power_homogeneity,
)
from sparsehomog._power.simulate import SimulatedPower
from sparsehomog._power.solve import PowerSolution
from sparsehomog._support.messages import HomogeneityWarning

__version__ = "0.3.0"


__all__ = [
    "HomogeneityTest",
    "HomogeneityWarning",
    "MetaRegressionResult",
    "OddsRatioHomogeneityTest",
    "OddsRatioTestResult",
    "PowerSolution",
    "RandomEffectsResult",
    "RateHomogeneityTest",
    "RateRatioHomogeneityTest",
    "RateRatioTestResult",
    "RateTestResult",
    "SimulatedPower",
    "SubgroupResult",
    "TestResult",
    "TrendResult",
    "ValueResult",
    "datasets",
    "power_homogeneity",
    "simulate_power_homogeneity",
    "solve_power_homogeneity",
    "test_homogeneity",
    "test_homogeneity_many",
]


_stored.publish(globals()[name] for name in __all__)
_stored.restore_old_modules()
