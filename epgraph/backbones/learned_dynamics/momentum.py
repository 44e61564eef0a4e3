"""Momentum for the parameters, whose plain updates are small steps uphill and can crawl.

This is Nesterov's method, restarted whenever a step turns against the motion (O'Donoghue and
Candès, 2015). Each group of parameters restarts on its own. Secant methods do worse here: they
are drawn to the saddle between a coefficient being on and being off.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array


class Momentum(NamedTuple):
    """The last plain update, and for how many steps each group has kept its direction."""

    last: Array
    streaks: Array

    def after(
        self, point: Array, update: Array, scale: Array, groups: Array
    ) -> tuple[Array, "Momentum"]:
        """The point to try next, given the plain `update` from `point`; and the new momentum."""
        motion = update - self.last
        agreement = np.bincount(groups, motion * (update - point) / scale**2)
        streaks = np.where(agreement[groups] > 0, self.streaks + 1, 0)
        return update + np.maximum(streaks - 1, 0) / (streaks + 2) * motion, Momentum(
            update, streaks
        )
