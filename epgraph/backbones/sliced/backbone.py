"""The backbone for a field that evolves in time, at a cost linear in the number of slices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.base import Changes, Patch, State
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.belief import SlicedBelief
from epgraph.backbones.sliced.covariances import summed_over_pairs
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.messages import PairMessages
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.passing import Passing
from epgraph.backbones.sliced.precision import Indefinite, StepPrecision
from epgraph.backbones.sliced.sequential import Walk
from epgraph.backbones.sliced.structures import Structure, affordable, messages_of
from epgraph.errors import Improper, InferenceError
from epgraph.families import GaussianMoments, GaussianNatural

_MOST_PASSES = 100  # in one sweep of the static schedule; the next sweep goes on from there
_LARGE = 10**5  # states; on fewer, a second pass costs less than the sweeps that it saves
_LARGEST_KEPT_MESSAGES = 2e8  # bytes; larger ones are passed afresh when a run resumes


class SlicedBackbone(SlicesBackbone):
    """Two-slice marginals, joined by messages whose precision has the structure `messages`."""

    messages: PairMessages

    def __init__(self, model: SlicedModel, messages: Structure = "auto", tol: float = 1e-3) -> None:
        if messages == "auto":
            messages = affordable(model.transition, model.slicing.shape[0])
        super().__init__(model, messages, tol)
        self.messages = messages_of(messages, self.assembly.precision, tol)
        self.passing = Passing(self.messages)
        self.means = Means(ConjugateGradients(self.messages), model.slicing.statics.size)
        self._linear: Array | None = None
        self._gathered: Array | None = None
        self._walk: Walk | None = None
        self._walking = False

    def state(self) -> State:
        kept, messages = super().state(), self.messages
        if not messages.exact and messages.forward.nbytes <= _LARGEST_KEPT_MESSAGES:
            kept |= {"forward": messages.forward.copy(), "backward": messages.backward.copy()}
        return kept

    # Passing messages.

    def _start(self, kept: State) -> float:
        messages, self._gathered = self.messages, None
        if "forward" in kept and kept["forward"].shape == messages.forward.shape:
            messages.forward[:], messages.backward[:] = kept["forward"], kept["backward"]
        else:
            messages.restart()
        return self._exchange_again()

    def _exchange(self, before: Array | None) -> float:
        self._gathered = None
        learning = self._linear is not None and not self.messages.exact
        if learning and self.groups and self._schedule in ("auto", "parallel"):
            self._gathered = self.passing.one_way(gather=True)
        elif before is not None:
            self.passing.greedily(before, self.tol)
        elif self.groups and self._schedule == "auto" and self._is_large_and_weak():
            self.passing.one_way()
        else:
            for _ in range(_MOST_PASSES if self._schedule == "static" else 1):
                if self._exchange_again() < self.tol:
                    break
        return float(self.passing.residuals.max())

    def _exchange_again(self) -> float:
        self.passing.there_and_back()
        return float(self.passing.residuals.max())

    def _is_large_and_weak(self) -> bool:
        """Whether the sites take longer to settle than messages passed only one way a sweep."""
        return self.means.field.size >= _LARGE and not self.messages.events()["exact"]

    # The sequential schedule.

    def _site_stages(self) -> Iterator[list[Patch]]:
        if self._schedule != "sequential":
            yield from super()._site_stages()
            return
        self._walk = self._walk or Walk(self.assembly, self.passing)
        self.sites = [site.copy() for site in self.sites]
        self._solved = [self._given_means(k) for k in range(len(self.groups))]
        try:
            self._walking = True
            yield from self._walk.stages(self.sites, [mean for mean, _ in self._solved])
            self.assembly.fill(self.means, self.sites)
            self._solve(float(self.passing.residuals.max()))
        except Indefinite as failure:
            raise InferenceError(
                f"the sites left the posterior of {self._describe(failure)} improper: "
                'use schedule="parallel", which can take back an update'
            ) from None
        finally:
            self._walking = False

    def update(self, changes: Changes[GaussianNatural]) -> None:
        if not (self._walking and self._walk):
            super().update(changes)
            return
        try:
            self._walk.update(self.sites, changes)
        except Indefinite as failure:
            raise Improper(self._describe(failure)) from None

    def marginal(self, patch: Patch) -> GaussianMoments:
        if not (self._walking and self._walk):
            return super().marginal(patch)
        mean, added = (part[patch.index] for part in self._solved[patch.group])
        shift, blocks = self._walk.marginal(patch)
        group = self.assembly.sites[patch.group].group
        return group.moments((mean + shift).ravel(), blocks.reshape(added.shape) + added)

    # Results.

    def _logdet(self) -> float:
        if self._schedule == "greedy":
            self.passing.catch_up()
        return self.messages.logdet()

    def log_normaliser(self) -> float:
        linear = 0.0 if self._linear is None else float(np.vdot(self._linear, self.means.field))
        return super().log_normaliser() + linear

    def belief(self) -> SlicedBelief:
        """It shares this backbone's arrays, so it follows any further sweeps."""
        return SlicedBelief(self.model.slicing, self.messages, self.means)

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
