"""SBML core, levels 1 to 3, read as a stochastic model: kinetic laws are propensities.

Compartments, rules and functions are substituted away, so that each law is a formula in amounts
and parameters. Whatever would change the dynamics and cannot be run is refused by name.
"""

from __future__ import annotations

import functools
import math
from itertools import chain
from typing import TYPE_CHECKING

from epgraph.errors import DataWarning, ModelError, warn
from epgraph.kinetics.formats.mathml import Translator
from epgraph.kinetics.formats.sbml_document import open_document
from epgraph.kinetics.network.definition import Definition, require_few
from epgraph.kinetics.network.events import EventRule
from epgraph.kinetics.network.expressions import TIME, Expression, apply, name, number
from epgraph.kinetics.network.reactions import Reaction
from epgraph.kinetics.network.syntax import Side, blaming

if TYPE_CHECKING:
    import libsbml

MAX_TERMS = 2_000_000  # in all formulas together: bounds the time that substitution can take
_INSTANT = 1e-15  # as a share of a time: a few roundings, so that t less this is before t

_Scope = dict[str, Expression]
_Stepwise = dict[Expression, Expression]
"""For each parameter that events set, its value as a step function of time."""


def parse_sbml(text: str) -> Definition:
    document = open_document(text)  # owns the model's memory, so it must outlive the reader
    return _ModelReader(document.getModel()).definition()


class _ModelReader:
    def __init__(self, model: libsbml.Model) -> None:
        require_few("species", model.getNumSpecies())
        require_few("reactions", model.getNumReactions())
        require_few("parameters", model.getNumParameters())
        require_few("events", model.getNumEvents())
        _refuse_unsupported(model)
        self.model = model
        self.translator = Translator(model)
        self.elements = _elements(model)
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assigned = {a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments()}
        species = {each.getId(): each for each in model.getListOfSpecies()}
        self.species = {key: each for key, each in species.items() if key not in self.rules}
        derived = self.rules.keys() | self.assigned.keys()
        self.parameters = {
            key: _finite(each.getValue(), f"the value of parameter '{key}'")
            for each in model.getListOfParameters()
            if each.isSetValue() and (key := each.getId()) not in derived
        }
        self.meaning = functools.cache(self.look_up)
        self.terms = 0

    def definition(self) -> Definition:
        events, stepwise = self.events()
        reactions: list[Reaction] = []
        for reaction in self.model.getListOfReactions():
            with blaming(f"reaction '{reaction.getId()}'"):
                reactions += self.directions(reaction, stepwise)
        initial = {}
        for key, species in self.species.items():
            with blaming(f"the initial amount of {key}"):
                if (amount := self.initial_amount(species)) is not None:
                    initial[key] = amount
        self.warn_of_readings()
        return Definition(tuple(self.species), tuple(reactions), self.parameters, initial, events)

    def formula(
        self, node: libsbml.ASTNode, at_start: bool = False, local: _Scope | None = None
    ) -> Expression:
        hiding = local or {}
        formula = self.translator(node, lambda key: hiding.get(key) or self.meaning(key, at_start))
        self.terms += formula.size
        if self.terms > MAX_TERMS:
            raise ModelError(f"the model's formulas have more than {MAX_TERMS:,} terms, the limit")
        return formula.substitute({TIME: number(0)}) if at_start else formula

    def look_up(self, key: str, at_start: bool) -> Expression:
        """What an identifier stands for in a formula: during the run, or at its start."""
        if key not in self.elements:
            raise ModelError(f"'{key}' is not a species, a parameter or a compartment")
        element = self.elements[key]
        if key in self.rules:
            return self.formula(self.rules[key], at_start)
        if key in self.species:
            amount = self.initial_amount(element) if at_start else name(key)
            if amount is None:
                raise ModelError(f"species '{key}' has no initial amount")
            if element.getHasOnlySubstanceUnits():
                return amount
            return apply("divide", amount, self.meaning(element.getCompartment(), at_start))
        if key in self.assigned:
            return self.formula(self.assigned[key], at_start=True)
        if key in self.parameters:
            return name(key)
        if element.getElementName() != "compartment":
            raise ModelError(f"{element.getElementName()} '{key}' has no value to use in a formula")
        if element.getSpatialDimensionsAsDouble() == 0 and not element.isSetSize():
            return number(1)
        size = element.getSize() if element.isSetSize() or element.getLevel() == 1 else math.nan
        return number(_finite(size, f"the size of compartment '{key}'"))

    def as_amount(self, species: libsbml.Species, value: Expression, at_start: bool) -> Expression:
        """The amount of a species whose identifier takes `value`."""
        if species.getHasOnlySubstanceUnits():
            return value
        return apply("multiply", value, self.meaning(species.getCompartment(), at_start))

    def initial_amount(self, species: libsbml.Species) -> Expression | None:
        if species.getId() in self.assigned:
            value = self.formula(self.assigned[species.getId()], at_start=True)
            return self.as_amount(species, value, at_start=True)
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if species.isSetInitialConcentration():
            size = self.meaning(species.getCompartment(), at_start=True)
            return apply("multiply", number(species.getInitialConcentration()), size)
        return None

    def law(self, reaction: libsbml.Reaction) -> Expression:
        law = reaction.getKineticLaw()
        if law is None:
            raise ModelError("it has no kinetic law")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            key = f"{reaction.getId()}_{parameter.getId()}"
            while key in self.elements or key in self.parameters:
                key += "_"
            value = parameter.getValue() if parameter.isSetValue() else math.nan
            self.parameters[key] = _finite(value, f"the value of '{parameter.getId()}'")
            local[parameter.getId()] = name(key)
        return self.formula(law.getMath(), local=local)

    def directions(self, reaction: libsbml.Reaction, stepwise: _Stepwise) -> list[Reaction]:
        """A net rate says too little about the noise, so a reversible reaction is split in two."""
        label, law = reaction.getId(), self.law(reaction)
        left = self.side(reaction.getListOfReactants())
        right = self.side(reaction.getListOfProducts())
        if not reaction.getReversible() or not law.operations & {"subtract", "negative"}:
            return [Reaction(label, left, right, law.substitute(stepwise))]
        rates = _split_net_rate(law)
        # In k·X·(X − 1) the difference is no backward rate: that must depend on a product.
        if rates is None or (right and not rates[1].names & right.keys()):
            raise ModelError(
                "it is reversible, and its law is not a forward rate minus a backward one: "
                'write two reactions, or set reversible="false"'
            )
        forward, backward = (rate.substitute(stepwise) for rate in rates)
        reverse = Reaction(f"{label} (backward)", right, left, backward)
        return [Reaction(label, left, right, forward), reverse]

    def side(self, references: libsbml.ListOfSpeciesReferences) -> Side:
        side: Side = {}
        for reference in references:
            key, own = reference.getSpecies(), reference.getId()
            species = self.elements.get(key)
            if species is None or species.getElementName() not in ("species", "specie"):
                raise ModelError(f"'{key}' is not a species of the model")
            if reference.isSetStoichiometryMath() or own in self.rules or own in self.assigned:
                raise ModelError(f"a formula for the stoichiometry of '{key}' is not supported")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or key in self.rules:
                raise ModelError(f"it changes '{key}', which is fixed: make it a boundary species")
            count = reference.getStoichiometry() / reference.getDenominator()
            side[key] = side.get(key, 0) + _finite(count, f"the stoichiometry of '{key}'")
        return side

    def events(self) -> tuple[tuple[EventRule, ...], _Stepwise]:
        """The events' rules, and a function of time for each parameter that they set."""
        timed = []
        for position, event in enumerate(self.model.getListOfEvents(), start=1):
            label = f"event '{event.getId() or position}'"
            with blaming(label):
                if (time := self.firing_time(event)) is not None:
                    timed.append((label, event, time))
        timed.sort(key=lambda each: each[2].number(self.parameters))
        rules = []
        stepwise: _Stepwise = {}
        for label, event, time in timed:
            with blaming(label):
                if time.names & {key.value for key in stepwise}:
                    raise ModelError("a time that another event changes is not supported")
                rules.append(EventRule(label, time, self.assignments(event, time, stepwise)))
        return tuple(rules), stepwise

    def firing_time(self, event: libsbml.Event) -> Expression | None:
        if event.isSetDelay() or event.isSetPriority():
            raise ModelError("an event with a delay or a priority is not supported")
        trigger = event.getTrigger()
        condition = self.formula(trigger and trigger.getMath())
        for key in sorted(condition.names & self.species.keys()):
            raise ModelError(
                f"it is triggered by the state ({key}), and state-triggered events are not "
                "supported: only events at a fixed time are"
            )
        match condition.operation, condition.arguments:
            case ("greater" | "greater_equal" | "equal", (clock, time)) if clock == TIME:
                pass
            case ("less" | "less_equal" | "equal", (time, clock)) if clock == TIME:
                pass
            case _:
                raise ModelError("only a trigger of the form 'time >= T' is supported")
        if not condition.number(self.parameters, time=0.0):
            return time
        # An event fires when its trigger turns true, which one that starts true never does.
        return None if trigger.getInitialValue() else number(0)

    def assignments(
        self, event: libsbml.Event, time: Expression, stepwise: _Stepwise
    ) -> dict[str, Expression]:
        amounts = {}
        instant = apply("multiply", number(_INSTANT), apply("abs", time))
        just_before = {TIME: apply("subtract", time, instant)}
        before = {key: value.substitute(just_before) for key, value in stepwise.items()}
        for assignment in event.getListOfEventAssignments():
            key = assignment.getVariable()
            value = self.formula(assignment.getMath())
            if key in self.species:
                amounts[key] = self.as_amount(self.species[key], value, False).substitute(before)
            elif key in self.parameters and not value.names & self.species.keys():
                value = value.substitute(before).substitute({TIME: time})
                earlier = stepwise.get(name(key), name(key))
                stepwise[name(key)] = apply("where", apply("less", TIME, time), earlier, value)
            else:
                raise ModelError(
                    f"its assignment to '{key}' is not supported: an event may set a species, or "
                    "set a parameter to a value that does not depend on the species"
                )
        return amounts

    def warn_of_readings(self) -> None:
        derived = [s.getId() for s in self.model.getListOfSpecies() if s.getId() in self.rules]
        if derived:
            message = f"species set by assignment rules are left out of the state: {derived[:10]}"
            warn(message, DataWarning)
        if any(_in_moles(self.model, species) for species in self.species.values()):
            warn(
                "the model's amounts are in moles, but are read as numbers of molecules, which "
                "sets the size of the noise: convert the model to items",
                DataWarning,
            )


def _in_moles(model: libsbml.Model, species: libsbml.Species) -> bool:
    units = species.getSubstanceUnits() or model.getSubstanceUnits()
    if not units and model.getLevel() < 3:
        units = "substance"
    definition = model.getUnitDefinition(units)
    if definition is None:
        return units in ("mole", "substance")
    return any(unit.isMole() for unit in definition.getListOfUnits())


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise ModelError(f"{what} is missing or not finite")
    return value


def _elements(model: libsbml.Model) -> dict[str, libsbml.SBase]:
    elements = {}
    lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
    for element in chain(*lists, model.getListOfReactions()):
        if element.getId() in elements:
            raise ModelError(f"the identifier '{element.getId()}' is defined twice")
        elements[element.getId()] = element
    return elements


def _refuse_unsupported(model: libsbml.Model) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise ModelError("algebraic rules are not supported")
        if rule.isRate():
            raise ModelError(
                f"the rate rule for '{rule.getVariable()}' is not supported: write it as reactions"
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(f"the fast reaction '{reaction.getId()}' is not supported")
    for element in (model, *model.getListOfSpecies()):
        if element.isSetConversionFactor():
            raise ModelError(f"the conversion factor of '{element.getId()}' is not supported")


def _split_net_rate(law: Expression) -> tuple[Expression, Expression] | None:
    """Forward and backward rates of a difference, which may be scaled or divided."""
    if law.operation == "subtract":
        return law.arguments[0], law.arguments[1]
    places = {"multiply": (0, 1), "divide": (0,)}.get(law.operation, ())
    splits = [(i, rates) for i in places if (rates := _split_net_rate(law.arguments[i]))]
    if len(splits) != 1:
        return None
    place, (forward, backward) = splits[0]
    other = law.arguments[1 - place]
    return apply(law.operation, forward, other), apply(law.operation, backward, other)
