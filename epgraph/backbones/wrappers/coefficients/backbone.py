"""Structured variational inference for unknown dynamics, with EP for the states.

The posterior is taken as q(states) q(A, B) q(precisions). Each part is its own factors times
exp E[log dynamics], averaged over the other two (Cseke, Zammit-Mangion, Heskes and Sanguinetti,
2016, section 3.2 and supplement). One sweep of the EP loop goes round all three:

1. the states' backbone takes E[A], E[Q] and E[AᵀQA], and its sites are updated;
2. the states' two-slice moments give a quadratic in A and B, whose posterior is exact row by row
   or else has sites of its own, which are updated next;
3. the expected squared residuals give the Gamma posteriors of the precisions.

The evidence is the variational bound, with EP's estimates of the parts' normalisers.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.backbones.base import Backbone, Changes, Patch
from epgraph.backbones.wrappers.coefficients.coefficients import CoupledCoefficients, Problem
from epgraph.backbones.wrappers.coefficients.estimate import Estimate
from epgraph.backbones.wrappers.coefficients.observations import Adjustable, Observations
from epgraph.backbones.wrappers.coefficients.regression import Regression, Statistics, Weights
from epgraph.backbones.wrappers.coefficients.roles import Roles, part_of, standing_for
from epgraph.backbones.wrappers.coefficients.rows import ExactRows, count_switches
from epgraph.backbones.wrappers.coefficients.states import States, states_of
from epgraph.backbones.wrappers.scales.posteriors import Precisions, Residuals
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.factors import LinearDynamics
from epgraph.graph import FactorGraph, Layout
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.sites.choose import split

# A quadratic this weak leaves the priors alone, and puts a weight that has none at zero.
_FAINT = 1e-10
# The first guess says nothing of the dynamics. Spikes would take that for evidence and stay shut,
# so the states are told of the slabs alone for this many rounds.
_ROUNDS_WITHOUT_SPIKES = 4
_ONE_STAGE = ("auto", "parallel", "static", "greedy")


class LearnedDynamicsBackbone(Backbone):
    """The states' sites come first, and then any of the coefficients'."""

    def __init__(self, graph: FactorGraph, messages: Any = "auto", tol: float = 1e-3) -> None:
        self._roles = roles = Roles.of(graph)
        dynamics, layout = roles.dynamics, Layout(roles.coefficients.variables.values())
        self._regression = Regression(dynamics, layout)
        terms, groups = split(roles.coefficients.batches())
        problem = Problem(layout, self._regression, terms, groups)
        exact = ExactRows.suits(problem)
        self._coefficients = ExactRows(problem) if exact else CoupledCoefficients(problem)
        has_spikes = count_switches(layout, groups).any()
        self._slabs = CoupledCoefficients(problem) if has_spikes else None
        self._precisions = Precisions(roles.precisions)
        self._noise_matrix = None
        if dynamics.noise is None:
            view = dynamics.unknown["noise_precision"].broadcast_to((dynamics.dim,))
            self._noise_matrix = self._precisions.matrix(view, dynamics)
        observed = [factor for factor in roles.observations if factor.observed().any()]
        self._states = self._make_states(observed, messages, tol)
        self._inner = self._states.backbone
        self._observations = [Observations(f, self._inner, self._precisions) for f in observed]
        self.name = f"learned dynamics ({self._inner.name})"
        self._restarts = 0
        self._first_own = len(self._inner.groups)
        self.groups = [*self._inner.groups, *self._coefficients.groups]

    def _make_states(self, observed: list[Any], messages: Any, tol: float) -> States:
        """The states' backbone, built on known dynamics with the pattern of the unknown ones."""
        roles, regression = self._roles, self._regression
        A = regression.W(0.5 / np.bincount(regression.rows)[regression.rows])[:, : regression.n]
        known = LinearDynamics(roles.dynamics.x, A, noise_precision=self._Q(self._precisions.mean))
        factors = [*roles.states.factors, standing_for(roles.dynamics, known)]
        factors += [standing_for(f, Adjustable(f.view, f.y, precision=1.0)) for f in observed]
        return states_of(part_of(roles.states, roles.states.variables, factors), A, messages, tol)

    def _Q(self, precisions: Array) -> Matrix:
        matrix = self._noise_matrix
        Q = self._roles.dynamics.noise.precision if matrix is None else matrix @ precisions
        return sp.diags_array(Q, format="csr") if Q.ndim == 1 else sp.csr_array(Q)

    # The two backbones as one.

    @property
    def sites(self) -> list[Any]:  # type: ignore[override]
        return [*self._inner.sites, *self._coefficients.sites]

    def _owner(self, patch: Patch) -> tuple[Backbone, Patch]:
        if patch.group < self._first_own:
            return self._inner, patch
        return self._coefficients, Patch(patch.group - self._first_own, patch.index)

    def marginal(self, patch: Patch) -> Any:
        owner, patch = self._owner(patch)
        return owner.marginal(patch)

    def update(self, changes: Changes) -> None:
        owner = self._owner(changes[0][0])[0]  # no stage has patches of both
        if owner is self._inner and self._next is not self._used:
            self._tell_states()
        owner.update([(self._owner(patch)[1], natural) for patch, natural in changes])

    def refresh(self, sites: list[Any]) -> None:
        self._inner.refresh(sites[: self._first_own])
        self._coefficients.refresh(sites[self._first_own :])

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        regression = self._regression
        faint = np.zeros(len(regression.pairs[0]))
        faint[regression.own_pairs] = _FAINT
        self._coefficients.take(faint, np.zeros(len(regression.rows)))
        self._coefficients.begin()
        weights = Weights(self._coefficients.weights().mean, np.zeros_like(faint))
        first = Estimate(weights, self._precisions.mean)
        self._next = Estimate.from_arrays(state["estimate"]) if state else first
        self._tell_states()
        self._inner.begin(sites and sites[: self._first_own], state and state["states"])
        if sites is not None:
            self._tell_coefficients(sites[self._first_own :])
            self._conclude()

    # One round.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule == "filter":
            raise ModelError(
                f"{self._roles.dynamics.label} cannot be learned in one pass: use EP()"
            )
        # Where one stage updates all sites, the new parameters ride along with it, in one refresh.
        rides_along = self._inner.groups and schedule in _ONE_STAGE and not self._observations
        if self._next is not self._used and not rides_along:
            self._refit_states()
        yield from self._inner.stages(schedule)
        self._tell_coefficients(self._coefficients.sites)
        if self._coefficients.groups:
            yield [Patch(k) for k in range(self._first_own, len(self.groups))]
        self._conclude()

    def _tell_states(self) -> None:
        self._used = used = self._next
        self._states.take(self._regression.step(used.weights, self._Q(used.precisions)))
        self._exact_sites = {each.group: each.take(used.precisions) for each in self._observations}

    def _refit_states(self) -> None:
        self._tell_states()
        sites = [self._exact_sites.get(k, site) for k, site in enumerate(self._inner.sites)]
        self._refresh_part(self._inner, sites)

    def _tell_coefficients(self, sites: list[Any]) -> None:
        self._statistics = Statistics(self._regression, *self._states.moments())
        self._quadratic = self._statistics.quadratic(self._Q(self._used.precisions))
        self._coefficients.take(*self._quadratic)
        self._refresh_part(self._coefficients, sites)

    def _refresh_part(self, part: Backbone, sites: list[Any]) -> None:
        """Negative sites may not suit a part's new Gaussian: it then starts again."""
        try:
            part.refresh(sites)
        except Improper:
            self._restarts += 1
            part.begin()

    def _conclude(self) -> None:
        """Update the precisions, and settle what the states are told next."""
        regression, weights = self._regression, self._coefficients.weights()
        residuals = [each.residuals() for each in self._observations]
        if self._noise_matrix is not None:
            squares = self._statistics.energies(weights, sp.eye_array(regression.n, format="csr"))
            residuals.append(Residuals(self._noise_matrix, regression.transitions, *squares))
        self._precisions.take(residuals)
        used = self._used
        slabs = self._slabs if used.rounds < _ROUNDS_WITHOUT_SPIKES else None
        if slabs:
            weights = slabs.without_spikes(*self._quadratic)
        update = Estimate(weights, self._precisions.leap(used.precisions))
        try:
            self._next, distance = used.toward(update, regression, self._precisions.shape)
        except FloatingPointError:
            raise InferenceError(
                f"the parameters of {self._roles.dynamics.label} ran away: narrow their priors"
            ) from None
        self.drift = np.inf if slabs else max(self._inner.drift, distance)

    # Results.

    def log_normaliser(self) -> float | None:
        states, coefficients = self._states.log_normaliser(), self._coefficients.log_normaliser()
        if states is None or coefficients is None:
            return None
        regression, used, weights = self._regression, self._used, self._coefficients.weights()
        Q, noise = self._Q(used.precisions), self._roles.dynamics.noise
        # Each part's normaliser holds its own version of the dynamics. Those are taken out,
        # and the dynamics are counted once: with the precisions, if theirs is unknown.
        states += 0.5 * np.sum(self._statistics.energies(used.weights, Q))
        states -= sum(each.expected_log_density() for each in self._observations)
        (K, g), (left, right) = self._quadratic, regression.pairs
        products = weights.covariance + weights.mean[left] * weights.mean[right]
        coefficients += 0.5 * K @ products - g @ weights.mean
        total = states + coefficients + self._precisions.log_normaliser()
        if noise is not None:
            total += regression.transitions * noise.log_constant
            total -= 0.5 * np.sum(self._statistics.energies(weights, Q))
        return float(total)

    def belief(self) -> ProductBelief:
        roles = self._roles
        parts: list[tuple[FactorGraph, Any]] = [
            (roles.states, self._inner),
            (roles.coefficients, self._coefficients),
            (roles.precisions, self._precisions),
        ]
        return ProductBelief([part.belief() for graph, part in parts if graph.variables])

    def state(self) -> dict[str, Any]:
        return {"states": self._inner.state(), "estimate": self._used.to_arrays()}

    def details(self) -> dict[str, Any]:
        learned = {"coefficients": self._coefficients.name} if len(self._regression.rows) else {}
        return self._inner.details() | learned

    def repairs(self) -> dict[str, int]:
        repairs, label = dict(self._inner.repairs()), self._roles.dynamics.label
        return repairs | {label: repairs.get(label, 0) + self._restarts}
