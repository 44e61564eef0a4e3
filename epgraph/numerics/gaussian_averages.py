"""Averages of a function under a Gaussian, and its statistical linearisation.

The affine function nearest to f under N(m, P) is E[f] + E[∇f] (x − m). For a polynomial the
averages are exact: E[f] = exp(½ P:∇²) f(m), a series that ends, and that needs neither a root
nor an inverse of P. Any other function is averaged by cubature, and its derivatives come from
Stein's identity, so kinks and steps are seen too (Särkkä and Sarmavuori, 2013).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from epgraph.numerics.cubature import small_rule

Function = Callable[[Array], Array]

_HIGHEST_DEGREE = 7  # each two degrees nest another Laplacian, and so multiply the code to compile
_INLINE_UP_TO, _UNROLL_UP_TO = 5, 3  # sizes; larger ones cost more to compile than they save
# The least pivot: a share of the variance, a share of the mean that rounding leaves, and a number.
_OF_VARIANCE, _OF_MEAN, _ABSOLUTE = 1e-10, 1e-8, 1e-24


def product(left: Array, right: Array) -> Array:
    """`left @ right`; small matrices are multiplied inline, which XLA fuses."""
    if left.shape[-1] > _INLINE_UP_TO:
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
        jacobian = average(jax.jacfwd(function), max(degree - 1, 0), mean, cov)
        return average(function, degree, mean, cov), jacobian
    weights, points, root, values = _evaluate(function, mean, cov)
    value = weights @ values
    jacobian = (weights * points.T) @ (values - value)
    return value, solve_triangular(root.T, jacobian, lower=False).T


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

    return jax.lax.scan(eliminate, cov, rows, unroll=len(cov) <= _UNROLL_UP_TO)[1].T


def _laplacian(function: Function, cov: Array) -> Function:
    """x ↦ cov : ∇²f(x), from one second derivative along each axis."""

    def along(x: Array, first: Array, second: Array) -> Array:
        return jax.jvp(lambda y: jax.jvp(function, (y,), (first,))[1], (x,), (second,))[1]

    return lambda x: jax.vmap(along, (None, 0, 0))(x, jnp.eye(len(cov)), cov).sum(0)


def _evaluate(function: Function, mean: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
    points, weights = map(jnp.asarray, small_rule(len(mean)))
    # Along a direction without variance, the floor makes Stein's identity a finite difference.
    floor = jnp.maximum(_OF_VARIANCE * jnp.diag(cov), (_OF_MEAN * mean) ** 2) + _ABSOLUTE
    root = floored_root(cov, floor)
    return weights, points, root, jax.vmap(function)(mean + points @ root.T)
