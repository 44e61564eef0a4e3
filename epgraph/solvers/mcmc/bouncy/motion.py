"""What both samplers read off the moving particle.

`state[i]` is (position at time 0, velocity) of coordinate i, so a coordinate that no event
touches needs no update.
"""

from typing import Any

import numpy as np

from epgraph.compiling.kernels import inlined, kernel
from epgraph.solvers.mcmc.bouncy.terms import PRODUCT, RATING, WALL, Terms, derivative, energy

# Columns of the tally that a run returns.
BOUNCES, REFRESHMENTS, REJECTIONS, TIMINGS = range(4)
ENDLESS = 2**62  # events, for a run that ends by its clock


def events_in(tally: Any) -> Any:
    return tally[BOUNCES] + tally[REFRESHMENTS]


@inlined
def line(terms: Terms, row: int, state: np.ndarray, now: float) -> tuple[float, float]:
    """A row's value at time `now`, and its speed."""
    z, w = terms.offset[row], 0.0
    entry, end = terms.indptr[row], terms.indptr[row + 1]
    while entry < end:  # rows are short: a `for` would be vectorised, at a loss
        i, weight = terms.indices[entry], terms.weights[entry]
        z += weight * state[i, 0]
        w += weight * state[i, 1]
        entry += np.uint64(1)
    return z + w * now, w


@inlined
def products(terms: Terms, f: int, state: np.ndarray, now: float) -> tuple[float, float, float]:
    """z₁ z₂ + z₃ z₄ + … over the rows of term f, as e + d t + s t² at time now + t."""
    e = d = s = 0.0
    for row in range(terms.first_row[f], terms.first_row[f + 1], 2):
        z1, w1 = line(terms, row, state, now)
        z2, w2 = line(terms, row + 1, state, now)
        e += z1 * z2
        d += z1 * w2 + z2 * w1
        s += w1 * w2
    return e, d, s


@inlined
def add_row(terms: Terms, row: int, scale: float, gradient: np.ndarray) -> None:
    entry, end = terms.indptr[row], terms.indptr[row + 1]
    while entry < end:
        gradient[terms.indices[entry]] += scale * terms.weights[entry]
        entry += np.uint64(1)


@inlined
def add_gradient(
    terms: Terms, f: int, state: np.ndarray, now: float, gradient: np.ndarray
) -> float:
    """Add the gradient of term f, and return its energy."""
    kind, first = terms.kind[f], terms.first_row[f]
    p, q = terms.parameters[f, 0], terms.parameters[f, 1]
    if kind < PRODUCT:
        z, _ = line(terms, first, state, now)
        add_row(terms, first, derivative(kind, p, q, z), gradient)
        return energy(kind, p, q, z)
    e, _, _ = products(terms, f, state, now)
    scale = q * (e - p) if kind == RATING else 0.5
    for row in range(first, terms.first_row[f + 1], 2):
        add_row(terms, row, scale * line(terms, row + 1, state, now)[0], gradient)
        add_row(terms, row + 1, scale * line(terms, row, state, now)[0], gradient)
    return 0.5 * q * (e - p) ** 2 if kind == RATING else 0.5 * e


@kernel
def total_gradient(terms: Terms, state: np.ndarray, now: float, gradient: np.ndarray) -> float:
    """Overwrite `gradient` with that of the whole energy, and return the energy."""
    gradient[:] = 0.0
    total = 0.0
    for f in range(len(terms.kind)):
        if terms.kind[f] != WALL:
            total += add_gradient(terms, f, state, now, gradient)
    return total


@inlined
def record(state: np.ndarray, samples: np.ndarray, taken: int, spacing: float, until: float) -> int:
    """Write down the positions that fall due before `until`; return how many there now are."""
    while taken < len(samples) and (taken + 1) * spacing <= until:
        for i in range(len(state)):
            samples[taken, i] = state[i, 0] + state[i, 1] * (taken + 1) * spacing
        taken += 1
    return taken


@inlined
def turn(state: np.ndarray, i: int, velocity: float, now: float) -> None:
    """Give coordinate i a new velocity, from where it is now."""
    state[i, 0] += (state[i, 1] - velocity) * now
    state[i, 1] = velocity
