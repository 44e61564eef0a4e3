"""Timed events: a dose, a dilution, a reset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgraph.errors import ModelError
from epgraph.kinetics.network.expressions import Expression
from epgraph.kinetics.network.syntax import blaming, unknown
from epgraph.limits import require_memory


class Event(NamedTuple):
    """At `time` the amounts x become `matrix @ x + offset`; that is their value at `time` too."""

    time: float
    matrix: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class EventRule:
    """An event as it was written. Its time and its new amounts may depend on parameters."""

    label: str
    time: Expression
    assignments: Mapping[str, Expression]


def schedule(
    rules: Sequence[EventRule], species: Sequence[str], parameters: Mapping[str, float]
) -> tuple[Event, ...]:
    """The events in order of time. Rules for one time all read the amounts from before it."""
    size = len(species)
    require_memory(8.0 * size**2 * len(rules), "the list of events", "use fewer events")
    position = {key: i for i, key in enumerate(species)}
    events: dict[float, Event] = {}
    assigned: set[tuple[float, str]] = set()
    for rule in rules:
        with blaming(rule.label):
            time = _time_of(rule, parameters)
            event = events.setdefault(time, Event(time, np.eye(size), np.zeros(size)))
            for target, formula in rule.assignments.items():
                if target not in position:
                    raise unknown("species", target, species)
                if (time, target) in assigned:
                    raise ModelError(f"another event also sets {target} at time {time:g}: keep one")
                assigned.add((time, target))
                with blaming(f"the new amount of {target}"):
                    affine = _affine(formula, position, parameters, time)
                event.matrix[position[target]], event.offset[position[target]] = affine
    return tuple(events[time] for time in sorted(events))


def _time_of(rule: EventRule, parameters: Mapping[str, float]) -> float:
    if "time" in rule.time.operations or not rule.time.names <= parameters.keys():
        raise ModelError("its time must be a number or a formula in parameters alone")
    time = rule.time.number(parameters)
    if not math.isfinite(time):
        raise ModelError(f"its time is {time}, and must be finite")
    return time


def _affine(
    formula: Expression, position: Mapping[str, int], parameters: Mapping[str, float], time: float
) -> tuple[np.ndarray, float]:
    read = frozenset(formula.names & position.keys())
    if formula.degree(read) not in (0, 1):
        raise ModelError("it must be linear in the amounts, like '50' or 'X / 2 + 10'")
    at_zero = {**parameters, **dict.fromkeys(read, 0.0)}
    offset = formula.number(at_zero, time)
    coefficients = np.zeros(len(position))
    for key in read:
        coefficients[position[key]] = formula.number(at_zero | {key: 1.0}, time) - offset
    if not np.isfinite(np.append(coefficients, offset)).all() or (not read and offset < 0):
        raise ModelError(f"it is {offset:g}; an amount must be finite and not negative")
    return coefficients, offset
