"""The rates at a set of states, as piecewise polynomials in time, which a file can hold."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from epgraph.arrays import Array
from epgraph.backbones.master import space
from epgraph.backbones.master.jumps import Jumps
from epgraph.errors import ModelError
from epgraph.limits import require_memory
from epgraph.runtime.interrupts import checkpoint

_NODES = -np.cos(np.linspace(0, np.pi, 17))
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_RELATIVE, _FIRINGS = 1e-9, 1e-11  # a piece's error: in a rate, or else in its integral
_MOST_PIECES = 2000
_PROBES = 4000  # times over the whole process; a narrower pulse must be named in `breaks`


class Piece(NamedTuple):
    """Chebyshev `terms`, shaped (degree + 1, states, columns), as `Generator` takes rates."""

    start: float
    end: float
    terms: Array

    def at(self, time: float) -> Array:
        angle = np.arccos(np.clip(2 * (time - self.start) / (self.end - self.start) - 1, -1, 1))
        return np.tensordot(np.cos(angle * np.arange(len(self.terms))), self.terms, 1)


def tabulate(
    jumps: Jumps, seeds: int, states: Array, targets: Array, start: float, end: float
) -> tuple[Array, Array, list[Piece]]:
    """The states that the rates let the first `seeds` reach, their targets, and the rates."""
    losses, reactions = jumps.losses_during(start, end), targets.shape[1]
    faults = np.zeros((len(states), reactions + bool(losses)), bool)

    def at(time: float) -> Array:
        rates = jumps.rates(time, states)
        wrong = ~((rates >= -_FIRINGS) & (rates < np.inf))
        rates = np.maximum(rates, 0.0)
        if losses:
            rates = np.column_stack([rates, sum(jumps.loss(f, time, states) for f in losses)])
            wrong = np.column_stack([wrong, ~np.isfinite(rates[:, -1])])
        faults[wrong], rates[wrong] = True, 0.0
        return rates

    pieces, waiting = [], [(start, end)]
    if not (jumps.may_vary or losses):
        pieces, waiting = [Piece(start, end, at(start)[None])], []
    while waiting:
        checkpoint()
        a, b = waiting.pop()
        held = sum(piece.terms.nbytes for piece in pieces) + 32.0 * len(_NODES) * faults.size
        require_memory(held, f"following the rates of {jumps.label} in time", "use another closure")
        if len(pieces) > _MOST_PIECES:
            raise ModelError(
                f"the rates of {jumps.label} change too often to follow, after t = "
                f"{jumps.process.describe(start)}: make them smoother, or use another closure"
            )
        # Just inside the ends, where a rate may jump.
        inset = min(max(1e-13 * (b - a), 4 * np.spacing(max(abs(a), abs(b)))), (b - a) / 2)
        times = np.clip(a + (b - a) * (1 + _NODES) / 2, a + inset, b - inset)
        values = np.array([at(time) for time in times])
        terms = np.tensordot(_FIT, values, 1)
        allowed = _RELATIVE * np.abs(values).max(axis=0) + _FIRINGS / (b - a)
        degree = max([0, *np.flatnonzero((np.abs(terms) > allowed).any(axis=(1, 2)))])
        piece = Piece(a, b, terms[: degree + 1].copy())
        fits = degree < len(_NODES) - 3 and not _misses_a_pulse(jumps, piece, states, allowed)
        if fits or b - a < 16 * inset:
            pieces.append(piece)
        else:
            waiting += [((a + b) / 2, b), (a, (a + b) / 2)]

    fires = np.logical_or.reduce([piece.terms[0, :, :reactions] > 0 for piece in pieces])
    kept = space.reached(seeds, targets, fires)
    where = f"after t = {jumps.process.describe(start)}, at"
    for k, column in np.argwhere(faults & kept[:, None])[:1]:
        what = f"the rate of {jumps.reaction(column)} is negative or" if column < reactions else ""
        what = what or f"{' or '.join(loss.label for loss in losses)} is"
        raise ModelError(f"{what} not finite {where} {jumps.describe(states[k])}")
    for k, column in np.argwhere(fires & (targets == space.NEGATIVE) & kept[:, None])[:1]:
        raise ModelError(
            f"{jumps.reaction(column)} makes a count negative {where} "
            f"{jumps.describe(states[k])}: its rate must be zero when a reactant has run out"
        )
    if kept.all():
        return states, targets, pieces
    pieces = [p._replace(terms=np.ascontiguousarray(p.terms[:, kept])) for p in pieces]
    return states[kept], space.among(kept, targets), pieces


def _misses_a_pulse(jumps: Jumps, piece: Piece, states: Array, allowed: Array) -> bool:
    """Whether the rates at a few states leave the polynomial, somewhere between its nodes."""
    start, end, terms = piece
    count = int(_PROBES * (end - start) / (jumps.process.t1 - jumps.process.t0)) + 1
    shares, rows = (np.arange(count) + 0.5) / count, [0, len(states) // 2, len(states) - 1]
    times, at = np.repeat(start + (end - start) * shares, 3), np.tile(states[rows], (count, 1))
    found = np.maximum(jumps.rates(times, at), 0.0)
    if losses := jumps.losses_during(start, end):
        found = np.column_stack([found, sum(jumps.loss(loss, times, at) for loss in losses)])
    fitted = np.tensordot(chebyshev.chebvander(2 * shares - 1, len(terms) - 1), terms[:, rows], 1)
    gaps = np.abs(found.reshape(fitted.shape) - fitted)
    return bool((np.isfinite(gaps) & (gaps > 100 * allowed[rows])).any())
