"""The backbone for a field that evolves in time, at a cost linear in the number of slices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Backbone, Changes, Patch, State, unconstrained
from epgraph.backbones.sliced.assembly import Assembly
from epgraph.backbones.sliced.belief import SlicedBelief
from epgraph.backbones.sliced.covariances import summed_over_pairs
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.passing import Passing
from epgraph.backbones.sliced.precision import Indefinite, StepPrecision
from epgraph.backbones.sliced.probing import doubts_of, worst_sd_ratio
from epgraph.backbones.sliced.sequential import Walk
from epgraph.backbones.sliced.structures import Structure, affordable, messages_of
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.limits import require_memory

_SCHEDULES = ("auto", "parallel", "static", "sequential", "greedy")
_BYTES_A_STATE = 300  # its sites, messages and solver vectors
_BYTES_A_STATIC = 64  # for each state: its response to the static, and the solver's copies
_FINEST = 1e-10  # in sds; rounding decides beyond it
_MOST_PASSES = 100  # in one sweep of the static schedule; the next sweep goes on from there
_LARGE = 10**5  # states; on fewer, a second pass costs less than the sweeps that it saves
_MEANS_SHARE = 0.1  # of `tol`, so that the means' error does not hold up convergence
_LARGEST_KEPT_MESSAGES = 2e8  # bytes; larger ones are passed afresh when a run resumes


class SlicedBackbone(Backbone[GaussianNatural, GaussianMoments]):
    """Two-slice marginals, joined by messages whose precision has the structure `messages`."""

    stationary = True

    def __init__(self, model: SlicedModel, messages: Structure = "auto", tol: float = 1e-3) -> None:
        self.model = model
        (length, n), statics = model.slicing.shape, model.slicing.statics.size
        require_memory(
            length * n * (_BYTES_A_STATE + _BYTES_A_STATIC * statics),
            f"'{model.slicing.name}', with {length:,} slices of {n:,} states,",
            "use fewer nodes, longer steps or fewer static variables",
        )
        self.structure = affordable(model.transition, length) if messages == "auto" else messages
        self.name = f"sliced, {self.structure} messages"
        self.groups, self.sites = [sites.group for sites in model.sites], []
        self.tol = max(tol, _FINEST)
        self.assembly = self._assemble()
        self.messages = messages_of(self.structure, self.assembly.precision, tol)
        self.passing = Passing(self.messages)
        self.means = Means(self.messages, statics)
        self._schedule, self._begun, self._current = "auto", False, False
        self._kept: dict[str, Any] = {}
        self._linear: Array | None = None
        self._gathered: Array | None = None
        self._walk: Walk | None = None
        self._walking = False
        self._marginals: dict[int, GaussianMoments] = {}
        self._probed: dict[str, float] = {}

    def _assemble(self) -> Assembly:
        return Assembly(self.model)

    # Starting and resuming.

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self._begun, self._kept = False, state or {}
        super().begin(sites, state)
        self._kept = {}

    def _start(self) -> None:
        messages, means, kept = self.messages, self.means, self._kept
        means.mean[:], means.response[:] = kept.get("mean", 0.0), kept.get("response", 0.0)
        if "forward" in kept and kept["forward"].shape == messages.forward.shape:
            messages.forward[:], messages.backward[:] = kept["forward"], kept["backward"]
        else:
            messages.restart()
        self.passing.there_and_back()

    def state(self) -> State:
        kept = {"mean": self.means.mean, "response": self.means.response}
        if not self.messages.exact and self.messages.forward.nbytes <= _LARGEST_KEPT_MESSAGES:
            kept |= {"forward": self.messages.forward, "backward": self.messages.backward}
        return {name: array.copy() for name, array in kept.items()}

    # Taking new sites.

    def refresh(self, sites: list[GaussianNatural]) -> None:
        try:
            self._take(sites)
        except Indefinite as failure:
            if self._begun:
                self._begun = False
                self._take(self.sites)
            raise Improper(self._describe(failure)) from None

    def _take(self, sites: list[GaussianNatural]) -> None:
        greedy = self._schedule == "greedy" and self._begun
        before = self.assembly.precision.local.copy() if greedy else None
        self.assembly.fill(self.means, sites)
        self._gathered = None
        learning = self._linear is not None and not self.messages.exact
        if not self._begun:
            self._start()
        elif learning and self.groups and self._schedule in ("auto", "parallel"):
            self._gathered = self.passing.one_way(gather=True)
        elif before is not None:
            self.passing.greedily(before, self.tol)
        elif self.groups and self._schedule == "auto" and self._is_large_and_weak():
            self.passing.one_way()
        else:
            self._pass(_MOST_PASSES if self._schedule == "static" else 1)
        self._solve()
        self.sites, self._begun = sites, True

    def _is_large_and_weak(self) -> bool:
        """Whether the sites take longer to settle than messages passed only one way a sweep."""
        return self.means.field.size >= _LARGE and not self.messages.events()["exact"]

    def _pass(self, most: int) -> None:
        for _ in range(most):
            self.passing.there_and_back()
            if self.passing.residuals.max() < self.tol:
                return

    def _solve(self) -> None:
        # Where nothing else is approximate, the means are made exact too.
        exact = self.messages.exact or not self.groups
        self.means.solve(_FINEST if exact else _MEANS_SHARE * self.tol, fully=exact)
        self.residual = max(self.means.error, float(self.passing.residuals.max()))
        self._marginals, self._current = {}, True

    def _describe(self, failure: Indefinite) -> str:
        slicing = self.model.slicing
        if failure.statics:
            return " or ".join(f"'{name}'" for name in slicing.statics.slices)
        place = ", ".join(str(k) for k in (failure.t, failure.node) if k is not None)
        return f"'{slicing.name}[{place}]'" if place else f"'{slicing.name}'"

    def update(self, changes: Changes[GaussianNatural]) -> None:
        if not (self._walking and self._walk):
            super().update(changes)
            return
        try:
            self._walk.update(self.sites, changes)
        except Indefinite as failure:
            raise Improper(self._describe(failure)) from None

    # Sweeps.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule not in _SCHEDULES:
            raise ModelError(f"time slices have no {schedule!r} schedule: use one of {_SCHEDULES}")
        self._schedule = schedule
        if not self._current:
            self.refresh(self.sites)
        elif not self.groups and self.residual >= self.tol:
            try:  # with no sites the means are final already, and only the messages still move
                self._pass(1)
            except Indefinite as failure:
                raise unconstrained(self._describe(failure)) from None
            self.residual = max(self.means.error, float(self.passing.residuals.max()))
        if self.groups and schedule == "sequential":
            yield from self._slice_by_slice()
        elif self.groups:
            yield [Patch(group) for group in range(len(self.groups))]

    def settle(self) -> None:
        """Bring the messages and the means to agree with the sites as they are."""
        for _ in range(_MOST_PASSES):
            if self.residual < self.tol:
                return
            self.refresh(self.sites)

    def _slice_by_slice(self) -> Iterator[list[Patch]]:
        self._walk = self._walk or Walk(self.assembly, self.passing)
        self.sites = [site.copy() for site in self.sites]
        self._solved = [self._given_means(k) for k in range(len(self.groups))]
        try:
            self._walking = True
            yield from self._walk.stages(self.sites, [mean for mean, _ in self._solved])
            self.assembly.fill(self.means, self.sites)
            self._solve()
        except Indefinite as failure:
            raise InferenceError(
                f"the sites left the posterior of {self._describe(failure)} improper: "
                'use schedule="parallel", which can take back an update'
            ) from None
        finally:
            self._walking = False

    def _given_means(self, group: int) -> tuple[Array, Array]:
        """The sites' means, and the covariance that the statics add to each."""
        sites = self.assembly.sites[group]
        mean = sites.rows.at(self.means.field, self.means.statics).reshape(-1, sites.width)
        if not len(self.means.statics):
            return mean, np.broadcast_to(0.0, (*mean.shape, sites.width))
        loads = self.means.loadings(sites.rows).reshape(*mean.shape, -1)
        return mean, np.einsum("nik,njk->nij", loads, loads)

    def marginal(self, patch: Patch) -> GaussianMoments:
        k, group = patch.group, self.assembly.sites[patch.group].group
        if self._walking and self._walk:
            mean, added = (part[patch.index] for part in self._solved[k])
            shift, blocks = self._walk.marginal(patch)
            return group.moments((mean + shift).ravel(), blocks.reshape(added.shape) + added)
        if k not in self._marginals:
            mean, added = self._given_means(k)
            blocks = (self.assembly.readers[k] @ self.messages.covariance).reshape(added.shape)
            blocks += added
            self._marginals[k] = group.moments(mean.ravel(), blocks)
        return self._marginals[k][patch.index]

    # Results.

    def log_normaliser(self) -> float:
        means = self.means
        if self._schedule == "greedy":
            self.passing.catch_up()
        log_density = self.model.log_density(means.field, means.statics)
        if self._linear is not None:
            log_density += float(np.vdot(self._linear, means.field))
        return log_density + 0.5 * (
            means.mean.size * LOG_2PI - self.messages.logdet() - means.logdet
        )

    def belief(self) -> SlicedBelief:
        """It shares this backbone's arrays, so it follows any further sweeps."""
        return SlicedBelief(self.model.slicing, self.messages, self.means)

    def details(self) -> dict[str, Any]:
        events = self.messages.events()
        return {
            "messages": str(self.structure),
            "slice_updates": events["exact"] + events["shortcut"],
            "shortcuts": events["shortcut"],
            "mean_iterations": self.means.solver.steps,
            **self._probed,
        }

    def doubts(self) -> list[str]:
        ratio = worst_sd_ratio(self.belief(), self.messages.events()["exact"])
        self._probed = {"sd_ratio": ratio}
        return doubts_of(ratio, self.model.slicing.name, self.structure)

    def repairs(self) -> dict[str, int]:
        return {self.model.label: self.messages.events()["shortened"]}

    # For learning the dynamics.

    def set_transition(self, transition: StepPrecision, linear: Array | None = None) -> None:
        """Replace the dynamics by exp(linear·x − Σ zᵀ joint z / 2), from the next refresh on."""
        drive = np.broadcast_to(0.0, self.model.drive.shape)
        self.model = replace(self.model, transition=transition, drive=drive, log_constant=0.0)
        self._linear = np.zeros(self.model.slicing.shape) if linear is None else linear
        self.assembly.drive_term, self._current = self._linear, False
        self.assembly.precision.set_transition(transition)
        self.messages.set_transition()
        self.passing.residuals[:] = np.inf

    def two_slice_moments(self) -> tuple[Array, sparse.csr_array]:
        """The means, and Σₜ Cov(x[t], x[t+1]) wherever the step's precision has an entry."""
        return self.means.field.copy(), summed_over_pairs(self.messages, self.means, self._gathered)
