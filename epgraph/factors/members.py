"""Factors that are products of like members, whose arguments may be any unknowns.

A member is one observation, or one row. Its log density is kept apart from the others', so that a
label can weigh it, or be summed out of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import Factor, Variable
from epgraph.graph.choice import Choice
from epgraph.graph.deferred import Deferred
from epgraph.graph.unknown import Assignment, Unknown, variables_in


class Members(ABC):
    """The observed members of a factor, in one dimension."""

    entry: Array
    """The flat place of each in the factor's shape."""

    @property
    @abstractmethod
    def operands(self) -> list[Any]:
        """Numbers and unknowns, each with a first axis over the members."""

    @abstractmethod
    def given(self, values: Assignment) -> Self:
        """With these variables replaced by numbers."""

    @abstractmethod
    def logs_at_each(self, points: Assignment) -> Array:
        """The log densities, with a row for each point, or one for all."""

    @abstractmethod
    def traced_logs(self, values: Assignment) -> Any:
        """The same at one set of JAX's values."""

    def as_plain_factor(self, kind: type[Factor], shape: tuple[int, ...]) -> Factor | None:
        """A factor on views alone, if there is one that says the same."""
        return None

    def variables_to_fix(self) -> tuple[Variable, ...]:
        """Those without whose values EP has no site for them."""
        return tuple(v for v in variables_in(self.operands) if not v.is_discrete)

    def draws_at_each(self, points: Assignment, rng: np.random.Generator) -> Array | None:
        """New data, with a row for each point, if they can be simulated."""
        return None


class Observations(NamedTuple):
    """A factor's data, of which the `members` are those that are observed."""

    shape: tuple[int, ...]
    """Of all its entries, or rows."""
    y: Array | None
    """In that shape, with a last axis for a row. None where they are unknowns."""
    members: Members
    draw: Callable[[Assignment, np.random.Generator], Array | None]
    """New data for all of them, with a row for each point."""


class OnMembers(Deferred):
    """The product of `members`, which fill this `shape`."""

    prefers_log_messages: ClassVar[bool] = True

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        return type.__call__(cls, *args, **kwargs)._settled()

    @classmethod
    def of(cls, kind: type[Factor], members: Members, shape: tuple[int, ...]) -> "OnMembers":
        factor = object.__new__(cls)
        factor._attach(members, shape, kind)
        return factor

    def _attach(
        self, members: Members, shape: tuple[int, ...], kind: type[Factor] | None = None
    ) -> None:
        self.kind, self._members, self.shape = kind or type(self), members, shape
        self.views = variables_in(members.operands)

    def _settled(self) -> Factor:
        return self._members.as_plain_factor(self.kind, self.shape) or self

    @property
    def _kind_name(self) -> str:
        return getattr(self, "kind", type(self)).__name__

    @property
    def _operands(self) -> list[Any]:
        return self._members.operands

    @property
    def count(self) -> int:
        return len(self._members.entry)

    def as_members(self) -> Members:
        return self._members

    def variables_to_fix(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        return fixed | {*self._members.variables_to_fix()}

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        members = self._members.given(Assignment.of(values))
        factor = self.of(self.kind, members, self.shape)._settled()
        factor.graph, factor.position = self.graph, self.position
        return factor

    def log_density_at_each(self, points: Assignment) -> Array:
        logs = np.zeros((len(next(iter(points.values()))), int(np.prod(self.shape))))
        with np.errstate(all="ignore"):
            logs[:, self._members.entry] = self._members.logs_at_each(points)
        return logs

    def log_density(self, *values: Any) -> Any:
        return self._members.traced_logs(self._assignment(values))


def at_each(item: Any, points: Assignment) -> Array:
    """An unknown at each point, or numbers with a first axis of length one."""
    return item.at_each(points) if isinstance(item, Unknown) else item[None]


def rows_of(choice: Choice, points: Assignment) -> tuple[Array, Array]:
    """An index into a table at each point, which picks the rows that are chosen."""
    count = len(next(iter(points.values())))
    rows = sum((s * z.at_each(points).astype(int) for z, s in choice.steps), choice.base[None])
    return np.arange(count)[:, None] * isinstance(choice.table, Unknown), rows


def value(item: Any, values: Assignment) -> Any:
    """Of numbers or an unknown, where all its variables have values."""
    if isinstance(item, Choice):
        item = item.partly_given(values)
        return item.table[item.base]
    return item.given(values) if isinstance(item, Unknown) else item
