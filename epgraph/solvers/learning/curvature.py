"""The curvature at the mode of a log density f, from central differences of its gradient g.

    sᵢᵀ H sⱼ ≈ sᵢᵀ (g(x − sⱼ) − g(x + sⱼ)) / 2,    where H = −∇²f.

The steps s follow the principal axes of a guess at H⁻¹, a fraction of a standard deviation each
way, so correlated parameters cost no digits. A poor guess is refined and the measurement repeated.
A direction is flat if its standard deviation is more than `widest`.
"""

from dataclasses import dataclass

import numpy as np

from epgraph.solvers.learning.point import Failed, Point

_STEP = 0.2  # in sds: a shorter step measures the solver's noise, a longer one the third derivative
_SHARE_OF_LONGEST = 0.15  # of the search's longest move: the cap on a step where the sd is huge
_ROUNDS, _SHORTENINGS = 4, 8
"""Tries at the measurement, and at a step that fails. Each costs gradients, so they are few."""
_RTOL, _ATOL = 0.1, 1e-3
"""How closely values and gradients must agree on the curvature, for f to count as quadratic."""
_MOST_STEPS_PER_SD, _MOST_IF_FLAT = 40, 200
"""With more steps than this to a standard deviation, the differences are mostly noise."""


@dataclass(frozen=True)
class Curvature:
    """Each column of `axes` is one standard deviation along a principal direction."""

    axes: np.ndarray
    flat: np.ndarray
    quadratic: bool = True  # false if the function was not quadratic within the steps

    @property
    def covariance(self) -> np.ndarray:
        """The inverse curvature, with flat directions at `widest`."""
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
    for _ in range(_ROUNDS):
        steps = fraction * axes
        steps /= np.maximum(1.0, np.abs(steps / (_SHARE_OF_LONGEST * longest[:, None])).max(axis=0))
        probes = [_probe(point, step) for step in steps.T]
        steps, changes, drops = map(np.array, zip(*probes, strict=True))
        hessian = steps @ changes.T  # of −f, in the basis of the steps
        # Where the function is quadratic, its values and its gradients give the same curvature.
        too_long = np.abs(drops - np.diag(hessian)) > _RTOL * np.abs(drops) + _ATOL

        to_steps = np.linalg.inv(steps[:, free].T / widest[free, None])
        precisions, directions = np.linalg.eigh(to_steps.T @ (hessian + hessian.T) @ to_steps / 2)
        flat = precisions < 1.0
        axes = frame @ directions / np.sqrt(np.maximum(precisions, 1.0))
        per_sd = np.linalg.norm(to_steps @ (axes[free] / widest[free, None]), axis=0)
        resolved = per_sd < np.where(flat, _MOST_IF_FLAT, _MOST_STEPS_PER_SD)
        if resolved.all() and not too_long.any():
            break
        if too_long.any():
            fraction /= 2
    return Curvature(axes, flat, quadratic=fraction == _STEP)


def _probe(point: Point, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The step that could be taken both ways; the central differences of gradient and value."""
    for _ in range(_SHORTENINGS):
        try:
            ahead, behind = point.moved(step), point.moved(-step)
            drop = 2 * point.value - ahead.value - behind.value
            return step, (behind.gradient - ahead.gradient) / 2, drop
        except Failed:
            step = step / 4
    return step, np.zeros_like(step), 0.0
