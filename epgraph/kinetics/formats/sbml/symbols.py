"""What each identifier of an SBML model stands for: a formula in the state, parameters and time."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING

from epgraph.errors import ModelError
from epgraph.kinetics.formats.sbml.mathml import RATE_OF, Translator
from epgraph.kinetics.network.calculus import ZERO, product, time_derivative, total
from epgraph.kinetics.network.definition import require_few
from epgraph.kinetics.network.expressions import TIME, Expression, apply, name, number

if TYPE_CHECKING:
    import libsbml

MAX_TERMS = 2_000_000  # in all formulas together: bounds the time that substitution can take

_Scope = dict[str, Expression]


class Symbols:
    """The identifiers of a model in which events change `changed`, and rate rules what they name.

    Attributes:
        species: Those that no assignment rule defines.
        variables: The parameters, compartments and stoichiometries that are part of the state.
    """

    def __init__(self, model: libsbml.Model, changed: Iterable[str] = ()) -> None:
        self.model, self.translator, self.elements = model, Translator(model), _elements(model)
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.rules = {rule.getVariable(): rule.getMath() for rule in rules if not rule.isRate()}
        self.rate_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        assignments = [each for each in model.getListOfInitialAssignments() if each.isSetMath()]
        self.assigned = {each.getSymbol(): each.getMath() for each in assignments}
        species = {each.getId(): each for each in model.getListOfSpecies()}
        self.species = {key: each for key, each in species.items() if key not in self.rules}
        changing = dict.fromkeys([*self.rate_rules, *changed])
        for key in changing:
            if key in self.rules or self.element(key).getElementName() == "reaction":
                raise ModelError(f"'{key}' has a formula, so no rate rule or event may change it")
        self.variables = [key for key in changing if key not in species]
        self.state = (*self.species, *self.variables)
        require_few("species", len(self.state))
        derived = self.rules.keys() | self.assigned.keys() | changing.keys()
        self.parameters = {
            key: each.getValue()
            for each in model.getListOfParameters()
            if (key := each.getId()) not in derived and _has_finite_value(each)
        }
        self._locals = {each.getId(): self._local(each) for each in model.getListOfReactions()}
        self.meaning = functools.cache(self._look_up)
        self.changes = functools.cache(self._changes)
        self._terms = 0

    def element(self, key: str) -> libsbml.SBase:
        if key not in self.elements:
            raise ModelError(f"'{key}' is not a species, a parameter or a compartment")
        return self.elements[key]

    def formula(
        self, node: libsbml.ASTNode, at_start: bool = False, local: _Scope | None = None
    ) -> Expression:
        hiding = local or {}
        formula = self.translator(node, lambda key: hiding.get(key) or self.meaning(key, at_start))
        self._terms += formula.size
        if self._terms > MAX_TERMS:
            raise ModelError(f"the model's formulas have more than {MAX_TERMS:,} terms, the limit")
        return formula.substitute({TIME: ZERO}) if at_start else formula

    def volume(self, key: str, at_start: bool = False) -> Expression | None:
        """The size of a species' compartment, if its identifier means a concentration."""
        element = self.element(key)
        if not _is_species(element) or element.getHasOnlySubstanceUnits():
            return None
        return self.meaning(element.getCompartment(), at_start)

    def as_amount(self, key: str, value: Expression, at_start: bool = False) -> Expression:
        """The entry of the state for which the identifier takes `value`."""
        volume = self.volume(key, at_start)
        return value if volume is None else apply("multiply", value, volume)

    def amount(self, key: str) -> Expression:
        return self.as_amount(key, self.meaning(key, False))

    def initial(self, key: str) -> Expression | None:
        """An entry of the state at the start; None for a species that does not say."""
        if key in self.assigned:
            return self.as_amount(key, self.formula(self.assigned[key], True), True)
        if key not in self.species:
            return self._stated(self.elements[key], at_start=True)
        species = self.species[key]
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if species.isSetInitialConcentration():
            size = self.meaning(species.getCompartment(), True)
            return apply("multiply", number(species.getInitialConcentration()), size)
        return None

    def slope(self, key: str) -> Expression:
        """How fast an entry of the state, or a parameter, changes."""
        if key not in self.rate_rules:
            shares = [(each, self.changes(each)) for each in self._locals]
            return total(
                product(number(sign), side[key], self.meaning(reaction, False))
                for reaction, sides in shares
                for sign, side in zip((-1, 1), sides, strict=True)
                if key in side
            )
        rate = self.as_amount(key, self.formula(self.rate_rules[key]))
        if (volume := self.volume(key)) is None:
            return rate
        # The rule is for the concentration, so the amount also grows with its compartment.
        return total([rate, product(self.meaning(key, False), self._rate_of(volume))])

    def _rate_of(self, formula: Expression) -> Expression:
        with self.translator.nested():
            return time_derivative(formula, self.slope)

    def _changes(self, reaction: str) -> tuple[_Scope, _Scope]:
        """How much of each species one firing consumes, and how much it produces."""
        element = self.elements[reaction]
        return self._side(element.getListOfReactants()), self._side(element.getListOfProducts())

    def _side(self, references: libsbml.ListOfSpeciesReferences) -> _Scope:
        side: _Scope = {}
        for reference in references:
            key, own = reference.getSpecies(), reference.getId()
            species = self.elements.get(key)
            if species is None or not _is_species(species):
                raise ModelError(f"'{key}' is not a species of the model")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or key in self.rules or key in self.rate_rules:
                raise ModelError(f"it changes '{key}', which is fixed: make it a boundary species")
            named = self.elements.get(own) is not None and self.model.getLevel() > 2
            count = self.meaning(own, False) if named else self._stated(reference, False)
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                count = product(count, self.meaning(factor, False))
            side[key] = total([side.get(key, ZERO), count])
        return side

    def _look_up(self, key: str, at_start: bool) -> Expression:
        """What an identifier stands for in a formula: during the run, or at its start."""
        if key.startswith(RATE_OF):
            rate = self._rate_of(self.meaning(key.removeprefix(RATE_OF), False))
            read = rate.names.intersection(self.state) if at_start else ()
            return rate.substitute({name(each): self._known_initial(each) for each in read})
        element = self.element(key)
        if key in self.rules:
            return self.formula(self.rules[key], at_start)
        if key in self.species or key in self.variables:
            amount = self._known_initial(key) if at_start else name(key)
            volume = self.volume(key, at_start)
            return amount if volume is None else apply("divide", amount, volume)
        if key in self.assigned:
            return self.formula(self.assigned[key], at_start=True)
        return name(key) if key in self.parameters else self._stated(element, at_start)

    def _known_initial(self, key: str) -> Expression:
        if (amount := self.initial(key)) is None:
            raise ModelError(f"species '{key}' has no initial amount")
        return amount

    def _stated(self, element: libsbml.SBase, at_start: bool) -> Expression:
        """The value that an element other than a species gives for itself."""
        key, kind = element.getId(), element.getElementName()
        if kind == "reaction":
            if not element.isSetKineticLaw():
                raise ModelError("it has no kinetic law")
            if isinstance(local := self._locals[key], str):
                raise ModelError(f"the value of '{local}' is missing")
            return self.formula(element.getKineticLaw().getMath(), at_start, local)
        if kind == "parameter":
            if not element.isSetValue():
                raise ModelError(f"parameter '{key}' has no value to use in a formula")
            return number(element.getValue())
        if kind == "compartment":
            if element.getSpatialDimensionsAsDouble() == 0 and not element.isSetSize():
                return number(1)
            size = element.getSize() if element.isSetSize() or element.getLevel() == 1 else math.nan
            return _finite(size, f"the size of compartment '{key}'")
        if element.isSetStoichiometryMath():
            return self.formula(element.getStoichiometryMath().getMath(), at_start)
        count = element.getStoichiometry() / element.getDenominator()
        return _finite(count, f"the stoichiometry of '{element.getSpecies()}'")

    def _local(self, reaction: libsbml.Reaction) -> _Scope | str:
        """A law's own parameters, which become the model's; or the name of one with no value."""
        law, local = reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
            own, key = parameter.getId(), f"{reaction.getId()}_{parameter.getId()}"
            if not parameter.isSetValue():
                return own
            while key in self.elements or key in self.parameters:
                key += "_"
            local[own], local[RATE_OF + own] = number(parameter.getValue()), ZERO
            if _has_finite_value(parameter):
                self.parameters[key], local[own] = parameter.getValue(), name(key)
        return local


def _is_species(element: libsbml.SBase) -> bool:
    return element.getElementName() in ("species", "specie")


def _has_finite_value(parameter: libsbml.Parameter) -> bool:
    return parameter.isSetValue() and math.isfinite(parameter.getValue())


def _finite(value: float, what: str) -> Expression:
    if not math.isfinite(value):
        raise ModelError(f"{what} is missing or not finite")
    return number(value)


def _elements(model: libsbml.Model) -> dict[str, libsbml.SBase]:
    elements, reactions = {}, model.getListOfReactions()
    lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
    for element in chain(*lists, reactions):
        if element.getId() in elements:
            raise ModelError(f"the identifier '{element.getId()}' is defined twice")
        elements[element.getId()] = element
    for reaction in reactions if model.getLevel() > 2 else ():
        for reference in chain(reaction.getListOfReactants(), reaction.getListOfProducts()):
            if reference.isSetId():
                elements.setdefault(reference.getId(), reference)
    return elements
