"""The default rule's steps: each site finds its own, so that nobody tunes damping.

A site whose mismatch changes sign takes a shorter, secant step, and the others speed up towards a
`ceiling` that they share.
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.numerics.fixed_point import secant_steps
from epgraph.runtime.forks import fork_safe_lock

_ALLOCATING = fork_safe_lock()


class Damping:
    """The step and last mismatch of every site."""

    def __init__(self, counts: list[int], state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.steps = [np.array(s) for s in state.get("steps", (np.ones(n) for n in counts))]
        self.gaps: list[Any] = [
            g if g is None else np.array(g) for g in state.get("gaps", [None] * len(counts))
        ]
        self.ceiling: float = state.get("stall", [1.0])[0]

    def next_steps(self, patch: Patch, gaps: Array) -> Array:
        """The steps to take, given the sites' standardised mismatches."""
        k, index = patch
        with _ALLOCATING:
            if self.gaps[k] is None:
                self.gaps[k] = np.zeros((len(gaps), len(self.steps[k])), np.float32)
        last, steps = self.gaps[k][:, index].copy(), self.steps[k][index].copy()
        secant_steps(np.require(gaps, float, ["C", "W"]), last, steps, self.ceiling)
        self.gaps[k][:, index], self.steps[k][index] = last, steps
        return steps

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "gaps": self.gaps, "stall": (self.ceiling,)}
