"""Moments of a Gaussian times a factor, for many one-dimensional problems at once.

Fixed nodes on the Gaussian fail when the factor is much narrower than it, or far from it. So the
nodes follow the product: a trapezoid rule where the factor proves mild, and otherwise a scan, a
zoom on every peak, and adaptive Clenshaw–Curtis panels between the points visited. All of it is in
the Gaussian's standard units t, and in logs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgraph.arrays import LOG_2PI, Array

LogFactor = Callable[[Array, Array], Array]
"""(t, problems) -> log factor. The last axis of `t` runs over `problems`."""

_GRID = 0.35 * np.arange(-24, 25)
_POWERS = _GRID ** np.arange(3)[:, None]
_FAR = 9.0 * 1.6 ** np.arange(36)
_SCAN = np.concatenate([-_FAR[::-1], np.arange(-7.5, 8, 1.5), _FAR])
_LADDER = np.concatenate([-(4.0 ** np.arange(8)), [0.0], 4.0 ** np.arange(8)])
_TOLERANCE = 1e-8
_NEGLIGIBLE = 45.0
_ROUNDS = 18
_MOST_PANELS = 4000


class Nodes(NamedTuple):
    """A quadrature rule for each problem: weighted points, in no order."""

    problem: Array
    t: Array
    weight: Array
    log_scale: Array
    """For each problem, the log of the unit that its weights are in."""


def tilted_moments(
    log_factor: LogFactor, count: int, landmarks: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(t; 0, 1) × factor. log Z is −inf if no mass was found.

    `landmarks` and `scales`, shaped (any, count), say where the factor may have narrow features.
    """
    weight, log_scale, settled = _trapezoid(log_factor, count, landmarks, scales)
    with np.errstate(all="ignore"):
        z, first, second = _POWERS @ weight
        log_z, mean, var = np.log(z) + log_scale, first / z, second / z - (first / z) ** 2
    hard = np.flatnonzero(~settled)
    if len(hard):
        log_z[hard], mean[hard], var[hard] = node_moments(
            _nodes_for(hard, log_factor, landmarks, scales)
        )
    return log_z, mean, var


def tilted_nodes(log_factor: LogFactor, count: int, landmarks: Array, scales: Array) -> Nodes:
    """The rule behind `tilted_moments`, for other expectations."""
    weight, log_scale, settled = _trapezoid(log_factor, count, landmarks, scales)
    easy, hard = np.flatnonzero(settled), np.flatnonzero(~settled)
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
    log_factor: LogFactor, count: int, landmarks: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """Weights on a fixed grid, the log of their unit, and the problems that they settle."""
    everyone = np.arange(count)
    log_f = log_factor(np.broadcast_to(_GRID[:, None], (len(_GRID), count)), everyone)
    log_p = log_f - 0.5 * _GRID[:, None] ** 2
    top = log_p.max(axis=0)
    with np.errstate(all="ignore"):
        p = np.exp(log_p - top)
        sums, coarse = _POWERS @ p, 2 * _POWERS[:, ::2] @ p[::2]
        settled = np.abs(sums - coarse).max(axis=0) < _TOLERANCE * sums[0]
        settled &= np.maximum(p[0], p[-1]) < 1e-11
        for mark, scale in zip(landmarks, scales, strict=True):
            settled &= _nothing_hidden(log_factor(mark, everyone), mark, scale, log_f, top)
    return p, top + np.log(_GRID[1] - _GRID[0]) - 0.5 * LOG_2PI, settled


def _nothing_hidden(value: Array, mark: Array, scale: Array, log_f: Array, top: Array) -> Array:
    """Whether the factor at a landmark holds no surprise for the grid."""
    step = _GRID[1] - _GRID[0]
    cell = np.clip(np.nan_to_num((mark - _GRID[0]) / step), 0, len(_GRID) - 2).astype(int)
    columns = np.arange(len(mark))
    left, right = log_f[cell, columns], log_f[cell + 1, columns]
    expected = left + (right - left) * (mark - _GRID[cell]) / step
    resolved = (np.abs(mark) < _GRID[-1]) & ((scale > 2 * step) | (np.abs(value - expected) < 0.01))
    return resolved | ~(value - 0.5 * mark**2 > top - 30)


def adaptive_nodes(log_factor: LogFactor, landmarks: Array, scales: Array) -> Nodes:
    """A rule for N(t; 0, 1) × factor, whatever the factor's shape."""
    count = landmarks.shape[1]

    def log_p(t: Array, problem: Array) -> Array:
        return log_factor(t, problem) - 0.5 * t**2

    around = (landmarks + _LADDER[:, None, None] * scales).reshape(-1, count)
    scan = np.vstack([np.broadcast_to(_SCAN[:, None], (len(_SCAN), count)), around])
    t = np.sort(np.clip(np.nan_to_num(scan), -1e100, 1e100), axis=0).T.reshape(-1)
    problem = np.repeat(np.arange(count), len(scan))
    distinct = np.append(True, np.diff(t) != 0)
    problem, t, value = _zoom(log_p, problem[distinct], t[distinct])

    top = _largest(value, problem)
    top[~np.isfinite(top)] = 0.0
    low, high, owner = t[:-1], t[1:], problem[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_width = np.where(owner == problem[1:], np.log(high - low), -np.inf)
    at_least = _largest(np.minimum(value[:-1], value[1:]) + log_width, owner)
    keep = np.maximum(value[:-1], value[1:]) + log_width > at_least[owner] - _NEGLIGIBLE
    return _refine(log_p, owner[keep], low[keep], high[keep], top)


def _largest(values: Array, problem: Array) -> Array:
    return np.maximum.reduceat(values, np.flatnonzero(np.append(True, np.diff(problem) != 0)))


def _zoom(log_p: LogFactor, problem: Array, t: Array) -> tuple[Array, Array, Array]:
    """Add points on both sides of every peak that could matter, until its top is resolved."""
    value = log_p(t, problem)
    for _ in range(_ROUNDS):
        left, middle, right = value[:-2], value[1:-1], value[2:]
        with np.errstate(invalid="ignore", over="ignore"):
            drop = middle - np.minimum(left, right)
            peak = (problem[:-2] == problem[2:]) & (middle >= np.maximum(left, right)) & (drop > 2)
            peak &= middle + 4 * drop > _largest(value, problem)[problem[1:-1]] - _NEGLIGIBLE
        peak &= t[2:] - t[:-2] > 1e-13 * np.abs(t[1:-1])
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


def _refine(log_p: LogFactor, owner: Array, low: Array, high: Array, top: Array) -> Nodes:
    """Quarter every panel on which the rules of order 8 and 16 disagree."""
    count = len(top)
    tolerance = np.maximum(_TOLERANCE, 1e-14 * np.abs(top))
    mass = np.zeros(count)
    done: list[tuple[Array, Array, Array]] = []
    for remaining in reversed(range(_ROUNDS)):
        width = high - low
        t = low + _POINTS[:, None] * width
        p = np.exp(np.minimum(log_p(t, owner) - top[owner], 600.0)) * width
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
    return Nodes(problem, t, weight, top - 0.5 * LOG_2PI)
