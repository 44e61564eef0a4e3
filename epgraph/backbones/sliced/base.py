"""What all backbones on time slices share: the sites go in, and one solve gives the means."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Backbone, Patch, State, unconstrained
from epgraph.backbones.sliced.assembly import Assembly
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.messages import Messages
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.precision import Indefinite
from epgraph.backbones.sliced.probing import doubts_of, worst_sd_ratio
from epgraph.backbones.sliced.structures import Structure
from epgraph.errors import Improper, ModelError
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.limits import require_memory

_SCHEDULES = ("auto", "parallel", "static", "sequential", "greedy")
_BYTES_A_STATE = 300  # its sites, messages and solver vectors
_BYTES_A_STATIC = 64  # for each state: its response to the static, and the solver's copies
_FINEST = 1e-10  # in sds; rounding decides beyond it
_MOST_REFRESHES = 100
_MEANS_SHARE = 0.1  # of `tol`, so that the means' error does not hold up convergence


class SlicesBackbone(Backbone[GaussianNatural, GaussianMoments]):
    """A subclass sets `messages` and `means`, and says how the messages are passed."""

    stationary = True
    messages: Messages
    means: Means

    def __init__(self, model: SlicedModel, structure: Structure, tol: float) -> None:
        model.require_suited()
        self.model, self.structure = model, structure
        (length, n), statics = model.slicing.shape, model.slicing.statics.size
        require_memory(
            length * n * (_BYTES_A_STATE + _BYTES_A_STATIC * statics),
            f"'{model.slicing.name}', with {length:,} slices of {n:,} states,",
            "use fewer nodes, longer steps or fewer static variables",
        )
        self.name = f"sliced, {structure} messages"
        self.groups, self.sites = [sites.group for sites in model.sites], []
        self.tol = max(tol, _FINEST)
        self.assembly = self._assemble()
        self._schedule, self._begun, self._current = "auto", False, False
        self._kept: State = {}
        self._marginals: dict[int, GaussianMoments] = {}
        self._probed: dict[str, float] = {}

    def _assemble(self) -> Assembly:
        return Assembly(self.model)

    @abstractmethod
    def _start(self, kept: State) -> float:
        """Pass the first messages, from those `kept` if there are any. Returns their residual."""

    @abstractmethod
    def _exchange(self, before: Array | None) -> float:
        """Pass messages, and return their residual. A greedy schedule gets the old local terms."""

    @abstractmethod
    def _logdet(self) -> float:
        """log |J|."""

    @abstractmethod
    def belief(self) -> SlicesBelief: ...

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self._begun, self._kept = False, state or {}
        super().begin(sites, state)
        self._kept = {}

    def state(self) -> State:
        return {"mean": self.means.mean.copy(), "response": self.means.response.copy()}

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
        if not self._begun:
            means, kept = self.means, self._kept
            means.mean[:], means.response[:] = kept.get("mean", 0.0), kept.get("response", 0.0)
        self._solve(self._exchange(before) if self._begun else self._start(self._kept))
        self.sites, self._begun = sites, True

    def _solve(self, residual: float) -> None:
        # Where nothing else is approximate, the means are made exact too.
        exact = self.messages.exact or not self.groups
        self.means.solve(_FINEST if exact else _MEANS_SHARE * self.tol, fully=exact)
        self.residual = max(self.means.error, residual)
        self._marginals, self._current = {}, True

    def _describe(self, failure: Indefinite) -> str:
        slicing = self.model.slicing
        if failure.statics:
            return " or ".join(f"'{name}'" for name in slicing.statics.slices)
        place = ", ".join(str(k) for k in (failure.t, failure.node) if k is not None)
        return f"'{slicing.name}[{place}]'" if place else f"'{slicing.name}'"

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule not in _SCHEDULES:
            raise ModelError(f"time slices have no {schedule!r} schedule: use one of {_SCHEDULES}")
        self._schedule = schedule
        if not self._current:
            self.refresh(self.sites)
        elif not self.groups and self.residual >= self.tol:
            try:  # with no sites the means are final already, and only the messages still move
                self.residual = max(self.means.error, self._exchange_again())
            except Indefinite as failure:
                raise unconstrained(self._describe(failure)) from None
        if self.groups:
            yield from self._site_stages()

    def _exchange_again(self) -> float:
        return self._exchange(None)

    def _site_stages(self) -> Iterator[list[Patch]]:
        yield [Patch(group) for group in range(len(self.groups))]

    def settle(self) -> None:
        """Bring the messages and the means to agree with the sites as they are."""
        for _ in range(_MOST_REFRESHES):
            if self.residual < self.tol:
                return
            self.refresh(self.sites)

    def _given_means(self, group: int) -> tuple[Array, Array]:
        """The sites' means, and the covariance that the statics add to each."""
        sites = self.assembly.sites[group]
        mean = sites.rows.at(self.means.field, self.means.statics).reshape(-1, sites.width)
        if not len(self.means.statics):
            return mean, np.broadcast_to(0.0, (*mean.shape, sites.width))
        loads = self.means.loadings(sites.rows).reshape(*mean.shape, -1)
        return mean, np.einsum("nik,njk->nij", loads, loads)

    def marginal(self, patch: Patch) -> GaussianMoments:
        if (k := patch.group) not in self._marginals:
            mean, added = self._given_means(k)
            blocks = (self.assembly.readers[k] @ self.messages.covariance).reshape(added.shape)
            blocks += added
            self._marginals[k] = self.assembly.sites[k].group.moments(mean.ravel(), blocks)
        return self._marginals[k][patch.index]

    def log_normaliser(self) -> float:
        means = self.means
        log_density = self.model.log_density(means.field, means.statics)
        return log_density + 0.5 * (means.mean.size * LOG_2PI - self._logdet() - means.logdet)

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
        self._probed["sd_ratio"] = ratio = worst_sd_ratio(self.belief(), self._effort())
        return doubts_of(ratio, self.model.slicing.name, self.structure, self.model.is_unpaired)

    def _effort(self) -> int:
        """What the run has cost, in factorised pairs of slices."""
        return self.messages.events()["exact"]

    def repairs(self) -> dict[str, int]:
        return {self.model.label: self.messages.events()["shortened"]}
