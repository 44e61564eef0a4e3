"""The curvature at the top of a log density, from central differences of its gradient.

The steps follow the principal axes of a guess at the answer, a fraction of a standard deviation
each way, so correlated parameters cost no digits. A poor guess is mended and the measurement
repeated. A direction is flat if it is wider than `widest`.
"""

from dataclasses import dataclass

import numpy as np

from epgraph.solvers.learning.point import Failed, Point

_STEP = 0.2  # in standard deviations


@dataclass(frozen=True)
class Curvature:
    """Each column of `axes` is one standard deviation along a principal direction."""

    axes: np.ndarray
    flat: np.ndarray
    quadratic: bool = True  # false if the function bent away from a parabola within the steps

    @property
    def covariance(self) -> np.ndarray:
        """The inverse curvature, with flat directions as wide as was looked."""
        return self.axes @ self.axes.T

    @property
    def unidentified(self) -> np.ndarray:
        """The coordinates that owe most of their variance to flat directions."""
        shares = self.axes**2
        return shares[:, self.flat].sum(axis=1) > shares[:, ~self.flat].sum(axis=1)

    @property
    def inflation(self) -> np.ndarray:
        """Each axis's length, in the sds that the coordinates would have with the others known."""
        return np.sqrt((np.linalg.pinv(self.axes) ** 2).sum(axis=0) @ self.axes**2)

    def distance(self, step: np.ndarray) -> float:
        """The length of a step in standard deviations, flat directions aside."""
        return float(np.linalg.norm((np.linalg.pinv(self.axes) @ step)[~self.flat]))


def measure_curvature(
    point: Point, guess: np.ndarray, free: np.ndarray, longest: np.ndarray, widest: np.ndarray
) -> Curvature:
    """The curvature in the `free` coordinates, given a `guess` at its inverse."""
    frame = np.diag(widest)[:, free]
    if not free.any():
        return Curvature(frame, np.zeros(0, bool))
    variances, directions = np.linalg.eigh((guess / np.outer(widest, widest))[np.ix_(free, free)])
    axes = frame @ directions * np.sqrt(np.clip(variances, 1e-16, 1.0))
    fraction = _STEP
    for _ in range(4):
        steps = fraction * axes
        steps /= np.maximum(1.0, np.abs(steps / (0.15 * longest[:, None])).max(axis=0))
        steps, changes, drops = map(
            np.array, zip(*(_probe(point, s) for s in steps.T), strict=True)
        )
        bends = steps @ changes.T
        # Where the function is quadratic, its values drop by just what its gradients say.
        too_long = np.abs(drops - np.diag(bends)) > 0.1 * np.abs(drops) + 1e-3

        to_steps = np.linalg.inv(steps[:, free].T / widest[free, None])
        precisions, directions = np.linalg.eigh(to_steps.T @ (bends + bends.T) @ to_steps / 2)
        flat = precisions < 1.0
        axes = frame @ directions / np.sqrt(np.maximum(precisions, 1.0))
        # How many steps make a standard deviation: too many, and the differences are noise.
        strides = np.linalg.norm(to_steps @ (axes[free] / widest[free, None]), axis=0)
        if not too_long.any() and (strides[~flat] < 40).all() and (strides < 200).all():
            break
        if too_long.any():
            fraction /= 2
    return Curvature(axes, flat, quadratic=fraction == _STEP)


def _probe(point: Point, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The step that could be taken both ways; the fall of the gradient, and of the value."""
    for _ in range(8):
        try:
            ahead, behind = point.moved(step), point.moved(-step)
            drop = 2 * point.value - ahead.value - behind.value
            return step, (behind.gradient - ahead.gradient) / 2, drop
        except Failed:
            step = step / 4
    return step, np.zeros_like(step), 0.0
