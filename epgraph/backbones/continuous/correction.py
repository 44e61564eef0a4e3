"""What linearising leaves out when the noise depends on the state, to first order.

The linear diffusion has the average noise covariance. Let e(x) and ΔD(x) be the errors of its drift
and its covariance, and let its backward message have the log gradient λ(x) and the Hessian H.
Perturbing its generator by them gives two terms:

- a drift v = E[ΔD λ]. Between exact observations it averages minus half the divergence of D;
- a weight on the state, at the rate E[e·λ + ΔD : (λ λᵀ + H) / 2]. Part of that is the work of v,
  and the rest is what the data say of the state through its noise and the bend of its drift.

The linear diffusion takes v and the gradient of that rest, and the log evidence gains ∫ v·λ dt.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epgraph.backbones.continuous.linear import LinearDiffusion, Links
from epgraph.backbones.continuous.mesh import PathMoments
from epgraph.backbones.continuous.stiff import is_stiff
from epgraph.backbones.continuous.system import Site, System, at_nodes
from epgraph.numerics.gaussian_averages import linearise, product


def corrected(
    system: System, linear: LinearDiffusion, links: Links, path: PathMoments
) -> tuple[LinearDiffusion, float]:
    """`linear`, whose posterior is `path`, with both terms; and the gain in log evidence."""
    slope, hessian = linear.adjoint(linear.smooth(links, backward=True))
    drift, push = at_nodes(_terms, system, path.mesh.times, *path[1:], slope, hessian)
    new = linear._replace(
        coefficients=linear.coefficients._replace(drift=linear.coefficients.drift + drift)
    )
    running = linear.cells.running
    # On a stiff system a continuous site would cost far more than this small term is worth.
    if running or not is_stiff(linear.coefficients.jacobian, path.mesh.widths).any():
        shift, precision = running or (0.0, np.zeros(hessian.shape))
        new = new._replace(cells=linear.cells._replace(running=Site(shift + push, precision)))
    return new, float(np.vdot(path.mesh.weights, (slope * drift).sum(axis=2)))


def _terms(
    system: System, time: Array, mean: Array, cov: Array, slope: Array, hessian: Array
) -> tuple[Array, Array]:
    """With ΔD taken to be linear in x. `slope` is λ at the mean."""
    pull = product(hessian, cov)
    derivatives = linearise(*system.noise.at(time), mean, cov)[1]
    drift = jnp.einsum("jij->i", jax.vmap(system.assemble)(product(pull, derivatives.T)))
    surprise = jnp.outer(slope, slope) + hessian + product(pull, hessian)
    (weights,) = jax.vjp(system.assemble, derivatives[:, 0])[1](surprise / 2)

    def bend(centre: Array) -> Array:
        return jnp.vdot(linearise(*system.drift.at(time), centre, cov)[1], pull)

    return drift, weights @ derivatives + jax.grad(bend)(mean)
