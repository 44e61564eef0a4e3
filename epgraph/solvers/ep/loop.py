"""The EP loop (Minka, 2001). Every model class runs through `Loop.sweep`.

The posterior, exact(x) Πᵢ fᵢ(x), is approximated by q(x) ∝ exact(x) Πᵢ siteᵢ(x). For each site:

1. the backbone gives the marginal qᵢ of what the site touches;
2. the cavity is qᵢ / siteᵢ^power;
3. the factor gives the moments of the tilted density, cavity × fᵢ^power;
4. a rule moves the site towards the one for which qᵢ would have those moments.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.compiling.kernels import chunks, in_parallel
from epgraph.errors import Improper
from epgraph.families import Parameters
from epgraph.sites.base import FLAT, SiteGroup, Tilted
from epgraph.solvers.ep.damping import Damping
from epgraph.solvers.ep.rules import Natural, Rule, in_sweep, updated_sites

# Large patches go in pieces that fit the cache, and the pieces share the cores.
_PIECE = 65536
_HALVINGS = 20  # a millionth of an update is as good as none
_HALVINGS_FOR_CAVITIES = 4  # after these, other sites are skipped rather than this one stalled
_ROUNDING = 1e-9  # sds; a run that stalls below this has nothing left to repair


Result = TypeVar("Result")


class Proposal(NamedTuple):
    """New sites for a patch, not yet given to the backbone."""

    patch: Patch
    old: Parameters
    new: Parameters
    skipped: Array
    """The sites that stay as they are, for want of a proper cavity or a finite update."""
    mismatch: float
    """The largest undamped gap between moments and marginal, in posterior sds."""
    unmatched: bool
    """Whether some site had no moments to compare, for want of a proper cavity."""


class Loop:
    """Sweeps over a backbone's sites. `rule` None is the self-adapting default."""

    noisy = False
    """Whether moments are sampled, so that the residual never settles."""
    stationary = True
    """Whether the evidence is stationary in these updates' fixed point."""
    record: list[tuple[Patch, Parameters, Tilted]] | None = None
    """If it is a list, it takes the marginal and the tilted moments of every update."""

    def __init__(
        self,
        backbone: Backbone,
        rule: Rule | None = None,
        schedule: str = "auto",
        power: float = 1.0,
    ) -> None:
        self.backbone, self.rule, self.schedule, self.power = backbone, rule, schedule, power
        self.damping = Damping([group.count for group in backbone.groups])
        self.sweeps = 0
        self.repairs: Counter[str] = Counter()
        self.worst: SiteGroup | None = None
        """The group with the largest mismatch in the last sweep."""
        self.distance = np.inf
        """The last residual, over the sites that had a proper cavity."""
        self._worst_mismatch, self._unmatched = 0.0, False
        self._marginals: list[Parameters] | None = None

    def sweep(self) -> float:
        """Update every site. Returns the distance from a fixed point, in posterior sds."""
        self._worst_mismatch, self._unmatched = 0.0, False
        self.distance = max(self.update_all(), self.largest_move(), self.backbone.residual)
        stalled = self.rule is None and not self.noisy and self.damping.stalled(self.distance)
        if stalled and self.worst and self.distance > _ROUNDING:
            self.repairs.update(self.worst.labels(np.arange(self.worst.count)))
        self.sweeps += 1
        return np.inf if self._unmatched else self.distance

    def update_all(self) -> float:
        """Go through the backbone's stages. Returns the largest mismatch met."""
        return max(map(self.update_stage, self.backbone.stages(self.schedule)), default=0.0)

    def update_stage(self, stage: list[Patch]) -> float:
        proposals = self.over_pieces(stage, self.propose)
        self.commit(proposals)
        for proposal in proposals:
            if proposal.mismatch > self._worst_mismatch:
                self._worst_mismatch = proposal.mismatch
                self.worst = self.backbone.groups[proposal.patch.group]
        return self._worst_mismatch

    def cavity(self, patch: Patch, marginal: Parameters) -> tuple[Parameters, Parameters]:
        """Step 2: the sites, and their cavities."""
        site = self.backbone.sites[patch.group][patch.index].copy()
        whole = self.backbone.groups[patch.group].family.to_natural(marginal)
        return site, whole - (site if self.power == 1 else self.power * site)

    def tilt(self, patch: Patch, marginal: Parameters) -> tuple[Parameters, Parameters, Tilted]:
        """Steps 2 and 3: the sites, their cavities, and cavity × factor."""
        site, cavity = self.cavity(patch, marginal)
        return (
            site,
            cavity,
            self.project(self.backbone.groups[patch.group], patch, cavity, marginal),
        )

    def project(
        self, group: SiteGroup, patch: Patch, cavity: Parameters, marginal: Parameters
    ) -> Tilted:
        """The moments that the marginal should have. Other methods than EP differ only here."""
        return group.tilt(patch.index, cavity, marginal, self.power)

    def propose(self, patch: Patch, marginal: Parameters) -> Proposal:
        site, cavity, tilted = self.tilt(patch, marginal)
        if self.record is not None:
            self.record.append((patch, marginal.copy(), tilted))
        return self.apply_rule(patch, marginal, site, cavity, tilted)

    def apply_rule(
        self,
        patch: Patch,
        marginal: Parameters,
        site: Parameters,
        cavity: Parameters,
        tilted: Tilted,
    ) -> Proposal:
        """Step 4."""
        family = self.backbone.groups[patch.group].family
        gaps = family.difference(tilted.moments, marginal)
        rule = self.rule_for(patch, gaps)
        new, skipped = updated_sites(rule, family, site, cavity, tilted.moments, self.power)
        mismatch = float(np.abs(gaps).max(initial=0.0))
        unmatched = not np.isfinite(mismatch)
        if unmatched:
            mismatch = float(np.abs(gaps[np.isfinite(gaps)]).max(initial=0.0))
        return Proposal(patch, site, new, skipped, mismatch, unmatched)

    def rule_for(self, patch: Patch, gaps: Array) -> Rule:
        if self.rule is not None:
            return in_sweep(self.rule, self.sweeps)
        rule = Natural()
        if not self.backbone.undamped:
            rule.step = self.damping.steps(patch, gaps)
        return rule

    def commit(self, proposals: list[Proposal]) -> None:
        """Give the backbone the new sites, or as much of the way to them as keeps it proper."""
        if not proposals:
            return
        for proposal in proposals:
            self._count_repairs(proposal.patch, proposal.skipped)
            self._unmatched |= proposal.unmatched
        for halvings in range(_HALVINGS):
            share = 0.5**halvings
            changes = [
                (p.patch, p.old + share * (p.new - p.old) if halvings else p.new) for p in proposals
            ]
            try:
                self.backbone.update(changes)
            except Improper:
                continue
            if halvings >= _HALVINGS_FOR_CAVITIES or not self._spoils_a_cavity(proposals):
                break
        else:
            self.backbone.update([(p.patch, p.old) for p in proposals])
        if halvings:
            for proposal in proposals:
                self._count_repairs(proposal.patch, ~proposal.skipped)

    def _spoils_a_cavity(self, proposals: list[Proposal]) -> bool:
        """Whether negative sites have left improper a cavity that was usable."""
        groups = self.backbone.groups
        if not any(groups[p.patch.group].family.is_negative(p.new).any() for p in proposals):
            return False
        for proposal in proposals:
            group, index = proposal.patch
            family = groups[group].family
            marginal = family.to_natural(self.backbone.marginal(proposal.patch))
            cavity = (1 + FLAT) * marginal - self.power * self.backbone.sites[group][index]
            if (family.is_negative(cavity) & ~proposal.skipped).any():
                return True
        return False

    def _count_repairs(self, patch: Patch, which: Array) -> None:
        if which.any():
            group = self.backbone.groups[patch.group]
            self.repairs.update(group.labels(indices(patch, group.count)[which]))

    def largest_move(self) -> float:
        """How far any site's marginal has moved since this was last asked."""
        groups, before = self.backbone.groups, self._marginals
        self._marginals = now = [
            self.backbone.marginal(Patch(k)).frozen() for k in range(len(groups))
        ]
        if before is None:
            return np.inf if groups else 0.0

        def move(piece: tuple[int, slice]) -> float:
            k, rows = piece
            return float(groups[k].family.distance(before[k][rows], now[k][rows]).max())

        pieces = [(k, rows) for k in range(len(groups)) for rows in chunks(len(now[k]), _PIECE)]
        return float(np.nan_to_num(np.max([0.0, *in_parallel(move, pieces)]), nan=np.inf))

    def over_pieces(
        self, stage: list[Patch], work: Callable[[Patch, Parameters], Result]
    ) -> list[Result]:
        """Step 1, and then `work(patch, marginal)` for all of a stage."""
        pieces = []
        for patch in stage:
            marginal = self.backbone.marginal(patch)
            if len(marginal) <= _PIECE:
                pieces.append((patch, marginal))
                continue
            count = self.backbone.groups[patch.group].count
            rows = range(count)[patch.index] if isinstance(patch.index, slice) else patch.index
            for part in chunks(len(marginal), _PIECE):
                pieces.append((Patch(patch.group, _as_index(rows[part])), marginal[part]))
        if sum(len(marginal) for _, marginal in pieces) <= _PIECE:
            return [work(*piece) for piece in pieces]
        return in_parallel(lambda piece: work(*piece), pieces)

    def evidence(self) -> tuple[float | None, list[Array | None]]:
        """The log evidence, None if a cavity is improper; and each group's log Z, site by site."""

        def shares(patch: Patch, marginal: Parameters) -> tuple[Array, Array | None]:
            tilted = self.tilt(patch, marginal)[2]
            return tilted.log_site, tilted.log_z if self.power == 1 else None

        total, log_zs = 0.0, []
        for k in range(len(self.backbone.groups)):
            pieces = self.over_pieces([Patch(k)], shares)
            total += sum(log_site.sum() for log_site, _ in pieces)
            known = [log_z for _, log_z in pieces if log_z is not None]
            log_zs.append(np.concatenate(known) if known else None)
        log_normaliser = self.backbone.log_normaliser()
        total += np.nan if log_normaliser is None else log_normaliser
        return (float(total) if np.isfinite(total) else None), log_zs

    def average(self) -> list[Parameters] | None:
        """The sites to report, if they are an average of noisy sweeps and not the latest."""
        return None

    def state(self) -> dict[str, Any]:
        """What `restore` needs, to go on as if the run had not stopped."""
        return {"pace": self.damping.state(), "sweeps": self.sweeps, "repairs": dict(self.repairs)}

    def restore(self, state: dict[str, Any]) -> None:
        self.damping = Damping([group.count for group in self.backbone.groups], state["pace"])
        self.sweeps, self.repairs = state["sweeps"], Counter(state["repairs"])

    def details(self) -> dict[str, Any]:
        """What else the diagnostics should show."""
        return {}

    def close(self) -> None:
        """Free whatever the run holds outside this process."""
        self.backbone.close()


def _as_index(rows: range | Array) -> slice | Array:
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def indices(patch: Patch, count: int) -> Array:
    """The numbers of a patch's sites, in a group of `count`."""
    index = patch.index
    return np.arange(*index.indices(count)) if isinstance(index, slice) else index
