"""Do k groups share one event rate? Homogeneity tests for sparse counts."""

from sparsehomog import _stored, datasets
from sparsehomog._input.messages import HomogeneityWarning
from sparsehomog._many import test_homogeneity_many
from sparsehomog._odds_ratios import OddsRatioHomogeneityTest
from sparsehomog._planning import (
    power_homogeneity,
    simulate_power_homogeneity,
    solve_power_homogeneity,
)
from sparsehomog._power.simulate import SimulatedPower
from sparsehomog._power.solve import PowerSolution
from sparsehomog._proportions import HomogeneityTest, test_homogeneity
from sparsehomog._rates import RateHomogeneityTest
from sparsehomog._results.odds_ratios import OddsRatioTestResult
from sparsehomog._results.random_effects import RandomEffectsResult
from sparsehomog._results.rates import RateTestResult
from sparsehomog._results.result import TestResult
from sparsehomog._results.trend import TrendResult

__version__ = "0.2.0"

_stored.resolve_old_paths()

__all__ = [
    "HomogeneityTest",
    "HomogeneityWarning",
    "OddsRatioHomogeneityTest",
    "OddsRatioTestResult",
    "PowerSolution",
    "RandomEffectsResult",
    "RateHomogeneityTest",
    "RateTestResult",
    "SimulatedPower",
    "TestResult",
    "TrendResult",
    "datasets",
    "power_homogeneity",
    "simulate_power_homogeneity",
    "solve_power_homogeneity",
    "test_homogeneity",
    "test_homogeneity_many",
]
