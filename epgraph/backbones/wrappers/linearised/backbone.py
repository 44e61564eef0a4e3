"""Nonlinear dynamics in discrete time, on the chain backbone.

Each transition is replaced by its statistical linear regression, whose error joins the noise.
The "gaussian" closure regresses under the filter's marginals, which gives the Gaussian
Rauch-Tung-Striebel smoother (Särkkä and Hartikainen, 2010). "linearised" regresses under the
smoothed ones, and iterates (García-Fernández, Svensson and Särkkä, 2017).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.backbones.continuous import Cumulants
from epgraph.backbones.continuous.path import roots
from epgraph.backbones.continuous.system import Site
from epgraph.backbones.gaussian.chain import ChainBackbone, NotAChain, Transitions, chain_bytes
from epgraph.backbones.gaussian.local import LocalGaussian
from epgraph.backbones.relaxation import Point, Relaxation, gaps, has_weight, variances
from epgraph.backbones.wrappers.linearised.regression import regress, run_filter
from epgraph.compiling.traced_function import lift
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.factors.nonlinear_dynamics import NonlinearDynamics
from epgraph.graph import FactorGraph, Layout
from epgraph.limits import require_memory
from epgraph.posterior.beliefs.chain import ChainBelief
from epgraph.sites.choose import split

_WAY_OUT = "put all the unknowns of a step into one row of the state, or use HMC"


class NonlinearChainBackbone(ChainBackbone):
    """The backbone of a graph whose one variable follows a `NonlinearDynamics`."""

    name = "nonlinear chain"
    starts_with_marginals = False

    def __init__(self, graph: FactorGraph, closure: Any = "auto") -> None:
        if closure not in ("auto", "linearised", "gaussian", Cumulants(2)):
            raise ModelError(
                f"NonlinearDynamics takes closure='linearised' or 'gaussian', not {closure!r}"
            )
        self.closure = "linearised" if closure in ("auto", "linearised") else "gaussian"
        self.dynamics = dynamics = _dynamics(graph)
        count, dim = dynamics.steps - 1, dynamics.dim
        require_memory(2 * chain_bytes(count, dim), dynamics.label, "use a shorter series")
        self._f = lift(dynamics.f, 0, np.zeros(dim))
        self._noise = dynamics.noise.root @ dynamics.noise.root.T
        self.stationary = self._f.degree <= 1
        """Whether the evidence is stationary in the sites, which holds only without a closure."""
        terms, groups = split(batch for batch in graph.batches() if batch is not dynamics)
        shapes = (count, dim, dim), (count, dim), (count, dim, dim)
        try:
            blank = Transitions(*map(np.zeros, shapes))
            super().__init__(Layout(graph.variables.values()), blank, terms, groups)
        except NotAChain as failure:
            raise ModelError(f"{failure}, and {dynamics.label} needs it: {_WAY_OUT}") from None
        self._point: Point | None = None
        self._relaxation = Relaxation()

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        self.sites = sites or [group.first_sites() for group in self.groups]
        self._point = None
        if state:
            self._relaxation = Relaxation(*state["relaxation"])
            self._linearise(state["point"])
        elif all(map(has_weight, self.sites)):
            self._linearise(self._filter(self.sites))
        else:
            # The prior alone may blow up, so the first sweep is a filter that makes the sites.
            self.sites = [group.family.flat(group.count) for group in self.groups]
            return
        self._catch_up()

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if self._point is None or schedule == "filter":
            yield from super().stages("filter")
            self.drift = np.inf
        else:
            yield from super().stages(schedule)
            self._relinearise()

    def _solve(self, sites: list[Any]) -> tuple[ChainBelief, float]:
        if self.closure == "gaussian":
            self._linearise(self._filter(sites))
        return super()._solve(sites)

    def _filter(self, sites: list[Any]) -> Point:
        precision, shift = self._messages(sites)
        first = self._first_filtered()
        first.absorb(np.eye(self.dim), precision[0] - self._precision[0], shift[0] - self._shift[0])
        cov = first.root @ first.root.T
        point = run_filter(self._f, self._noise, first.mean, cov, Site(shift, precision))
        if (variances(point[1]) < -1e-9 * np.abs(point[1]).max()).any():
            raise Improper("the filter")
        return point

    def _filtered_states(self) -> Iterator[LocalGaussian]:
        for t, local in enumerate(super()._filtered_states()):
            yield local
            if t + 1 < self.steps:
                self._set_steps(t, local.mean[None], (local.root @ local.root.T)[None])
        self._point = self._filtered.means, self._filtered.covs

    def _relinearise(self) -> None:
        self.drift = 0.0
        if self.closure == "gaussian" or self.stationary or self._point is None:
            return
        target = self.joint.means, self.joint.covs
        unit = np.sqrt(variances(target[1])) + 1e-8 * np.abs(target[0]) + 1e-100
        gap = gaps(self._point, target, unit)
        self._relaxation.adapt(gap)
        self._linearise(self._relaxation.moved(self._point, target))
        self._catch_up()
        self.drift = float(np.abs(gap).max())

    def _linearise(self, point: Point) -> None:
        if self.steps > 1:
            self._set_steps(0, point[0][:-1], point[1][:-1])
        self._point = point

    def _set_steps(self, first: int, means: Array, covs: Array) -> None:
        times = first + np.arange(len(means))
        slope, offset, scatter = regress(self._f, times, means, covs)
        broken = np.argwhere(~(np.abs(offset) + np.abs(variances(scatter)) < 1e150))
        if len(broken):
            raise InferenceError(
                f"{self.dynamics.label} blows up, or f is not finite, in component {broken[0, 1]} "
                f"after step {times[broken[0, 0]]}: f must be finite wherever a Gaussian may "
                "reach; otherwise add observations there, or use a ParticleFilter"
            )
        moves = self.transitions
        moves.A[times], moves.drive[times] = slope, offset
        moves.root[times] = roots(self._noise + scatter)

    def state(self) -> dict[str, Any]:
        return {"point": self._point, "relaxation": (self._relaxation.step, self._relaxation.last)}

    def details(self) -> dict[str, Any]:
        return {**super().details(), "closure": self.closure}


def _dynamics(graph: FactorGraph) -> NonlinearDynamics:
    first, *others = (f for f in graph.factors if isinstance(f, NonlinearDynamics))
    picked = first.x.as_selection()
    whole = picked is not None and np.array_equal(picked[1].ravel(), np.arange(picked[0].size))
    if others or not whole or [v.domain for v in graph.variables.values()] != ["real"]:
        raise ModelError(
            f"under {first.label}, EP needs a graph of one real variable, the whole of which "
            f"follows those dynamics: {_WAY_OUT}"
        )
    return first
