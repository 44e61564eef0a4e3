"""The default rule's steps: each site finds its own, so that nobody tunes damping.

A site whose mismatch changes sign takes a shorter, secant step, and the others speed up towards a
full one. If the whole run stalls, the ceiling on all steps is halved.
"""

import threading
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.numerics.fixed_point import secant_steps

_PATIENCE = 8  # sweeps without progress, which is long enough for a step to recover from a cut
_PROGRESS = 0.95  # of the best residual; a run that gains less in `_PATIENCE` sweeps never ends
_LOWEST_CEILING = 1 / 8  # with shorter steps, a run would use up its sweeps in any case
_ALLOCATING = threading.Lock()


class Damping:
    """The step and last mismatch of every site."""

    def __init__(self, counts: list[int], state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self._steps = [np.array(s) for s in state.get("steps", (np.ones(n) for n in counts))]
        self._gaps = [
            g if g is None else np.array(g) for g in state.get("gaps", [None] * len(counts))
        ]
        self._ceiling, self._best, self._waited = state.get("stall", (1.0, np.inf, 0))

    def steps(self, patch: Patch, gaps: Array) -> Array:
        """The steps to take, given the sites' standardised mismatches."""
        with _ALLOCATING:
            if self._gaps[patch.group] is None:
                shape = len(gaps), len(self._steps[patch.group])
                self._gaps[patch.group] = np.zeros(shape, np.float32)
        memory: Any = self._gaps[patch.group]
        last, steps = memory[:, patch.index].copy(), self._steps[patch.group][patch.index].copy()
        secant_steps(np.require(gaps, float, ["C", "W"]), last, steps, self._ceiling)
        memory[:, patch.index], self._steps[patch.group][patch.index] = last, steps
        return steps

    def stalled(self, residual: float) -> bool:
        """Take a sweep's residual. True if that has just halved the ceiling."""
        self._waited = 0 if residual < _PROGRESS * self._best else self._waited + 1
        if self._waited in (0, _PATIENCE):
            self._best = residual
        if self._waited < _PATIENCE:
            return False
        self._ceiling, self._waited = max(self._ceiling / 2, _LOWEST_CEILING), 0
        return True

    def state(self) -> dict[str, Any]:
        stall = self._ceiling, self._best, self._waited
        return {"steps": self._steps, "gaps": self._gaps, "stall": stall}
