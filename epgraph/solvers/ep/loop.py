"""The EP loop (Minka, 2001). Every model class runs through `Loop.sweep`.

The posterior, exact(x) Πᵢ fᵢ(x), is approximated by q(x) ∝ exact(x) Πᵢ siteᵢ(x). For each site:

1. the backbone gives the marginal qᵢ of what the site touches;
2. the cavity is qᵢ / siteᵢ^power;
3. the factor gives the moments of the tilted density, cavity × fᵢ^power;
4. a rule moves the site towards the one for which qᵢ would have those moments.
"""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.compiling.kernels import chunks, in_parallel
from epgraph.errors import Improper, ModelError
from epgraph.families import Parameters
from epgraph.numerics.standardising import on_the_way
from epgraph.sites.base import FLAT, SiteGroup, Tilted
from epgraph.solvers.ep.damping import Damping
from epgraph.solvers.ep.escalation import Escalation, Measure
from epgraph.solvers.ep.proposal import Proposal
from epgraph.solvers.ep.rules import Natural, Rule, in_sweep, updated_sites
from epgraph.solvers.ep.step_control import StepControl

# Large patches go in pieces that fit the cache, and the pieces share the cores.
_PIECE = 65536
_HALVINGS = 20  # a millionth of an update is as good as none
_HALVINGS_FOR_CAVITIES = 4  # after these, other sites are skipped rather than this one stalled
_ROUNDING = 1e-9  # sds; a run that stalls below this has nothing left to repair
_HARMLESS = 1e-4  # sds; a stall below this, as on quadrature's error, is worth no other method


Result = TypeVar("Result")


class Loop:
    """Sweeps over a backbone's sites. `rule` None is the self-adapting default."""

    noisy = False
    """Whether moments are sampled, so that the residual never settles."""
    stationary = True
    """Whether the evidence is stationary in these updates' fixed point."""
    escalates = True
    """Whether a stalled run may go on to a double loop, or to fractional updates."""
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
        self.asked_power = power
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget all that earlier sweeps have taught."""
        self.damping = Damping([group.count for group in self.backbone.groups])
        self.control, self.escalation = StepControl(self.backbone), Escalation()
        self.sweeps, self.power = 0, self.asked_power
        self.repairs: Counter[str] = Counter()
        self.worst: SiteGroup | None = None
        """The group with the largest mismatch in the last sweep."""
        self.distance = np.inf
        """The last residual, over the sites that had a proper cavity."""
        self._residuals, self._worst_mismatch, self._unmatched = [np.inf, np.inf], 0.0, False
        self._marginals: list[Parameters] | None = None
        self._milestone: list[Parameters] | None = None
        """The marginals when the residual last fell."""
        self._held: list[Parameters] | None = None
        """In a double loop, the marginals from which the cavities are made."""

    def note_new_model(self) -> None:
        """The backbone has other numbers: keep the sites' steps, but forget how the run went."""
        self.control, self.escalation = StepControl(self.backbone), Escalation()
        self.damping.gaps, self.damping.ceiling = [None] * len(self.damping.gaps), 1.0
        self._held = self._milestone = None
        self._residuals = [self.largest_move()] * 2

    def sweep(self) -> float:
        """Update every site. Returns the distance from a fixed point, in posterior sds."""
        self._worst_mismatch, self._unmatched = 0.0, False
        lag = self.distance_from(self._held)
        with on_the_way():
            mismatch = self.update_all()
        self.distance = max(mismatch, self.largest_move(), self.backbone.residual, lag)
        residual = np.inf if self._unmatched else self.distance
        self.sweeps, self._residuals = self.sweeps + 1, [self._residuals[1], residual]
        # The inner loop need only be more accurate than the marginals that it holds.
        if self._held and self._worst_mismatch < self.distance_from(self._held):
            self._held = self._marginals
        if self.rule is None and not self.noisy and residual > _ROUNDING:
            travelled = partial(self.distance_from, self._milestone)
            if self.escalation.stalled(residual, travelled, self._held is not None):
                self._escalate(residual)
            self._milestone = self._milestone if self.escalation.waited else self._marginals
        return residual

    def distance_from(self, earlier: list[Parameters] | None) -> float:
        """The largest gap between the marginals of then and of now, in the sds of now."""
        groups, now = self.backbone.groups, self._marginals
        if earlier is None or now is None:
            return 0.0

        def gap(piece: tuple[int, slice]) -> float:
            k, rows = piece
            return float(groups[k].family.distance(earlier[k][rows], now[k][rows]).max())

        pieces = [(k, rows) for k in range(len(groups)) for rows in chunks(len(now[k]), _PIECE)]
        return float(np.nan_to_num(np.max([0.0, *in_parallel(gap, pieces)]), nan=np.inf))

    def _escalate(self, residual: float) -> None:
        serious = residual > _HARMLESS and residual > self.backbone.residual and self.escalates
        for measure in self.escalation.untried(self._unmatched):
            if (serious or measure == "shorter steps") and self._take(measure):
                self.escalation.taken.append((self.sweeps, measure))
                break
        if self.worst:
            self.repairs.update(self.worst.labels(np.arange(self.worst.count)))

    def _take(self, measure: Measure) -> bool:
        """False if this model does not allow it."""
        if measure == "shorter steps":
            self.damping.ceiling /= 2
        elif measure == "a double loop":
            self._held, self.damping.ceiling = self._marginals, 1.0
        else:
            self.power /= 2
            try:
                self.over_pieces([Patch(k) for k in range(len(self.backbone.groups))], self.tilt)
            except ModelError:
                self.power *= 2
                return False
            self._held, self.damping.ceiling, self.escalation.best = None, 1.0, np.inf
        self.control.history = []
        return True

    def update_all(self) -> float:
        """Go through the backbone's stages. Returns the largest mismatch met."""
        return max(map(self.update_stage, self.backbone.stages(self.schedule)), default=0.0)

    def update_stage(self, stage: list[Patch]) -> float:
        proposals = self.over_pieces(stage, self.propose)
        if self.rule is None and not self._held and self.control.applies(stage):
            self.control.step(proposals, self._residuals, self.damping, self.commit)
        else:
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
        if self.control.extrapolated and not self.backbone.groups[patch.group].fixed:
            return site, whole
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
        held = self._held[patch.group][patch.index] if self._held else marginal
        site, cavity, tilted = self.tilt(patch, held)
        if self._held:
            cavity = self.cavity(patch, marginal)[1]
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
        return Proposal(patch, marginal, site, new, skipped, mismatch, unmatched)

    def rule_for(self, patch: Patch, gaps: Array) -> Rule:
        if self.rule is not None:
            return in_sweep(self.rule, self.sweeps)
        rule = Natural()
        if not self.backbone.undamped:
            rule.step = self.damping.next_steps(patch, gaps)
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
            held = (
                self._held[group][index] if self._held else self.backbone.marginal(proposal.patch)
            )
            marginal = family.to_natural(held)
            cavity = (1 + FLAT) * marginal - self.power * self.backbone.sites[group][index]
            if (family.is_negative(cavity) & ~proposal.skipped).any():
                return True
        return False

    def _count_repairs(self, patch: Patch, which: Array) -> None:
        if which.any():
            group = self.backbone.groups[patch.group]
            self.repairs.update(group.labels(indices(patch, group.count)[which]))

    def marginals(self) -> list[Parameters]:
        """Every group's, as they are now."""
        return [self.backbone.marginal(Patch(k)).frozen() for k in range(len(self.backbone.groups))]

    def largest_move(self) -> float:
        """How far any site's marginal has moved since this was last asked."""
        groups, before = self.backbone.groups, self._marginals
        self._marginals = self.marginals()
        return np.inf if before is None and groups else self.distance_from(before)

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
            _, cavity, tilted = self.tilt(patch, marginal)
            if self.power != 1:
                return tilted.log_site, None
            group = self.backbone.groups[patch.group]
            return tilted.log_site, group.leave_one_out(patch.index, cavity, marginal, tilted)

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
        return {
            "pace": self.damping.state(),
            "sweeps": self.sweeps,
            "repairs": dict(self.repairs),
            "residuals": self._residuals,
            "control": self.control.state(),
            "escalation": asdict(self.escalation),
            "marginals": [m and [one.parts for one in m] for m in (self._milestone, self._held)],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.damping = Damping([group.count for group in self.backbone.groups], state["pace"])
        self.sweeps, self.repairs = state["sweeps"], Counter(state["repairs"])
        if "control" not in state:  # the first release kept no more
            return
        self._residuals = list(state["residuals"])
        self.control = StepControl(self.backbone, state["control"])
        self.escalation = Escalation(**copy.deepcopy(state["escalation"]))
        kinds = [type(marginal) for marginal in self._marginals or ()]
        self._milestone, self._held = (
            saved and [kind(*parts) for kind, parts in zip(kinds, saved, strict=True)]
            for saved in state["marginals"]
        )

    def details(self) -> dict[str, Any]:
        """What else the diagnostics should show."""
        measures = [f"{measure} after sweep {sweep}" for sweep, measure in self.escalation.taken]
        return {
            "escalation": measures,
            "safeguards": dict(self.control.counts),
            "power": self.power,
        }

    def close(self) -> None:
        """Free whatever the run holds outside this process."""
        self.backbone.close()


def _as_index(rows: range | Array) -> slice | Array:
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def indices(patch: Patch, count: int) -> Array:
    """The numbers of a patch's sites, in a group of `count`."""
    index = patch.index
    return np.arange(*index.indices(count)) if isinstance(index, slice) else index
