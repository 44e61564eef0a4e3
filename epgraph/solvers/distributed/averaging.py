"""Averaging noisy iterates, and deciding when they have stopped drifting.

With sampled moments the sites never settle, but their average does (Polyak and Juditsky, 1992).
The run has converged when the average mismatch over its latest sweeps is within its own standard
error of zero, and those sweeps are enough to make the average's noise small.
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.families import Parameters
from epgraph.solvers.ep.stopping import STANDARD_ERRORS

ENOUGH_NOISE = 0.05
"""The noise, in posterior sds, that a converged result may keep if `tol` asks for less."""

_SHORTEST_BLOCK = 10  # sweeps; two blocks are the fewest that give a standard error
_GROWTH = 0.4  # of the sweeps so far, so that two blocks hold about the latter half


class RecentSums:
    """Sums over the current block of sweeps and the one before: about the latter half of a run."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self._blocks: list[list[Array]] = state.get("blocks", [])
        self._counts: list[int] = state.get("counts", [])
        self._seen: int = state.get("seen", 0)

    def state(self) -> dict[str, Any]:
        return {"blocks": self._blocks, "counts": self._counts, "seen": self._seen}

    @property
    def count(self) -> int:
        return sum(self._counts)

    def add(self, arrays: list[Array]) -> None:
        if not self._counts or self._counts[-1] >= max(_SHORTEST_BLOCK, _GROWTH * self._seen):
            self._blocks = [*self._blocks[-1:], [np.zeros_like(array) for array in arrays]]
            self._counts = [*self._counts[-1:], 0]
        sums = [total + array for total, array in zip(self._blocks[-1], arrays, strict=True)]
        self._blocks, self._counts = (
            [*self._blocks[:-1], sums],
            [*self._counts[:-1], self._counts[-1] + 1],
        )
        self._seen += 1

    def means(self) -> list[Array]:
        return [np.sum(totals, axis=0) / self.count for totals in zip(*self._blocks, strict=True)]


class Averaging:
    """The windows of the sites, and of their standardised mismatches."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self._sites, self._gaps = (RecentSums((state or {}).get(key)) for key in ("sites", "gaps"))
        self.noise = np.inf
        """The Monte Carlo error of the averaged posterior's means, in posterior sds."""

    def state(self) -> dict[str, Any]:
        return {"sites": self._sites.state(), "gaps": self._gaps.state()}

    def add(
        self, sites: list[Parameters], gaps: list[Array], sampled: list[bool], tol: float
    ) -> float:
        """Take one sweep's sites and mismatches. Returns the residual that noise cannot explain."""
        self._sites.add([part for site in sites for part in site.parts])
        # The shards' mismatches add up in the marginal, so their sum is tested too.
        sums = [gap.sum(axis=1) for gap, noisy in zip(gaps, sampled, strict=True) if noisy]
        tested = [*gaps, *sums]
        self._gaps.add([*tested, *(gap**2 for gap in tested)])
        means, count = self._gaps.means(), self._gaps.count
        first, second = means[: len(tested)], means[len(tested) :]
        errors = [
            np.sqrt(np.maximum(b - a**2, 0) / count) for a, b in zip(first, second, strict=True)
        ]
        excess = max(
            (np.abs(a) - STANDARD_ERRORS * e).max() for a, e in zip(first, errors, strict=True)
        )
        if count < 2 * _SHORTEST_BLOCK:
            return np.inf
        self.noise = float(max(error.max() for error in errors[len(gaps) :]))
        residual = max(float(excess), 0.0)
        return residual if self.noise <= max(tol, ENOUGH_NOISE) else max(residual, self.noise)

    def average(self, sites: list[Parameters]) -> list[Parameters]:
        """The averaged sites, in the form of `sites`."""
        parts = iter(self._sites.means())
        return [type(site)(*(next(parts) for _ in site.parts)) for site in sites]
