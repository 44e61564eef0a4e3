"""What the EP loop asks of a backbone."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from epgraph.arrays import Index
from epgraph.errors import Improper, ModelError
from epgraph.posterior import Belief
from epgraph.sites.base import SiteGroup


class Patch(NamedTuple):
    """Some sites of one group: `index` into `backbone.sites[group]`."""

    group: int
    index: Index = slice(None)  # type: ignore[assignment]


Changes = Sequence[tuple[Patch, Any]]
"""Patches, each with its sites' new natural parameters."""


class Backbone(ABC):
    """The exact part of a graph, times one site for each factor that it cannot carry."""

    name: str
    groups: list[SiteGroup]
    sites: list[Any]
    """The natural parameters of each group's sites."""
    drift = 0.0
    """How far the backbone's own messages moved in the last sweep, in posterior sds."""
    starts_with_marginals = False
    """Whether `marginal` may be asked before the first sweep, so that its move can be measured."""
    threaded_blas = False
    """Whether it works by large matrix products. Otherwise BLAS threads only get in the way."""
    undamped = False
    """Whether full steps are exact, as on a tree, so that the default rule takes them."""

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        """Get ready for the first sweep: from these `sites` and `state`, or from scratch."""
        try:
            self.refresh(sites or [group.first_sites() for group in self.groups])
        except Improper:
            # Perhaps only the sites hold some variable in place: give them all some weight.
            try:
                self.refresh([group.first_sites(proper=True) for group in self.groups])
            except Improper as failure:
                raise ModelError(
                    f"nothing constrains {failure}: give it a prior, such as a wide Normal"
                ) from None

    @abstractmethod
    def refresh(self, sites: list[Any]) -> None:
        """Take all of these sites. Raises `Improper`, and then changes nothing."""

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        """One sweep. The patches of a stage are updated together, before the next is asked for.

        A backbone passes its own messages between stages. `schedule` may be "auto", or "filter"
        for a single forward pass from flat sites.
        """
        if schedule not in ("auto", "parallel"):
            raise ModelError(f"the {self.name} backbone has no {schedule!r} schedule: use 'auto'")
        yield [Patch(group) for group in range(len(self.groups))]

    @abstractmethod
    def marginal(self, patch: Patch) -> Any:
        """The mean parameters of what these sites touch. Between sweeps, any patch may be asked."""

    def update(self, changes: Changes) -> None:
        """Take new sites for the current stage. Raises `Improper`, and then changes nothing."""
        touched = {patch.group for patch, _ in changes}
        sites = [site.copy() if k in touched else site for k, site in enumerate(self.sites)]
        for patch, natural in changes:
            sites[patch.group][patch.index] = natural
        self.refresh(sites)

    @abstractmethod
    def log_normaliser(self) -> float | None:
        """The log integral of backbone × sites, with each site scaled to be 1 at its marginal mean.

        The evidence is this plus each site's `Tilted.log_site`.
        """

    @abstractmethod
    def belief(self) -> Belief:
        """The current approximation."""

    def filtered_belief(self) -> Belief:
        """After a "filter" sweep: each time's marginal given the data up to that time."""
        return self.belief()

    def state(self) -> dict[str, Any]:
        """A copy of what `begin` needs beside the sites, in the forms that a `Belief` can save."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Free whatever this backbone holds outside the process."""

    def remote_records(self) -> list[dict[str, Any]]:
        """The records of sites that workers hold, so that the posterior has their cavities."""
        return []

    def details(self) -> dict[str, Any]:
        """What else the diagnostics should show."""
        return {}

    def repairs(self) -> dict[str, int]:
        """How often the backbone skipped or shortened an update of its own, by factor."""
        return {}
