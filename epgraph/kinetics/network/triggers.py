"""Events that fire when a condition turns true, as SBML defines them (level 3, section 4.12).

The rate equations and exact simulation both stop wherever a `watched` formula changes, or an event
is due, and let an `Agenda` settle that instant.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.kinetics.network.expressions import Expression, apply, number
from epgraph.kinetics.network.switches import STEPS

_MAX_CASCADE = 10_000  # firings in one instant


@dataclass(frozen=True)
class Trigger:
    """An event of any kind. A new amount is its assignment times its volume, if it has one."""

    label: str
    condition: Expression
    assignments: Mapping[str, Expression]
    volumes: Mapping[str, Expression] = field(default_factory=dict)
    delay: Expression = field(default=number(0))
    priority: Expression | None = None
    true_before_start: bool = True
    persistent: bool = True
    values_from_trigger_time: bool = True


def watched(triggers: Sequence[Trigger]) -> list[Expression]:
    """The conditions and their parts: a short window opens and closes by different parts."""
    parts = []
    for trigger in triggers:
        parts.append(apply("not_equal", trigger.condition, number(0)))
        for node in trigger.condition.walk():
            if node.operation in ("equal", "not_equal"):
                parts.append(apply("less", *node.arguments))
            if node.operation in STEPS:
                parts.append(node)
    return list(dict.fromkeys(parts))


class _Pending(NamedTuple):
    time: float
    trigger: Trigger
    values: dict[str, float] | None


class Agenda:
    """The events of one run: which conditions hold, and which events wait to fire.

    Events of equal priority fire in an order drawn by `rng`. With none, there is no one answer,
    which is an error.
    """

    def __init__(
        self,
        triggers: Sequence[Trigger],
        species: Sequence[str],
        parameters: Mapping[str, float],
        rng: np.random.Generator | None = None,
    ) -> None:
        self._triggers, self._species, self._rng = triggers, species, rng
        self._values = dict(parameters)
        self._holds: list[bool] | None = None
        self._pending: list[_Pending] = []

    @property
    def due(self) -> float:
        """When the next delayed event fires."""
        return min((each.time for each in self._pending), default=math.inf)

    def settle(self, time: float, amounts: Array) -> Array | None:
        """The amounts after all that fires at `time`; None if nothing does."""
        self._values.update(zip(self._species, amounts.tolist(), strict=True))
        if self._holds is None:  # what held before the start is stated for time 0 only
            self._holds = [each.true_before_start or time != 0 for each in self._triggers]
        for fired in range(_MAX_CASCADE):
            self._notice(time, self._holds)
            ready = [each for each in self._pending if each.time <= time]
            if not ready:
                return np.array([self._values[key] for key in self._species]) if fired else None
            event = self._first(ready, time)
            self._pending = [each for each in self._pending if each is not event]
            self._fire(event, time)
        raise InferenceError(f"{event.trigger.label} keeps firing at t = {time:g}, without end")

    def _notice(self, time: float, held: list[bool]) -> None:
        for i, trigger in enumerate(self._triggers):
            holds = bool(trigger.condition.number(self._values, time))
            if holds and not held[i]:
                delay = trigger.delay.number(self._values, time)
                if not delay >= 0:
                    raise InferenceError(f"{trigger.label} has the delay {delay:g} at t = {time:g}")
                early = trigger.values_from_trigger_time
                values = self._evaluate(trigger.assignments, time) if early else None
                self._pending.append(_Pending(time + delay, trigger, values))
            elif held[i] and not holds and not trigger.persistent:
                self._pending = [each for each in self._pending if each.trigger is not trigger]
            held[i] = holds

    def _first(self, ready: list[_Pending], time: float) -> _Pending:
        ranked = [
            (each.trigger.priority.number(self._values, time), each)
            for each in ready
            if each.trigger.priority is not None
        ]
        highest = max((rank for rank, _ in ranked), default=None)
        tied = [each for rank, each in ranked if rank == highest] or ready[:1]
        if self._rng is not None:
            return tied[self._rng.integers(len(tied))]
        for other in tied[1:]:
            first, second = tied[0].trigger, other.trigger
            if first is not second and (disturbs(first, second) or disturbs(second, first)):
                raise InferenceError(
                    f"{first.label} and {second.label} fire at t = {time:g} with equal priority, "
                    "so in random order: give them different priorities, or simulate"
                )
        return tied[0]

    def _fire(self, event: _Pending, time: float) -> None:
        values = event.values or self._evaluate(event.trigger.assignments, time)
        volumes = self._evaluate(event.trigger.volumes, time)
        for key, value in values.items():
            self._values[key] = amount = value * volumes.get(key, 1.0)
            if not math.isfinite(amount):
                label = event.trigger.label
                raise InferenceError(f"{label} sets {key} to {amount} at t = {time:g}")

    def _evaluate(self, formulas: Mapping[str, Expression], time: float) -> dict[str, float]:
        return {key: formula.number(self._values, time) for key, formula in formulas.items()}


def disturbs(first: Trigger, second: Trigger) -> bool:
    """Whether it can matter to the second event that the first fires before it."""
    read = [*second.volumes.values(), second.priority or number(0)]
    read += [] if second.persistent else [second.condition]
    read += [] if second.values_from_trigger_time else second.assignments.values()
    return not set(second.assignments).union(*(f.names for f in read)).isdisjoint(first.assignments)
