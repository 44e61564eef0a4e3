"""Definitions made from others: with a size, with a counter, and in numbers of molecules."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.kinetics.network import syntax
from epgraph.kinetics.network.calculus import ONE, ZERO, product
from epgraph.kinetics.network.definition import Definition, checked_name, finite, require_few
from epgraph.kinetics.network.events import EventRule
from epgraph.kinetics.network.expressions import Expression, apply, name, number
from epgraph.kinetics.network.reactions import Law, mass_action

_JUST_AFTER = 1e-9  # of the last time: at an event's own time, the state is already the new one


def with_size(definition: Definition, size: float) -> Definition:
    reactions = tuple(
        mass_action(each.label, each.reactants, each.products, each.constant, 1 / size)
        if each.constant
        else each
        for each in definition.reactions
    )
    return replace(definition, reactions=reactions, size=size)


def with_initial(definition: Definition, amounts: Mapping[str, float]) -> Definition:
    given = {k: number(finite(x, f"the initial amount of {k}")) for k, x in amounts.items()}
    return replace(definition, initial={**definition.initial, **given})


def with_counter(
    definition: Definition, reaction: str | int, counter: str, resets: np.ndarray
) -> Definition:
    if checked_name(counter) in {*definition.species, *definition.parameters, *definition.derived}:
        raise ModelError(f"the network already has a '{counter}': give the count another name")
    require_few("species", len(definition.species) + 1)
    require_few("events", len(definition.events) + len(resets))
    later = resets + _JUST_AFTER * np.abs(resets).max(initial=0)
    events = (EventRule(f"the reset of {counter}", number(t), {counter: ZERO}) for t in later)
    reactions = list(definition.reactions)
    position = _position(reaction, [each.label for each in reactions])
    counted = reactions[position]
    reactions[position] = replace(counted, products={**counted.products, counter: 1})
    return replace(
        definition,
        species=(*definition.species, counter),
        reactions=tuple(reactions),
        initial={**definition.initial, counter: ZERO},
        events=(*definition.events, *events),
    )


def _position(reaction: str | int, labels: list[str]) -> int:
    if not isinstance(reaction, str):
        if not isinstance(reaction, int | np.integer) or not 0 <= reaction < len(labels):
            last = len(labels) - 1
            raise ModelError(f"a reaction is a label or a position up to {last}, not {reaction!r}")
        return int(reaction)
    found = [i for i, label in enumerate(labels) if label == reaction]
    if not found and syntax.ARROW.search(reaction):
        sides = syntax.parse_equation(reaction)
        equations = {i: label for i, label in enumerate(labels) if syntax.ARROW.search(label)}
        found = [i for i, label in equations.items() if syntax.parse_equation(label) == sides]
    if not found:
        raise syntax.unknown("reaction", reaction, labels)
    if len(found) > 1:
        raise ModelError(f"the reactions {found} are all '{reaction}': give the position of one")
    return found[0]


def in_molecules(definition: Definition, counted: Collection[str]) -> Definition:
    """The same process, with the `counted` species as numbers of molecules, and so of no size."""
    size = number(definition.size or 1)
    units = {name(key): apply("divide", name(key), size) for key in counted}
    scales = tuple(size.value if key in counted else 1.0 for key in definition.species)

    def law(old: Law) -> Law:
        if isinstance(old, Expression):
            return product(size, old.substitute(units))
        return _ScaledLaw(old, size.value, scales)

    def amounts(old: Mapping[str, Expression]) -> dict[str, Expression]:
        return {
            k: product(size if k in counted else ONE, v.substitute(units)) for k, v in old.items()
        }

    triggers = tuple(
        replace(
            each,
            condition=each.condition.substitute(units),
            assignments=amounts(each.assignments),
            volumes={key: volume.substitute(units) for key, volume in each.volumes.items()},
            delay=each.delay.substitute(units),
            priority=each.priority and each.priority.substitute(units),
        )
        for each in definition.triggers
    )
    return replace(
        definition,
        reactions=tuple(replace(each, law=law(each.law)) for each in definition.reactions),
        initial=amounts(definition.initial),
        events=tuple(replace(e, assignments=amounts(e.assignments)) for e in definition.events),
        triggers=triggers,
        size=None,
    )


@dataclass(frozen=True)
class _ScaledLaw:
    law: Any
    size: float
    scales: tuple[float, ...]

    def __call__(self, t: Any, x: Any) -> Any:
        return self.size * self.law(t, x / np.array(self.scales))
