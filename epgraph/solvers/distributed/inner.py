"""EP inside a shard, under a prior that changes with every request.

A regression keeps its backbone from one request to the next, with the prior as one exact site, so
its rows are never copied or whitened again. Any other graph is rebuilt, and resumes from its sites.
"""

import time
from dataclasses import replace

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.choose import assemble
from epgraph.backbones.gaussian.dense import DenseBackbone
from epgraph.backbones.options import Options
from epgraph.errors import Improper
from epgraph.factors.multivariate_normal import MultivariateNormal
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.graph import FactorGraph, Variable
from epgraph.graph.factor_graph import batched
from epgraph.posterior import Belief, Posterior
from epgraph.sites.base import Tilted
from epgraph.sites.vector import VectorSites
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.solver import EP
from epgraph.structure.parts import Parts
from epgraph.structure.refusals import require_factors

_MOST_SWEEPS = 30  # for one request; the next starts where this one stopped
_BARELY = (
    10  # times `tol`: a move of the prior whose square, the error in the evidence, is negligible
)


class _PriorSite(VectorSites):
    """The Gaussian `prior`, as a site that is always exact."""

    fixed = True
    prior: GaussianMoments

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        return self.family.to_natural(self.prior)

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted:
        return Tilted(marginal, self.family.log_density(self.prior, marginal.mean))


class InnerEP:
    """Fits `graph`, whose first factor holds the place of the prior on `shared`."""

    belief: Belief
    repairs = 0
    unsettled = np.inf
    """The last fit's residual, or 0 if it converged."""

    def __init__(self, graph: FactorGraph, shared: Variable, solver: EP) -> None:
        self._graph, self._shared, self._solver = graph, shared.ravel(), solver
        self._site = _PriorSite(graph.factors[0], [self._shared[None]])
        self._kept: Backbone | None = None
        self._last: Posterior | None = None

    def fit(self, mean: Array, cov: Array, slack: float, evidence: bool) -> float:
        """Sweep until the residual is below `slack` or `tol`. Returns the log evidence, or NaN."""
        tol, family = self._solver.tol, self._site.family
        last = getattr(self._site, "prior", None)
        self._site.prior = prior = GaussianMoments.of(mean[None], cov[None])
        run = self._on_kept_backbone() or self._rebuilt(mean, cov)
        run.loop.escalates = False  # moments at another power would not be the shard's
        # The evidence is stationary in the sites, so settled ones serve a prior that barely moved.
        moved = np.inf if last is None else family.distance(prior, last)[0]
        if not evidence or self.unsettled or not moved < _BARELY * tol:
            run.iterate(max(tol, slack), _MOST_SWEEPS, False, "EP")
            residual = min(run.residuals)
            self.unsettled = 0.0 if residual < tol else residual
        log_z = run.loop.evidence()[0] if evidence else None
        self.belief = run.backbone.belief()
        self.repairs = run.loop.repairs.total() + sum(run.backbone.repairs().values())
        if not self._kept:
            run.converged = True  # so that the next run is a warm start, with a fresh count
            self._last = run.posterior(self.belief, None, [None] * len(run.backbone.groups))
        return np.nan if log_z is None else log_z

    def _on_kept_backbone(self) -> Run | None:
        if self._kept:
            patch = Patch(len(self._kept.groups) - 1)
            try:
                self._kept.update([(patch, self._site.first_sites())])
            except Improper:  # its negative sites outweigh the new prior
                self._kept.begin()
        elif self._last is None and (backbone := self._dense_backbone()):
            backbone.begin()
            self._kept = backbone
        else:
            return None
        run = Run(self._graph, self._solver.make_loop(self._kept), time.perf_counter())
        run.loop.largest_move()
        return run

    def _dense_backbone(self) -> Backbone | None:
        graph = self._graph
        require_factors(graph)
        if graph.processes or any(v.domain != "real" for v in graph.variables.values()):
            return None
        parts = Parts.sorting(batched(graph.factors[1:]), graph.variables)
        if parts.transitions:
            return None
        backbone = assemble(replace(parts, messages=[self._site]), Options())
        return backbone if isinstance(backbone, DenseBackbone) else None

    def _rebuilt(self, mean: Array, cov: Array) -> Run:
        prior = MultivariateNormal(self._shared, mean, cov)
        prior.graph, prior.position = self._graph, 0
        self._graph.factors[0] = prior
        return self._solver.begin(self._graph, self._last)
