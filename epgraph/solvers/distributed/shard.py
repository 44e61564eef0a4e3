"""One shard on its worker: a small graph of its own, whose prior is the cavity."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import chunks
from epgraph.errors import ModelError
from epgraph.factors.multivariate_normal import MultivariateNormal
from epgraph.factors.noise import LinearTerm
from epgraph.graph import Factor, FactorGraph, Layout, concatenate
from epgraph.graph.factor_graph import batched
from epgraph.sites.base import GaussianSites
from epgraph.sites.choose import as_integrand
from epgraph.sites.vector import VectorSites
from epgraph.solvers.distributed.estimators import Sampler, standard_log_density
from epgraph.solvers.distributed.inner import InnerEP
from epgraph.structure.parts import Parts

_VALUES_AT_ONCE = 2**21  # 16 MB


class Request(NamedTuple):
    """Gaussians as (mean, covariance), and all else that decides a reply."""

    cavity: tuple[Array, Array]
    marginal: tuple[Array, Array]
    power: float
    evidence: bool
    stream: tuple[int, ...]
    """With the estimator's seed, this picks the random numbers."""
    chain: Array | None
    slack: float = 0.0
    """The residual at which EP inside the shard may stop, since the cavity will change again."""


class Reply(NamedTuple):
    """The moments of cavity × shard."""

    mean: Array
    cov: Array
    log_z: float = np.nan
    unsettled: float = 0.0
    """The residual of EP inside the shard, if that has not converged yet."""
    repairs: int = 0
    effective_draws: float = np.inf
    chain: Array | None = None


class Shard:
    """`solver` is the EP that runs inside; `estimator` None means that it gives the moments."""

    def __init__(
        self,
        build: Callable[..., Any],
        name: str,
        shape: tuple[int, ...],
        estimator: Any,
        solver: Any,
        part: Any,
    ) -> None:
        self._estimator = estimator
        self._graph = graph = FactorGraph()
        self._shared = graph.variable(name, shape)
        graph.add(MultivariateNormal(self._shared.ravel(), 0.0, 1.0))
        built = build(self._shared, part)
        if built is None and len(graph.factors) == 1:
            raise ModelError("build must return the part's factor, or a list of factors")
        for factor in built if isinstance(built, list | tuple) else [built] * (built is not None):
            if not isinstance(factor, Factor) or factor.graph is not graph:
                graph.add(factor)
        self._layout = Layout(graph.variables.values())
        self._inner = InnerEP(graph, self._shared, solver)

    def answer(self, request: Request) -> Reply:
        if self._estimator is None:
            return self._by_ep(request)
        if self._layout.size == self._shared.size:
            return self._by_estimator(request, *request.marginal)
        if any(variable.domain != "real" for variable in self._layout.variables):
            raise ModelError("local variables that are not real need moments=None")
        self._by_ep(request._replace(evidence=False, slack=0.0))
        guess = self._inner.belief.marginal(concatenate(self._layout.variables))
        return self._by_estimator(request, guess.mean, guess.cov)

    def _by_ep(self, request: Request) -> Reply:
        """Starts from its last sites, so near the end it needs one sweep."""
        inner = self._inner
        log_z = inner.fit(*request.cavity, request.slack, request.evidence)
        shared = inner.belief.marginal(self._shared)
        return Reply(np.ravel(shared.mean), shared.cov, log_z, inner.unsettled, inner.repairs)

    def _by_estimator(self, request: Request, centre: Array, cov: Array) -> Reply:
        estimator, root, shared = self._estimator, np.linalg.cholesky(cov), self._shared.size
        cavity_whiten = np.linalg.inv(np.linalg.cholesky(request.cavity[1]))
        log_volume = np.log(root.diagonal()).sum() + np.log(cavity_whiten.diagonal()).sum()
        if request.power != 1 and len(centre) > shared:
            raise ModelError("a shard with local variables needs power=1")

        def log_ratio(z: Array) -> Array:
            points = centre + z @ root.T
            cavity = standard_log_density(
                (points[:, :shared] - request.cavity[0]) @ cavity_whiten.T
            )
            log_factor = request.power * self._log_factor(points)
            return log_factor + cavity - standard_log_density(z) + log_volume

        if isinstance(estimator, Sampler):
            rng = np.random.default_rng([estimator.seed, *request.stream])
            if request.evidence:
                return Reply(*request.marginal, estimator.log_z(log_ratio, len(centre), rng))
            last = None if request.chain is None else np.linalg.solve(root, request.chain - centre)
            found = estimator.estimate(log_ratio, len(centre), rng, last)
        else:
            found = estimator.estimate(log_ratio, len(centre))
        return Reply(
            (centre + root @ found.mean)[:shared],
            root[:shared] @ found.cov @ root[:shared].T,
            found.log_z,
            effective_draws=found.effective_draws,
            chain=None if found.last is None else centre + root @ found.last,
        )

    @functools.cached_property
    def _own(self) -> tuple[list[LinearTerm], list[tuple[GaussianSites, Matrix]]]:
        """The shard's own Gaussian terms, and its other factors with their views' matrices."""
        parts = Parts.sorting(batched(self._graph.factors[1:]), self._graph.variables)
        terms = [term.on(self._layout) for term in parts.all_terms]
        return terms, [(group, self._layout.matrix(group.view)) for group in parts.groups]

    def _log_factor(self, points: Array) -> Array:
        total, (terms, groups) = np.zeros(len(points)), self._own
        for _, matrix, offset, noise in terms:
            for rows, values in _at(points, matrix, offset):
                total[rows] += noise.log_density(values.reshape(len(values), -1, noise.size)).sum(1)
        for group, matrix in groups:
            for rows, values in _at(points, matrix, group.view.offset):
                if isinstance(group, VectorSites):
                    logs = group.log_factor(
                        values.reshape(-1, group.count, group.width), np.arange(group.count)
                    )
                else:
                    logs = as_integrand(group.factor).evaluate(values)
                if np.isnan(logs).any():
                    raise ModelError(f"{group.factor.label} returns NaN; it must return -inf there")
                total[rows] += logs.sum(axis=1)
        return total


def _at(points: Array, matrix: Matrix, offset: Array) -> Iterator[tuple[slice, Array]]:
    for rows in chunks(len(points), max(1, _VALUES_AT_ONCE // len(offset))):
        yield rows, (matrix @ points[rows].T).T + offset
