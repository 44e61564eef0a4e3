"""Control of a parallel update as a whole, where the default rule sees only one site at a time.

Far from the fixed point, a line search keeps the means from overshooting, and a trust region keeps
the variances from swinging. Near it, many like sites leave a few slow modes, which Anderson's
method removes. None of them moves a fixed point.
"""

from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.gaussian.base import site_gradient
from epgraph.errors import Improper
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.numerics.fixed_point import anderson_weights
from epgraph.sites.base import GaussianSites
from epgraph.solvers.ep.damping import Damping
from epgraph.solvers.ep.line_search import Move, reach, searched
from epgraph.solvers.ep.proposal import Proposal

_FAR = 1.0  # sds; after a sweep that moved less, the next needs no line search
# While the mean is this many sds beyond a hard edge, a sweep may only double the precisions.
_CONFLICT, _NARROWING = 2.0, 2.0
_NEAR = 0.3  # sds; within it a sweep is nearly linear
_SLOW = 0.25  # of the last residual; a run that gains more in a sweep needs no help
_MEMORY = 8  # sweeps that are mixed
_MOST_REMEMBERED = 2**24  # numbers in those sweeps' sites, which bounds that memory by half a GB
# The log of an sd may change by this much, or by twice the last sweep's largest change.
_TRUSTED, _GROWTH = 0.5, 2.0
_RETREATS = 8  # each at least halves the update
# Newton's method needs about four steps that widen the posterior by a tenth. A run that takes more
# in its first ten has separable data, and its answer lies near the prior.
_WIDER, _MOST_WIDENINGS, _WATCHED = 0.1, 5, 10

Record = list[tuple[tuple[Array, ...], tuple[Array, ...]]]
"""For each patch of a sweep: its sites, and their undamped update."""


class StepControl:
    """What the last sweeps of a run have shown, and what follows for the next."""

    def __init__(self, backbone: Backbone, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.backbone = backbone
        self.history: list[Record] = list(state.get("history", ()))
        self.changes: list[float] = list(state.get("changes", ()))
        """The largest change of a log sd in each sweep."""
        self.widenings: list[bool] = list(state.get("widenings", ()))
        self.extrapolated: bool = state.get("extrapolated", False)
        """Whether the sites' gradients are right only in sum, and so must stay in the cavities."""
        self.counts: dict[str, int] = dict(state.get("counts", {}))

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "backbone"}

    def applies(self, stage: list[Patch]) -> bool:
        """Whether this stage updates whole groups of Gaussian sites, in a graph without shards."""
        groups = [self.backbone.groups[k] for k, _ in stage]
        whole = all(isinstance(index, slice) and index == slice(None) for _, index in stage)
        local = not any(group.delegated for group in self.backbone.groups)
        return whole and local and all(isinstance(group, GaussianSites) for group in groups)

    def step(
        self,
        proposals: list[Proposal],
        residuals: list[float],
        damping: Damping,
        commit: Callable[[list[Proposal]], None],
    ) -> None:
        """Update the backbone. `residuals` are those of the two sweeps before, and `commit` is the
        loop's own way of giving proposals to the backbone."""
        backbone, (before, last) = self.backbone, residuals
        memoryless = backbone.is_memoryless and not backbone.undamped
        if not (memoryless and last < _NEAR):
            self.history = []
        elif self.history or last > _SLOW * before:
            proposals = self._mixed(proposals, damping)
        commit(proposals)
        self.extrapolated = False
        free = [p for p in proposals if not backbone.groups[p.patch.group].fixed]
        if not free:
            return
        if last > _FAR and self._search_line(free):
            self.changes = []
            self._forget(free, damping)
        elif memoryless and not self._stop_collapse(free):
            self._keep_within_trust(free, damping)
        if memoryless and last > _NEAR:
            self._watch_for_separation(free, damping)

    def _moves(self, proposals: list[Proposal]) -> list[Move]:
        backbone: Any = self.backbone
        return [
            Move(
                backbone.groups[patch.group],
                patch.index,
                cast(GaussianNatural, old),
                backbone.sites[patch.group][patch.index],
                cast(GaussianMoments, marginal),
                backbone.marginal(patch),
            )
            for patch, marginal, old, *_ in proposals
        ]

    def _take(self, proposals: list[Proposal], sites: list[GaussianNatural], why: str) -> bool:
        try:
            self.backbone.update([(p.patch, s) for p, s in zip(proposals, sites, strict=True)])
        except Improper:
            return False
        self._count(why)
        return True

    def _count(self, what: str) -> None:
        self.counts[what] = self.counts.get(what, 0) + 1

    def _search_line(self, proposals: list[Proposal]) -> bool:
        """Whether the update moved the means far, and was changed for that."""
        moves = self._moves(proposals)
        if not reach(moves) > 1:
            return False
        found = searched(moves) if all(move.group.has_density for move in moves) else None
        if found is None or not self._take(proposals, found[1], "line searches"):
            return False
        self.extrapolated = found[0] > 1
        return True

    def _stop_collapse(self, proposals: list[Proposal]) -> bool:
        """A hard edge that the mean lies far beyond makes a very sharp site. Many of those, all
        at once, would leave no room for the mean to move in."""
        edges = [
            p for p in proposals if self._group(p).is_crowded and self._group(p).factor.as_bounds()
        ]
        if not any(p.mismatch > _CONFLICT for p in edges):
            return False
        moves = self._moves(edges)
        narrowing = float(np.median(np.concatenate([m.before.var / m.after.var for m in moves])))
        excess = narrowing / _NARROWING
        self.changes = []
        return excess > 1 and self._take(edges, [m.new / excess for m in moves], "softened edges")

    def _group(self, proposal: Proposal) -> Any:
        return self.backbone.groups[proposal.patch.group]

    def _forget(self, proposals: list[Proposal], damping: Damping) -> None:
        for (k, index), *_ in proposals:
            damping.steps[k][index], damping.gaps[k][:, index] = 1.0, 0.0

    def _keep_within_trust(self, proposals: list[Proposal], damping: Damping) -> None:
        mixing = len(self.history) > 1
        limit = max(_TRUSTED, _GROWTH * self.changes[-1]) if len(self.changes) > 1 else np.inf
        limit = _TRUSTED if mixing else limit
        for _ in range(_RETREATS):
            moves = self._moves(proposals)
            ratios = [_variances(move.after) / _variances(move.before) for move in moves]
            narrowing = max(1 / ratio.min() for ratio in ratios)
            change = 0.5 * float(np.log(max(narrowing, *(ratio.max() for ratio in ratios))))
            if mixing:
                change = max(change, *(move.shift() for move in moves))
            if not change > limit:
                break
            # Precision is linear in the step; aim a little inside the region.
            share = min(0.5, np.expm1(1.8 * limit) / max(narrowing - 1, 1e-300))
            if not self._take(proposals, [m.old + share * (m.new - m.old) for m in moves], "cuts"):
                break
            for (k, index), *_ in () if mixing else proposals:
                damping.steps[k][index] *= 0.5
        self.changes = [*self.changes[-1:], change]

    def _mixed(self, proposals: list[Proposal], damping: Damping) -> list[Proposal]:
        """The damped update from that mix of recent sites whose updates cancel best."""
        size = sum(part.size for p in proposals for part in p.old.parts)
        if not size or (memory := min(_MEMORY, _MOST_REMEMBERED // size)) < 2:
            return proposals
        steps = [damping.steps[k][index] for (k, index), *_ in proposals]
        pairs = zip(proposals, steps, strict=True)
        record = [(p.old.parts, ((p.new - p.old) / step).parts) for p, step in pairs]
        self.history = [*self.history[-memory:], record]
        if len(self.history) == 1:
            return proposals

        def in_sds(changes: Iterable[tuple[Array, ...]]) -> Array:
            return np.concatenate(list(map(_standardised, proposals, changes)))

        updates = np.empty((len(self.history), size))
        for row, out in zip(self.history, updates, strict=True):
            out[:] = in_sds(update for _, update in row)
        weights = anderson_weights(updates)

        def mix(piece: int, field: int) -> GaussianNatural:
            columns = zip(*(row[piece][field] for row in self.history), strict=True)
            return GaussianNatural(*(np.tensordot(weights, part, 1) for part in columns))

        mixed = [
            p._replace(new=self._as_positive_as(p, mix(k, 0) + steps[k] * mix(k, 1)))
            for k, p in enumerate(proposals)
        ]
        if not in_sds((p.new - p.old).parts for p in mixed) @ updates[-1] > 0:
            self.history = [record]  # it leads against the flow, to a fixed point that repels
            return proposals
        self._count("accelerated sweeps")
        return mixed

    def _as_positive_as(self, plain: Proposal, new: GaussianNatural) -> Any:
        """`new`, without a negative site where the plain update has none."""
        family = self._group(plain).family
        spoilt = family.is_negative(new) & ~family.is_negative(plain.new)
        if new.precision.ndim > 1:
            return plain.new.where(spoilt | plain.skipped, new)
        excess = np.where(spoilt, new.precision, 0.0)  # it goes, and the gradient stays
        new = new - GaussianNatural(excess, excess * cast(GaussianMoments, plain.marginal).mean)
        return plain.new.where(plain.skipped, new)

    def _watch_for_separation(self, proposals: list[Proposal], damping: Damping) -> None:
        """From sites at the data, the sds would grow towards the prior's a little each sweep."""
        moves = [move for move in self._moves(proposals) if move.group.is_crowded]
        if not moves or sum(self.widenings) == _MOST_WIDENINGS or len(self.widenings) == _WATCHED:
            return
        shares = [_shares(move.new, move.after) for move in moves]
        growth = sum(
            share @ np.log(move.after.var / move.before.var)
            for share, move in zip(shares, moves, strict=True)
        )
        self.widenings = [*self.widenings, bool(growth > 2 * _WIDER * sum(map(np.sum, shares)))]
        if sum(self.widenings) < _MOST_WIDENINGS:
            return
        crowded = [p for p in proposals if self._group(p).is_crowded]
        if self._take(crowded, [0.0 * move.new for move in moves], "restarts from the prior"):
            self.changes, self.history, self.extrapolated = [], [], False
            self._forget(crowded, damping)


def _variances(marginal: GaussianMoments) -> Array:
    return marginal.var if marginal.var.ndim == 1 else np.einsum("nii->ni", marginal.var)


def _shares(sites: Any, marginal: Any) -> Array:
    """How much of its marginal's precision each site makes up."""
    return np.abs((sites.precision * marginal.var).reshape(len(sites), -1).sum(axis=1))


def _standardised(proposal: Proposal, change: tuple[Array, ...]) -> Array:
    """A change of these sites, as the shifts of means and sds that it would cause by itself."""
    marginal, sites = cast(GaussianMoments, proposal.marginal), GaussianNatural(*change)
    sd = np.sqrt(_variances(marginal)).reshape(len(sites), -1)
    gradient = site_gradient(sites, marginal.mean.ravel()).reshape(sd.shape) * sd
    curvature = sites.precision.reshape(*sd.shape, -1) * sd[:, :, None] * sd[:, None, :]
    # A weak site's change is small, but many of them together move the posterior.
    weight = (_shares(proposal.old, marginal) + 1 / len(sites)) ** -0.5
    return (np.hstack([gradient, 0.5**0.5 * curvature.reshape(len(sd), -1)]).T * weight).ravel()
