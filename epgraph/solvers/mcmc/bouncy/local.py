"""The local sampler: every term has a clock, and the earliest gives the next event.

A bounce reflects only the coordinates of its term, so only the terms that share one of them need
new times (Bouchard-Côté, Vollmer and Doucet 2018). Refreshment is local too, a coordinate at a
time. The clocks stand in a binary heap, which `place` indexes so that any of them can be moved.
"""

import numpy as np

from epgraph.compiling.kernels import inlined, kernel, stopped
from epgraph.solvers.mcmc.bouncy.motion import (
    BOUNCES,
    REFRESHMENTS,
    REJECTIONS,
    TIMINGS,
    add_gradient,
    add_row,
    line,
    products,
    record,
    turn,
)
from epgraph.solvers.mcmc.bouncy.terms import (
    PRODUCT,
    RATING,
    WALL,
    Terms,
    affine_time,
    curvature_bound,
    derivative,
    rating_time,
    symmetric_time,
)

_EXACT = 0.0  # in place of a bound on the rate: the event needs no thinning
_REACH = 0.5  # how far a row may move before a new bound: further costs more rejections


@inlined
def next_event(
    terms: Terms, f: int, state: np.ndarray, now: float, budget: float
) -> tuple[float, float]:
    """How long until term f proposes an event, and the bound on its rate then."""
    kind, p, q = terms.kind[f], terms.parameters[f, 0], terms.parameters[f, 1]
    if kind >= PRODUCT:
        e, d, s = products(terms, f, state, now)
        if kind == RATING:
            return rating_time(e - p, d, s, budget / q), _EXACT
        return affine_time(0.5 * d, s, budget), _EXACT
    z, w = line(terms, terms.first_row[f], state, now)
    if kind < WALL:
        return symmetric_time(kind, p, z, w, budget), _EXACT
    if kind == WALL:
        return (max(z, 0.0) / -w if w < 0 else np.inf), _EXACT
    rate = w * derivative(kind, p, q, z)
    growth = w * w * curvature_bound(kind, p, q, z, z + (_REACH if w > 0 else -_REACH))
    wait, horizon = affine_time(rate, growth, budget), _REACH / abs(w)
    return (wait, rate + growth * wait) if wait < horizon else (horizon, np.inf)


@inlined
def _rate(terms: Terms, f: int, state: np.ndarray, now: float) -> float:
    z, w = line(terms, terms.first_row[f], state, now)
    return w * derivative(terms.kind[f], terms.parameters[f, 0], terms.parameters[f, 1], z)


@inlined
def _reflect(
    terms: Terms, f: int, state: np.ndarray, now: float, gradient: np.ndarray, moved: np.ndarray
) -> int:
    """Bounce off term f. Lists the coordinates that turned in `moved`, and returns their count."""
    first, last = terms.first_row[f], terms.first_row[f + 1]
    if last - first == 1:
        add_row(terms, first, 1.0, gradient)
    else:
        add_gradient(terms, f, state, now, gradient)
    along = norm = 0.0
    count = 0
    for entry in range(terms.indptr[first], terms.indptr[last]):
        i = terms.indices[entry]
        if gradient[i] != 0:  # cleared below, so a coordinate in two rows counts once
            along += gradient[i] * state[i, 1]
            norm += gradient[i] ** 2
            moved[count], gradient[len(state) + count] = i, gradient[i]
            gradient[i] = 0.0
            count += 1
    for k in range(count):
        i = moved[k]
        turn(state, i, state[i, 1] - 2 * along / norm * gradient[len(state) + k], now)
    return count


@inlined
def _reschedule(
    times: np.ndarray, owner: np.ndarray, place: np.ndarray, f: int, time: float
) -> None:
    at = place[f]
    while at > 1 and times[at >> 1] > time:
        times[at], owner[at] = times[at >> 1], owner[at >> 1]
        place[owner[at]] = at
        at >>= 1
    while 2 * at + 1 < len(times):
        child = 2 * at + (times[2 * at + 1] < times[2 * at])
        if times[child] >= time:
            break
        times[at], owner[at] = times[child], owner[child]
        place[owner[at]] = at
        at = child
    times[at], owner[at], place[f] = time, f, at


@kernel
def run_local(
    terms: Terms,
    starts: np.ndarray,
    neighbours: np.ndarray,
    state: np.ndarray,
    refresh: float,
    events: int,
    spacing: float,
    samples: np.ndarray,
    tally: np.ndarray,
    rng: np.random.Generator,
    stop: np.ndarray,
) -> float:
    """Run for `events` events, or until `samples` is full. Returns the time that has passed.

    Coordinate i is in the terms neighbours[starts[i] : starts[i + 1]].
    """
    size, count = len(state), len(terms.kind)
    times, owner = np.full(count + 2, np.inf), np.arange(-1, count + 1)
    place, bounds, stale = np.arange(1, count + 1), np.zeros(count), np.arange(count)
    timed, gradient, moved = np.full(count, -1), np.zeros(2 * size), np.arange(size)
    now, taken, done, retime = 0.0, 0, 0, count
    refreshment = rng.standard_exponential() / (refresh * size)
    while True:
        for k in range(retime):
            f = stale[k]
            wait, bounds[f] = next_event(terms, f, state, now, rng.standard_exponential())
            _reschedule(times, owner, place, f, now + wait)
        tally[TIMINGS] += retime
        now, f = min(times[1], refreshment), owner[1]
        if (taken + 1) * spacing <= now:
            taken = record(state, samples, taken, spacing, now)
            if taken == len(samples):
                return taken * spacing
        if done == events or stopped(stop):
            return now
        if now == refreshment:
            moved[0], turned = int(rng.random() * size), 1
            turn(state, moved[0], rng.standard_normal(), now)
            refreshment += rng.standard_exponential() / (refresh * size)
            tally[REFRESHMENTS] += 1
        elif bounds[f] == _EXACT or rng.random() * bounds[f] < _rate(terms, f, state, now):
            turned = _reflect(terms, f, state, now, gradient, moved)
            tally[BOUNCES] += 1
        else:
            stale[0], retime = f, 1
            tally[REJECTIONS] += 1
            continue
        retime = 0
        for k in range(turned):
            for entry in range(starts[moved[k]], starts[moved[k] + 1]):
                f = neighbours[entry]
                if timed[f] != done:
                    timed[f], stale[retime] = done, f
                    retime += 1
        done += 1
