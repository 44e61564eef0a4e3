"""What a network is made of, however it was written: in Python, as text or in SBML."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.kinetics.network import syntax
from epgraph.kinetics.network.events import EventRule
from epgraph.kinetics.network.expressions import Expression, name, number
from epgraph.kinetics.network.reactions import Reaction, mass_action
from epgraph.kinetics.network.syntax import Side, blaming, quoted, unknown
from epgraph.kinetics.network.triggers import Trigger

WHOLE = 1e-9  # a concentration times a volume is a whole number only to rounding
LIMITS = {"species": 2_000, "reactions": 10_000, "parameters": 50_000, "events": 10_000}
"""The stoichiometry is dense, and every law and parameter is traced by JAX on its own."""


@dataclass(frozen=True)
class Definition:
    """`species` is the state, which from SBML includes the other quantities that change.

    Attributes:
        signed: The quantities of the state that may be negative.
        derived: The formula of each name that a rule defines, or why it has none.
        concentrations: Likewise, for each species whose name means a concentration in SBML.
        outputs: The species among the derived names.
        why_no_jumps: Why the reactions are only terms of the rate equations, if they are.
    """

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, Expression]
    events: tuple[EventRule, ...]
    triggers: tuple[Trigger, ...] = ()
    signed: frozenset[str] = frozenset()
    derived: Mapping[str, Expression | str] = field(default_factory=dict)
    concentrations: Mapping[str, Expression | str] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()
    why_no_jumps: str | None = None
    in_moles: bool = False
    size: float | None = None


def require_few(kind: str, count: int) -> None:
    if count > LIMITS[kind]:
        raise ModelError(f"the network has {count:,} {kind}, and the limit is {LIMITS[kind]:,}")


def _is_scalar(value: object) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def finite(value: Any, what: str) -> float:
    if not _is_scalar(value) or not np.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {quoted(value)}")
    return float(value)


def by_species(amounts: Any, species: Sequence[str]) -> dict[str, Any]:
    """Amounts given by name, or as a sequence in the order of `species`."""
    if not hasattr(amounts, "keys"):
        if np.shape(amounts) != (len(species),):
            raise ModelError(
                f"the initial amounts have shape {np.shape(amounts)}: give one for each of the "
                f"{len(species)} species, or a dict by name"
            )
        return dict(zip(species, amounts, strict=True))
    for key in dict(amounts).keys() - set(species):
        raise unknown("species", key, species)
    return dict(amounts)


class Draft:
    """Collects a definition from text and numbers: equations first, as they name the species."""

    def __init__(self, species: Iterable[str] | None = None) -> None:
        listed = [] if species is None else [checked_name(key) for key in species]
        self.species = dict.fromkeys(listed)
        if len(self.species) < len(listed):
            raise ModelError("`species` names a species twice")
        self.parameters: dict[str, float] = {}
        self._closed = species is not None
        self._equations: list[tuple[str, Side, Side, Any]] = []
        self._initial: dict[str, Expression] = {}
        self._events: list[EventRule] = []
        self._known = dict(self.species)

    def add_equation(self, equation: str, rate: Any, where: str = "") -> None:
        culprit = f"{where}reaction {quoted(equation)}"
        with blaming(culprit):
            left, right, both_ways = syntax.parse_equation(equation)
            for key in (*left, *right):
                if self._closed and key not in self.species:
                    raise unknown("species", key, self.species)
                self.species[key] = self._known[key] = None
            if not both_ways:
                self._equations.append((culprit, left, right, rate))
            elif isinstance(rate, tuple | list) and len(rate) == 2:
                self._equations.append((culprit, left, right, rate[0]))
                self._equations.append((culprit, right, left, rate[1]))
            else:
                raise ModelError("a reaction that goes both ways takes two rates, forward first")
        require_few("species", len(self.species))
        require_few("reactions", len(self._equations))

    def add_parameter(self, key: str, value: object) -> None:
        if checked_name(key) in self.species:
            raise ModelError(f"'{key}' is both a species and a parameter: rename one")
        self.parameters[key] = finite(value, f"the parameter '{key}'")
        self._known[key] = None
        require_few("parameters", len(self.parameters))

    def add_initial(self, species: str, amount: object) -> None:
        what = f"the initial amount of {species}"
        self._initial[species] = self._formula(amount, self.parameters, what)

    def add_event(self, time: object, changes: Mapping[str, Any], where: str = "") -> None:
        label = f"{where}the event at {quoted(time)}"
        with blaming(label):
            if not isinstance(changes, Mapping):
                raise ModelError("give the new amounts by species, as in {25: {'X': 50}}")
            assignments = {
                key: self._formula(value, self._known, f"the new amount of {key}")
                for key, value in changes.items()
            }
            when = self._formula(time, self._known, "its time")
        self._events.append(EventRule(label, when, assignments))
        require_few("events", len(self._events))

    def finish(self) -> Definition:
        if not self._equations:
            raise ModelError("the network has no reactions")
        written = dict(self._known)  # a formula cannot refer to a name that is made up here
        reactions = []
        for position, (culprit, left, right, rate) in enumerate(self._equations, start=1):
            with blaming(culprit):
                label = syntax.write_equation(left, right)
                if _is_scalar(rate):
                    constant = name(self._name_constant(position, finite(rate, "its rate")))
                    reactions.append(mass_action(label, left, right, constant))
                else:
                    reactions.append(self._reaction(label, left, right, rate, written))
        species, events = tuple(self.species), tuple(self._events)
        return Definition(species, tuple(reactions), self.parameters, self._initial, events)

    def _reaction(
        self, label: str, left: Side, right: Side, rate: object, known: Collection[str]
    ) -> Reaction:
        """A reaction whose rate is a function, or a formula in the `known` names."""
        if callable(rate):
            return Reaction(label, left, right, rate)
        if not isinstance(rate, str):
            kind = type(rate).__name__
            raise ModelError(f"a rate is a number, a formula or a function of (t, x), not a {kind}")
        formula = syntax.parse_formula(rate, known)
        build = Reaction if formula.names & self.species.keys() else mass_action
        return build(label, left, right, formula)

    def _name_constant(self, position: int, value: float) -> str:
        key = f"k{position}"
        while key in self._known:
            key += "_"
        self.add_parameter(key, value)
        return key

    @staticmethod
    def _formula(value: object, known: Collection[str], what: str) -> Expression:
        if not isinstance(value, str):
            return number(finite(value, what))
        with blaming(what):
            return syntax.parse_formula(value, known)


def checked_name(key: object) -> str:
    if not isinstance(key, str) or not re.fullmatch(syntax.NAME, key):
        raise ModelError(
            f"{quoted(key)} cannot be a name: use letters, digits and '_', and start with a letter"
        )
    return str(key)
