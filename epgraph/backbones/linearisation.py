"""What the backbones of nonlinear dynamics share, in discrete and in continuous time.

Under a Gaussian N(m, P) the dynamics f are split into an affine part and an error e(x). EP adds the
error's covariance to the noise Q. Laplace's and the variational method keep Q, and owe the rest:

    log p(x′ | x) = log N(x′; affine(x), Q) + φ,    E[φ | x] = e(x)·λ(x) − e(x)·Q⁻¹ e(x) / 2,

where the adjoint λ(x) is the gradient of the log backward message, averaged over x′. One Gaussian
site on x stands for φ: its Taylor expansion at m, or its expansion averaged over N(m, P). In
continuous time φ is a rate, and the latter is the method of Archambeau, Cornford, Opper and
Shawe-Taylor (2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epgraph.arrays import Array, variances
from epgraph.errors import ModelError
from epgraph.families import GaussianNatural
from epgraph.numerics.gaussian_averages import average, expand

_ROUNDING = 1e-18  # of the squared size of f: an error below it is no nonlinearity

SHARES = (1.0, 0.5, 0.25, 0.0)
"""Far from the optimum, φ may curve the wrong way. Its site is then scaled by these in turn."""


class Remainder(NamedTuple):
    """value + gradient·δ − δ·precision·δ / 2 stands for φ, with δ the distance from the mean."""

    value: Array
    gradient: Array
    precision: Array
    unexplained: Array
    """Whether f has an error in a direction that has no noise."""

    def require_finite_divergence(self, label: str) -> None:
        if self.unexplained.any():
            raise ModelError(
                f"Variational cannot take {label}: it is nonlinear in a direction that has no "
                "noise, so every Gaussian is infinitely far from the posterior. Use EP"
            )


def remainder(
    f: Callable[[jax.Array], jax.Array],
    degree: float,
    marginal: tuple[jax.Array, jax.Array],
    affine: tuple[jax.Array, jax.Array],
    adjoint: tuple[jax.Array, jax.Array],
    noise: jax.Array,
) -> tuple[jax.Array, ...]:
    """The fields of a `Remainder`. A `degree` of 1 asks for Taylor's expansion.

    `affine` and `adjoint` are each a value at the mean, and a Jacobian.
    """
    precision = jnp.linalg.pinv(noise, hermitian=True)

    def error(x: jax.Array) -> jax.Array:
        return f(x) - affine[0] - affine[1] @ (x - marginal[0])

    def phi(x: jax.Array) -> jax.Array:
        e = error(x)
        return e @ (adjoint[0] + adjoint[1] @ (x - marginal[0]) - 0.5 * precision @ e)

    def outside_noise(x: jax.Array) -> jax.Array:
        return jnp.square(error(x) - noise @ precision @ error(x)).sum()

    degree = 2 * degree if degree > 1 else degree
    value, gradient, hessian = expand(phi, degree, *marginal)
    size = affine[0] @ affine[0] + jnp.trace(affine[1] @ marginal[1] @ affine[1].T)
    return value, gradient, -hessian, average(outside_noise, degree, *marginal) > _ROUNDING * size


def has_weight(sites: GaussianNatural) -> bool:
    """Whether most of a group's sites say something, and so can keep a filter on course."""
    return bool(sites.precision.reshape(len(sites), -1).any(axis=1).mean() > 0.5)


def gaps(point: tuple[Array, ...], target: tuple[Array, ...], unit: Array) -> Array:
    """How far the `target` means and covariances are from `point`'s, as means and sds in `unit`."""
    sd, target_sd = (np.sqrt(np.abs(variances(moments[1]))) for moments in (point, target))
    return np.stack([target[0] - point[0], target_sd - sd]) / unit
