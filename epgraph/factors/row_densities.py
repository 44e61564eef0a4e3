"""Densities on whole rows or matrices, which are members of a message family."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from epgraph.arrays import Array, as_float
from epgraph.errors import ModelError
from epgraph.factors.members import Members, Observations, OnMembers, at_each, value
from epgraph.families import Parameters
from epgraph.graph import Unknown, Variable
from epgraph.graph.unknown import Assignment, given, unknowns_in, variables_in


@dataclass(frozen=True, eq=False)
class RowDensity(Members):
    """Each member has its own value of `x`, and of every one of the `parameters`."""

    x: Any
    parameters: tuple[Any, ...]
    entry: Array
    what: str
    """The factor's name in errors."""
    axes: ClassVar[int]
    """How many of the last ones make up a value."""

    @abstractmethod
    def formula(self, x: Any, *parameters: Any) -> Any:
        """The log density, in NumPy or JAX, along any leading axes."""

    @abstractmethod
    def check(self) -> None:
        """Raise `DataError` if a parameter that is known is out of range."""

    @abstractmethod
    def member(self) -> tuple[Any, Parameters]:
        """The family, and the natural parameters in it. The parameters must be known."""

    @property
    def operands(self) -> list[Any]:
        return [self.x, *self.parameters]

    def given(self, values: Assignment) -> Self:
        new = replace(self, x=given(self.x, values), parameters=given(self.parameters, values))
        new.check()
        return new

    def variables_to_fix(self) -> tuple[Variable, ...]:
        return tuple(v for v in variables_in(self.parameters) if not v.is_discrete)

    def logs_at_each(self, points: Assignment) -> Array:
        return self.formula(*(at_each(operand, points) for operand in self.operands))

    def traced_logs(self, values: Assignment) -> Any:
        import jax.numpy as jnp

        return self.formula(*(jnp.asarray(value(operand, values)) for operand in self.operands))


class OnRows(OnMembers):
    """A `RowDensity`, whose rows may be data."""

    def as_observations(self) -> Observations | None:
        members: Any = self._members
        if isinstance(members.x, Unknown):
            return None
        y = members.x.reshape(*self.shape, *members.x.shape[1:])
        return Observations(self.shape, y, members, members.draws_at_each)


def operand(item: Any, what: str) -> Any:
    """An unknown, or checked numbers."""
    if isinstance(item, Unknown):
        return item
    return np.stack(item) if unknowns_in(item) else as_float(item, what)


def by_member(what: str, **items: tuple[Any, tuple[int, ...]]) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of the members; and each item, which has its own last axes, in rows."""
    try:
        whole = [np.broadcast_shapes(item.shape, last) for item, last in items.values()]
        if any(
            own[len(own) - len(last) :] != last
            for own, (_, last) in zip(whole, items.values(), strict=True)
        ):
            raise ValueError
        shape = np.broadcast_shapes(
            *(
                own[: len(own) - len(last)]
                for own, (_, last) in zip(whole, items.values(), strict=True)
            )
        )
    except ValueError:
        shapes = ", ".join(f"{name} is {item.shape}" for name, (item, _) in items.items())
        raise ModelError(f"{what}: the shapes do not match: {shapes}") from None
    spread = (
        (item.broadcast_to if isinstance(item, Unknown) else _broadcasting(item))(
            shape + last
        ).reshape(-1, *last)
        for item, last in items.values()
    )
    return shape, list(spread)


def _broadcasting(array: Array) -> Any:
    return lambda shape: np.broadcast_to(array, shape)
