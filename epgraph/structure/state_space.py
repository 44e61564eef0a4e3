"""A graph read as a state-space model: states in steps, and static variables beside them.

    x[t+1] = mean(t, x[t]) + noise,    and every other factor on (x[t], β) for one t.

The *states* x are whatever the transitions act on, and all other variables are the *statics* β.
A method that knows only states takes the augmented state (x[t], β), in which β never changes.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array, Index
from epgraph.errors import ModelError
from epgraph.factors.transition import Transition, side_by_side
from epgraph.graph import Layout, View
from epgraph.structure.parts import Parts


class NotAStateSpace(ModelError):
    """The graph has no such form. The message gives the reason, and the caller adds a remedy."""


@dataclass(frozen=True)
class Rows:
    """A flattened view as `field @ states + static @ statics + offset`."""

    field: sparse.csr_array
    static: sparse.csr_array
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Index) -> "Rows":
        return Rows(self.field[index], self.static[index], self.offset[index])

    def at(self, states: Array, statics: Array) -> Array:
        """The view's values."""
        values = self.field @ states.ravel()
        values += self.offset
        return values + self.static @ statics if len(statics) else values


def spans(rows: sparse.csr_array, n: int, width: int = 1, idle: int = 0) -> tuple[Array, Array]:
    """The first and last step that each `width` rows touch; `idle` if they touch none."""
    starts = rows.indptr[::width]
    used = np.flatnonzero(np.diff(starts))
    if len(used) == rows.nnz == len(starts) - 1:  # one entry each
        return (rows.indices // n,) * 2
    first, last = np.full((2, len(starts) - 1), idle)
    if len(used):
        first[used] = np.minimum.reduceat(rows.indices, starts[used]) // n
        last[used] = np.maximum.reduceat(rows.indices, starts[used]) // n
    return first, last


def step_of_each(rows: sparse.csr_array, n: int, width: int, label: str) -> Array:
    """The one step that each `width` rows touch. Raises `NotAStateSpace` if there are several."""
    first, last = spans(rows, n, width)
    for member in np.flatnonzero(first != last)[:1]:
        raise NotAStateSpace(
            f"{label} joins different time steps, {first[member]} and {last[member]}"
        )
    return first


@dataclass(frozen=True)
class Slicing:
    """Where the graph's variables, which are known by name, lie among the states and statics.

    Mostly the states are simply the variables `fields`. Where the dynamics act on a view such as
    `x - level` or `x.T`, `inverse` gives those variables from the states and the statics.
    """

    fields: Layout
    shape: tuple[int, int]
    statics: Layout
    inverse: Rows | None = None

    @property
    def name(self) -> str:
        """Of the states, for messages."""
        return self.fields.variables[0].name

    @property
    def names(self) -> list[str]:
        return [*self.fields.slices, *self.statics.slices]

    @property
    def dim(self) -> int:
        """The size of the augmented state."""
        return self.shape[1] + self.statics.size

    @property
    def log_jacobian(self) -> float:
        """What an integral over the states lacks of that over the variables, as under `2 * x`."""
        return float(np.log(np.abs(self.inverse.field.data)).sum()) if self.inverse else 0.0

    def rows(self, view: View) -> Rows:
        field, static = (_part_on(layout, view) for layout in (self.fields, self.statics))
        if not field.data.all():
            field = field.copy()
            field.eliminate_zeros()
        if self.inverse is None:
            return Rows(field, static, view.offset)
        inverse = self.inverse
        offset = view.offset + field @ inverse.offset
        return Rows(field @ inverse.field, static + field @ inverse.static, offset)

    def augmented(
        self, view: View, width: int = 1, idle: int = 0
    ) -> tuple[sparse.csr_array, Array]:
        """A view's matrix on all the augmented states, step after step; and its offset.

        Each `width` rows read the statics at the last step that they touch, or else at `idle`.
        """
        rows, (steps, n) = self.rows(view), self.shape
        if not self.statics.size:
            return rows.field, rows.offset
        step = np.repeat(spans(rows.field, n, width, idle)[1], width).astype(np.int64)
        field, static = rows.field.tocoo(), rows.static.tocoo()
        own_step, node = np.divmod(field.col.astype(np.int64), n)
        columns = np.r_[own_step * self.dim + node, step[static.row] * self.dim + n + static.col]
        entries = np.r_[field.data, static.data], (np.r_[field.row, static.row], columns)
        return sparse.csr_array(entries, (view.size, steps * self.dim)), rows.offset

    def values(self, states: Array, statics: Array) -> dict[str, Array]:
        """Each variable, from stacks of states and statics."""
        flat = states.reshape(len(states), -1)
        if self.inverse is not None:
            inverse = self.inverse
            flat = flat @ inverse.field.T + statics @ inverse.static.T + inverse.offset
        return self.fields.split(flat) | self.statics.split(statics)

    def to_arrays(self) -> dict[str, Any]:
        fields, inverse = list(self.fields.slices), self.inverse
        return {
            "field": fields[0] if len(fields) == 1 else fields,
            "statics": list(self.statics.slices),
            "inverse": inverse and (inverse.field, inverse.static, inverse.offset),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: Any, shape: tuple[int, int]) -> Self:
        """`graph` gives the variables by name."""
        names = [arrays["field"]] if isinstance(arrays["field"], str) else arrays["field"]
        fields, statics = (
            Layout(graph[name] for name in own) for own in (names, arrays["statics"])
        )
        return cls(fields, shape, statics, arrays["inverse"] and Rows(*arrays["inverse"]))


def _part_on(layout: Layout, view: View) -> sparse.csr_array:
    terms = {variable: m for variable, m in view.terms.items() if variable.name in layout.slices}
    if not terms:
        return sparse.csr_array((view.size, layout.size))
    return sparse.csr_array(layout.matrix(View(terms, view.offset, view.shape)))


@dataclass(frozen=True)
class StateSpace:
    """All of a graph's transitions as one, and where the variables lie in it."""

    transition: Transition
    slicing: Slicing

    @property
    def is_plain(self) -> bool:
        """Whether the states are the graph's one variable, in its own order."""
        return len(self.slicing.names) == 1 and self.slicing.inverse is None

    @classmethod
    def of(cls, parts: Parts, uneven: bool = False) -> Self:
        """Raises `NotAStateSpace`; also for steps of unequal length, unless `uneven`."""
        chains = _known_chains(parts)
        for chain in chains:
            if chain.gaps is not None and not (uneven and len(chains) == 1):
                raise NotAStateSpace(f"{chain.label} has steps of unequal length")
        owners = [max(chain.states.variables, key=lambda v: v.size) for chain in chains]
        fields = Layout(dict.fromkeys(owners))
        statics = Layout(v for name, v in parts.variables.items() if name not in fields.slices)
        transition = side_by_side(chains)
        slicing = Slicing(fields, (transition.steps, transition.dim), statics)
        picked = transition.states.as_selection()
        if picked is not None and np.array_equal(picked[1].ravel(), np.arange(fields.size)):
            return cls(transition, slicing)
        rows = slicing.rows(transition.states)
        once = np.array_equal(np.sort(rows.field.indices), np.arange(fields.size))
        if not once or (np.diff(rows.field.indptr) != 1).any():
            reason = (
                f"{chains[-1].label} does not act on each entry of '{slicing.name}' exactly once"
            )
            apart = "; two chains must keep apart, like the blocks of a block-diagonal A"
            raise NotAStateSpace(reason + apart * (len(chains) > 1))
        back = sparse.csr_array(rows.field.power(-1).T)
        inverse = Rows(back, -back @ rows.static, -back @ rows.offset)
        return cls(transition, Slicing(fields, slicing.shape, statics, inverse))


def on_one_clock(parts: Parts) -> Parts:
    """The same model, in which Gaussian chains of another length than the main one are statics."""
    if len(parts.transitions) < 2:
        return parts
    main = max(parts.transitions, key=lambda chain: (not chain.is_gaussian, chain.states.size))
    aside = [c for c in parts.transitions if c.is_gaussian and c.steps != main.steps]
    kept = [chain for chain in parts.transitions if chain not in aside]
    return replace(parts, terms=replace(parts, transitions=aside).all_terms, transitions=kept)


def _known_chains(parts: Parts) -> list[Transition]:
    if not parts.transitions:
        raise NotAStateSpace("the graph has no dynamics in discrete time, such as LinearDynamics")
    first = parts.transitions[0]
    for chain in parts.transitions:
        if chain.unknown:
            raise NotAStateSpace(f"{chain.label} has an unknown {next(iter(chain.unknown))}")
        if chain.steps != first.steps:
            raise NotAStateSpace(
                f"{first.label} has {first.steps} steps and {chain.label} has {chain.steps}, so "
                "the two chains share no clock"
            )
    for name in [*parts.processes, *(k for k, v in parts.variables.items() if v.domain != "real")]:
        raise NotAStateSpace(f"'{name}' is not a real array, as the states of {first.label} are")
    return parts.transitions
