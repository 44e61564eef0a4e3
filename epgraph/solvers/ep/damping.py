"""The default rule's steps: each site finds its own, so that nobody tunes damping.

If a site's mismatch comes back as ρ times the last one, a step shorter by 1 − ρ would have met the
fixed point (a secant step). So a site that overshoots slows down, and the others speed up towards
a full step. If the whole run stalls, the ceiling on all steps is halved.
"""

import threading
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.compiling.kernels import short_row_kernel

_OVERSHOOT = -0.5
_RECOVERY = 1.3
_SHORTEST = 0.01
_PATIENCE = 8
_LOWEST_CEILING = 1 / 8
_ALLOCATING = threading.Lock()


class Pace:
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
        _adapt(np.require(gaps, float, ["C", "W"]), last, steps, self._ceiling)
        memory[:, patch.index], self._steps[patch.group][patch.index] = last, steps
        return steps

    def stalled(self, residual: float) -> bool:
        """Take a sweep's residual. True if that has just halved the ceiling."""
        self._waited = 0 if residual < 0.95 * self._best else self._waited + 1
        if self._waited in (0, _PATIENCE):
            self._best = residual
        if self._waited < _PATIENCE:
            return False
        self._ceiling, self._waited = max(self._ceiling / 2, _LOWEST_CEILING), 0
        return True

    def state(self) -> dict[str, Any]:
        stall = self._ceiling, self._best, self._waited
        return {"steps": self._steps, "gaps": self._gaps, "stall": stall}


@short_row_kernel
def _adapt(gaps: Array, last: Array, steps: Array, ceiling: float) -> None:
    """Update each site's step, and put its `gaps` in place of its `last`."""
    for site in range(len(steps)):
        along, length = 0.0, 1e-26
        for k in range(len(gaps)):
            gap = 0.0 if np.isnan(gaps[k, site]) else min(max(gaps[k, site], -1e9), 1e9)
            along, length = along + gap * last[k, site], length + last[k, site] ** 2
            last[k, site] = gap
        change = 1 / (1 - max(along / length, -2.0)) if along < _OVERSHOOT * length else _RECOVERY
        steps[site] = min(max(steps[site] * change, _SHORTEST), ceiling)
