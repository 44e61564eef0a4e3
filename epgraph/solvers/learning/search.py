"""Maximise a smooth log density that is expensive to evaluate, and may fail to evaluate.

The method is BFGS (Nocedal and Wright, 2006, chapter 6). With gradient g and an estimate C of the
inverse curvature, the step is s = C g; and with y the fall of the gradient over that step,

    C ← (I − s yᵀ / sᵀy) C (I − y sᵀ / sᵀy) + s sᵀ / sᵀy.

A step stays within a trust radius that grows with success, and backtracks where the function fails
or rises too little. Near the optimum the curvature is measured, which checks convergence and gives
the standard errors. Distance from the optimum is the Newton decrement √(gᵀ C g), in standard
deviations. Coordinates are in units of their rough scales.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from epgraph.solvers.learning.curvature import Curvature, measure_curvature
from epgraph.solvers.learning.point import Failed, Point

P = TypeVar("P", bound=Point)

_MOST_STEPS, _MOST_BACKTRACKS, _MOST_MEASUREMENTS = 200, 30, 6
"""Bounds on the work spent on a function that has no optimum to find."""
_POLISH_STEPS, _RIDGE_STEPS = 3, 20
"""After a measurement steps are Newton's, and a few do. A test for a ridge gets a short search."""
_FIRST_RADIUS = 3.0  # in scales, which are rough sds: a fair start is about this far out
_NEAR, TOLERANCE = 0.05, 5e-3
"""The Newton decrements at which to measure the curvature, and at which to stop. Both are far below
the standard error. `_NEAR` also serves as a difference in log density too small to matter."""
_NOISE = 1e-5  # an evidence from a run with a tolerance can be off by about this much
_ARMIJO = 1e-4  # the share of the predicted rise that a step must achieve: the customary value
_AT_BOUND = 1e-2  # in scales: a coordinate is at its bound if the function fails this much further
_PLATEAU_STRIDES = 0.5, 1.0, 1.5, 2.0, 3.0, 4.0  # of `widest`; dense, so as not to jump the optimum
_RIDGE_INFLATION = 5  # the least at which an axis may be a ridge; each test costs a short search


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """Where the search ended. `blocked` marks coordinates held at the edge of the valid values."""

    point: P
    curvature: Curvature
    blocked: np.ndarray
    remaining: float  # standard deviations from here to the maximum, by the curvature
    tolerance: float = 2 * _NEAR

    @property
    def converged(self) -> bool:
        return self.remaining <= self.tolerance


class Search(Generic[P]):
    """`longest` caps each coordinate's move in one step; beyond `widest`, its sd means flat."""

    def __init__(
        self,
        start: P,
        longest: np.ndarray,
        widest: np.ndarray,
        show: Callable[[int, float], None] = lambda step, remaining: None,
    ) -> None:
        self._show = show
        self.point, self.longest, self.widest = start, longest, widest
        self.covariance = np.eye(len(longest))
        self.blocked = np.zeros(len(longest), bool)
        self.radius, self.steps = _FIRST_RADIUS, 0

    def run(self) -> Optimum[P]:
        """Ascend and measure the curvature, until the measurement confirms the optimum."""
        for _ in range(_MOST_MEASUREMENTS):
            self._ascend(_NEAR)
            measured_at = self.point
            curvature = measure_curvature(
                self.point, self.covariance, ~self.blocked, self.longest, self.widest
            )
            self.covariance = curvature.covariance
            self._ascend(TOLERANCE, most=_POLISH_STEPS)
            moved = curvature.distance(self.point.position - measured_at.position)
            gradient = self.point.gradient @ curvature.axes
            remaining = float(np.linalg.norm(gradient[~curvature.flat]))
            if self._has_ridge(curvature):
                return Optimum(self.point, curvature, self.blocked, 0.0)
            settled = max(moved, remaining) <= 2 * _NEAR
            if settled and not self._release() and not self._leave_plateau(curvature):
                break
        return Optimum(self.point, curvature, self.blocked, max(moved / 4, remaining))

    def _remaining(self) -> float:
        gradient = self.point.gradient
        return float(np.sqrt(max(gradient @ self.covariance @ gradient, 0.0)))

    def _ascend(self, tolerance: float, most: int = _MOST_STEPS) -> None:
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
        for attempt in range(_MOST_BACKTRACKS):
            rise = here.gradient @ step
            try:
                there = here.moved(step)
                gain = there.value - here.value
                if gain >= _ARMIJO * rise - _NOISE:
                    self._update_covariance(step, here.gradient - there.gradient)
                    length = np.abs(step).max()
                    self.radius = 2 * length if attempt else max(self.radius, 4 * length)
                    self.point = there
                    return True
                step = step * np.clip(0.5 * rise / (rise - gain), 0.1, 0.5)  # to a parabola's peak
            except Failed:
                if attempt >= 2 and self._block(step):  # failed thrice: a bound, perhaps
                    return True
                step = step / 2
            if rise < _NOISE:
                break
        return False

    def _update_covariance(self, step: np.ndarray, change: np.ndarray) -> None:
        """The BFGS update of the inverse curvature."""
        sy, expected = step @ change, change @ self.covariance @ change
        if sy <= 1e-8 * abs(step @ self.point.gradient) or expected <= 0:
            self.covariance = 4 * self.covariance  # not yet concave here: take longer steps
            return
        keep = np.eye(len(step)) - np.outer(step, change) / sy
        self.covariance = keep @ self.covariance @ keep.T + np.outer(step, step) / sy

    def _block(self, step: np.ndarray) -> bool:
        """Fix the coordinates that are at a bound. False if there are none."""
        moving = np.flatnonzero(step).tolist()
        return self._hold([i for i in moving if self._is_at_bound(i, step)], True)

    def _release(self) -> bool:
        """Free the coordinates whose bounds no longer bind. False if there are none."""
        held, uphill = np.flatnonzero(self.blocked).tolist(), self.point.gradient
        return self._hold([i for i in held if not self._is_at_bound(i, uphill)], False)

    def _hold(self, indices: list[int], blocked: bool) -> bool:
        if indices:
            self.blocked[indices] = blocked
            self.covariance, self.radius = np.diag(1.0 * ~self.blocked), _FIRST_RADIUS
        return bool(indices)

    def _is_at_bound(self, index: int, direction: np.ndarray) -> bool:
        along = np.arange(len(direction)) == index
        return self._try(_AT_BOUND * np.sign(direction) * along) is None

    def _leave_plateau(self, curvature: Curvature) -> bool:
        """Look along flat directions for a higher value, as from a variance started too low."""
        for axis in curvature.axes.T[curvature.flat]:
            uphill = axis if axis @ self.point.gradient >= 0 else -axis
            for stride in _PLATEAU_STRIDES:
                there = self._try(stride * uphill)
                if there is None or there.value < self.point.value - _NEAR:
                    break
                if there.value > self.point.value + _NEAR:
                    self.point, self.covariance = there, np.diag(1.0 * ~self.blocked)
                    return True
        return False

    def _has_ridge(self, curvature: Curvature) -> bool:
        """Mark as flat any axis of strong correlation that is really the tangent of a curved ridge.

        A standard deviation along it, the other axes then lead back to the same value.
        """
        suspect = (curvature.inflation > _RIDGE_INFLATION) | (not curvature.quadratic)
        suspect &= ~curvature.flat
        for index in sorted(np.flatnonzero(suspect), key=lambda i: -curvature.inflation[i]):
            axis, others = curvature.axes[:, index], np.delete(curvature.axes, index, axis=1)
            if there := self._try(axis):
                across = Search(there, self.longest, self.widest)
                across.covariance = others @ others.T
                across._ascend(_NEAR, most=_RIDGE_STEPS)
                if abs(across.point.value - self.point.value) < _NEAR:
                    curvature.flat[index] = True
                    curvature.axes[:, index] *= 10  # so that it dominates in `unidentified`
                    return True
        return False

    def _try(self, step: np.ndarray) -> P | None:
        try:
            there = self.point.moved(step)
            _ = there.gradient
        except Failed:
            return None
        return there
