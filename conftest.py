"""Settings for the tests and the doctests alike."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# Test processes run side by side, and threads of their own would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
