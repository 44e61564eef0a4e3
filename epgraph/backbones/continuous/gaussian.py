"""The Gaussian closure of the filtering and smoothing equations.

Cumulants above the second are neglected. Forwards, that leaves the Kalman-Bucy equations with
the drift a and the noise covariance b averaged under the filter's own marginal N(m, C). Under a
continuous site with shift h and precision Λ,

    m' = E[a] + C (h − Λ m),    C' = E[∇a] C + C E[∇a]ᵀ + E[b] − C Λ C.

Backwards, the smoothed marginal follows the time-reversed diffusion, whose drift is
a − ∇·b − b ∇log(filter).
Source: Cseke, Schnoerr, Opper and Sanguinetti (2016), equations (26), (27), (35) and (36).
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from epgraph.backbones.continuous.ode import MEAN_SHARE, spread
from epgraph.backbones.continuous.system import Cells, Instant, Site, System
from epgraph.numerics.gaussian_averages import floored_root, linearise, product

_LEAST_SCALE = 1e-3  # of the filter's: the smoother cannot be more accurate than what it reads
_RIDGE = 1e-7  # of a cell's largest variance: just above the filter's own integration error
_EVENT_RIDGE = 1e-10  # of a variance; smaller, since only rounding separates an event's two sides


@jax.tree_util.register_static
@dataclass(frozen=True)
class GaussianEquations:
    """Both passes carry one vector: the log normaliser, the mean and the covariance."""

    dim: int

    def start(self, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
        return np.r_[0.0, mean, cov.ravel()]

    def moments(self, state: Any) -> tuple[Any, Any]:
        cov = state[..., 1 + self.dim :].reshape(*state.shape[:-1], self.dim, self.dim)
        return state[..., 1 : 1 + self.dim], cov

    def scale(self, state: Array) -> Array:
        mean, cov = self.moments(state)
        sd = spread(mean, jnp.diag(cov))
        return _pack(1.0, sd + MEAN_SHARE * jnp.abs(mean), jnp.outer(sd, sd))

    def move(self, state: Array, matrix: Array, offset: Array) -> Array:
        mean, cov = self.moments(state)
        cov = product(product(matrix, cov), matrix.T)
        return _pack(state[0], product(matrix, mean) + offset, cov)

    def observe(self, state: Array, site: Site, anchor: Array) -> Array:
        mean, cov = self.moments(state)
        log_z, gradient, shrink = tilt(mean - anchor, cov, site)
        narrowed = _symmetric(product(cov, shrink))
        return _pack(state[0] + log_z, mean + product(cov, gradient), narrowed)

    def forward(self, system: System, now: Instant, state: Array) -> Array:
        (mean, cov), site = self.moments(state), now.site
        drift, jacobian, noise = system.linearise(now.time, mean, cov)
        growth = 2 * _symmetric(product(jacobian, cov)) + noise
        if site is None:
            return _pack(0.0, drift, growth)
        z = mean - now.anchor
        gradient = site.shift - product(site.precision, z)
        weight = (z @ (site.shift + gradient) - jnp.sum(site.precision * cov)) / 2
        reduction = _symmetric(product(product(cov, site.precision), cov))
        return _pack(weight, drift + product(cov, gradient), growth - reduction)

    def finish(self, state: np.ndarray) -> np.ndarray:
        return state

    def backward_scale(self, back: Array, state: Array) -> Array:
        return jnp.maximum(self.scale(back), _LEAST_SCALE * self.scale(state))

    def backward(
        self, system: System, now: Instant, back: Array, state: Array, widest: Array
    ) -> Array:
        mean, cov = self.moments(back)
        filtered_mean, filtered_cov = self.moments(state)
        # A known state or a conserved sum has no precision; this stands in for the pseudo-inverse.
        floor = _RIDGE * jnp.diag(self.moments(widest)[1])
        root = floored_root(filtered_cov + jnp.diag(floor), floor / 2)
        gaps = jnp.column_stack([mean - filtered_mean, cov - filtered_cov])
        gaps = cho_solve((root, True), gaps)
        noise, degree = system.noise.at(now.time)

        def control(x: Array) -> Array:
            """What the future adds to the drift, once Stein's identity is applied."""
            along = jax.vmap(lambda v: system.assemble(jax.jvp(noise, (x,), (v,))[1]))
            derivatives = along(jnp.eye(self.dim))
            of_mean = product(system.assemble(noise(x)), gaps[:, 0])
            return of_mean + jnp.einsum("lik,kl->i", derivatives, gaps[:, 1:])

        drift, jacobian, diffusion = system.linearise(now.time, mean, cov)
        added, added_jacobian = linearise(control, degree, mean, cov)
        growth = product(jacobian + added_jacobian, cov) + product(diffusion, gaps[:, 1:])
        return _pack(0.0, drift + added, 2 * _symmetric(growth) + diffusion)

    def step_back(self, back: Array, before: Array, cell: Cells) -> Array:
        """Observations leave the smoothed moments as they are; an event is undone by regression."""
        mean, cov = self.moments(before)
        after_mean, after_cov = self.moments(self.move(before, cell.matrix, cell.offset))
        floor = _EVENT_RIDGE * jnp.diag(after_cov) + 1e-100  # positive even without any variance
        gain = cho_solve((floored_root(after_cov, floor), True), cell.matrix @ cov).T
        back_mean, back_cov = self.moments(back)
        mean = mean + gain @ (back_mean - after_mean)
        undone = _pack(0.0, mean, cov + gain @ (back_cov - after_cov) @ gain.T)
        no_event = jnp.all(cell.matrix == jnp.eye(self.dim)) & jnp.all(cell.offset == 0)
        return jnp.where(no_event, back, undone)

    def smoothed(self, back: Array, state: Array) -> tuple[Array, Array]:
        mean, cov = self.moments(back)
        filtered_mean, filtered_cov = self.moments(state)
        free = jnp.diag(filtered_cov) > 0
        return jnp.where(free, mean, filtered_mean), cov * jnp.outer(free, free)


def tilt(mean: Array, cov: Array, site: Site) -> tuple[Array, Array, Array]:
    """log ∫ N(mean, cov) × site, its gradient in the mean, and (I + precision cov)⁻¹."""
    widen = jnp.eye(len(mean)) + product(site.precision, cov)
    factors = jax.scipy.linalg.lu_factor(widen)
    shrink = jax.scipy.linalg.lu_solve(factors, jnp.eye(len(mean)))
    at_mean = site.shift - product(site.precision, mean)
    gradient = product(shrink, at_mean)
    log_det = jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()
    log_z = (mean @ (site.shift + at_mean) + at_mean @ product(cov, gradient) - log_det) / 2
    return log_z, gradient, shrink


def _pack(log_z: Array | float, mean: Array, cov: Array) -> Array:
    return jnp.concatenate([jnp.reshape(log_z, 1), mean, cov.ravel()])


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
