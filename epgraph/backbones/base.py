"""What the EP loop asks of a backbone.

The approximation is  q(x) ∝ exact(x) Πᵢ siteᵢ(x).  A backbone holds the exact part and the sites,
and gives the marginal of whatever each site touches. It never looks at a site's factor.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, cast

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.errors import Improper, ModelError
from epgraph.families.family import MeanT, NaturalT
from epgraph.families.gaussian import GaussianMoments
from epgraph.posterior import Belief
from epgraph.sites.base import GaussianSites, SiteGroup
from epgraph.structure.parts import Parts
from epgraph.structure.values import value_at


class Patch(NamedTuple):
    """Some sites of one group: `index` into `backbone.sites[group]`."""

    group: int
    index: Index = slice(None)  # type: ignore[assignment]


Changes = Sequence[tuple[Patch, NaturalT]]
"""Patches, each with its sites' new natural parameters."""
State = dict[str, Any]
"""Arrays, numbers and strings, in any nesting of dicts, lists and tuples, as files can hold."""


class Backbone(ABC, Generic[NaturalT, MeanT]):
    """The exact part of a graph, times one site for each factor that it cannot carry.

    A subclass is built from `Parts`, sets `groups`, and writes `refresh`, `log_normaliser` and
    `belief`. All else has a default.
    """

    name: str = "custom"
    """What the diagnostics call it."""
    groups: Sequence[SiteGroup[NaturalT, MeanT]] = ()
    sites: list[NaturalT]
    """The natural parameters of each group's sites."""
    holds_dynamics: bool = False
    """Whether it reads the transitions and processes of its `Parts`. If not, linear transitions
    reach it among the terms, and other dynamics are refused."""
    residual: float = 0.0
    """How far the backbone's own messages moved in the last sweep, in posterior sds."""
    stationary: bool = False
    """Whether the evidence is stationary in the sites, as it is if marginals are exact. `learn`
    then gets its gradients without iterating."""
    starts_with_marginals: bool = False
    """Whether `marginal` may be asked before the first sweep, so that its move can be measured."""
    threaded_blas: bool = False
    """Whether it works by large matrix products. Otherwise BLAS threads only get in the way."""
    undamped: bool = False
    """Whether full steps are exact, as on a tree, so that the default rule takes them."""
    lost_digits: float = 0.0
    """An estimate of the decimal digits that rounding took from the last factorisation."""
    dense_bytes: float = np.inf
    """The memory that the dense backbone would take, if it can stand in and lose fewer digits."""
    graph_parts: Parts | None = None
    """On the outermost backbone: the whole graph as it was read, with what its batches traced."""

    def begin(self, sites: list[NaturalT] | None = None, state: State | None = None) -> None:
        """Get ready for the first sweep: from these `sites` and `state`, or from scratch."""
        try:
            self.refresh(sites or [group.first_sites() for group in self.groups])
        except Improper:
            # Perhaps only the sites hold some variable in place: give them all some weight.
            try:
                self.refresh([group.first_sites(proper=True) for group in self.groups])
            except Improper as failure:
                raise unconstrained(failure) from None

    @property
    def is_memoryless(self) -> bool:
        """Whether the sites alone decide the marginals, with no iteration of its own."""
        return self.starts_with_marginals and not self.residual

    def start_from(self, given: Mapping[str, Array]) -> bool:
        """Begin at the user's values of some variables. False leaves that to `move_to`."""
        return False

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        """Pin the sites' views to their values at `point`, which has every variable.

        Together the pins have `hold` times the present precision. The next sweeps replace them.
        """
        sites, unknowns = list(self.sites), sum(values.size for values in point.values())
        for k, group in enumerate(self.groups):
            if isinstance(group, GaussianSites) and not group.fixed:
                marginal = cast(GaussianMoments, self.marginal(Patch(k)))
                mean = value_at(group.view, point).reshape(marginal.mean.shape)
                pins = group.family.to_natural(GaussianMoments.of(mean, marginal.var / hold))
                sites[k] = cast(NaturalT, pins * min(1.0, unknowns / group.count))
        self.refresh(sites)

    @abstractmethod
    def refresh(self, sites: list[NaturalT]) -> None:
        """Take all of these sites, and keep them as `sites`; or raise `Improper`, and take none."""

    def stages(self, schedule: str) -> Iterable[list[Patch]]:
        """One sweep. The patches of a stage are updated together, before the next is asked for.

        A backbone passes its own messages between stages. `schedule` may be "auto", or "filter"
        for a single forward pass from flat sites.
        """
        if schedule == "filter":
            groups = enumerate(self.groups)
            return ([Patch(k, slice(i, i + 1))] for k, group in groups for i in range(group.count))
        if schedule not in ("auto", "parallel"):
            raise ModelError(f"the {self.name} backbone has no {schedule!r} schedule: use 'auto'")
        return [[Patch(group) for group in range(len(self.groups))]]

    def marginal(self, patch: Patch) -> MeanT:
        """The mean parameters of what these sites touch. Between sweeps, any patch may be asked.

        By default the sites are Gaussian, and the `belief` is asked.
        """
        group, belief = cast(GaussianSites, self.groups[patch.group]), self.belief()
        views = group.view.reshape(group.count, group.width)[patch.index]
        whole = belief.marginal(views)
        blocks = whole.var if group.width == 1 else [belief.marginal(view).cov for view in views]
        return cast(MeanT, group.moments(np.ravel(whole.mean), np.asarray(blocks)))

    def update(self, changes: Changes[NaturalT]) -> None:
        """Take new sites for the current stage. Raises `Improper`, and then changes nothing."""
        touched = {patch.group for patch, _ in changes}
        sites = [site.copy() if k in touched else site for k, site in enumerate(self.sites)]
        for patch, natural in changes:
            sites[patch.group][patch.index] = natural
        self.refresh(sites)

    @abstractmethod
    def log_normaliser(self) -> float | None:
        """The log integral of backbone × sites, with each site scaled to be 1 at its marginal mean.

        The evidence is this plus each site's `Tilted.log_site`. None means that it is not known.
        """

    @abstractmethod
    def belief(self) -> Belief:
        """The current approximation."""

    def filtered_belief(self) -> Belief:
        """After a "filter" sweep: each time's marginal given the data up to that time."""
        return self.belief()

    def state(self) -> State:
        """A copy of what `begin` needs beside the sites."""
        return {}

    def close(self) -> None:
        """Free whatever this backbone holds outside the process."""

    def remote_records(self) -> list[State]:
        """The records of sites that workers hold, so that the posterior has their cavities."""
        return []

    def details(self) -> dict[str, Any]:
        """What else the diagnostics should show."""
        return {}

    def doubts(self) -> list[str]:
        """After a run: why this backbone's own approximation may have made the answer poor.

        Poor is a mean that is 0.25 sd off, or an sd that is off by a quarter. Each entry names the
        cause and a remedy, and becomes an `AccuracyWarning`. It may cost a tenth of the run.
        """
        return []

    def repairs(self) -> dict[str, int]:
        """How often the backbone skipped or shortened an update of its own, by factor."""
        return {}


class SitelessBackbone(Backbone):
    """It carries every factor itself, and so has its answer before any sweep."""

    stationary = undamped = True

    def refresh(self, sites: list[Any]) -> None:
        self.sites = sites

    def start_from(self, given: Mapping[str, Array]) -> bool:
        self.begin()
        return True

    def stages(self, schedule: str) -> Iterable[list[Patch]]:
        return []


def unconstrained(what: object) -> ModelError:
    """The error for an entry that is improper before any site has been updated."""
    return ModelError(f"nothing constrains {what}: give it a prior, such as a wide Normal")
