"""Structured variational inference for unknown dynamics, with EP for the states.

The posterior is taken as q(states) q(A, B). Each part is its own factors times exp E[log dynamics],
averaged over the other (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 3.2 and
supplement). One sweep of the EP loop goes round both:

1. the states' backbone takes E[A] and E[AᵀQA], and its sites are updated;
2. the states' two-slice moments give a quadratic in A and B, whose posterior is exact row by row
   or else has sites of its own, which are updated next.

An unknown noise precision Q comes from the wrapper for scales. The evidence is the variational
bound, with EP's estimates of the parts' normalisers.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix
from epgraph.backbones.base import Backbone, Changes, Patch, State
from epgraph.backbones.gaussian.chain import ChainBackbone
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.wrappers.base import Make, Wrapper
from epgraph.backbones.wrappers.coefficients.coefficients import (
    CoefficientModel,
    CoupledCoefficients,
)
from epgraph.backbones.wrappers.coefficients.regression import Regression, Statistics, Weights
from epgraph.backbones.wrappers.coefficients.rows import ExactRows, count_indicators
from epgraph.backbones.wrappers.coefficients.states import ChainStates, SlicedStates, States
from epgraph.backbones.wrappers.variational_step import too_narrow
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.factors.noise import Noise
from epgraph.factors.transition import Transition
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.numerics.fixed_point import Nesterov
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.structure.parameters import split_coefficients
from epgraph.structure.parts import Parts

_FAINT = 1e-10  # a quadratic that leaves the priors alone, and puts a weight with none at zero
# The first states know nothing of the dynamics, which spike priors would take as evidence of zeros
# that they never leave. So these first sweeps use the slabs alone.
_WARM_UP = 4
_ONE_STAGE = ("auto", "parallel", "static", "greedy")


class CoefficientsBackbone(Wrapper[GaussianNatural, GaussianMoments]):
    """The states' sites come first, and then any of the coefficients'."""

    starts_with_marginals = threaded_blas = False
    precision: Matrix
    """The noise's. If that is unknown, the wrapper for scales sets it before each sweep."""

    def __init__(self, parts: Parts, make: Make) -> None:
        self.dynamics, own, rest = split_coefficients(parts)
        dynamics, self._doubts = self.dynamics, too_narrow(own.variables, parts)
        self._regression = regression = Regression(dynamics, own.layout)
        self._names = list(own.layout.slices)
        model = CoefficientModel(own.layout, regression, own.terms, own.groups)
        self._coefficients = (ExactRows if ExactRows.suits(model) else CoupledCoefficients)(model)
        has_spikes = count_indicators(own.layout, own.groups).any()
        self._slabs = CoupledCoefficients(model) if has_spikes else None
        # The states' backbone is built on known dynamics, with the pattern of the unknown ones.
        known = "noise_precision" not in dynamics.unknown
        self._noise = dynamics.noise if known else Noise("", dynamics.dim, precision=1.0)
        self.precision = self._noise.sparse_precision()
        A = regression.W(0.5 / np.bincount(regression.rows)[regression.rows])[:, : regression.n]
        stand_in = Transition(dynamics.factor, dynamics.states, self._noise, A=A)
        self.inner = inner = make(replace(rest, transitions=[stand_in, *rest.transitions]))
        self._states: States
        if isinstance(inner, SlicedBackbone):
            self._states = SlicedStates(inner, dynamics.dim, self._noise.log_constant)
        else:
            assert isinstance(inner, ChainBackbone)
            self._states = ChainStates(inner, dynamics.dim)
        self.name = f"learned dynamics ({inner.name})"
        self._restarts, self._first_own = 0, len(inner.groups)
        self.groups = [*inner.groups, *self._coefficients.groups]
        self.residual = np.inf

    # The two backbones as one.

    @property
    def sites(self) -> list[GaussianNatural]:  # type: ignore[override]
        return [*self.inner.sites, *self._coefficients.sites]

    def _owner(self, patch: Patch) -> tuple[Backbone[GaussianNatural, GaussianMoments], Patch]:
        if patch.group < self._first_own:
            return self.inner, patch
        return self._coefficients, Patch(patch.group - self._first_own, patch.index)

    def marginal(self, patch: Patch) -> GaussianMoments:
        owner, patch = self._owner(patch)
        return owner.marginal(patch)

    def update(self, changes: Changes[GaussianNatural]) -> None:
        owner = self._owner(changes[0][0])[0]  # no stage has patches of both
        if owner is self.inner and self._next:
            self._tell_states()
        owner.update([(self._owner(patch)[1], natural) for patch, natural in changes])

    def refresh(self, sites: list[GaussianNatural]) -> None:
        """The coefficients take their sites when the states have next been fitted."""
        if self._next:
            self._tell_states()
        self._refresh_part(self.inner, sites[: self._first_own])
        self._coefficients.sites = sites[self._first_own :]

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        regression = self._regression
        faint, size = np.zeros(len(regression.pairs[0])), len(regression.rows)
        faint[regression.own_pairs] = _FAINT
        self._coefficients.take(faint, np.zeros(size))
        self._coefficients.begin()
        weights = Weights(self._coefficients.weights().mean, np.zeros_like(faint))
        first = {"weights": weights, "momentum": None, "rounds": 0}
        self._next: State | None = state["estimate"] if state else first
        """What the states are told next, unless they have been."""
        self._tell_states()
        self.inner.begin(sites and sites[: self._first_own], state and state["states"])
        if sites is not None:
            self._tell_coefficients(sites[self._first_own :])
            self._conclude()

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        self.inner.move_to(point, hold)
        mean = self._regression.matrix @ np.concatenate([point[n].ravel() for n in self._names])
        self._next = {"weights": (mean, 0 * self._used.covariance), "momentum": None, "rounds": 0}

    # One sweep.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule == "filter":
            raise ModelError(
                f"{self.dynamics.label} cannot be learned in one pass, since its parameters depend "
                "on all of the states at once: use EP()"
            )
        # Where one stage updates all sites, the new parameters ride along with it, in one refresh.
        if self._next and not (self.inner.groups and schedule in _ONE_STAGE):
            self.refresh(self.sites)
        yield from self.inner.stages(schedule)
        self._tell_coefficients(self._coefficients.sites)
        if self._coefficients.groups:
            yield [Patch(k) for k in range(self._first_own, len(self.groups))]
        self._conclude()

    def _tell_states(self) -> None:
        assert self._next is not None
        self._estimate, self._next = self._next, None
        self._used, self._Q = Weights(*self._estimate["weights"]), self.precision
        self._states.take(self._regression.step(self._used, self._Q))

    def _tell_coefficients(self, sites: list[GaussianNatural]) -> None:
        self._statistics = Statistics(self._regression, *self._states.moments())
        self._quadratic = self._statistics.quadratic(self._Q)
        self._coefficients.take(*self._quadratic)
        self._refresh_part(self._coefficients, sites)

    def _refresh_part(self, part: Backbone, sites: list[GaussianNatural]) -> None:
        """Negative sites may not suit a part's new Gaussian: it then starts again."""
        try:
            part.refresh(sites)
        except Improper:
            self._restarts += 1
            part.begin()

    def _conclude(self) -> None:
        """Settle what the states are told next. Plain updates can crawl, so they get momentum."""
        rows, used, rounds = self._regression.rows, self._used, self._estimate["rounds"]
        slabs = self._slabs if rounds < _WARM_UP else None
        new = slabs.without_spikes(*self._quadratic) if slabs else self._coefficients.weights()
        before, sds = (np.sqrt(w.covariance[self._regression.own_pairs]) for w in (used, new))
        if not (np.isfinite(new.mean).all() and (sds > 0).all()):
            raise InferenceError(
                f"the parameters of {self.dynamics.label} ran away: narrow their priors"
            )
        # Format 1 kept the momentum of the precisions after that of the weights.
        kept = self._estimate["momentum"] or Nesterov.at_rest(new.mean)
        mean, momentum = Nesterov(*(a[: len(rows)] for a in kept)).next(
            used.mean, new.mean, sds, rows
        )
        self._next = {
            "weights": (mean, new.covariance),
            "momentum": tuple(momentum),
            "rounds": rounds + 1,
        }
        distance = np.abs([(new.mean - used.mean) / sds, before / sds - 1]).max(initial=0.0)
        self.residual = np.inf if slabs else max(self.inner.residual, float(distance))

    def noise_squares(self) -> tuple[int, Array, Array]:
        """How many steps, and each state's Σₜ E[residual²]: from the means, and from the spread."""
        identity = sp.eye_array(self.dynamics.dim, format="csr")
        squares = self._statistics.energies(self._coefficients.weights(), identity)
        return self.dynamics.steps - 1, *squares

    # Results.

    def log_normaliser(self) -> float:
        regression, weights, Q = self._regression, self._coefficients.weights(), self._Q
        # Each part's normaliser holds its own version of the dynamics. Those are taken out, and
        # the dynamics are counted once.
        total = self._states.log_normaliser() + 0.5 * np.sum(
            self._statistics.energies(self._used, Q)
        )
        (K, g), (left, right) = self._quadratic, regression.pairs
        products = weights.covariance + weights.mean[left] * weights.mean[right]
        total += self._coefficients.log_normaliser() + 0.5 * K @ products - g @ weights.mean
        log_constant = self._noise.log_constant
        if "noise_precision" in self.dynamics.unknown:
            log_constant = 0.5 * (np.log(Q.diagonal()) - LOG_2PI).sum()
        total += regression.transitions * log_constant
        return float(total - 0.5 * np.sum(self._statistics.energies(weights, Q)))

    def belief(self) -> Belief:
        own = [self._coefficients.belief()] if len(self._regression.rows) else []
        return ProductBelief([self.inner.belief(), *own])

    def state(self) -> State:
        estimate = self._estimate | {"weights": tuple(self._used)}
        return {"states": self.inner.state(), "estimate": estimate}

    def details(self) -> dict[str, Any]:
        learned = {"coefficients": self._coefficients.name} if len(self._regression.rows) else {}
        return self.inner.details() | learned

    def doubts(self) -> list[str]:
        return self.inner.doubts() + self._doubts

    def repairs(self) -> dict[str, int]:
        repairs, label = dict(self.inner.repairs()), self.dynamics.label
        return repairs | {label: repairs.get(label, 0) + self._restarts}
