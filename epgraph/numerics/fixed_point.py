"""Three ways to shorten or speed up an iteration x ← T(x), side by side.

*Secant.* If the residual r = T(x) − x comes back as ρ times the last one, a step shorter by 1 − ρ
would have met the fixed point. It tames an iteration that overshoots: EP's sites, a linearisation.

*Nesterov.* Momentum, restarted when a step turns against the motion (O'Donoghue and Candès, 2015).
It speeds up coordinate ascent, where secant methods are drawn to saddle points.

*Anderson* (1965). The mix of recent updates whose residuals cancel best. It suits an iteration
that is nearly linear, with a few slow modes.
"""

from typing import NamedTuple, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import inlined, short_row_kernel

_OVERSHOOT = -0.5  # a ρ above this still halves the residual each sweep, and needs no damping
_WILDEST = -2.0  # a ρ below this says little, so a step shrinks by at most 3 at a time
_RECOVERY = 1.3  # slower than the shrinking, so that a step does not swing between the two
_SHORTEST_SITE_STEP = 0.01  # a site then still moves in the 200 sweeps of a default run
_SHORTEST_STEP = 0.05  # likewise for a whole linearisation, which gets fewer turns
_LARGEST_RESIDUAL = 1e9  # sds; its square still fits the float32 in which it is remembered
_SWING = 0.75  # a step that undoes this share of the last one is oscillating, and is halved


def _secant(along: float, length: float) -> float:
    """What a step is multiplied by, given r·(last r) and |last r|²."""
    return 1 / (1 - max(along / length, _WILDEST)) if along < _OVERSHOOT * length else _RECOVERY


_inlined_secant = inlined(_secant)


@short_row_kernel
def secant_steps(residuals: Array, last: Array, steps: Array, ceiling: float) -> None:
    """Update a step for each column of `residuals`, and put those in place of `last`."""
    for site in range(len(steps)):
        along, length = 0.0, 1e-26  # a last residual under 1e-13 sds is rounding, and has no ρ
        for k in range(len(residuals)):
            residual = 0.0 if np.isnan(residuals[k, site]) else residuals[k, site]
            residual = min(max(residual, -_LARGEST_RESIDUAL), _LARGEST_RESIDUAL)
            along, length = along + residual * last[k, site], length + last[k, site] ** 2
            last[k, site] = residual
        step = steps[site] * _inlined_secant(along, length)
        steps[site] = min(max(step, _SHORTEST_SITE_STEP), ceiling)


class Secant:
    """One step for a whole iterate, and the residual that it was last adapted to."""

    def __init__(self, step: float = 1.0, last: Array | None = None) -> None:
        self.step, self.last = step, last

    def adapt(self, residual: Array) -> None:
        if self.last is not None and self.last.shape == residual.shape:
            along, length = (float(np.vdot(r, self.last)) for r in (residual, self.last))
            self.step = float(np.clip(self.step * _secant(along, length), _SHORTEST_STEP, 1.0))
        self.last = residual

    def shorten(self) -> bool:
        """Halve the step, unless it is as short as it may be."""
        self.step, before = max(self.step / 2, _SHORTEST_STEP), self.step
        return self.step < before

    def next(self, point: tuple[Array, ...], update: tuple[Array, ...]) -> list[Array]:
        return [old + self.step * (new - old) for old, new in zip(point, update, strict=True)]

    def state(self) -> tuple[float, Array | None]:
        return self.step, self.last


class Nesterov(NamedTuple):
    """The last plain update and its step, and for how long each entry has kept its direction."""

    last: Array
    last_step: Array
    streaks: Array

    @classmethod
    def at_rest(cls, point: Array) -> Self:
        return cls(point, np.zeros(len(point)), np.zeros(len(point)))

    def next(self, point: Array, update: Array, scale: Array, groups: Array) -> tuple[Array, Self]:
        """The point to try next, and the new momentum. Each of `groups` restarts on its own."""

        def dot(a: Array, b: Array) -> Array:
            return np.bincount(groups, a * b / scale**2)[groups]

        step, motion = update - point, update - self.last
        swinging = dot(step + _SWING * self.last_step, self.last_step) < 0
        streaks = np.where((dot(motion, step) > 0) & ~swinging, self.streaks + 1, 0)
        ahead = update + np.maximum(streaks - 1, 0) / (streaks + 2) * motion
        return np.where(swinging, point + step / 2, ahead), type(self)(update, step, streaks)


def anderson_weights(residuals: Array) -> Array:
    """Weights that sum to one, for the updates whose residuals are the rows, the latest last."""
    # Dropping what is below a millionth keeps nearly parallel residuals from giving wild weights.
    weights = np.linalg.lstsq((residuals[-1] - residuals[:-1]).T, residuals[-1], rcond=1e-6)[0]
    return np.append(weights, 1 - weights.sum())
