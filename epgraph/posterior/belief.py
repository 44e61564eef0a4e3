"""A solver's approximation to the joint posterior, in whatever form it has."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import FactorGraph
from epgraph.posterior.marginal import Marginal


class Belief(ABC):
    """Answers for views. It knows variables by name, so that it still can after loading."""

    kind: ClassVar[str]
    """The name of this class in saved files. It is part of the file format."""
    kinds: ClassVar[dict[str, type["Belief"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Belief.kinds[cls.kind] = cls

    @abstractmethod
    def marginal(self, view: Any) -> Marginal:
        """The distribution of a view, or of a whole process."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """`n` joint draws of every variable, by name, stacked along a first axis."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Any]:
        """All that `from_arrays` needs.

        Values are arrays, sparse arrays, numbers, strings, None or other beliefs, in any nesting
        of dicts, lists and tuples.
        """

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        """The belief again. `graph` has the variables and processes, but no factors."""
