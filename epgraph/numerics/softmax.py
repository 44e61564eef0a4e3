"""Moments of a Gaussian times a softmax probability, f(d) = 1 / (1 + Σₖ exp dₖ).

One auxiliary number u makes the factor a product over the classes:

    f(d)ᵃ = ∫ exp(a·u − eᵘ) Πₖ exp(−exp(u + dₖ)) du / Γ(a).

The integral over u takes a double-exponential rule. At each of its nodes, the Gaussian meets one
soft edge on each axis, and these are matched in turn until they agree. That is exact for two
classes and for a narrow Gaussian, where the errors of many sites would add up. For a very wide one
it is the EP estimate of an orthant's moments. Nothing is sampled, so the result is smooth.
"""

import math

import numpy as np
from scipy.special import logsumexp, roots_genlaguerre

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, in_parallel, kernel
from epgraph.numerics.log_concave import log_concave_moments, look_up
from epgraph.numerics.soft_edge import edge_moments

_STEP, _FIRST, _LAST = 0.4, -2.6, 4.3  # of the rule in s, where u = s − exp(−s)
_LARGEST_U = 5.0  # exp(−eᵘ) leaves nothing beyond
# Under a narrow Gaussian the integrand is nearly polynomial in eᵘ, and Gauss–Laguerre takes fewer.
_FEW_NODES, _NARROW = 5, 0.05
_TABLE_FROM, _EDGE_FROM = 0.02, 20.0**2  # variances from which these ways to an edge's moments pay
_SETTLED, _MOST_PASSES = 1e-4, 20  # sds that a pass over the classes moves the mixture by
_AT_MODE, _MOST_STEPS = 1e-4, 100  # of Newton's method, which only places the rule
_NUMBERS_AT_ONCE, _LANES_AT_ONCE = 2**19, 2**13  # so that the work stays in the cache


def log_probability(d: Array) -> Array:
    """log f, over the last axis."""
    top = d.max(axis=-1, initial=0.0)
    return -top - np.log(np.exp(-top) + np.exp(d - top[..., None]).sum(axis=-1))


def softmax_moments(mean: Array, cov: Array, power: float = 1.0) -> tuple[Array, Array, Array]:
    """log Z, mean and covariance of each N(mean, cov) × f^power. `cov` may be singular."""
    count, size = mean.shape
    log_z, new_mean, new_cov = np.empty(count), np.empty(mean.shape), np.empty(cov.shape)
    var = np.minimum(np.einsum("nii->ni", cov), 600.0)
    # Of Σ exp d, relative to its size; a rare class may be wide and still add little.
    shares = np.exp(np.minimum(mean + var / 2 + log_probability(mean)[:, None], 0.0))
    narrow = (shares * np.expm1(var)).sum(axis=1) < _NARROW

    def fill(piece: tuple[Array, bool]) -> None:
        rows, is_narrow = piece
        own = mean[rows], cov[rows]
        rule = (_laguerre_rule if is_narrow else _wide_rule)(*own, power)
        log_z[rows], new_mean[rows], new_cov[rows] = _over_nodes(*own, *rule)

    lanes, pieces = min(_LANES_AT_ONCE, _NUMBERS_AT_ONCE // size**2), []
    for is_narrow, nodes in (True, _FEW_NODES), (False, len(_grid(power))):
        rows = np.flatnonzero(narrow == is_narrow)
        pieces += [(rows[some], is_narrow) for some in chunks(len(rows), 1 + lanes // nodes)]
    in_parallel(fill, pieces)
    return log_z - math.lgamma(power), new_mean, new_cov


def _grid(power: float) -> Array:
    return np.arange(_FIRST + math.log(power), _LAST, _STEP)


def _laguerre_rule(mean: Array, _: Array, power: float) -> tuple[Array, Array]:
    """Nodes u and log weights du, each shaped (problems, nodes)."""
    t, weights = roots_genlaguerre(_FEW_NODES, power - 1)
    u = np.log(t) + log_probability(mean)[:, None]
    return u, np.log(weights) + t - power * np.log(t) + power * u - np.exp(u)


def _wide_rule(mean: Array, cov: Array, power: float) -> tuple[Array, Array]:
    """Given d, u is log f(d) plus the log of a Gamma variate: the rule covers both."""
    centre, var = _around_mode(mean, cov, power)
    s, scale = _grid(power), np.sqrt(1 + var)[:, None]
    u = centre[:, None] + scale * (s - np.exp(-s))
    log_weights = np.log(_STEP * scale * (1 + np.exp(-s))) + power * u
    return np.minimum(u, _LARGEST_U), log_weights - np.exp(np.minimum(u, 600.0))


@kernel
def _around_mode(mean: Array, cov: Array, power: float) -> tuple[Array, Array]:
    """The value and variance of log f, by Laplace's method. The mode is mean − cov @ pull."""
    count, size = mean.shape
    centre, var = np.empty(count), np.empty(count)
    for i in range(count):
        pull, shift, p = np.zeros(size), np.zeros(size), np.empty(size)
        cost = power * _normaliser(mean[i], shift, p)
        for _ in range(_MOST_STEPS):
            along = cov[i] @ p
            system = np.eye(size) + power * p.reshape(size, 1) * (cov[i] - along)
            solved = np.linalg.solve(system, np.column_stack((power * p - pull, p)))
            step, var[i] = solved[:, 0].copy(), (along * solved[:, 1]).sum()
            move = cov[i] @ step
            fall = move @ (power * p - pull)
            if not fall > _AT_MODE**2:
                break
            for _ in range(_MOST_STEPS):
                trial = power * _normaliser(mean[i], shift + move, p)
                trial += 0.5 * (pull + step) @ (shift + move)
                if trial < cost - fall / 4:
                    break
                step, move, fall = step / 2, move / 2, fall / 2
            pull, shift, cost = pull + step, shift + move, trial
        centre[i] = -_normaliser(mean[i], shift, p)
    return centre, var


@kernel
def _normaliser(mean: Array, shift: Array, p: Array) -> float:
    """−log f at mean − shift; the other classes' probabilities go into `p`."""
    top = 0.0
    for k in range(len(p)):
        top = max(top, mean[k] - shift[k])
    total = math.exp(-top)
    for k in range(len(p)):
        p[k] = math.exp(mean[k] - shift[k] - top)
        total += p[k]
    for k in range(len(p)):
        p[k] /= total
    return top + math.log(total)


def _over_nodes(
    mean: Array, cov: Array, u: Array, log_weights: Array
) -> tuple[Array, Array, Array]:
    """The mixture over the nodes. Each node of each problem is a lane, on the last axis."""
    (count, size), nodes = mean.shape, u.shape[1]
    origins = np.ascontiguousarray((mean.T[:, :, None] + u).reshape(size, -1))
    covs = np.repeat(np.ascontiguousarray(cov.transpose(1, 2, 0)), nodes, axis=2)
    shifts, edges = np.zeros(origins.shape), np.zeros((size, 3, count * nodes))
    logs = log_weights.flatten()
    for _ in range(_MOST_PASSES if size > 1 else 1):
        moved = np.zeros(len(logs))
        for k in range(size):
            var = np.maximum(covs[k, k], 1e-100)
            spread = var / np.maximum(1 - edges[k, 0] * var, 1e-14)
            centre = shifts[k] - spread * (edges[k, 1] - edges[k, 0] * shifts[k])
            tilted = _edge(origins[k] + centre, spread)
            tilted[1] -= origins[k]
            _replace(k, centre, spread, tilted, edges[k], shifts, covs, logs, moved)
        log_z = logsumexp(logs.reshape(count, nodes), axis=1)
        weights = np.exp(logs.reshape(count, nodes) - log_z[:, None])
        if (weights * moved.reshape(count, nodes)).sum(axis=1).max() < _SETTLED:
            break
    each = shifts.reshape(size, count, nodes).transpose(1, 0, 2)
    shift = each @ weights[:, :, None]
    within = np.einsum("ijns,ns->nij", covs.reshape(size, size, count, nodes), weights)
    within += np.tril(within, -1).mT - np.triu(within, 1)
    between = (each - shift) * weights[:, None] @ (each - shift).mT
    return log_z, mean + shift[:, :, 0], within + between


def _edge(mean: Array, var: Array) -> Array:
    """log Z, mean and variance of N(mean, var) × exp(−eˣ), as rows."""
    out, wide = np.full((3, len(mean)), np.nan), var > _EDGE_FROM
    if wide.any():
        out[:, wide] = edge_moments(mean[wide], var[wide], np.ones(wide.sum()), "exp")
    rest = np.isnan(out[0]) if wide.any() else slice(None)
    mean, var = mean[rest], var[rest]
    problem = mean, var, np.zeros(len(var)), np.ones(len(var))
    if var.sum() > _TABLE_FROM * len(var):
        out[:, rest] = look_up(*problem)
    else:
        out[:, rest] = log_concave_moments(*problem, softplus=False)
    return out


@kernel
def _replace(
    k: int, centre: Array, spread: Array, tilted: Array, edge: Array, shifts: Array, covs: Array,
    logs: Array, moved: Array,
) -> None:  # fmt: skip
    """Give axis k the `tilted` moments, and keep only the lower triangle of `covs`.

    `edge` is the precision, shift and log constant of the Gaussian that stands for its edge.
    """
    size, lanes = shifts.shape
    column, gain, loss = np.empty((size, lanes)), np.empty(lanes), np.empty(lanes)
    for i in range(size):
        source = covs[max(i, k), min(i, k)]
        for s in range(lanes):
            column[i, s] = source[s]
    for s in range(lanes):
        mean, var, log_z = shifts[k, s], max(column[k, s], 1e-100), tilted[0, s]
        new_mean, new_var = tilted[1, s], min(tilted[2, s], spread[s])
        old = edge[2, s] + mean * (edge[1, s] - 0.5 * edge[0, s] * mean)
        old -= 0.5 * ((mean - centre[s]) ** 2 / spread[s] + math.log(spread[s] / var))
        logs[s] += log_z - old
        edge[0, s] = precision = 1 / new_var - 1 / spread[s]
        slope = (new_mean - centre[s]) / spread[s]
        edge[1, s] = slope + precision * new_mean
        edge[2, s] = log_z + 0.5 * (slope * slope * spread[s] + math.log(spread[s] / new_var))
        edge[2, s] -= new_mean * (slope + 0.5 * precision * new_mean)
        gain[s], loss[s] = (new_mean - mean) / var, (1 - new_var / var) / var
        moved[s] = max(moved[s], abs(gain[s]) * math.sqrt(var) + abs(loss[s]) * var)
    for i in range(size):
        own, shift = column[i], shifts[i]
        for s in range(lanes):
            shift[s] += gain[s] * own[s]
        for j in range(i + 1):
            entry, other = covs[i, j], column[j]
            for s in range(lanes):
                entry[s] -= loss[s] * own[s] * other[s]
