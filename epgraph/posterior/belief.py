"""A solver's approximation to the joint posterior, in whatever form it has."""

import importlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import DataError, ModelError
from epgraph.graph import Expression, FactorGraph
from epgraph.posterior.marginal import Marginal

HOMES = {
    **{kind: f"posterior.beliefs.{kind}" for kind in ("dense", "diagonal", "sparse", "chain")},
    **{kind: f"posterior.beliefs.{kind}" for kind in ("product", "mixture", "inclusion")},
    **{kind: f"posterior.beliefs.{kind}" for kind in ("samples", "tabulated", "integrated")},
    **dict.fromkeys(("family", "states"), "posterior.beliefs.families"),
    **dict.fromkeys(("simplified laplace", "full laplace"), "solvers.expansions.nested_laplace"),
    **dict.fromkeys(("dirichlet", "wishart"), "posterior.beliefs.rows"),
    **dict.fromkeys(("blocks", "factored"), "posterior.beliefs.blocks"),
    **{kind: f"posterior.beliefs.{kind}" for kind in ("labels", "switched")},
    "labelled samples": "posterior.beliefs.labelled_samples",
    "augmented chain": "posterior.beliefs.augmented",
    "particle clouds": "posterior.beliefs.particles",
    "sliced": "backbones.sliced.belief",
    "separable": "backbones.sliced.separable.belief",
    "filtered slices": "backbones.sliced.filter_state",
    "diffusion": "backbones.continuous.belief",
    "path": "backbones.continuous.known_path",
    "master equation": "backbones.master.belief",
    "rows": "backbones.wrappers.coefficients.rows",
    "particle_bp": "solvers.particle_bp.belief",
}
"""The module of each kind of belief that epgraph saves."""


class Belief(ABC):
    """Answers for views. It knows variables by name, so that it still can after loading."""

    kind: ClassVar[str]
    """The name of this class in saved files. It is part of the file format."""
    kinds: ClassVar[dict[str, type["Belief"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            return
        # A notebook may define the same class again.
        owner = Belief.kinds.get(cls.kind)
        home = owner.__module__ if owner else f"epgraph.{HOMES.get(cls.kind)}"
        if (owner or cls.kind in HOMES) and (
            home != cls.__module__ or (owner or cls).__name__ != cls.__name__
        ):
            raise ModelError(f"{cls.__name__}: the kind {cls.kind!r} is taken, by {home}")
        Belief.kinds[cls.kind] = cls

    @staticmethod
    def of_kind(kind: str) -> type["Belief"]:
        """The class that reads a saved belief."""
        if kind in HOMES:
            importlib.import_module(f"epgraph.{HOMES[kind]}")
        if kind not in Belief.kinds:
            raise DataError(
                f"the file holds a posterior of kind '{kind}', which needs a newer epgraph, or the "
                "module that defines that kind to be imported first"
            )
        return Belief.kinds[kind]

    @abstractmethod
    def marginal(self, view: Any) -> Marginal:
        """The distribution of a view, or of a whole process."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """`n` joint draws of every variable, by name, stacked along a first axis."""

    def of_expression(self, expression: Expression) -> Marginal:
        """By default from the marginal of its one view, or else from draws."""
        from epgraph.posterior.expressions import marginal_of

        return marginal_of(self, expression)

    def to_arrays(self) -> dict[str, Any]:
        """All that `from_arrays` needs.

        Values are arrays, sparse arrays, numbers, strings, None or other beliefs, in any nesting
        of dicts, lists and tuples.
        """
        raise ModelError(
            f"to be saved, {type(self).__name__} needs kind, to_arrays and from_arrays"
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        """The belief again. `graph` has the variables and processes, but no factors."""
        raise DataError(f"{cls.__name__} has no from_arrays, so it cannot be loaded")
