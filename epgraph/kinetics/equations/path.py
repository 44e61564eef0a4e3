"""One solution of the rate equations, with its events, as a function of time.

LSODA (Petzold, 1983) steps from break to break, and changes between Adams' and stiff formulas as
it needs. Where it fails or stalls, SciPy's BDF takes over for a while. After each step the
triggers are read, and a change is located by bisection on the step's own polynomial.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import BDF, LSODA

from epgraph.arrays import Array
from epgraph.errors import DataError, InferenceError
from epgraph.kinetics.equations.system import (
    ABSOLUTE,
    EXPLODED,
    RELATIVE,
    Slope,
    System,
    better_sizes,
    solving,
)
from epgraph.kinetics.network.switches import ROUNDING, inside
from epgraph.kinetics.network.triggers import Agenda
from epgraph.runtime.interrupts import checkpoint

MAX_WORK = 8e9  # in instructions of the register machine: some tens of seconds
_MAX_STORED = 1e7  # steps times species; each keeps a polynomial
_STEP_WORK = {LSODA: 1e4, BDF: 1e5}
_REVIEW = {LSODA: 5000, BDF: 500}  # steps, after which a solver must show progress
_RELAXATION = 1e4
_HALVINGS = 80

Piece = Callable[[Any], Array]


@dataclass(frozen=True)
class _Held:
    amounts: Array

    def __call__(self, times: Any) -> Array:
        return np.multiply.outer(self.amounts, np.ones(np.shape(times)))


@dataclass(frozen=True)
class _Step:
    origin: float
    polynomial: Piece

    def __call__(self, times: Any) -> Array:
        return self.polynomial(times - self.origin)


@dataclass(frozen=True)
class Path:
    """The amounts at any times from `t0` to `t1`; at an event's time, those after it.

    Attributes:
        edges: The breaks, and the times at which triggered events fired, between the two ends.
        steps: The times at which the solver's steps begin.
    """

    t0: float
    t1: float
    edges: Array
    steps: Array
    _pieces: list[Piece]

    def __call__(self, times: ArrayLike) -> Array:
        flat, slack = np.ravel(times).astype(float), ROUNDING * max(abs(self.t0), abs(self.t1))
        for time in flat[~((self.t0 - slack <= flat) & (flat <= self.t1 + slack))][:1]:
            raise DataError(f"the time {time:g} is outside the path, {self.t0:g} to {self.t1:g}")
        which = np.maximum(np.searchsorted(self.steps, flat, side="right") - 1, 0)
        order, size = np.argsort(which), len(self._pieces[0](self.t0))
        amounts = np.empty((len(flat), size))
        for rows in np.split(order, np.flatnonzero(np.diff(which[order])) + 1) if len(flat) else ():
            amounts[rows] = self._pieces[which[rows[0]]](flat[rows]).T
        return amounts.reshape(*np.shape(times), size)


def solve(
    system: System, t0: float, t1: float, initial: Array, parameters: Array, work: float = MAX_WORK
) -> Path:
    with solving():
        run = _Run(system, t0, t1, initial, parameters, work)
        path = run.finish()
        if (sizes := better_sizes(run.sizes, run.peaks)) is not None:
            again = _Run(system, t0, t1, initial, parameters, min(work, 10 * run.work))
            again.sizes = sizes
            try:
                return again.finish()
            except InferenceError:  # a species that is only rounding error has no digits to find
                return path
        return path


class _Run:
    def __init__(
        self, system: System, t0: float, t1: float, initial: Array, parameters: Array, work: float
    ) -> None:
        self.system, self.t0, self.t1, self.parameters = system, t0, t1, parameters
        self.values = dict(zip(system.parameters, parameters.tolist(), strict=True))
        self.time, self.amounts, self.peaks = t0, initial, abs(initial)
        self.slope = Slope(system, parameters[None])
        self.sizes = self.slope.sizes(t0, t1 - t0, initial[None])[0]
        self.smallest = min(abs(initial[initial != 0]), default=0.0)
        self.agenda = Agenda(system.definition.triggers, system.species, self.values)
        self.look, self.seen = system.watcher(parameters), b""
        self.starts: list[float] = []
        self.pieces: list[Piece] = []
        self.fired: list[float] = []
        self.allowed, self.overhead = work, 0.0

    @property
    def work(self) -> float:
        return self.overhead + self.slope.calls * self.system.cost

    def finish(self) -> Path:
        breaks = self.system.breaks(self.t0, self.t1, self.values)
        events = self.system.event_times(self.values)
        for end in np.unique([self.t0, *breaks, self.t1]).tolist():
            while self.time < end:
                self.advance(min(end, self.agenda.due))
            rows = self.amounts[None], self.parameters[None]
            self.amounts = self.system.after_events(end, events == end, *rows)[0]
            self.settle()
            self.keep(end, _Held(self.amounts))
        fired = np.setdiff1d(inside(self.t0, self.t1, breaks, np.array(self.fired)), breaks)
        return Path(self.t0, self.t1, np.union1d(breaks, fired), np.array(self.starts), self.pieces)

    def keep(self, start: float, piece: Piece) -> None:
        while self.starts and self.starts[-1] >= start:
            del self.starts[-1], self.pieces[-1]
        self.starts.append(start)
        self.pieces.append(piece)

    def settle(self) -> None:
        if self.look is not None:
            self.overhead += _STEP_WORK[BDF]
            if (after := self.agenda.settle(self.time, self.amounts)) is not None:
                self.amounts = after
                self.fired.append(self.time)
                self.keep(self.time, _Held(after))
            self.seen = self.look(self.time, self.amounts)

    def advance(self, end: float) -> None:
        """Go to `end`, or to the first change of a trigger."""
        if end - self.time <= ROUNDING * abs(end) or not len(self.amounts):
            self.accept(end, self.amounts, _Held(self.amounts))
        else:
            while not self.march(LSODA, end) and not self.march(BDF, end):
                # A size may have been guessed from rounding error, which no solver can follow.
                raised = np.minimum(self.sizes * _RELAXATION, self.smallest)
                self.sizes = np.maximum.reduce([self.sizes, self.peaks, raised])
        if self.time >= self.agenda.due:
            self.settle()

    def march(self, method: Any, end: float) -> bool:
        """Whether this method got to `end` or a trigger, and did not give way to the other."""
        longest = self.system.longest_step(self.t1 - self.t0)
        tolerances = {"rtol": RELATIVE, "atol": ABSOLUTE * self.sizes, "max_step": longest}
        origin, span = self.time, end - self.time
        self.slope.confine(origin, end)
        if not _finite(self.slope(0.0, self.amounts)):
            raise self.failure("break down")
        solver = method(self.slope, 0.0, self.amounts.copy(), span, **tolerances)
        steps, reviewed, factorised = 0, 0.0, 0
        while solver.status == "running":
            checkpoint()
            try:
                solver.step()
            except ValueError:  # BDF's Jacobian is not finite
                solver.status = "failed"
            if solver.status == "failed" or solver.t == solver.t_old or not _finite(solver.y):
                # With its clock set back, a solver would only follow an explosion further.
                if method is BDF or abs(self.amounts).max() > EXPLODED:
                    raise self.failure("break down")
                return False
            steps += 1
            self.overhead += (solver.nlu - factorised) * len(self.amounts) ** 3 / 30
            self.overhead, factorised = self.overhead + _STEP_WORK[method], solver.nlu
            time = end if solver.t == span else min(origin + solver.t, end)
            if self.accept(time, solver.y, _Step(origin, solver.dense_output())) or time == end:
                return True
            if steps % _REVIEW[method] == 0:
                needed = _REVIEW[method] * (span - solver.t) / (solver.t - reviewed)
                if method is BDF or needed * _STEP_WORK[method] > self.allowed:
                    return False
                reviewed = solver.t
        return True

    def accept(self, end: float, amounts: Array, piece: Piece) -> bool:
        """Take a step, as far as the first change of a trigger; say whether there was one."""
        if self.work > self.allowed or len(self.pieces) * len(amounts) > _MAX_STORED:
            raise self.failure("need too many steps")
        start = self.time
        self.keep(math.nextafter(start, math.inf), piece)
        changed = False
        if self.look is not None and self.look(end, amounts) != self.seen:
            changed = True
            for _ in range(_HALVINGS):
                middle = (start + end) / 2
                if not start < middle < end:
                    break
                if self.look(middle, between := piece(middle)) == self.seen:
                    start = middle
                else:
                    end, amounts = middle, between
            self.overhead += _HALVINGS * _STEP_WORK[LSODA] / 2
        self.time, self.amounts = end, amounts
        self.peaks = np.maximum(self.peaks, abs(amounts))
        if changed:
            self.settle()
        return changed

    def failure(self, what: str) -> InferenceError:
        self.slope.confine(self.time, self.t1)
        slopes = self.slope(0.0, self.amounts)
        speed = np.nan_to_num(abs(slopes) / (abs(self.amounts) + self.sizes), nan=np.inf)
        where = ""
        for i in np.argsort(-speed)[:1]:
            key, amount = self.system.species[i], self.amounts[i]
            where = f", where {key} is {amount:g} and changes at the rate {slopes[i]:g}"
        return InferenceError(
            f"the rate equations {what} at t = {self.time:g}{where}: check the rates, "
            "or take a shorter span"
        )


def _finite(amounts: Array) -> bool:
    return math.isfinite(amounts.sum())
