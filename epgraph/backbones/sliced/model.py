"""A graph as the sliced backbone sees it: dynamics, and factors that each stay in one slice."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indices, StepPrecision
from epgraph.backbones.sliced.slicing import WAY_OUT, Rows, Slicing, spans, the_dynamics
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Factor, FactorGraph, View
from epgraph.sites.base import GaussianSites
from epgraph.sites.choose import gaussian_sites, split


def rows_of(members: Indices, width: int) -> Indices:
    """The rows of these members, which have `width` consecutive rows each."""
    return (members[:, None] * width + np.arange(width)).ravel()


@dataclass(frozen=True)
class Term:
    """Exact Gaussian factors, each on `width` rows: zero-mean noise with a block of `precision`."""

    label: str
    rows: Rows
    width: int
    precision: sparse.csr_array
    log_constants: Array

    @classmethod
    def of(cls, term: GaussianTerm, rows: Rows) -> Self:
        precision, noise = term.precision(), term.noise
        if not noise.is_diagonal:
            constants = np.full(term.residual.shape[0], noise.log_constant)
            return cls(term.factor.label, rows, noise.size, precision, constants)
        weights = precision.diagonal()
        constants = 0.5 * np.log(np.where(weights > 0, weights / (2 * np.pi), 1.0))
        return cls(term.factor.label, rows, 1, precision, constants)

    def take(self, members: Indices) -> Self:
        index = rows_of(members, self.width)
        block, constants = self.precision[index][:, index], self.log_constants[members]
        return replace(self, rows=self.rows[index], precision=block, log_constants=constants)

    def log_density(self, states: Array, statics: Array) -> float:
        residual = self.rows.at(states, statics)
        return self.log_constants.sum() - 0.5 * residual @ (self.precision @ residual)


@dataclass(frozen=True)
class Sites:
    """A group of sites, and the rows that they touch."""

    group: GaussianSites
    rows: Rows

    @property
    def label(self) -> str:
        return self.group.factor.label

    @property
    def width(self) -> int:
        return self.group.width

    def take(self, members: Indices) -> "Sites":
        factor = self.group.factor
        group = self.group if len(members) == self.group.count else None
        rows = self.rows[rows_of(members, self.width)]
        return Sites(group or gaussian_sites(factor.take(members)), rows)


Part = Term | Sites


def parts_of(batches: Iterable[Factor], rows: Callable[[View], Rows]) -> list[Part]:
    terms, groups = split(batches)
    exact = [Term.of(term, rows(term.residual)) for term in terms]
    return [*exact, *(Sites(group, rows(group.view)) for group in groups)]


def moved(part: Part, shift: int, states: int) -> Part:
    """The same part, `shift` places along in a field of this many states."""
    field = part.rows.field
    field = sparse.csr_array(
        (field.data, field.indices + shift, field.indptr), (field.shape[0], states)
    )
    return replace(part, rows=replace(part.rows, field=field))


def by_slice(part: Part, shape: tuple[int, int]) -> list[Indices]:
    """The members in each slice. Those that touch static variables only count to the first."""
    slices = spans(part.rows.field, shape[1], part.width)[0]
    order = np.argsort(slices, kind="stable")
    return np.split(order, np.searchsorted(slices[order], np.arange(1, shape[0])))


@dataclass(frozen=True)
class SlicedModel:
    """x[t+1] = A x[t] + drive[t] + noise, whose density at zero is exp(`log_constant`)."""

    label: str
    slicing: Slicing
    transition: StepPrecision
    drive: Array
    log_constant: float
    parts: list[Part]

    @classmethod
    def of(cls, graph: FactorGraph) -> Self:
        """Raises `ModelError`, with the way out, for a graph that has no such form."""
        dynamics = the_dynamics(graph)
        slicing, noise = Slicing.of(graph, dynamics), dynamics.noise
        Q = sparse.diags_array(noise.precision) if noise.is_diagonal else noise.precision
        parts = parts_of((b for b in graph.batches() if b is not dynamics), slicing.rows)
        for part in parts:
            first, last = spans(part.rows.field, dynamics.dim, part.width)
            if (apart := np.flatnonzero(first != last)).size:
                raise ModelError(
                    f"{part.label} joins slices {first[apart[0]]} and {last[apart[0]]} of "
                    f"'{slicing.field.name}', and restricted messages need each factor within "
                    f"one slice: carry what it needs in the state, or {WAY_OUT}"
                )
        transition = StepPrecision(dynamics.A, Q)
        return cls(dynamics.label, slicing, transition, dynamics.drive, noise.log_constant, parts)

    @property
    def terms(self) -> list[Term]:
        return [part for part in self.parts if isinstance(part, Term)]

    @property
    def sites(self) -> list[Sites]:
        return [part for part in self.parts if isinstance(part, Sites)]

    def drive_term(self) -> Array:
        """The dynamics' linear term, (T, n)."""
        linear = np.zeros(self.slicing.shape)
        if self.drive.any():
            linear[1:] += self.drive @ self.transition.Q
            linear[:-1] -= self.drive @ self.transition.QA
        return linear

    def log_density(self, states: Array, statics: Array) -> float:
        """The log of the exact part."""
        step = self.transition
        residual = states[1:].T - step.A @ states[:-1].T - self.drive.T
        energy = np.vdot(residual, step.Q @ residual)
        if step.spread is not None:
            energy += np.vdot(states[:-1], states[:-1] @ step.spread)
        dynamics = len(self.drive) * self.log_constant - 0.5 * energy
        return float(dynamics + sum(term.log_density(states, statics) for term in self.terms))
