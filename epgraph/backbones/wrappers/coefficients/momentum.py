"""Momentum for the parameters, whose plain updates are small steps uphill and can crawl.

This is Nesterov's method, restarted whenever a step turns against the motion (O'Donoghue and
Candès, 2015). Each group of parameters restarts on its own. Secant methods do worse here: they
are drawn to the saddle between a coefficient being on and being off.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array

# A step that undoes this share of the last one is a swing, and is halved.
_SWING = 0.75


class Momentum(NamedTuple):
    """The last plain update and its step, and for how long each group has kept its direction."""

    last: Array
    last_step: Array
    streaks: Array

    @classmethod
    def at_rest(cls, point: Array) -> "Momentum":
        return cls(point, np.zeros(len(point)), np.zeros(len(point)))

    def after(
        self, point: Array, update: Array, scale: Array, groups: Array
    ) -> tuple[Array, "Momentum"]:
        """The point to try next, given the plain `update` from `point`; and the new momentum."""

        def dot(a: Array, b: Array) -> Array:
            return np.bincount(groups, a * b / scale**2)[groups]

        step, motion = update - point, update - self.last
        swinging = dot(step + _SWING * self.last_step, self.last_step) < 0
        streaks = np.where((dot(motion, step) > 0) & ~swinging, self.streaks + 1, 0)
        ahead = update + np.maximum(streaks - 1, 0) / (streaks + 2) * motion
        return np.where(swinging, point + step / 2, ahead), Momentum(update, step, streaks)
