"""How a graph's variables fall into time slices and static variables."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indices
from epgraph.errors import ModelError
from epgraph.factors import LinearDynamics
from epgraph.graph import FactorGraph, Layout, View

MOST_STATICS = 300
"""Each static unknown costs one more solve for the means, in every sweep."""

WAY_OUT = 'use EP(messages="full"), which keeps the whole Gaussian in one piece'


@dataclass(frozen=True)
class Rows:
    """A flattened view as `field @ states + static @ statics + offset`."""

    field: sparse.csr_array
    static: sparse.csr_array
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Any) -> "Rows":
        return Rows(self.field[index], self.static[index], self.offset[index])

    def at(self, states: Array, statics: Array) -> Array:
        """The view's values."""
        values = self.field @ states.ravel()
        values += self.offset
        return values + self.static @ statics if len(statics) else values


def spans(rows: sparse.csr_array, n: int, rows_each: int = 1) -> tuple[Indices, Indices]:
    """The first and last slice that each run of rows touches; 0 if it touches none."""
    starts = rows.indptr[::rows_each]
    used = np.flatnonzero(np.diff(starts))
    if len(used) == rows.nnz == len(starts) - 1:  # one entry each
        return (rows.indices // n,) * 2
    first, last = np.zeros((2, len(starts) - 1), np.int64)
    if len(used):
        first[used] = np.minimum.reduceat(rows.indices, starts[used]) // n
        last[used] = np.maximum.reduceat(rows.indices, starts[used]) // n
    return first, last


@dataclass(frozen=True)
class Slicing:
    """The *states* are what the dynamics act on; every other variable is static.

    Mostly the states are simply the variable `field`. Where the dynamics act on a view such as
    `x - level` or `x.T`, `inverse` gives that variable from the states and the statics.
    """

    field: Any
    shape: tuple[int, int]
    statics: Layout
    inverse: Rows | None = None

    @classmethod
    def of(cls, graph: FactorGraph, dynamics: LinearDynamics) -> Self:
        x = dynamics.x
        field = max(x.variables, key=lambda variable: variable.size)
        statics = Layout(v for v in graph.variables.values() if v is not field)
        if statics.size > MOST_STATICS:
            largest = max(statics.variables, key=lambda variable: variable.size)
            raise ModelError(
                f"beside the slices of '{field.name}' there are {statics.size:,} static unknowns "
                f"({largest.size:,} in '{largest.name}'), and restricted messages take at most "
                f"{MOST_STATICS}: make them part of the state, or {WAY_OUT}"
            )
        slicing = cls(field, (dynamics.steps, dynamics.dim), statics)
        picked = x.as_selection()
        if picked is not None and np.array_equal(picked[1].ravel(), np.arange(field.size)):
            return slicing
        rows = slicing.rows(x)
        forward = rows.field
        once = np.array_equal(np.sort(forward.indices), np.arange(field.size))
        if not once or (np.diff(forward.indptr) != 1).any():
            raise ModelError(
                f"{dynamics.label} must act on each entry of '{field.name}' once, for messages "
                f"between slices: give the states a variable of their own, or {WAY_OUT}"
            )
        back = sparse.csr_array(forward.power(-1).T)
        return cls(
            field, slicing.shape, statics, Rows(back, -back @ rows.static, -back @ rows.offset)
        )

    def rows(self, view: View) -> Rows:
        """A view of the graph's variables, which are known by name."""
        terms = {variable.name: sparse.csr_array(term) for variable, term in view.terms.items()}
        field = terms.pop(self.field.name, sparse.csr_array((view.size, self.field.size)))
        if not field.data.all():
            field = field.copy()
            field.eliminate_zeros()
        static = sparse.csr_array((view.size, self.statics.size))
        if terms:
            others = {v: term for v, term in view.terms.items() if v.name in terms}
            static = sparse.csr_array(self.statics.matrix(View(others, view.offset, view.shape)))
        if self.inverse is None:
            return Rows(field, static, view.offset)
        inverse = self.inverse
        offset = view.offset + field @ inverse.offset
        return Rows(field @ inverse.field, static + field @ inverse.static, offset)

    def values(self, states: Array, statics: Array) -> dict[str, Array]:
        """Each variable, from stacks of states and statics."""
        flat = states.reshape(len(states), -1)
        if self.inverse is not None:
            inverse = self.inverse
            flat = flat @ inverse.field.T + statics @ inverse.static.T + inverse.offset
        return {self.field.name: flat.reshape(-1, *self.field.shape), **self.statics.split(statics)}


def the_dynamics(graph: FactorGraph) -> LinearDynamics:
    """The one factor that makes the graph's slices, or a `ModelError` that says why not."""
    found = [factor for factor in graph.factors if isinstance(factor, LinearDynamics)]
    if not found:
        raise ModelError(f"this graph has no LinearDynamics, and so no time slices: {WAY_OUT}")
    if len(found) > 1:
        raise ModelError(
            f"{found[0].label} and {found[1].label} are two chains, and messages run along one: "
            f"stack their states under a block-diagonal A, or {WAY_OUT}"
        )
    dynamics = found[0]
    if dynamics.unknown:
        raise ModelError(f"{dynamics.label} has an unknown {next(iter(dynamics.unknown))}")
    if dynamics.steps < 2:
        raise ModelError(f"{dynamics.label} has one slice, so there are no messages: {WAY_OUT}")
    if dynamics.noise.is_singular:
        raise ModelError(
            f"the noise of {dynamics.label} is singular, and two slices then have no joint "
            f"precision: make it positive definite, or {WAY_OUT}"
        )
    unreal = [name for name, variable in graph.variables.items() if variable.domain != "real"]
    if unreal or graph.processes:
        raise ModelError(
            f"'{[*unreal, *graph.processes][0]}' is not a real array, as every variable beside "
            "time slices must be: fix it, or learn it as a parameter with epgraph.learn"
        )
    return dynamics
