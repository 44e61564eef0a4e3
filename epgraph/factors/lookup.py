"""Members that are each one entry of a table, which their labels pick."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array, namespace
from epgraph.errors import DataError
from epgraph.factors.members import Members, at_each, rows_of, value
from epgraph.graph import Factor
from epgraph.graph.choice import Choice
from epgraph.graph.unknown import Assignment, Unknown
from epgraph.limits import require_memory


@dataclass(frozen=True, eq=False)
class Lookup(Members):
    """`choice` is among the numbers of a flat table: probabilities, or with `is_log` their logs."""

    choice: Choice
    is_log: bool
    entry: Array

    @property
    def operands(self) -> list[Any]:
        return [self.choice]

    def given(self, values: Assignment) -> Self:
        return replace(self, choice=self.choice.partly_given(values))

    def logs(self, table: Any) -> Any:
        """Of a value of the table."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return table if self.is_log else namespace(table)[0].log(table)

    def logs_at_each(self, points: Assignment) -> Array:
        return self.logs(at_each(self.choice.table, points))[rows_of(self.choice, points)]

    def traced_logs(self, values: Assignment) -> Any:
        return self.traced_table(values)[self.choice.partly_given(values).base]

    def traced_table(self, values: Assignment) -> Any:
        """The logs of the whole table, at JAX's values. A zero has a gradient of zero."""
        import jax.numpy as jnp

        table = jnp.asarray(value(self.choice.table, values))
        if self.is_log:
            return table
        return jnp.where(table == 0, -np.inf, jnp.log(jnp.where(table == 0, 1.0, table)))

    def tables(self, what: str) -> tuple[Array, Array]:
        """Where each distinct table over the labels' states lies; and which one each member has."""
        base, states = self.choice.base, self.choice.states
        used = np.zeros(self.choice.table.size, bool)
        used[base] = True
        require_memory(
            32.0 * used.sum() * np.prod(states, dtype=float),
            f"the table of {what}, over {' × '.join(f'{k:,}' for k in states)} states,",
            "give its variables fewer states, or split it into factors on fewer of them",
        )
        places = np.flatnonzero(used)
        for count, (_, stride) in zip(states, self.choice.steps, strict=True):
            places = places[..., None] + stride * np.arange(count)
        return places, (np.cumsum(used) - 1)[base]

    def as_plain_factor(self, kind: type[Factor], shape: tuple[int, ...]) -> Factor | None:
        from epgraph.factors.table import KnownLookup

        if isinstance(self.choice.table, Unknown):
            return None
        if not (self.logs(self.choice.table) < np.inf).all():
            raise DataError(f"{kind.__name__}: a probability is negative, infinite or NaN")
        return KnownLookup(kind, self) if self.choice.steps else None
