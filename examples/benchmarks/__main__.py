"""Time sparsehomog beside statsmodels and SciPy, in one run, and print the ratios.

Run it as `python examples/benchmarks`, or name some parts to run only those. Needs
SciPy 1.15 or later, for the resampled fisher_exact. Each time is the best of several
runs. Where the test is the same, the answers are checked to agree.
"""

import importlib
import pkgutil
import platform
import sys
from importlib.metadata import version
from pathlib import Path

PARTS = [
    m.name
    for m in pkgutil.iter_modules([str(Path(__file__).parent)])
    if m.name not in ("timing", "__main__")
]


# Some parts time the designs of the validation scripts.
sys.path.append(str(Path(__file__).parents[1] / "validation"))


def main(parts):
    packages = ("numpy", "scipy", "pandas", "statsmodels")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    print(f"Python {platform.python_version()}, {versions}")
    for part in parts:
        print(f"\n{part:<48}{'measured':<44}target")
        importlib.import_module(part).main()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
