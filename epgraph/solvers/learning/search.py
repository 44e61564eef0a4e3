"""Climb to the top of a smooth function that is dear to evaluate and may fail to evaluate.

BFGS steps (Nocedal and Wright, 2006, chapter 6) stay within a radius that grows with success, and
are halved where the function fails or falls. Near the top the curvature is measured, which
checks the claim to have arrived and gives the standard errors. The function is a log density, so
progress is counted in standard deviations. Coordinates are in units of their rough scales.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epgraph.solvers.learning.curvature import Curvature, measure_curvature
from epgraph.solvers.learning.point import Failed, Point

_MOST_STEPS = 200
_FIRST_RADIUS = 3.0
# The Newton step, in standard deviations, at which to measure the curvature, and at which to stop.
_NEAR, ARRIVED = 0.05, 5e-3
# An evidence from a run with a tolerance can be off by about this much.
_NOISE = 1e-5
# A coordinate is at its bound when the function fails this much further on.
_AT_BOUND = 1e-2


@dataclass(frozen=True)
class Summit:
    """Where the search ended. `blocked` marks coordinates held at the edge of the valid values."""

    point: Point
    curvature: Curvature
    blocked: np.ndarray
    remaining: float  # standard deviations from here to the top, by the curvature

    @property
    def converged(self) -> bool:
        return self.remaining <= 2 * _NEAR


class Search:
    """`longest` caps each coordinate's move in one step; beyond `widest`, its sd means flat."""

    def __init__(
        self,
        start: Point,
        longest: np.ndarray,
        widest: np.ndarray,
        show: Callable[[int, float], None] = lambda step, remaining: None,
    ) -> None:
        self._show = show
        self.point, self.longest, self.widest = start, longest, widest
        self.covariance = np.eye(len(longest))
        self.blocked = np.zeros(len(longest), bool)
        self.radius, self.steps = _FIRST_RADIUS, 0

    def run(self) -> Summit:
        """Climb, measure the curvature, and climb again for as long as that shows a way up."""
        for _ in range(6):
            self._climb(_NEAR)
            measured_at = self.point
            curvature = measure_curvature(
                self.point, self.covariance, ~self.blocked, self.longest, self.widest
            )
            self.covariance = curvature.covariance
            self._climb(ARRIVED, most=3)
            moved = curvature.distance(self.point.position - measured_at.position)
            slopes = self.point.gradient @ curvature.axes
            remaining = float(np.linalg.norm(slopes[~curvature.flat]))
            if self._has_ridge(curvature):
                return Summit(self.point, curvature, self.blocked, 0.0)
            settled = max(moved, remaining) <= 2 * _NEAR
            if settled and not self._release() and not self._leave_plateau(curvature):
                break
        return Summit(self.point, curvature, self.blocked, max(moved / 4, remaining))

    def _remaining(self) -> float:
        gradient = self.point.gradient
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0.0)))

    def _climb(self, tolerance: float, most: int = _MOST_STEPS) -> None:
        for _ in range(most):
            if self.steps >= _MOST_STEPS or self._remaining() <= tolerance or not self._step():
                return

    def _step(self) -> bool:
        """One step uphill. False if there is none to be found."""
        self.steps += 1
        self._show(self.steps, self._remaining())
        here = self.point
        step = self.covariance @ here.gradient
        step /= max(1.0, np.abs(step / np.minimum(self.radius, self.longest)).max())
        for attempt in range(30):
            rise = here.gradient @ step
            try:
                there = here.moved(step)
                gain = there.value - here.value
                if gain >= 1e-4 * rise - _NOISE:
                    self._learn(step, here.gradient - there.gradient)
                    length = np.abs(step).max()
                    self.radius = 2 * length if attempt else max(self.radius, 4 * length)
                    self.point = there
                    return True
                step = step * np.clip(0.5 * rise / (rise - gain), 0.1, 0.5)
            except Failed:
                if attempt >= 2 and self._block(step):
                    return True
                step = step / 2
            if rise < _NOISE:
                break
        return False

    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """The BFGS update of the inverse curvature."""
        bend, expected = step @ change, change @ self.covariance @ change
        if bend <= 1e-8 * abs(step @ self.point.gradient) or expected <= 0:
            self.covariance = 4 * self.covariance  # not yet concave here: stride further
            return
        keep = np.eye(len(step)) - np.outer(step, change) / bend
        self.covariance = keep @ self.covariance @ keep.T + np.outer(step, step) / bend

    def _block(self, step: np.ndarray) -> bool:
        """Hold still the coordinates that cannot go on. False if all of them can."""
        return self._hold(
            [i for i in np.flatnonzero(step).tolist() if self._is_at_bound(i, step)], True
        )

    def _release(self) -> bool:
        """Free the coordinates whose bounds no longer bind. False if there are none."""
        held, uphill = np.flatnonzero(self.blocked).tolist(), self.point.gradient
        return self._hold([i for i in held if not self._is_at_bound(i, uphill)], False)

    def _hold(self, indices: list[int], blocked: bool) -> bool:
        if indices:
            self.blocked[indices] = blocked
            self.covariance, self.radius = np.diag(1.0 * ~self.blocked), _FIRST_RADIUS
        return bool(indices)

    def _is_at_bound(self, index: int, heading: np.ndarray) -> bool:
        return self._try(_AT_BOUND * np.sign(heading) * (np.arange(len(heading)) == index)) is None

    def _leave_plateau(self, curvature: Curvature) -> bool:
        """Look along flat directions for higher ground, as from a variance started too low."""
        for axis in curvature.axes.T[curvature.flat]:
            uphill = axis if axis @ self.point.gradient >= 0 else -axis
            for stride in 0.5, 1.0, 1.5, 2.0, 3.0, 4.0:
                there = self._try(stride * uphill)
                if there is None or there.value < self.point.value - _NEAR:
                    break
                if there.value > self.point.value + _NEAR:
                    self.point, self.covariance = there, np.diag(1.0 * ~self.blocked)
                    return True
        return False

    def _has_ridge(self, curvature: Curvature) -> bool:
        """Mark as flat any axis of strong correlation that is really the tangent of a curved ridge.

        A standard deviation along it, the other axes then lead back up to the same height.
        """
        suspect = ((curvature.inflation > 5) | (not curvature.quadratic)) & ~curvature.flat
        for index in sorted(np.flatnonzero(suspect), key=lambda i: -curvature.inflation[i]):
            axis, others = curvature.axes[:, index], np.delete(curvature.axes, index, axis=1)
            if there := self._try(axis):
                across = Search(there, self.longest, self.widest)
                across.covariance = others @ others.T
                across._climb(_NEAR, most=20)
                if abs(across.point.value - self.point.value) < _NEAR:
                    curvature.flat[index] = True
                    curvature.axes[:, index] *= 10
                    return True
        return False

    def _try(self, step: np.ndarray) -> Point | None:
        try:
            there = self.point.moved(step)
            _ = there.gradient
        except Failed:
            return None
        return there
