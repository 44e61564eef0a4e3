"""SBML's events.

If all are at fixed times and linear, they become the timed events that every method can run, and
the parameters that they set become step functions of time. Otherwise all become triggers.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from epgraph.errors import ModelError
from epgraph.kinetics.formats.sbml.symbols import Symbols
from epgraph.kinetics.network.calculus import ZERO, product
from epgraph.kinetics.network.events import EventRule, schedule
from epgraph.kinetics.network.expressions import TIME, Expression, apply, name, number
from epgraph.kinetics.network.syntax import blaming
from epgraph.kinetics.network.triggers import Trigger, disturbs

if TYPE_CHECKING:
    import libsbml

_INSTANT = 1e-15  # as a share of a time: a few roundings, so that t less this is before t

Stepwise = dict[Expression, Expression]
"""For each parameter that events set, its value as a step function of time."""


def targets(model: libsbml.Model) -> list[str]:
    return [key for _, event in _events(model) for key in _assignments(event)]


def as_triggers(symbols: Symbols) -> tuple[Trigger, ...]:
    triggers = []
    for label, event in _events(symbols.model):
        with blaming(label):
            trigger, assignments = event.getTrigger(), _assignments(event)
            delay, priority = (
                symbols.formula(part.getMath()) if part and part.isSetMath() else None
                for part in (event.getDelay(), event.getPriority())
            )
            triggers.append(
                Trigger(
                    label,
                    symbols.formula(trigger.getMath()),
                    {key: symbols.formula(node) for key, node in assignments.items()},
                    {key: volume for key in assignments if (volume := symbols.volume(key))},
                    delay or ZERO,
                    priority,
                    trigger.getInitialValue(),
                    trigger.getPersistent(),
                    event.getUseValuesFromTriggerTime(),
                )
            )
    return tuple(triggers)


def as_timed(symbols: Symbols) -> tuple[tuple[EventRule, ...], Stepwise] | None:
    """The events' rules and the parameters' steps; None unless all events are so simple."""
    triggers, changed = as_triggers(symbols), set(targets(symbols.model))
    timed = []
    for trigger in triggers:
        time = _firing_time(trigger)
        if time is None or not time.names <= symbols.parameters.keys() - changed:
            return None
        if not trigger.condition.number(symbols.parameters, time=0.0):
            timed.append((time.number(symbols.parameters), trigger, time))
        elif not trigger.true_before_start:  # else it never turns true, and so never fires
            timed.append((0.0, trigger, ZERO))
    timed.sort(key=lambda each: each[0])
    for _, together in itertools.groupby(timed, key=lambda each: each[0]):
        for (_, first, _), (_, second, _) in itertools.permutations(together, 2):
            if not second.values_from_trigger_time and disturbs(first, second):
                return None
    stepwise: Stepwise = {}
    try:
        rules = tuple(_rule(symbols, trigger, time, stepwise) for _, trigger, time in timed)
        schedule(rules, symbols.state, symbols.parameters)
    except ModelError:
        return None
    return rules, stepwise


def _events(model: libsbml.Model) -> Iterator[tuple[str, libsbml.Event]]:
    for position, event in enumerate(model.getListOfEvents(), start=1):
        if event.isSetTrigger() and event.getTrigger().isSetMath():
            yield f"event '{event.getId() or position}'", event


def _assignments(event: libsbml.Event) -> dict[str, libsbml.ASTNode]:
    listed = event.getListOfEventAssignments()
    return {each.getVariable(): each.getMath() for each in listed if each.isSetMath()}


def _firing_time(trigger: Trigger) -> Expression | None:
    """T, for a trigger of the form 'time >= T' with no delay or priority."""
    if trigger.delay != ZERO or trigger.priority is not None:
        return None
    match trigger.condition.operation, trigger.condition.arguments:
        case ("greater" | "greater_equal" | "equal", (clock, time)) if clock == TIME:
            pass
        case ("less" | "less_equal" | "equal", (time, clock)) if clock == TIME:
            pass
        case _:
            return None
    return None if "time" in time.operations else time


def _rule(symbols: Symbols, trigger: Trigger, time: Expression, stepwise: Stepwise) -> EventRule:
    instant = apply("multiply", number(_INSTANT), apply("abs", time))
    just_before = {TIME: apply("subtract", time, apply("maximum", instant, number(1e-300)))}
    before = {key: value.substitute(just_before) for key, value in stepwise.items()}
    amounts = {}
    for key, value in trigger.assignments.items():
        if key in symbols.state:
            amounts[key] = product(value, trigger.volumes.get(key, number(1))).substitute(before)
        elif key in symbols.parameters and value.names.isdisjoint(symbols.state):
            value = value.substitute(before).substitute({TIME: time})
            earlier = stepwise.get(name(key), name(key))
            stepwise[name(key)] = apply("where", apply("less", TIME, time), earlier, value)
        else:
            raise ModelError(f"'{key}' must be part of the state")
    return EventRule(trigger.label, time, amounts)
