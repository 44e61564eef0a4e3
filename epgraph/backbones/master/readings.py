"""A graph's factors as log weights on the states at single times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.master.jumps import EXACT, Jumps
from epgraph.errors import ModelError
from epgraph.factors.integrand import Integrand
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import View, concatenate
from epgraph.graph.process import Process
from epgraph.sites.choose import as_integrand
from epgraph.structure.parts import Parts

_EXACTLY = 1e-6  # molecules: so near an observation without noise, a state agrees with it


class Affine(NamedTuple):
    """Some entries of a view: `offset` plus each `matrices[k]` times the state at `times[k]`."""

    times: Array
    matrices: Array
    offset: Array


def split_view(view: View, process: Process, width: int = 1) -> list[Affine]:
    """Each `width` consecutive entries of a view of the process."""
    parts = [(np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros(0))]
    for snapshot, matrix in view.terms.items():
        own: Any = snapshot
        if any(
            getattr(own.process, k) != getattr(process, k) for k in ("t0", "t1", "epoch", "unit")
        ):
            raise ModelError(f"{own.process!r} does not match this posterior's {process!r}")
        matrix = sp.coo_array(matrix)
        used = matrix.data != 0
        moment, column = np.divmod(matrix.col[used], process.dim)
        parts.append((matrix.row[used], own.times[moment], column, matrix.data[used]))
    row, time, column, value = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(row, kind="stable")
    found = []
    for k, own in enumerate(
        np.split(order, np.searchsorted(row[order], range(width, view.size, width)))
    ):
        times = np.unique(time[own]) if len(own) else np.array([process.t0])
        matrices = np.zeros((len(times), width, process.dim))
        places = np.searchsorted(times, time[own]), row[own] % width, column[own]
        np.add.at(matrices, places, value[own])
        found.append(Affine(times, matrices, view.offset[k * width : (k + 1) * width]))
    return found


@dataclass(frozen=True)
class Reading:
    """One observation or prior: a `density` of `matrix` × counts + `offset`."""

    label: str
    source: tuple[int, int]
    """The factor's place in the graph, and the entry of it."""
    affine: Affine
    density: Callable[[Array], Array]
    landmarks: list[Array]
    """Values near which the density may have a narrow peak."""
    is_gaussian: bool = False

    @property
    def time(self) -> float:
        return float(self.affine.times[-1])

    @property
    def matrix(self) -> Array:
        return self.affine.matrices[-1]

    @property
    def columns(self) -> tuple[int, ...]:
        """The counts that it reads."""
        return tuple(np.flatnonzero(self.matrix.any(axis=0)).tolist())

    def __call__(self, states: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.density(states @ self.matrix.T + self.affine.offset)


def read(parts: Parts, jumps: Jumps) -> list[Reading]:
    """In the order of the graph, with matrices on molecules."""
    found = [r for term in parts.separate_terms for r in _of_term(term, jumps)]
    found += [r for batch in parts.others for r in _of_batch(as_integrand(batch), jumps.process)]
    in_molecules = (r.affine._replace(matrices=r.affine.matrices / jumps.size) for r in found)
    found = [replace(r, affine=affine) for r, affine in zip(found, in_molecules, strict=True)]
    return sorted(found, key=lambda reading: reading.source)


def _of_term(term: GaussianTerm, jumps: Jumps) -> Iterator[Reading]:
    noise, factor, exactly = term.noise, term.factor, _EXACTLY / jumps.size
    width = 1 if noise.is_diagonal else noise.size
    entries = getattr(
        factor.merged([factor]) if not hasattr(factor, "entry") else factor, "entry", None
    )
    label = factor.label
    for k, affine in enumerate(split_view(term.residual, jumps.process, width)):
        density = partial(_correlated, noise, exactly)
        if noise.is_diagonal:
            given = noise.given[k % noise.size]
            if not (noise.by_covariance or given):  # flat, in an intrinsic field
                continue
            density = partial(_independent, given if noise.by_covariance else 1 / given, exactly)
        source = factor.position or 0, k if entries is None else int(entries[k])
        yield Reading(label, source, affine, density, [np.zeros(width)], True)


def _independent(variance: float, exactly: float, residuals: Array) -> Array:
    if not variance:
        return np.where(np.abs(residuals[:, 0]) <= exactly, 0.0, -np.inf)
    return -0.5 * (residuals[:, 0] ** 2 / variance + np.log(2 * np.pi * variance))


def _correlated(noise: Noise, exactly: float, residuals: Array) -> Array:
    """Where the noise is singular, a density on its support, and a probability across it."""
    white = residuals @ noise.whitener.T
    logs = noise.log_constant - 0.5 * (white**2).sum(axis=1)
    if noise.is_singular:
        logs[np.abs(residuals - white @ noise.root.T).max(axis=1) > exactly] = -np.inf
    return logs


def _of_batch(batch: Integrand, process: Process) -> Iterator[Reading]:
    widths = [view.size // batch.count for view in batch.views]
    rows = np.arange(sum(widths) * batch.count)
    blocks = np.split(rows, np.cumsum(widths)[:-1] * batch.count)
    order = np.hstack([block.reshape(batch.count, -1) for block in blocks]).ravel()
    whole = concatenate([view.ravel() for view in batch.views])[order]
    marks: list[Any] = getattr(batch, "landmarks", list)() if sum(widths) == 1 else []
    places = [np.broadcast_to(place, batch.count) for place, _ in marks]
    entries = getattr(batch, "entry", np.zeros(batch.count, int))
    for k, affine in enumerate(split_view(whole, process, sum(widths))):
        density = partial(_of_member, batch.take(slice(k, k + 1)), widths)  # type: ignore[arg-type]
        source = int(batch.source[k]), int(entries[k])
        yield Reading(batch.describe(k), source, affine, density, [p[k : k + 1] for p in places])


def _of_member(member: Integrand, widths: list[int], values: Array) -> Array:
    parts = zip(np.split(values, np.cumsum(widths)[:-1], axis=1), member.member_shapes, strict=True)
    return np.array(member.evaluate(*(v.reshape(-1, 1, *shape) for v, shape in parts))[:, 0], float)


class Tally(NamedTuple):
    """An extra count: how far a species that moves one way has moved within each of some spans."""

    species: int
    sign: int
    spans: list[tuple[float, float]]


def with_tallies(readings: list[Reading], jumps: Jumps) -> tuple[list[Reading], list[Tally]]:
    """The readings on one time each: an earlier count is the present one less its tally."""
    spans: dict[int, set[tuple[float, float]]] = {}
    for reading in readings:
        for time, matrix in zip(reading.affine.times[:-1], reading.affine.matrices, strict=False):
            for species in np.flatnonzero(matrix.any(axis=0)).tolist():
                own = spans.setdefault(species, set())
                _require_tally(reading, species, float(time), own, jumps)
                own.add((float(time), reading.time))
    if not spans:
        return readings, []
    tallies = [
        Tally(k, -1 if jumps.changes[:, k].min() < 0 else 1, sorted(own))
        for k, own in spans.items()
    ]

    def rewritten(reading: Reading) -> Reading:
        times, matrices, offset = reading.affine
        extra = [-tally.sign * matrices[:-1, :, tally.species].sum(axis=0) for tally in tallies]
        matrix = np.column_stack([matrices.sum(axis=0), *extra])
        return replace(reading, affine=Affine(times[-1:], matrix[None], offset))

    return list(map(rewritten, readings)), tallies


def _require_tally(
    reading: Reading, species: int, start: float, others: set[tuple[float, float]], jumps: Jumps
) -> None:
    changes, end, unit = jumps.changes[:, species], reading.time, np.eye(len(jumps.species))
    events = (event for time, event in jumps.events.items() if start < time <= end)
    if changes.min() < 0 < changes.max():
        reason = "it both rises and falls"
    elif any(a != start and a < end and start < b for a, b in others):
        reason = "that span overlaps another that starts at a different time"
    elif any(e.offset[species] or (e.matrix[species] != unit[species]).any() for e in events):
        reason = "an event changes it in between"
    else:
        return
    raise ModelError(
        f"{reading.label} ties together {jumps.species[species]} at different times, and {reason}. "
        f"{EXACT} takes only the change, between neighbouring times, of a species that counts "
        "firings: add one to the network"
    )
