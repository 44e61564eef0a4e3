"""Moments of a Gaussian times a factor, for many one-dimensional problems at once.

    Z = ∫ N(t; 0, 1) f(t) dt,  and the mean and variance of t under N(t; 0, 1) f(t) / Z.

Fixed nodes on the Gaussian fail when the factor is much narrower than it, or far from it. So the
nodes follow the product: a trapezoid rule where that converges, and otherwise a scan, a zoom on
every peak, and adaptive Clenshaw–Curtis panels between the points visited. All of it is in logs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgraph.arrays import LOG_2PI, Array

LogFactor = Callable[[Array, Array], Array]
"""(t, problems) -> log factor. The last axis of `t` runs over `problems`."""

_STEP = 0.35  # twice this still integrates the Gaussian itself to rounding error
_GRID = _STEP * np.arange(-24, 25)
_POWERS = _GRID ** np.arange(3)[:, None]
_FAR = 9.0 * 1.6 ** np.arange(36)  # geometric, out to 1e8 sds
_SCAN = np.concatenate([-_FAR[::-1], _GRID, _FAR])
_LADDER = np.concatenate([-(4.0 ** np.arange(8)), [0.0], 4.0 ** np.arange(8)])  # landmark widths
_TOLERANCE = 1e-8  # relative; well below EP's own, so that the error cannot stall a run
_TAIL = 1e-11  # of the peak, at the grid's ends: what lies beyond is then within the tolerance
_INTERPOLATION_ERROR = 0.01  # nats, at a landmark; more means a feature between grid points
_NEGLIGIBLE_POINT, _NEGLIGIBLE_PANEL = 30.0, 45.0  # nats below the peak; a panel's is a rough bound
_RESOLVED_DROP = 2.0  # nats from a peak to its neighbours: two sds of a Gaussian
_ROUNDS, _MOST_PANELS = 18, 4000  # for each problem: they bound the work on a pathological factor
_ROUNDING, _LARGEST_T, _LARGEST_LOG = 1e-14, 1e100, 600.0  # what float64 can resolve and hold


class Nodes(NamedTuple):
    """A quadrature rule for each problem: weighted points, in no order."""

    problem: Array
    t: Array
    weight: Array
    log_scale: Array
    """For each problem, the log of the unit that its weights are in."""


def tilted_moments(
    log_factor: LogFactor, landmarks: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(t; 0, 1) × factor. log Z is −inf if no mass was found.

    `landmarks` and `scales`, shaped (any, problems), say where the factor may have narrow features.
    """
    weight, log_scale, converged = _trapezoid(log_factor, landmarks, scales)
    with np.errstate(all="ignore"):
        z, first, second = _POWERS @ weight
        log_z, mean, var = np.log(z) + log_scale, first / z, second / z - (first / z) ** 2
    hard = np.flatnonzero(~converged)
    if len(hard):
        nodes = _nodes_for(hard, log_factor, landmarks, scales)
        log_z[hard], mean[hard], var[hard] = node_moments(nodes)
    return log_z, mean, var


def tilted_nodes(log_factor: LogFactor, landmarks: Array, scales: Array) -> Nodes:
    """The rule behind `tilted_moments`, for other expectations."""
    weight, log_scale, converged = _trapezoid(log_factor, landmarks, scales)
    easy, hard = np.flatnonzero(converged), np.flatnonzero(~converged)
    parts = [(np.tile(easy, len(_GRID)), np.repeat(_GRID, len(easy)), weight[:, easy].ravel())]
    if len(hard):
        nodes = _nodes_for(hard, log_factor, landmarks, scales)
        parts.append((hard[nodes.problem], nodes.t, nodes.weight))
        log_scale[hard] = nodes.log_scale
    problem, t, weight = map(np.concatenate, zip(*parts, strict=True))
    return Nodes(problem, t, weight, log_scale)


def _nodes_for(some: Array, log_factor: LogFactor, landmarks: Array, scales: Array) -> Nodes:
    return adaptive_nodes(
        lambda t, which: log_factor(t, some[which]), landmarks[:, some], scales[:, some]
    )


def node_moments(nodes: Nodes) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of each problem."""

    def total(values: Array) -> Array:
        return np.bincount(nodes.problem, nodes.weight * values, len(nodes.log_scale))

    with np.errstate(divide="ignore", invalid="ignore"):
        z = total(np.ones(1))
        mean = total(nodes.t) / z
        return np.log(z) + nodes.log_scale, mean, total((nodes.t - mean[nodes.problem]) ** 2) / z


def _trapezoid(
    log_factor: LogFactor, landmarks: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """Weights on a fixed grid, the log of their unit, and the problems on which they converge."""
    problems = np.arange(landmarks.shape[1])
    log_f = log_factor(np.broadcast_to(_GRID[:, None], (len(_GRID), len(problems))), problems)
    log_p = log_f - 0.5 * _GRID[:, None] ** 2
    log_peak = log_p.max(axis=0)
    with np.errstate(all="ignore"):
        p = np.exp(log_p - log_peak)
        sums, coarse = _POWERS @ p, 2 * _POWERS[:, ::2] @ p[::2]
        converged = np.abs(sums - coarse).max(axis=0) < _TOLERANCE * sums[0]
        converged &= np.maximum(p[0], p[-1]) < _TAIL
        for mark, scale in zip(landmarks, scales, strict=True):
            converged &= _is_resolved(log_factor(mark, problems), mark, scale, log_f, log_peak)
    return p, log_peak + np.log(_STEP) - 0.5 * LOG_2PI, converged


def _is_resolved(value: Array, mark: Array, scale: Array, log_f: Array, log_peak: Array) -> Array:
    """Whether the factor at a landmark is negligible, or is resolved by the grid."""
    cell = np.clip(np.nan_to_num((mark - _GRID[0]) / _STEP), 0, len(_GRID) - 2).astype(int)
    columns = np.arange(len(mark))
    left, right = log_f[cell, columns], log_f[cell + 1, columns]
    expected = left + (right - left) * (mark - _GRID[cell]) / _STEP
    smooth = (scale > 2 * _STEP) | (np.abs(value - expected) < _INTERPOLATION_ERROR)
    negligible = ~(value - 0.5 * mark**2 > log_peak - _NEGLIGIBLE_POINT)
    return negligible | (smooth & (np.abs(mark) < _GRID[-1]))


def adaptive_nodes(log_factor: LogFactor, landmarks: Array, scales: Array) -> Nodes:
    """A rule for N(t; 0, 1) × factor, whatever the factor's shape."""
    count = landmarks.shape[1]

    def log_p(t: Array, problem: Array) -> Array:
        return log_factor(t, problem) - 0.5 * t**2

    around = (landmarks + _LADDER[:, None, None] * scales).reshape(-1, count)
    scan = np.vstack([np.broadcast_to(_SCAN[:, None], (len(_SCAN), count)), around])
    t = np.sort(np.clip(np.nan_to_num(scan), -_LARGEST_T, _LARGEST_T), axis=0).T.reshape(-1)
    problem = np.repeat(np.arange(count), len(scan))
    distinct = np.append(True, np.diff(t) != 0)
    problem, t, value = _zoom(log_p, problem[distinct], t[distinct])

    log_peak = _largest(value, problem)
    log_peak[~np.isfinite(log_peak)] = 0.0
    low, high, owner = t[:-1], t[1:], problem[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_width = np.where(owner == problem[1:], np.log(high - low), -np.inf)
    at_least = _largest(np.minimum(value[:-1], value[1:]) + log_width, owner)
    keep = np.maximum(value[:-1], value[1:]) + log_width > at_least[owner] - _NEGLIGIBLE_PANEL
    return _refine(log_p, owner[keep], low[keep], high[keep], log_peak)


def _largest(values: Array, problem: Array) -> Array:
    return np.maximum.reduceat(values, np.flatnonzero(np.append(True, np.diff(problem) != 0)))


def _zoom(log_p: LogFactor, problem: Array, t: Array) -> tuple[Array, Array, Array]:
    """Add points on both sides of every peak that could matter, until it is resolved."""
    value = log_p(t, problem)
    for _ in range(_ROUNDS):
        left, middle, right = value[:-2], value[1:-1], value[2:]
        with np.errstate(invalid="ignore", over="ignore"):
            drop = middle - np.minimum(left, right)
            peak = (problem[:-2] == problem[2:]) & (middle >= np.maximum(left, right))
            peak &= middle + 4 * drop > _largest(value, problem)[problem[1:-1]] - _NEGLIGIBLE_PANEL
            peak &= (drop > _RESOLVED_DROP) & (t[2:] - t[:-2] > 10 * _ROUNDING * np.abs(t[1:-1]))
        if not peak.any() or len(t) > _MOST_PANELS * (problem[-1] + 1):
            break
        parts = np.ones(len(t), dtype=int)
        parts[:-2][peak] = parts[1:-1][peak] = 5
        source = np.repeat(np.arange(len(t)), parts)
        step = np.arange(len(source)) - np.repeat(np.cumsum(parts) - parts, parts)
        width = np.append(np.diff(t), 0.0) / parts
        problem, t, value = problem[source], t[source] + step * width[source], value[source]
        new = step > 0
        value[new] = log_p(t[new], problem[new])
    return problem, t, value


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    angles = np.pi * np.arange(order + 1) / order
    degrees = np.arange(order + 1)
    integrals = np.zeros(order + 1)
    integrals[::2] = 1 / (1 - degrees[::2] ** 2)
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), integrals)


_POINTS, _WEIGHTS = _clenshaw_curtis(16)
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(8)[1]


def _refine(log_p: LogFactor, owner: Array, low: Array, high: Array, log_peak: Array) -> Nodes:
    """Quarter every panel on which the rules of order 8 and 16 disagree."""
    count = len(log_peak)
    tolerance = np.maximum(_TOLERANCE, _ROUNDING * np.abs(log_peak))
    mass = np.zeros(count)
    done: list[tuple[Array, Array, Array]] = []
    for remaining in reversed(range(_ROUNDS)):
        width = high - low
        t = low + _POINTS[:, None] * width
        p = np.exp(np.minimum(log_p(t, owner) - log_peak[owner], _LARGEST_LOG)) * width
        area = _WEIGHTS @ p
        total = mass + np.bincount(owner, area, count)
        split = np.abs(_ERROR_WEIGHTS @ p) > (tolerance * total)[owner]
        split &= (remaining > 0) & (np.bincount(owner, minlength=count) < _MOST_PANELS)[owner]
        kept = ~split
        mass += np.bincount(owner[kept], area[kept], count)
        weight = _WEIGHTS[:, None] * p[:, kept]
        done.append((np.tile(owner[kept], len(_POINTS)), t[:, kept].ravel(), weight.ravel()))
        if not split.any():
            break
        edges = low[split] + np.linspace(0, 1, 5)[:, None] * width[split]
        owner, low, high = np.tile(owner[split], 4), edges[:-1].ravel(), edges[1:].ravel()
    problem, t, weight = map(np.concatenate, zip(*done, strict=True))
    return Nodes(problem, t, weight, log_peak - 0.5 * LOG_2PI)
