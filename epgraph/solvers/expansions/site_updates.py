"""Site updates that replace a factor by a quadratic, where EP would match its moments.

Laplace's method takes the quadratic at the marginal's mean. The Gaussian variational method takes
its average over the marginal (Opper and Archambeau, 2009). Neither looks at the cavity. With
g and H the gradient and the Hessian of the log factor, at the mean m or averaged, the site is

    exp(g·(x − m) + (x − m)·H (x − m) / 2).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.base import Backbone, Patch
from epgraph.compiling.kernels import chunks
from epgraph.factors.integrand import Integrand
from epgraph.families.gaussian import GaussianMoments, GaussianNatural
from epgraph.graph import FactorGraph
from epgraph.numerics.cubature import averaged_expansion, standard_rule
from epgraph.sites.base import GaussianSites, SiteGroup, Tilted
from epgraph.sites.scalar import ScalarSites
from epgraph.sites.vector import VectorSites
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.proposal import Proposal
from epgraph.structure.refusals import refusal

_POINTS_AT_ONCE = 2**20  # of cubature, which keeps its work arrays to tens of MB


class Quadratic(NamedTuple):
    """value + gradient·δ − δ·precision·δ / 2, for δ the distance from the marginal's mean."""

    value: Array
    gradient: Array
    precision: Array

    def site(self, mean: Array) -> GaussianNatural:
        if mean.ndim == 1:
            return GaussianNatural(self.precision, self.gradient + self.precision * mean)
        return GaussianNatural(
            self.precision, self.gradient + np.einsum("nij,nj->ni", self.precision, mean)
        )


Expand = Callable[[Any, Index, GaussianMoments], Quadratic]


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
        value, gradient, curvature, _ = derivatives(factor, marginal.mean)
        return Quadratic(value, gradient, -curvature)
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
            for rows in chunks(len(members), max(1, _POINTS_AT_ONCE // nodes))
        )
        expansion = Quadratic(*map(np.concatenate, zip(*pieces, strict=True)))
    if not np.isfinite(expansion.value).all():
        reason = "it is zero in places, where no Gaussian is"
        raise refusal("Variational", group.factor, reason, "EP")
    return expansion


def _by_cubature(group: VectorSites, members: Array, marginal: GaussianMoments) -> Quadratic:
    log_factor = functools.partial(group.checked_log_factor, members=members)
    return Quadratic(*averaged_expansion(log_factor, marginal.mean, marginal.cov))


def require_expandable(
    graph: FactorGraph, solver: str, domains: tuple[str, ...], smooth: bool
) -> None:
    """Raise `ModelError` unless a quadratic can stand for each factor that is not Gaussian."""
    for factor in graph.factors:
        if any(variable.domain not in domains for variable in factor.variables):
            reason = "it is on more than real variables, where a Gaussian does not fit"
            discrete = any(variable.is_discrete for variable in factor.variables)
            raise refusal(solver, factor, reason, "EP" if discrete else "EP or HMC")
        if smooth and not factor.is_smooth:
            raise refusal(solver, factor, "it has a corner or an edge, not a curvature", "EP")
        on_a_path = factor.as_process_law() or factor.as_path_loss()
        if not (factor.has_log_density or on_a_path or factor.as_transition() or factor.gaussian()):
            raise refusal(solver, factor, "it has no smooth density to expand", "EP")


class ExpandingLoop(Loop):
    """The one loop, with sites from `expand`. With `bound`, the evidence is the variational one."""

    escalates = False  # its sites do not depend on the cavities

    def __init__(self, backbone: Backbone, expand: Expand, bound: bool) -> None:
        super().__init__(backbone)
        self._expand, self._bound = expand, bound
        self.stationary = expand is on_average

    def project(self, group: SiteGroup, patch: Patch, cavity: Any, marginal: Any) -> Tilted:
        if group.fixed or not isinstance(group, GaussianSites):  # exact, or an expansion already
            return super().project(group, patch, cavity, marginal)
        family, expansion = group.family, self._expand(group, patch.index, marginal)
        target = cavity + expansion.site(marginal.mean)
        # Far from the optimum the curvature can point the wrong way: then keep the old one.
        site = family.to_natural(marginal) - cavity
        ascent = cavity + expansion._replace(precision=site.precision).site(marginal.mean)
        moments = family.to_mean(target.where(family.is_proper(target), ascent))
        log_site = expansion.value
        if self._bound:
            if self._expand is not on_average:
                log_site = on_average(group, patch.index, marginal).value
            log_site = log_site + 0.5 * (site.precision * marginal.var).reshape(
                len(log_site), -1
            ).sum(1)
        defined = np.isfinite(expansion.value)
        return Tilted(moments if defined.all() else _without(moments, defined), log_site)

    def _spoils_a_cavity(self, proposals: list[Proposal]) -> bool:
        return False


def _without(moments: GaussianMoments, defined: Array) -> GaussianMoments:
    return moments.where(defined, moments * np.nan)
