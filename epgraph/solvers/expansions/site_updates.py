"""Site updates that replace a factor by a quadratic, where EP would match its moments.

Laplace's method takes the quadratic at the marginal's mean. The Gaussian variational method takes
its average over the marginal (Opper and Archambeau, 2009). Neither looks at the cavity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.base import Backbone, Patch
from epgraph.compiling.kernels import chunks
from epgraph.factors.integrand import Integrand
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.potential import JointPotential
from epgraph.families.gaussian import GaussianMoments, GaussianNatural
from epgraph.graph import Factor
from epgraph.numerics.cubature import averaged_expansion, standard_rule
from epgraph.sites.base import SiteGroup, Tilted
from epgraph.sites.scalar import ScalarSites
from epgraph.sites.vector import VectorSites
from epgraph.solvers.ep.loop import Loop, Proposal
from epgraph.structure.refusals import refusal


class Quadratic(NamedTuple):
    """value + slope·δ − δ·precision·δ / 2, for δ the distance from the marginal's mean."""

    value: Array
    slope: Array
    precision: Array

    def site(self, mean: Array) -> GaussianNatural:
        if mean.ndim == 1:
            return GaussianNatural(self.precision, self.slope + self.precision * mean)
        return GaussianNatural(
            self.precision, self.slope + np.einsum("nij,nj->ni", self.precision, mean)
        )


Expansion = Callable[[Any, Index, GaussianMoments], Quadratic]


def derivatives(factor: Any, x: Array) -> Array:
    """A `Likelihood` batch's log density at `x` and its first three derivatives, as rows."""
    return _map_rows(_with_derivatives, factor, x).T


def _map_rows(transform: Callable[..., Any], factor: Integrand, x: Array, **settings: Any) -> Array:
    from epgraph.compiling.batching import map_rows
    from epgraph.compiling.traced_function import compiled

    function = compiled(transform, factor.traced_log_density(), **settings)
    return map_rows(function, x, *factor.member_data)


def _with_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    import jax

    orders = [function]
    for _ in range(3):
        orders.append(jax.jacfwd(orders[-1]))
    return jax.vmap(lambda *arguments: jax.numpy.stack([f(*arguments) for f in orders]))


def _with_hessian(function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...]) -> Any:
    import jax

    splits = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1].tolist()

    def flat(x: jax.Array, *data: jax.Array) -> jax.Array:
        parts = zip(jax.numpy.split(x, splits), shapes, strict=True)
        return function(*(part.reshape(shape) for part, shape in parts), *data)

    orders = flat, jax.grad(flat), jax.hessian(flat)
    return jax.vmap(lambda *arguments: jax.numpy.hstack([f(*arguments).ravel() for f in orders]))


def at_mean(group: Any, index: Index, marginal: GaussianMoments) -> Quadratic:
    """The Taylor expansion of each log factor at its marginal's mean."""
    factor = group.factor.take(index)
    if isinstance(group, ScalarSites):
        value, slope, bend, _ = derivatives(factor, marginal.mean)
        return Quadratic(value, slope, -bend)
    out = _map_rows(_with_hessian, factor, marginal.mean, shapes=tuple(group.shapes))
    width = group.width
    return Quadratic(
        out[:, 0], out[:, 1 : width + 1], -out[:, width + 1 :].reshape(-1, width, width)
    )


def on_average(group: Any, index: Index, marginal: GaussianMoments) -> Quadratic:
    """The log factor, its gradient and its curvature, each averaged over the marginal."""
    if isinstance(group, ScalarSites):
        expansion = Quadratic(*group.factor.take(index).averaged(marginal.mean, marginal.var))
    else:
        members, nodes = np.arange(group.count)[index], len(standard_rule(group.width)[0])
        pieces = (
            _by_cubature(group, members[rows], marginal[rows])
            for rows in chunks(len(members), max(1, 2**20 // nodes))
        )
        expansion = Quadratic(*map(np.concatenate, zip(*pieces, strict=True)))
    if not np.isfinite(expansion.value).all():
        reason = "it is zero in places, where no Gaussian is"
        raise refusal("Variational", group.factor, reason, "EP")
    return expansion


def _by_cubature(group: VectorSites, members: Array, marginal: GaussianMoments) -> Quadratic:
    log_factor = functools.partial(group.log_factor, members=members)
    return Quadratic(*averaged_expansion(log_factor, marginal.mean, marginal.cov))


def require_gaussian_sites(batches: list[Factor], solver: str) -> None:
    """Raise `ModelError` unless each factor is Gaussian, or has a log density of real numbers."""
    for batch in batches:
        if any(getattr(variable, "domain", None) != "real" for variable in batch.variables):
            raise refusal(solver, batch, "it is on more than real variables", "EP or HMC")
        if isinstance(batch, LinearDynamics) and not batch.unknown:
            continue
        has_density = type(batch).log_density is not Factor.log_density
        expandable = isinstance(batch, Likelihood | JointPotential) and has_density
        if hasattr(batch, "inclusion") or not (expandable or batch.gaussian()):
            raise refusal(solver, batch, "it has no smooth density to expand", "EP")


class ExpandingLoop(Loop):
    """The one loop, with sites from `expand`. With `bound`, the evidence is the variational one."""

    def __init__(self, backbone: Backbone, expand: Expansion, bound: bool) -> None:
        super().__init__(backbone)
        self._expand, self._bound = expand, bound
        self.stationary = expand is on_average

    def project(self, group: SiteGroup, patch: Patch, cavity: Any, marginal: Any) -> Tilted:
        family, expansion = group.family, self._expand(group, patch.index, marginal)
        target = cavity + expansion.site(marginal.mean)
        # Far from the optimum the curvature can point the wrong way: then climb without it.
        site = family.to_natural(marginal) - cavity
        climb = cavity + expansion._replace(precision=site.precision).site(marginal.mean)
        moments = family.to_mean(target.where(family.is_proper(target), climb))
        height = expansion.value
        if self._bound:
            if self._expand is not on_average:
                height = on_average(group, patch.index, marginal).value
            height = height + 0.5 * (site.precision * marginal.var).reshape(len(height), -1).sum(1)
        defined = np.isfinite(expansion.value)
        return Tilted(moments if defined.all() else _without(moments, defined), height)

    def _spoils_a_cavity(self, proposals: list[Proposal]) -> bool:
        return False


def _without(moments: GaussianMoments, defined: Array) -> GaussianMoments:
    return moments.where(defined, moments * np.nan)
