"""Everything that is particular to a kind of data, in one object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sparsehomog._followup.combine_effects import Transforms
from sparsehomog._followup.model_data import ModelData
from sparsehomog._input.table import Arm
from sparsehomog._input.validate import Studies
from sparsehomog._pvalues.options import Options, read_options
from sparsehomog._pvalues.table_sets import TableSet, ToFamily
from sparsehomog._statistics.method import Methods
from sparsehomog._support.types import Array, Seed, Wording


@dataclass(frozen=True)
class Kind:
    """A kind of data.

    Attributes
    ----------
    arms
        How to read it: the columns of each arm, and the advice on their faults.
    to_family
        From those columns, the family of the studies' distributions and their counts.
    methods, default_method, default_route
        Its tests, and the `pvalue_method` that None stands for.
    fallback
        The method for data that the default method refuses.
    words
        How output speaks of it.
    transforms
        The effect sizes that it hands to statsmodels, by name, the default first.
    table_set
        What measures its tables.
    """

    arms: tuple[Arm, ...]
    to_family: ToFamily
    methods: Methods
    words: Wording
    transforms: Transforms
    default_method: str
    default_route: str = "auto"
    fallback: str | None = None
    table_set: type[TableSet] = TableSet

    @property
    def own_keywords(self) -> tuple[str, ...]:
        """The options that only some kinds have a method for."""
        methods = self.methods.values()
        needed = {
            "min_nobs": any(method.min_nobs > 1 for method in methods),
            "variance": any(method.uses_a1 for method in methods),
        }
        return tuple(key for key, is_needed in needed.items() if is_needed)

    def alternatives(self, name: Any) -> Methods:
        """Return the methods that could stand in for one: they assume the same."""
        if not isinstance(name, str):
            return self.methods
        if name not in self.methods and name.startswith("permutation"):
            raise ValueError(
                f'method="{name}" needs the events and the exposure of each subject: '
                "build the test with RateHomogeneityTest.from_observations."
            )
        if name in self.methods and self.methods[name].permutes:
            return {key: row for key, row in self.methods.items() if row.permutes}
        return self.methods

    def options(
        self,
        method: Any,
        pvalue_method: Any = None,
        n_resamples: Any = 9999,
        rng: Seed = None,
        variance: Any = "published",
        many: bool = False,
    ) -> Options:
        """Validate the options of a fit, or of `many`. No method is the default."""
        name = self.default_method if method is None else method
        given = name, pvalue_method, n_resamples, rng, variance
        has_fallback = method is None and pvalue_method != "asymptotic"
        defaults = self.default_route, self.fallback if has_fallback else None
        return read_options(self.alternatives(name), *given, *defaults, many)

    def tables(self, columns: Sequence[Array]) -> TableSet:
        """Return the tables of these events and sizes."""
        return self.table_set(self.to_family, columns)

    def dataset(self, studies: Studies) -> ModelData:
        """Return the studies with their distributions."""
        family, count = self.to_family(*studies.columns.values())
        return ModelData(studies, family, count, self.words)
