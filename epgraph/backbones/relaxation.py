"""Moving a linearisation point towards the marginals that it gave.

That iteration is a Gauss-Newton method, and can overshoot. As with the steps of EP's sites, a gap
that comes back with the opposite sign shortens the step, and otherwise the step recovers.
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array

Point = tuple[Array, Array]
"""Means and covariances."""

_SHORTEST = 0.05


def variances(cov: Array) -> Array:
    return np.einsum("...ii->...i", cov)


def has_weight(sites: Any) -> bool:
    """Whether enough of a group's Gaussian sites say something to keep a filter on course."""
    return bool(sites.precision.reshape(len(sites), -1).any(axis=1).mean() > 0.5)


def gaps(point: Point, target: Point, unit: Array) -> Array:
    """How far `target` is from `point`, in means and sds, measured in `unit`."""
    sd, target_sd = (np.sqrt(np.abs(variances(cov))) for _, cov in (point, target))
    return np.stack([target[0] - point[0], target_sd - sd]) / unit


class Relaxation:
    """The step, and the gaps that it was last taken for."""

    def __init__(self, step: float = 1.0, last: Array | None = None) -> None:
        self.step, self.last = step, last

    def adapt(self, gaps: Array) -> None:
        if self.last is not None and self.last.shape == gaps.shape:
            ratio = np.vdot(gaps, self.last) / (np.vdot(self.last, self.last) + 1e-300)
            change = 1 / (1 - max(ratio, -2)) if ratio < -0.5 else 1.3
            self.step = float(np.clip(self.step * change, _SHORTEST, 1.0))
        self.last = gaps

    def shorten(self) -> bool:
        """Halve the step, unless it is as short as it may be."""
        self.step, before = max(self.step / 2, _SHORTEST), self.step
        return self.step < before

    def moved(self, point: Point, target: Point) -> Point:
        (mean, cov), (target_mean, target_cov) = point, target
        return mean + self.step * (target_mean - mean), cov + self.step * (target_cov - cov)
