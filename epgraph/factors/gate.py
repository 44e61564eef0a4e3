"""Factors that hold only where a discrete variable has one value (Minka and Winn, 2008)."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.gate_block import GateBlock
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.symbolic import observed_entries
from epgraph.graph import Factor, Variable, View
from epgraph.graph.choice import as_label, states_of
from epgraph.graph.deferred import Deferred
from epgraph.graph.dependence import own_to_each
from epgraph.graph.view import require_one_graph


class Gate(Deferred):
    """These `factors` hold where `z == value`, and are 1 elsewhere. Do not add them to the graph.

    A single `z` switches them whole, so that its posterior gives the odds of models. Put the prior
    of a variable that only one model has inside its gate: the result is then conditional on that
    model. An array `z` switches them entry by entry, along their first axes.
    """

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        return type.__call__(cls, *args, **kwargs)

    def __init__(self, z: View, value: int, *factors: Factor) -> None:
        self.kind = type(self)
        if (label := as_label(z)) is None:
            raise ModelError(
                "Gate: z must be entries of a variable whose domain is a number of states, and "
                f"{z!r} is not: declare a switch with g.variable(name, domain=2)"
            )
        self.z, self.views = label, label.variables
        is_number = isinstance(value, int | float | np.number | np.bool_)
        if not (is_number and value in range(states_of(label))):
            raise ModelError(
                f"{self.label}: the value must be one of the states 0 to {states_of(label) - 1}, "
                f"not {value!r}"
            )
        for factor in factors or [None]:  # type: ignore[list-item]
            if not isinstance(factor, Factor):
                raise ModelError(
                    f"{self.label} takes one or more factors, each as an argument, not {factor!r}"
                )
            if factor.graph is not None:
                raise ModelError(
                    f"{self.label}: {factor.label} is in the graph, where it always holds: give "
                    "it to the gate instead of g.add"
                )
        self.value = int(value)
        self._hold(factors)

    def _hold(self, factors: Any) -> None:
        self.factors: tuple[Factor, ...] = tuple(factors)
        inner = (v for factor in self.factors for v in factor.variables)
        self.views = tuple(dict.fromkeys([self.z.variable, *inner]))
        require_one_graph(*(view for view in self.views if isinstance(view, View)))
        for factor in self.factors:
            self.labels_for(factor)

    def labels_for(self, factor: Factor) -> Array:
        """For each flat entry of one of its factors, the entry of the variable that switches it."""
        entries = self.z.entries
        if entries.size == 1:
            return np.broadcast_to(entries.flat[0], np.prod(getattr(factor, "shape", 1), dtype=int))
        shape = getattr(factor, "shape", None)
        if shape is None or shape[: entries.ndim] != entries.shape:
            raise ModelError(
                f"{self.label}: z has shape {entries.shape}, so each factor needs entries along "
                f"first axes of that shape, and {factor.label} has {shape or 'only one'}"
            )
        return np.repeat(entries.reshape(-1), np.prod(shape[entries.ndim :], dtype=int))

    @property
    def variables(self) -> tuple[Any, ...]:
        return self.views

    @property
    def _operands(self) -> list[Any]:
        return [self.z]

    @property
    def count(self) -> int:
        return max(1, sum(factor.count for factor in self.factors))

    @property
    def has_plain_parameters(self) -> bool:
        return all(factor.has_plain_parameters for factor in self.factors)

    @property
    def calls_a_function(self) -> bool:
        return any(factor.calls_a_function for factor in self.factors)

    def as_gate(self) -> "Gate":
        return self

    @property
    def is_entrywise(self) -> bool:
        """Whether each of its factors has one observed scalar entry for each label."""
        factors: Any = self.factors
        return self.z.size > 1 and all(
            (isinstance(factor, Likelihood) or getattr(factor, "is_entrywise", False))
            and not factor.as_gate()
            and factor.has_log_density
            and getattr(factor, "shape", None) == self.z.shape
            and observed_entries(getattr(factor, "symbolic", factor)).all()
            for factor in factors
        )

    def batch_key(self) -> Hashable:
        return (self.z.variable.name, self.z.entries.tobytes()) if self.is_entrywise else None

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Any:
        return GateBlock.merged([GateBlock(factors)]) if factors[0].is_entrywise else factors[0]

    def shared_variables(self) -> frozenset[Variable]:
        """Those with an entry that several labels use; or all, unless it `is_entrywise`."""
        operands = [
            o for factor in self.factors for o in getattr(factor, "_operands", factor.views)
        ]
        return frozenset(self.views) - (own_to_each(operands) if self.is_entrywise else set())

    def variables_to_fix(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        return fixed | {v for v in self.shared_variables() if not getattr(v, "is_discrete", False)}

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        """For values of other variables than its own `z`."""
        new = copy.copy(self)
        new._hold(_given(factor, values) for factor in self.factors)
        return new

    def opened(self, values: Mapping[str, Any]) -> list[Factor]:
        """The factors that hold at these values, which include those of its `z`."""
        is_on = self.z.evaluate(values) == self.value
        if not is_on.any():
            return []
        factors = [inner for factor in self.factors for inner in switched(factor, values)]
        for factor in factors if not is_on.all() else ():
            vars(factor)["y"] = np.where(is_on, vars(factor)["y"], np.nan)
        return factors

    @property
    def can_be_opened(self) -> bool:
        """Whether its factors can be switched off entry by entry, as if they were not observed."""
        have_data = all(isinstance(own, Likelihood) and "y" in own.data for own in self.factors)
        return self.z.size == 1 or (self.is_entrywise and have_data)

    def log_density(self, *values: Any) -> Any:
        raise ModelError(f"{self.label} has no density apart from a sum over its switch: use EP")


def _given(factor: Factor, values: Mapping[str, Any]) -> Factor:
    touched = any(variable.name in values for variable in factor.variables)
    return factor.conditioned_on(values) if touched else copy.copy(factor)


def switched(factor: Factor, values: Mapping[str, Any]) -> list[Factor]:
    """What is left of any factor at these values of discrete variables."""
    gate = factor.as_gate()
    return (
        gate.opened(values) if gate and gate.z.variable.name in values else [_given(factor, values)]
    )
