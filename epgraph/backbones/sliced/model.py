"""A graph as the sliced backbone sees it: dynamics, and factors that each stay in one slice."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indices, SlicedPrecision, StepPrecision
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.transition import Transition
from epgraph.sites.base import GaussianSites
from epgraph.sites.choose import as_integrand, gaussian_sites
from epgraph.structure.parts import Parts
from epgraph.structure.state_space import (
    NotAStateSpace,
    Rows,
    Slicing,
    StateSpace,
    on_one_clock,
    spans,
)

MOST_STATICS = 300
"""Each static unknown costs one more solve for the means, in every sweep."""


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
    is_proper: bool = True

    @classmethod
    def of(cls, term: GaussianTerm, rows: Rows) -> Self:
        precision, noise = term.precision(), term.noise
        proper = noise.rank == noise.size
        if not noise.is_diagonal:
            constants = np.full(term.residual.shape[0], noise.log_constant)
            return cls(term.factor.label, rows, noise.size, precision, constants, proper)
        weights = precision.diagonal()
        constants = 0.5 * np.log(np.where(weights > 0, weights / (2 * np.pi), 1.0))
        return cls(term.factor.label, rows, 1, precision, constants, proper)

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
        group, rows = self.group, self.rows[rows_of(members, self.width)]
        if len(members) < group.count:
            group = gaussian_sites(as_integrand(group.factor).take(members))
        return Sites(group, rows)


Part = Term | Sites


def parts_of(parts: Parts, slicing: Slicing) -> list[Part]:
    exact = [Term.of(term, slicing.rows(term.residual)) for term in parts.terms]
    return [*exact, *(Sites(group, slicing.rows(group.view)) for group in parts.groups)]


def moved(part: Part, shift: int, states: int) -> Part:
    """The same part, `shift` places along in a field of this many states."""
    field = part.rows.field
    arrays = field.data, field.indices + shift, field.indptr
    field = sparse.csr_array(arrays, (field.shape[0], states))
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
    gaps: Array | None = None
    """The lengths of the steps, if they differ. `transition` is then for a length of 1."""

    @classmethod
    def of(cls, whole: Parts) -> Self:
        """Raises `NotAStateSpace`, with the way out, for a graph that has no such form."""
        with _for_slices():
            whole = on_one_clock(whole)
            space = StateSpace.of(whole, uneven=True)
            parts = parts_of(whole, space.slicing)
            for chain in whole.transitions:
                _require_slices(chain)
            for part in parts:
                first, last = spans(part.rows.field, space.transition.dim, part.width)
                for k in np.flatnonzero(first != last)[:1]:
                    raise NotAStateSpace(f"{part.label} joins slices {first[k]} and {last[k]}")
        return cls.of_pieces(space.transition, space.slicing, parts)

    @classmethod
    def of_pieces(cls, dynamics: Transition, slicing: Slicing, parts: list[Part]) -> Self:
        step = StepPrecision(dynamics.A, dynamics.noise.sparse_precision())
        constant = dynamics.noise.log_constant
        return cls(dynamics.label, slicing, step, dynamics.drive, constant, parts, dynamics.gaps)

    @property
    def as_read(self) -> "SlicedModel":
        """The same model, with all of the graph's factors among its `parts`."""
        return self

    @property
    def is_unpaired(self) -> bool:
        """Whether messages between pairs of slices cannot hold it."""
        return self.gaps is not None or self.as_read.slicing.statics.size > MOST_STATICS

    def between(self, first: int, last: int) -> Self:
        """With the dynamics of these slices alone."""
        return replace(self, drive=self.drive[first:last])

    def require_suited(self) -> None:
        """Raise `NotAStateSpace` unless this model's kind of messages can hold it."""
        if self.gaps is not None:
            raise NotAStateSpace(
                f"{self.label} has steps of unequal length, which need one process and "
                'messages="separable", "full" or "auto"'
            )
        self._require_few_statics()

    def _require_few_statics(self) -> None:
        if (statics := self.slicing.statics).size > MOST_STATICS:
            largest = max(statics.variables, key=lambda variable: variable.size)
            with _for_slices():
                raise NotAStateSpace(
                    f"there are {statics.size:,} static unknowns ({largest.size:,} in "
                    f"'{largest.name}'), where restricted messages take at most {MOST_STATICS}"
                )

    def precision(self, keys: Indices) -> SlicedPrecision:
        """With room for these couplings, and no local terms yet."""
        return SlicedPrecision(self.transition, self.slicing.shape[0], keys)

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
        """The log of the exact part, as a density of the states."""
        terms = sum(term.log_density(states, statics) for term in self.terms)
        return float(self._log_dynamics(states) + terms + self.slicing.log_jacobian)

    def _log_dynamics(self, states: Array) -> float:
        step = self.transition
        residual = states[1:].T - step.A @ states[:-1].T - self.drive.T
        energy = np.vdot(residual, step.Q @ residual)
        if step.spread is not None:
            energy += np.vdot(states[:-1], states[:-1] @ step.spread)
        return float(len(self.drive) * self.log_constant - 0.5 * energy)


@contextmanager
def _for_slices() -> Iterator[None]:
    try:
        yield
    except NotAStateSpace as failure:
        raise NotAStateSpace(
            f"{failure}, so there are no time slices to pass messages between: carry all that "
            'a factor needs in the state, or use EP(messages="full")'
        ) from None


def _require_slices(dynamics: Transition) -> None:
    if dynamics.f is not None:
        raise NotAStateSpace(f"{dynamics.label} is not linear")
    if dynamics.steps < 2:
        raise NotAStateSpace(f"{dynamics.label} has one slice")
    if dynamics.noise.is_singular:
        raise NotAStateSpace(f"the noise of {dynamics.label} is singular, and has no precision")
