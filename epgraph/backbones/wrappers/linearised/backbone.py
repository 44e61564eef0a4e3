"""Nonlinear dynamics in discrete time, around the chain backbone.

Each transition is replaced by its statistical linear regression, whose error joins the noise.
The "gaussian" closure regresses under the filter's marginals, which gives the Gaussian
Rauch-Tung-Striebel smoother (Särkkä and Hartikainen, 2010). "linearised" regresses under the
smoothed ones, and iterates (García-Fernández, Svensson and Särkkä, 2017). For Laplace's and the
variational method, see `backbones/linearisation.py`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.base import Backbone, Changes, Patch, State
from epgraph.backbones.continuous.linear import roots
from epgraph.backbones.continuous.system import Site
from epgraph.backbones.gaussian.chain import ChainBackbone, LinearSteps
from epgraph.backbones.gaussian.local import LocalGaussian
from epgraph.backbones.linearisation import SHARES, gaps, has_weight
from epgraph.backbones.options import Cumulants, Expansion
from epgraph.backbones.wrappers.base import Wrapper
from epgraph.backbones.wrappers.linearised.regression import StatisticalRegression
from epgraph.backbones.wrappers.linearised.tilting import Tilting
from epgraph.compiling.traced_function import trace
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.numerics.fixed_point import Secant

Point = tuple[Array, ...]
"""Means and covariances; and under an expansion, the adjoint's values and Jacobians."""

_BLOWN_UP = 1e150  # its square is about to overflow
_ROUNDING = 1e-9  # of the largest covariance, or of a mean: less is no variance at all
_DOUBTFUL = 0.2  # an answer is poor from 0.25, and the estimate of its error tends to fall short


class LinearisedBackbone(Wrapper[GaussianNatural, GaussianMoments]):
    name = "nonlinear chain"
    starts_with_marginals = False
    inner: ChainBackbone

    def __init__(self, chain: ChainBackbone, closure: Any, expansion: Expansion) -> None:
        self.inner, self._expansion, transition = chain, expansion, chain.space.transition
        self._label = label = chain.space.transition.label
        if closure not in ("auto", "linearised", "gaussian", Cumulants(2)):
            raise ModelError(f"{label} takes closure='linearised' or 'gaussian', not {closure!r}")
        self.closure = "linearised" if closure in ("auto", "linearised") else "gaussian"
        f = trace(transition.predict, 0, np.zeros(transition.dim))
        noise = chain.steps.root @ chain.steps.root.T
        self._regression = StatisticalRegression(f, noise, transition.dim)
        self._expanded = self._regression._replace(f=replace(f, taylor=expansion == "taylor"))
        self.stationary = f.degree <= 1
        count, dim = chain.length - 1, chain.dim
        chain.steps = LinearSteps(
            np.zeros((count, dim, dim)), np.zeros((count, dim)), np.zeros((count, dim, dim))
        )
        chain.after_filtering, chain.keeps_backward = self._leave, True
        self._point: Point | None = None
        self._step, self._log_remainder = Secant(), 0.0
        self._checked: dict[str, float] = {}

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self.inner.sites = sites or [group.first_sites() for group in self.groups]
        self._point = None
        if state:
            self._step = Secant(*state["relaxation"])
            self._solve_at(state["point"][: 4 if self._expansion else 2])
        elif all(map(has_weight, self.sites)):
            self._solve_at(self._filter(self.sites))
        else:
            # The prior alone may blow up, so the first sweep is a filter that makes the sites.
            self.inner.sites = [group.family.flat(group.count) for group in self.groups]

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        space, covs = self.inner.space, self.inner.smoothed.covs / hold
        self.inner.move_to(point, hold)
        states = space.transition.states.evaluate(point).reshape(len(covs), -1)
        statics = [
            np.tile(point[name].ravel(), (len(covs), 1)) for name in space.slicing.statics.slices
        ]
        self._solve_at((np.hstack([states, *statics]), covs))

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        filtering = self._point is None or schedule == "filter"
        yield from self.inner.stages("filter" if filtering else schedule)
        self.residual = np.inf if filtering else 0.0
        if filtering:
            self._point = self.inner.filtered.means, self.inner.filtered.covs
        elif self.closure == "linearised" and not self.stationary:
            self._relinearise()
        elif schedule == "sequential":
            self._solve_at(self._filter(self.sites))

    def refresh(self, sites: list[GaussianNatural]) -> None:
        if self.closure == "gaussian":
            self._point = self._filter(sites)
            self._set_steps(0, self._point[0][:-1], self._point[1][:-1])
        self.inner.refresh(sites)

    def update(self, changes: Changes[GaussianNatural]) -> None:
        if self.inner.visit:
            self.inner.update(changes)
        else:
            Backbone.update(self, changes)

    def _filter(self, sites: list[GaussianNatural]) -> Point:
        precision, shift = self.inner.messages(sites)
        first = self.inner.first_state(precision, shift)
        point = self._regression.filter(
            first.mean, first.root @ first.root.T, Site(shift, precision)
        )
        if (variances(point[1]) < -_ROUNDING * np.abs(point[1]).max()).any():
            raise Improper("the filter")
        return point

    def _leave(self, t: int, state: LocalGaussian) -> None:
        self._set_steps(t, state.mean[None], (state.root @ state.root.T)[None])

    def _sds(self) -> Array:
        """The smoothed sds, kept above rounding so that they can serve as units."""
        means, covs = self.inner.smoothed[:2]
        return np.sqrt(variances(covs)) + 10 * _ROUNDING * np.abs(means) + 1e-100

    def _relinearise(self) -> None:
        smoothed = self.inner.smoothed
        target: Point
        point, target = self._point or (), (smoothed.means, smoothed.covs)
        gap = gaps(point, target, self._sds())
        self._step.adapt(gap)
        self.residual = float(np.abs(gap).max())
        if self._expansion:
            value, hessian = smoothed.adjoints()
            target += value[1:], hessian[1:] @ smoothed.gains
            if len(point) < len(target):  # only now can the expansion take over from the filter
                point, self.residual = (*point, *target[2:]), np.inf
        self._solve_at(tuple(self._step.next(point, target)))

    def _solve_at(self, point: Point) -> None:
        self._point, steps, (means, covs, *adjoint) = point, self.inner.steps, point
        steps.message, self._log_remainder = None, 0.0
        self._set_steps(0, means[:-1], covs[:-1], expanded=bool(adjoint))
        if not adjoint:
            self.inner.catch_up()
            return
        owed = self._expanded.remainders(np.arange(len(means) - 1), means[:-1], covs[:-1], *adjoint)
        owed.require_finite_divergence(self._label)
        shift = owed.gradient + np.einsum("tij,tj->ti", owed.precision, means[:-1])
        if self._expansion == "average":
            self._log_remainder = owed.value.sum() + 0.5 * np.vdot(owed.precision, covs[:-1])
        for share in SHARES:
            steps.message = share * owed.precision, share * shift
            try:
                self.inner.refresh(self.sites)
                return
            except Improper:
                self.residual = max(self.residual, 1.0)
        self.inner.catch_up()  # it raises, since even the linear model is improper

    def _set_steps(self, first: int, means: Array, covs: Array, expanded: bool = False) -> None:
        if not len(times := first + np.arange(len(means))):
            return
        A, drive, scatter = (self._expanded if expanded else self._regression).steps(
            times, means, covs
        )
        broken = np.argwhere(~(np.abs(drive) + np.abs(variances(scatter)) < _BLOWN_UP))
        if len(broken):
            raise InferenceError(
                f"{self._label} blows up, or f is not finite, in component {broken[0, 1]} "
                f"after step {times[broken[0, 0]]}: f must be finite wherever a Gaussian may "
                "reach; otherwise add observations there, narrow the prior on the first state, or "
                "use a ParticleFilter"
            )
        steps = self.inner.steps
        steps.A[times], steps.drive[times] = A, drive
        steps.root[times] = roots(self._regression.noise + (0.0 if expanded else 1.0) * scatter)

    def log_normaliser(self) -> float:
        return self.inner.log_normaliser() + self._log_remainder

    def state(self) -> State:
        return {"point": self._point, "relaxation": self._step.state()}

    def details(self) -> dict[str, Any]:
        return self.inner.details() | {"closure": self.closure} | self._checked

    def doubts(self) -> list[str]:
        chain, regression = self.inner, self._regression
        if self.stationary or chain.length < 2:
            return chain.doubts()
        precision, shift = chain.messages(self.sites)
        tilting = Tilting(
            chain.smoothed, Site(shift, precision), regression.values, regression.noise
        )
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(tilting.errors(self._sds()), nan=np.inf, posinf=np.inf)
        self._checked = {"linearisation_error": float(errors.max())}
        if errors.max() <= _DOUBTFUL:
            return chain.doubts()
        method = 'method="genealogy"' if chain.space.transition.noise.is_singular else ""
        return [
            *chain.doubts(),
            f"{self._label} is too far from linear over the spread of its states, most of all at "
            f"step {errors.argmax()}, so means and sds are off, and modes may be missing: use "
            f"ParticleSmoother({method}), or HMC if there is only one mode",
        ]
