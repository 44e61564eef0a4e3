"""A network made ready for a solver: dx/dt = S a(t, x), for many values of the parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.kinetics.network import program
from epgraph.kinetics.network.definition import Definition
from epgraph.kinetics.network.expressions import Expression
from epgraph.kinetics.network.program import execute
from epgraph.kinetics.network.reactions import Propensities
from epgraph.kinetics.network.switches import ROUNDING, Switches, inside
from epgraph.kinetics.network.triggers import watched
from epgraph.runtime.forks import fork_safe_lock
from epgraph.runtime.ignoring import ignoring

RELATIVE = 1e-9
ABSOLUTE = 1e-13  # as a share of a species' size
EXPLODED = 1e30  # an amount: a failure beyond it is the model's, and no other solver is tried
_OVERSIZED = 1e6  # a size that was guessed too large by this leaves a species too few digits
_PANELS = 500  # at least, where a pulse or a trigger could lie within a long step
_HUGE = 1e150  # its square overflows, so a path that gets here has exploded

_LSODA_LOCK = fork_safe_lock()  # before SciPy 1.17, LSODA keeps its state in globals


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """The use of SciPy's solvers, whose failures are read from their status and not warned of."""
    modules = r"scipy\.integrate|epgraph\.kinetics\.equations"
    with _LSODA_LOCK, np.errstate(all="ignore"), ignoring(modules):
        yield


class System:
    """What the rate equations need of a network, whatever the values of its parameters."""

    def __init__(
        self, definition: Definition, propensities: Propensities, stoichiometry: Array
    ) -> None:
        self.definition, self.stoichiometry = definition, stoichiometry
        self.species, self.parameters = propensities.species, propensities.parameters
        names = (*self.species, *self.parameters)
        laws = [law for law in propensities.laws if isinstance(law, Expression)]
        conditions = [trigger.condition for trigger in definition.triggers]
        self.switches = Switches([*laws, *conditions], self.species)
        self.curved = self.switches.curved or bool(conditions)
        self.function = None
        if propensities.formulas is None:
            self.function, reads_time = program.as_function(propensities)
            self.curved |= reads_time
        self.program, self.registers = program.assemble([] if self.function else laws, names)
        rows, columns = np.nonzero(stoichiometry * (self.function is None))
        self.terms = np.column_stack([rows, self.program.outputs[columns]])
        self.weights = stoichiometry[rows, columns]
        self.floors = np.array([-np.inf if s in definition.signed else 0.0 for s in self.species])
        moving = {self.species[i] for i in np.flatnonzero(stoichiometry.any(axis=1))}
        clocks = [node for node in self.switches.unforeseen if not node.names & moving]
        self.watch = program.assemble([*watched(definition.triggers), *clocks], names)

    @property
    def cost(self) -> int:
        """Of one slope, in instructions; a call from Python costs as much as many."""
        return len(self.program.instructions) + len(self.terms) + (20_000 if self.function else 600)

    def event_times(self, values: Mapping[str, float]) -> Array:
        return np.array([rule.time.number(values) for rule in self.definition.events])

    def breaks(self, t0: float, t1: float, values: Mapping[str, float]) -> Array:
        """Those strictly between two times. An event's time is kept to the last digit."""
        events, switches = self.event_times(values), self.switches.between(t0, t1, values)
        for time in events:
            switches = switches[abs(switches - time) > ROUNDING * abs(time)]
        return np.union1d(inside(t0, t1, switches), events[(t0 < events) & (events < t1)])

    def longest_step(self, span: float) -> float:
        return span / _PANELS if self.curved and span else math.inf

    def after_events(self, time: float, which: Array, amounts: Array, parameters: Array) -> Array:
        """The amounts, a row for each point, after the timed events that `which` marks."""
        if not which.any():
            return amounts
        values = dict(zip(self.species + self.parameters, [*amounts.T, *parameters.T], strict=True))
        after = amounts.copy()
        for index in np.flatnonzero(which):
            for key, formula in self.definition.events[index].assignments.items():
                after[:, self.species.index(key)] = formula.evaluate(values, time)
        return after

    def watcher(self, parameters: Array) -> Callable[[float, Array], bytes] | None:
        """A function of (t, x) whose value changes wherever the solver must look up."""
        watch, registers = self.watch[0], self.loaded(self.watch[1], parameters[None])[0]
        if not len(watch.outputs):
            return None

        def look(time: float, amounts: Array) -> bytes:
            registers[0], registers[1 : 1 + len(amounts)] = time, amounts
            _execute(watch.instructions, registers)
            return (registers[watch.outputs] + 0.0).tobytes()

        return look

    def loaded(self, registers: Array, parameters: Array) -> Array:
        """A copy of the registers for each row of parameters."""
        copies, first = np.tile(registers, (len(parameters), 1)), 1 + len(self.species)
        copies[:, first : first + len(self.parameters)] = parameters
        return copies


class Slope:
    """dx/dt of several points, as one flat vector.

    Attributes:
        calls: How often it has been evaluated.
        broken: The last entry that was not finite, or that exploded; -1 if there was none.
    """

    def __init__(self, system: System, parameters: Array) -> None:
        self.system, self.calls, self.broken = system, 0, -1
        self._registers = system.loaded(system.registers, parameters)
        self._tables = system.program.instructions, system.terms, system.weights, system.floors
        self._origin, self._first, self._last = 0.0, -math.inf, math.inf

    @property
    def exploded(self) -> bool:
        """Whether some amount was vast when it was last evaluated."""
        return bool((abs(self._registers[:, 1 : 1 + len(self.system.species)]) > EXPLODED).any())

    def confine(self, start: float, end: float) -> None:
        """Count the time from `start`: the first step after a dose may be below its rounding.

        The rates are read just inside the two breaks, since at one they may be the other side's.
        """
        margin = min(ROUNDING * max(abs(start), abs(end)), (end - start) / 2)
        self._origin, self._first, self._last = start, start + margin, end - margin

    def __call__(self, elapsed: float, amounts: Array) -> Array:
        self.calls += 1
        time = self._origin + elapsed
        time = self._first if time < self._first else self._last if time > self._last else time
        slopes = np.zeros(len(amounts))
        if self.system.function is None:
            broken = _slopes(time, amounts, slopes, self._registers, *self._tables)
        else:
            broken = self._uncompiled(self.system.function, time, amounts, slopes)
        if broken >= 0:
            self.broken = broken
        return slopes

    def sizes(self, start: float, span: float, amounts: Array) -> Array:
        """A guess, on the small side, at the size of each species of each point."""
        self.confine(start, start + span)
        reach = abs(self(0.0, amounts.ravel())).reshape(amounts.shape) * span
        reach = np.where(reach > 0, reach, np.inf)
        known = np.where(amounts != 0, abs(amounts), reach)
        least = known.min(axis=1, keepdims=True, initial=np.inf)
        sizes = np.where(amounts != 0, known, np.where(np.isfinite(least), least, 1.0))
        return np.maximum(sizes, 1 / _HUGE**0.5)

    def _uncompiled(self, rates: Any, time: float, amounts: Array, slopes: Array) -> int:
        size = len(self.system.species)
        rows = self._registers, amounts.reshape(-1, size), slopes.reshape(-1, size)
        for registers, own, slope in zip(*rows, strict=True):
            for floor in (-np.inf, 0.0):
                registers[0], registers[1 : 1 + size] = time, np.maximum(own, floor)
                slope[:] = self.system.stoichiometry @ np.asarray(rates(registers))
                if np.isfinite(slope).all():
                    break
        return int(np.flatnonzero(~(abs(slopes) < _HUGE)).max(initial=-1))


def better_sizes(sizes: Array, peaks: Array) -> Array | None:
    """The sizes to solve again with, if some species stayed far below its guess."""
    oversized = (peaks > 0) & (peaks * _OVERSIZED < sizes)
    return (
        np.where(oversized, np.maximum(peaks, sizes * ABSOLUTE), sizes) if oversized.any() else None
    )


@kernel
def _execute(lines: Array, registers: Array) -> None:
    execute(lines, registers)


@kernel
def _slopes(
    time: float,
    amounts: Array,
    slopes: Array,
    registers: Array,
    lines: Array,
    terms: Array,
    weights: Array,
    floors: Array,
) -> int:
    size, broken = len(floors), -1
    for point in range(len(registers)):
        own, first = registers[point], point * size
        own[0] = time
        # A step may end just below zero, where a power has no value: then read the rates at zero.
        for clipped in range(2):
            for s in range(size):
                amount = amounts[first + s]
                own[1 + s] = floors[s] if clipped and amount < floors[s] else amount
                slopes[first + s] = 0.0
            execute(lines, own)
            for k in range(len(terms)):
                slopes[first + terms[k, 0]] += weights[k] * own[terms[k, 1]]
            bad = -1
            for s in range(size):
                if not abs(slopes[first + s]) < _HUGE:
                    bad = first + s
            if bad < 0:
                break
            if clipped:
                broken = bad
    return broken
