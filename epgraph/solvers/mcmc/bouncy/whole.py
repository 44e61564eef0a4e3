"""The global sampler: one clock for the whole energy, and every bounce turns every coordinate.

Up to a horizon, the rate is bounded by its present value plus a bound on the curvature times the
time. For a Gaussian that bound is the rate itself, so no proposal is rejected.
"""

import numpy as np

from epgraph.compiling.kernels import kernel, stopped
from epgraph.solvers.mcmc.bouncy.motion import (
    BOUNCES,
    REFRESHMENTS,
    REJECTIONS,
    TIMINGS,
    add_row,
    line,
    products,
    record,
    total_gradient,
    turn,
)
from epgraph.solvers.mcmc.bouncy.terms import (
    ABSOLUTE,
    PRODUCT,
    RATING,
    WALL,
    Terms,
    affine_time,
    curvature_bound,
    derivative,
)

_LONGEST_HORIZON = 10.0
"""In sds. The horizon grows when it is reached, and shrinks at a rejection or an overflow. That
trades new bounds against loose ones, and never changes the law of the path."""


@kernel
def bound_rate(
    terms: Terms, state: np.ndarray, now: float, horizon: float
) -> tuple[float, float, float, int]:
    """(a, b) with rate ≤ a + b t up to `horizon`; the wait for the nearest wall, and its term."""
    rate = growth = 0.0
    wait, wall = np.inf, -1
    for f in range(len(terms.kind)):
        kind, p, q = terms.kind[f], terms.parameters[f, 0], terms.parameters[f, 1]
        if kind >= PRODUCT:
            e, d, s = products(terms, f, state, now)
            if kind == RATING:  # its curvature is convex in time, so largest at an end
                rate += q * (e - p) * d
                gain = 6 * s * horizon * (d + s * horizon)
                growth += q * (d * d + 2 * s * (e - p) + max(gain, 0.0))
            else:
                rate += 0.5 * d
                growth += s
            continue
        z, w = line(terms, terms.first_row[f], state, now)
        end = z + w * horizon
        if kind == WALL:
            if w < 0 and max(z, 0.0) / -w < wait:
                wait, wall = max(z, 0.0) / -w, f
        elif kind == ABSOLUTE and z * end <= 0:
            rate += abs(w)
        else:
            rate += w * derivative(kind, p, q, z)
            growth += w * w * curvature_bound(kind, p, q, z, end)
    return rate, growth, wait, wall


@kernel
def run_global(
    terms: Terms,
    state: np.ndarray,
    refresh: float,
    events: int,
    spacing: float,
    samples: np.ndarray,
    tally: np.ndarray,
    rng: np.random.Generator,
    stop: np.ndarray,
) -> float:
    """Run for `events` events, or until `samples` is full. Returns the time that has passed."""
    gradient = np.zeros(len(state))
    now, horizon, taken, done = 0.0, 1.0, 0, 0
    while done < events and not stopped(stop):
        rate, growth, to_wall, wall = bound_rate(terms, state, now, horizon)
        tally[TIMINGS] += len(terms.kind)
        to_bounce = affine_time(rate, growth, rng.standard_exponential())
        to_refresh = rng.standard_exponential() / refresh
        if not np.isfinite(rate + growth):
            horizon /= 4
            if horizon == 0:
                return np.nan
            continue
        wait = min(to_bounce, to_wall, to_refresh, horizon)
        now += wait
        if (taken + 1) * spacing <= now:
            taken = record(state, samples, taken, spacing, now)
            if taken == len(samples):
                return taken * spacing
        if wait == horizon:
            horizon = min(1.5 * horizon, _LONGEST_HORIZON)
            continue
        if wait == to_refresh:
            for i in range(len(state)):
                turn(state, i, rng.standard_normal(), now)
            tally[REFRESHMENTS] += 1
            done += 1
            continue
        if wait == to_wall:
            gradient[:] = 0.0
            add_row(terms, terms.first_row[wall], 1.0, gradient)
        else:
            total_gradient(terms, state, now, gradient)
        along = norm = 0.0
        for i in range(len(state)):
            along += gradient[i] * state[i, 1]
            norm += gradient[i] ** 2
        if wait == to_bounce and rng.random() * (rate + growth * wait) > along:
            horizon *= 0.9
            tally[REJECTIONS] += 1
            continue
        for i in range(len(state)):
            turn(state, i, state[i, 1] - 2 * along / norm * gradient[i], now)
        tally[BOUNCES] += 1
        done += 1
    return now
