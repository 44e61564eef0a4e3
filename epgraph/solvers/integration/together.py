"""Many fits of a small model in one run of the loop."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.copies import CopiesBackbone, Unfit
from epgraph.errors import OUT_OF_RANGE, quietly
from epgraph.families import GaussianNatural
from epgraph.graph import FactorGraph
from epgraph.graph.unknown import Assignment
from epgraph.posterior import Belief, Posterior
from epgraph.sites.base import Tilted
from epgraph.solvers.ep.loop import Loop
from epgraph.structure.coordinates import Coordinates
from epgraph.structure.copies import Copies, Numbers

_MOST_SWEEPS = 15  # a copy that needs more is better off with steps of its own
_HOPELESS = 100.0  # sds between a factor's moments and its marginal, even after two sweeps
_ROWS_AT_ONCE, _MOST_AT_ONCE = 2**16, 128


class _Fit(Posterior):
    """Few are ever asked for their belief, so it is made only then."""

    def __init__(self, graph: FactorGraph, make: Callable[[], Belief], **known: Any) -> None:
        super().__init__(graph, cast(Belief, None), **known)
        self._make = make
        del self.belief

    @cached_property
    def belief(self) -> Belief:  # type: ignore[override]
        return self._make()


class Together:
    """Fits by default EP, to within `tol`. It is worth asking for `at_once` of them."""

    def __init__(self, copies: Copies, coordinates: Coordinates, tol: float) -> None:
        self._copies, self._coordinates, self._tol = copies, coordinates, tol
        self._compiled: dict[int, Any] = {}
        self.is_exact = not copies.batches
        """Whether a fit needs no sweeps, and so costs the same wherever it lies."""
        self.at_once = min(_ROWS_AT_ONCE // copies.rows + 1, _MOST_AT_ONCE)

    def __call__(self, positions: Array, starts: list[Any]) -> list[Posterior | None]:
        """None for each that must be fitted alone, which also finds out what is wrong."""
        fits: list[Posterior | None] = [None] * len(positions)
        points = Assignment(self._coordinates.values(positions)[0], self._compiled)
        with quietly(), contextlib.suppress(*OUT_OF_RANGE):
            numbers = self._copies.at(points)
            left = np.flatnonzero(np.isfinite(numbers.log_constants))
            while len(left):
                own = numbers if len(left) == len(fits) else numbers.take(left)
                try:
                    found = self._fitted(own, [starts[k] for k in left])
                except Unfit as unfit:
                    left = left[~unfit.which]
                    continue
                for k, fit in zip(left, found, strict=True):
                    fits[k] = fit
                break
        return fits

    def _fitted(self, numbers: Numbers, starts: list[Any]) -> list[Posterior | None]:
        backbone, count = CopiesBackbone(self._copies, numbers), len(starts)
        backbone.begin(self._first_sites(backbone, starts))
        loop = Loop(backbone)
        loop.largest_move()
        for sweep in range(_MOST_SWEEPS if backbone.groups else 0):
            if (residual := loop.sweep()) < self._tol:
                break
            if (
                sweep
                and residual > _HOPELESS
                and (far := ~(_tilted(loop, count)[0] < _HOPELESS)).any()
            ):
                raise Unfit(far)  # they would hold up the others
        mismatches, tilted = _tilted(loop, count)
        shares = (own.log_site.reshape(count, -1).sum(axis=1) for own in tilted)
        log_evidences = sum(shares, backbone.log_normalisers())
        settled = (mismatches < self._tol) & np.isfinite(log_evidences)
        settled &= loop.power == 1 and not loop.control.extrapolated
        log_zs = [cast(Array, own.log_z) for own in tilted]
        return [
            self._fit(backbone, k, float(log_evidences[k]), log_zs) if settled[k] else None
            for k in range(count)
        ]

    def _first_sites(self, backbone: CopiesBackbone, starts: list[Any]) -> list[GaussianNatural]:
        """Those of the `starts`, if all are earlier fits."""
        wanted = [(batch.count,) for batch in self._copies.batches]
        records = [getattr(start, "state", {}).get("groups", ()) for start in starts]
        if any([record["site"][0].shape for record in own] != wanted for own in records):
            return [group.first_sites(proper=True) for group in backbone.groups]
        return [
            GaussianNatural(*map(np.concatenate, zip(*(r["site"] for r in alike), strict=True)))
            for alike in zip(*records, strict=True)
        ]

    def _fit(
        self, backbone: CopiesBackbone, k: int, log_evidence: float, log_zs: list[Array]
    ) -> Posterior:
        """In the form that a run of its own gives. It copies its share, so as to keep no more."""
        records = []
        for batch, sites, log_z in zip(self._copies.batches, backbone.sites, log_zs, strict=True):
            own = slice(k * batch.count, (k + 1) * batch.count)
            site = tuple(part[own].copy() for part in sites.parts)
            whose = {"family": "Gaussian", "source": batch.source, "entry": batch.entry}
            records.append(whose | {"site": site, "log_z": log_z[own].copy()})
        return _Fit(
            self._copies.graph,
            backbone.deferred_belief(k),
            log_evidence=log_evidence,
            state={"groups": records, "last": None, "backbone": {}, "loop": None},
        )


def _tilted(loop: Loop, count: int) -> tuple[Array, list[Tilted]]:
    """The largest mismatch in each of `count` copies, and each group's tilted moments."""
    mismatches, found = np.zeros(count), []
    for k, group in enumerate(loop.backbone.groups):
        marginal = loop.backbone.marginal(Patch(k))
        found.append(loop.tilt(Patch(k), marginal)[2])
        gaps = np.abs(group.family.difference(found[-1].moments, marginal)).max(axis=0)
        mismatches = np.maximum(mismatches, gaps.reshape(count, -1).max(axis=1))
    return mismatches, found
