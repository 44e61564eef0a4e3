"""Maximise an evidence of which only a sampled gradient is affordable.

The method is Fisher's scoring: step = B⁻¹ gradient. B starts as the backbone's guess at the
information, which holds the sites still and so misses ridges along which they move. Secant updates
correct it on the way. Near the optimum the true curvature H is measured, by differences of the
gradient with the sites following. If N is the covariance of the gradient's noise, the estimate has

    covariance H⁻¹ + H⁻¹ N H⁻¹.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.solvers.learning.curvature import Curvature
from epgraph.solvers.learning.evidence import BREAKDOWNS, Evidence
from epgraph.solvers.learning.following import Follower
from epgraph.solvers.learning.search import Optimum

_MOST_STEPS, _MOST_HALVINGS = 60, 12
_NEAR, TOLERANCE = 4.0, 0.25
"""In standard errors: where to measure the curvature, and where to stop. The draws' own noise is
larger than the second."""
_LONGEST_LOG = 1.0  # a positive parameter changes by at most e in a step
_LAG = 0.15  # of the last move: what the sites may still lag behind it
_STALE, _STALE_GUESS = 0.2, 0.5
"""After a log has moved by this much, the curvature is no longer what it was; or not roughly."""
_TOO_SHORT = 0.3  # of a standard error: a move that is no reason to measure again
_PAIRS = 4  # the secant pairs that are remembered
_NUDGE = 1e-3  # of a standard error, over which the gradient is a forward difference
_FIRST_NUDGE = 1e-5  # of a scale, while no standard error is known
_PROBE, _LONGEST_PROBE, _PROBE_LAG = 2.0, 0.1, 0.06
"""The curvature's step in standard errors, its most in a log, and the share of it that may lag."""
_SHORT_PROBE = 0.3  # standard errors; no axis takes less for the sake of another
_WORTH = 3  # draws
_AT_BOUND = 0.02  # standard errors


class ScoredSearch:
    """It works in coordinates. Beyond `widest`, a coordinate's sd means flat."""

    def __init__(
        self, follower: Follower, widest: Array, show: Callable[[int, float], None]
    ) -> None:
        self._at, self._widest, self._show = follower, widest, show
        self._parameters = follower.problem.parameters
        self._nudges = _FIRST_NUDGE * follower.problem.scales
        self._blocked = np.zeros(len(widest), bool)
        self._pairs: list[tuple[Array, Array]] = []
        self._measured_at: Array | None = None
        self._own = np.zeros(len(widest))
        self.steps = 0
        self.responses = np.zeros((0, len(widest)))
        """How the static variables' means move with each coordinate."""

    def run(self) -> Optimum[Evidence]:
        at = self._at
        self._look(1.0, informed=True)
        while self.steps < _MOST_STEPS:
            step, remaining = self._newton()
            self._show(self.steps, remaining)
            is_near = remaining < _NEAR and not self._is_stale(at.coordinates + step)
            if self._is_stale(self._measured_at) and (is_near or remaining < TOLERANCE):
                at.catch_up("checked")
                self._measure(step, remaining)
                at.catch_up("close")
            elif remaining > TOLERANCE:
                self._step(step, remaining)
            else:
                break
        return self._optimum()

    def _is_stale(self, since: Array | None, limit: float = _STALE) -> bool:
        if since is None:
            return True
        least = np.maximum(limit, _TOO_SHORT * np.linalg.inv(self._curvature).diagonal() ** 0.5)
        return bool(np.any((np.abs(self._at.coordinates - since) > least)[self._parameters.is_log]))

    def _look(self, accuracy: float, informed: bool = False) -> None:
        """Find the gradient here; and if `informed`, a new guess at the curvature."""
        steps = np.diag(self._nudges)
        try:
            found = self._at.slopes(steps, accuracy, informed)
        except BREAKDOWNS:  # a bound, perhaps
            steps = np.array([step if self._at.exists(step) else -step for step in steps])
            found = self._at.slopes(steps, accuracy, informed)
        self._gradients, self._statics = found.rises / steps.diagonal(), found.statics
        self._gradient = self._gradients.mean(axis=0)
        if found.information is not None:
            self._information = found.information / np.outer(steps.diagonal(), steps.diagonal())
            self._informed_at = self._at.coordinates
            self._guess = self._information + np.diag(self._own_curvatures() + self._widest**-2.0)
            self._nudges = _NUDGE * np.minimum(self._guess.diagonal() ** -0.5, self._widest / 5)
            self._curvature = self._guess

    def _own_curvatures(self) -> Array:
        """Along each coordinate: its prior's, or with no information that of a fixed posterior."""
        here, log_prior = self._at.coordinates, self._parameters.log_prior
        curvatures = np.zeros(len(here))
        for k, step in enumerate(np.diag(self._nudges / _NUDGE)):
            if not (self._at.exists(step) and self._at.exists(-step)):
                curvatures[k] = self._own[k]
            elif self._information[k, k]:
                drop = 2 * log_prior(here) - log_prior(here + step) - log_prior(here - step)
                curvatures[k] = max(drop, 0.0) / step[k] ** 2
            else:
                rises = self._at.slopes(np.array([step, -step]), np.inf).rises
                curvatures[k] = abs(rises.mean(axis=0).sum()) / step[k] ** 2
        self._own = curvatures
        return curvatures

    def _newton(self) -> tuple[Array, float]:
        """The step, and its length in standard errors."""
        sds = self._curvature.diagonal() ** -0.5
        for k in np.flatnonzero(self._blocked):
            uphill = np.sign(self._gradient) * (np.arange(len(sds)) == k)
            self._blocked[k] = not self._at.exists(2 * _AT_BOUND * sds * uphill)
        free, step = ~self._blocked, np.zeros(len(sds))
        step[free] = np.linalg.solve(self._curvature[np.ix_(free, free)], self._gradient[free])
        return step, float(np.sqrt(step @ self._gradient))

    def _step(self, step: Array, length: float, error: float | None = None) -> None:
        gradient, self.steps = self._gradient, self.steps + 1
        share = 1 / max(1.0, np.abs(step[self._parameters.is_log]).max(initial=0) / _LONGEST_LOG)
        is_measured = not self._is_stale(self._measured_at)
        error = error or (TOLERANCE / 2 if is_measured else _LAG * share * length)
        for _ in range(_MOST_HALVINGS):
            if self._moved(share * step, share * length, error):
                break
            if self._block(step):
                return
            share /= 2
        else:
            raise InferenceError("the model fails at every step uphill: start from other values")
        self._look(error, informed=self._is_stale(self._informed_at, _STALE_GUESS))
        if is_measured and not self._is_stale(self._measured_at):
            if share * length > 1:  # a shorter step would show mostly the sites' lag
                self._curvature = _updated(self._curvature, share * step, gradient - self._gradient)
            return
        self._pairs = [*self._pairs, (share * step, gradient - self._gradient)][-_PAIRS:]
        self._curvature = self._guess
        for pair in self._pairs:
            self._curvature = _updated(self._curvature, *pair)

    def _moved(self, step: Array, length: float, error: float) -> bool:
        here = self._at.coordinates
        if not self._at.exists(step):
            return False
        try:
            self._at.move(here + step, length, error)
        except BREAKDOWNS:
            self._at.move(here, 0.0, np.inf)
            return False
        return True

    def _block(self, step: Array) -> bool:
        """Hold the coordinates that are at a bound. False if there are none."""
        near = np.diag(_AT_BOUND * np.sign(step) * self._curvature.diagonal() ** -0.5)
        found = np.array([row.any() and not self._at.exists(row) for row in near])
        self._blocked |= found
        return bool(found.any())

    def _axes_to_probe(self) -> tuple[Array, Array, Array]:
        """The free coordinates' frame; the principal axes, one sd long; and the step on each."""
        frame = np.diag(self._widest)[:, ~self._blocked]
        values, vectors = np.linalg.eigh(frame.T @ self._curvature @ frame)
        axes = (frame @ vectors / np.sqrt(values)).T
        longest = _LONGEST_PROBE / np.abs(axes[:, self._parameters.is_log]).max(1, initial=1e-300)
        # Where one axis needs a short step the others do too, since they bend into each other.
        return frame, axes, np.minimum(longest, max(longest.min(initial=_PROBE), _SHORT_PROBE))

    def _measure(self, step: Array, length: float) -> None:
        """Take this step, and then find the true curvature by a short one along each axis."""
        at, error = self._at, _PROBE_LAG * self._axes_to_probe()[2].min(initial=_PROBE)
        self._step(step, length, error)
        (frame, axes, lengths), free = self._axes_to_probe(), ~self._blocked
        origin = at.coordinates
        steps, falls, moves = [], [], []
        # Each step starts where the last ended, and goes uphill.
        for axis, length in zip(axes, lengths, strict=True):
            step = length * axis * (1 if axis @ self._gradient >= 0 else -1)
            step = next(
                (s * step for s in (1, -1, 0.1, -0.1) if self._at.exists(s * step)), 0 * step
            )
            gradient, statics = self._gradient, self._statics
            at.move(at.coordinates + step, length, _PROBE_LAG * length)
            self._look(_PROBE_LAG * length)
            steps.append(step)
            falls.append(gradient - self._gradient)
            moves.append(self._statics - statics)
        self._measured_at, self._flat = (origin + at.coordinates) / 2, np.zeros(0, bool)
        self._axes = frame
        if not steps:
            return
        inverse = np.linalg.pinv(np.array(steps))
        products = np.array(steps) @ np.array(falls).T
        measured = frame.T @ inverse @ (products + products.T) @ inverse.T @ frame / 2
        values, vectors = np.linalg.eigh(measured)
        self._flat, self._axes = values < 1, frame @ vectors / np.sqrt(np.maximum(values, 1.0))
        self._curvature = self._curvature.copy()
        self._curvature[np.ix_(free, free)] = np.linalg.inv(
            (self._axes @ self._axes.T)[free][:, free]
        )
        self.responses = (inverse @ np.array(moves)).T

    def _optimum(self) -> Optimum[Evidence]:
        at, draws = self._at, len(self._gradients)
        if self._measured_at is None:
            self._measure(np.zeros(len(self._widest)), 0.0)
        # Few draws say little of their own spread, so the information counts as some more.
        seen = np.atleast_2d(np.cov(self._gradients.T))
        expected = self._information + np.diag(
            seen.diagonal() * (self._information.diagonal() == 0)
        )
        noise = ((draws - 1) * seen + _WORTH * expected) / (draws - 1 + _WORTH) / draws
        widening = np.linalg.cholesky(np.eye(len(self._flat)) + self._axes.T @ noise @ self._axes)
        axes = np.where(self._flat, self._axes, self._axes @ widening)
        remaining = float(np.linalg.norm((self._gradient @ self._axes)[~self._flat]))
        run = at.settled()
        run.details |= {"gradient_draws": draws}
        problem = replace(at.problem, scales=np.ones(len(self._widest)))
        best = Evidence(problem, at.coordinates, begun=run)
        vars(best)["gradient"] = self._gradient
        return Optimum(best, Curvature(axes, self._flat), self._blocked, remaining, TOLERANCE)


def _updated(curvature: Array, step: Array, fall: Array) -> Array:
    """BFGS, damped so that one noisy pair cannot make it singular (Powell, 1978)."""
    expected = curvature @ step
    promised, found = step @ expected, step @ fall
    if found < 0.2 * promised:
        fall = expected + 0.8 * promised / (promised - found) * (fall - expected)
    return (
        curvature - np.outer(expected, expected) / promised + np.outer(fall, fall) / (step @ fall)
    )
