"""Averages of a function under a Gaussian, and its statistical linearisation.

The affine function nearest to f under N(m, P) is E[f] + E[∇f] (x − m). For a polynomial the
averages are exact: E[f] = exp(½ P:∇²) f(m), a series that ends, and that needs neither a root
nor an inverse of P. Any other function is averaged by cubature, and its derivatives come from
Stein's identity, so kinks and steps are seen too (Särkkä and Sarmavuori, 2013).
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

Function = Callable[[Array], Array]

_HIGHEST_DEGREE = 7
_TENSOR_POINTS = {1: 40, 2: 16, 3: 7, 4: 4, 5: 3}


def product(left: Array, right: Array) -> Array:
    """`left @ right`; small matrices are multiplied inline, which XLA fuses."""
    if left.shape[-1] > 5:
        return left @ right
    if right.ndim == 1:
        return (left * right).sum(-1)
    return (left[..., None] * right).sum(-2)


def average(function: Function, degree: float, mean: Array, cov: Array) -> Array:
    """E[f], given f's polynomial degree (infinite if it has none)."""
    if degree > _HIGHEST_DEGREE:
        weights, _, _, values = _evaluate(function, mean, cov)
        return jnp.tensordot(weights, values, 1)
    total, term = function(mean), function
    for k in range(1, int(degree) // 2 + 1):
        term = _laplacian(term, cov / (2 * k))
        total = total + term(mean)
    return total


def linearise(function: Function, degree: float, mean: Array, cov: Array) -> tuple[Array, Array]:
    """E[f] and E[∇f]."""
    if degree <= _HIGHEST_DEGREE:
        slope = average(jax.jacfwd(function), max(degree - 1, 0), mean, cov)
        return average(function, degree, mean, cov), slope
    weights, points, root, values = _evaluate(function, mean, cov)
    value = weights @ values
    slope = (weights * points.T) @ (values - value)
    return value, solve_triangular(root.T, slope, lower=False).T


def expand(
    function: Function, degree: float, mean: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """E[f], E[∇f] and E[∇²f] of a scalar function."""
    if degree <= _HIGHEST_DEGREE:
        gradient, hessian = linearise(jax.grad(function), max(degree - 1, 0), mean, cov)
        return average(function, degree, mean, cov), gradient, hessian
    weights, points, root, values = _evaluate(function, mean, cov)
    value = weights @ values
    weighted = weights * (values - value) * points.T
    whiten = solve_triangular(root, jnp.eye(len(mean)), lower=True)
    return value, whiten.T @ weighted.sum(1), whiten.T @ (weighted @ points) @ whiten


def floored_root(cov: Array, floor: Array) -> Array:
    """A Cholesky factor of `cov`, which may be singular, with squared pivots at least `floor`."""
    rows = jnp.arange(len(cov))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = jnp.sqrt(jnp.maximum(rest[j, j], floor[j]))
        below = jnp.where((rows > j) & (rest[j, j] > floor[j]), rest[j] / pivot, 0.0)
        return rest - jnp.outer(below, below), jnp.where(rows == j, pivot, below)

    return jax.lax.scan(eliminate, cov, rows, unroll=len(cov) <= 3)[1].T


def _laplacian(function: Function, cov: Array) -> Function:
    """x ↦ cov : ∇²f(x), from one second derivative along each axis."""

    def along(x: Array, first: Array, second: Array) -> Array:
        return jax.jvp(lambda y: jax.jvp(function, (y,), (first,))[1], (x,), (second,))[1]

    return lambda x: jax.vmap(along, (None, 0, 0))(x, jnp.eye(len(cov)), cov).sum(0)


def _evaluate(function: Function, mean: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
    points, weights = map(jnp.asarray, _rule(len(mean)))
    # Along a direction without variance, the floor makes Stein's identity a finite difference.
    floor = jnp.maximum(1e-10 * jnp.diag(cov), (1e-8 * mean) ** 2) + 1e-24
    root = floored_root(cov, floor)
    return weights, points, root, jax.vmap(function)(mean + points @ root.T)


@functools.cache
def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for N(0, I): Gauss-Hermite, or the symmetric rule of degree five."""
    if dim in _TENSOR_POINTS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_TENSOR_POINTS[dim])
        index = np.indices((len(nodes),) * dim).reshape(dim, -1).T
        return nodes[index], (weights / weights.sum())[index].prod(1)
    axes = np.sqrt(3.0) * np.eye(dim)
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    half = np.vstack([axes, pairs])
    weights = np.r_[np.full(dim, (4 - dim) / 18), np.full(len(pairs), 1 / 36)]
    return np.vstack([np.zeros(dim), half, -half]), np.r_[1 - 2 * weights.sum(), weights, weights]
