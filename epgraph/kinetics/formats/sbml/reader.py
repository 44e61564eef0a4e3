"""An SBML model as a network: kinetic laws are propensities, and the state is in amounts.

Compartments, assignment rules and functions are substituted away. Any other quantity that changes
joins the state, after the species. Whatever would change the dynamics and cannot be run is refused
by name.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from epgraph.errors import DataWarning, ModelError, warn
from epgraph.kinetics.formats.sbml import events
from epgraph.kinetics.formats.sbml.document import open_document
from epgraph.kinetics.formats.sbml.reactions import read_reactions
from epgraph.kinetics.formats.sbml.symbols import Symbols
from epgraph.kinetics.network.definition import Definition, require_few
from epgraph.kinetics.network.expressions import Expression, name
from epgraph.kinetics.network.syntax import blaming

if TYPE_CHECKING:
    import libsbml


def parse_sbml(text: str) -> Definition:
    document = open_document(text)  # owns the model's memory, so it must outlive the reading
    model = document.getModel()
    _refuse_unsupported(model)
    symbols = Symbols(model)
    timed = events.as_timed(symbols)
    if timed is None:
        symbols = Symbols(model, events.targets(model))
    rules, stepwise = timed or ((), {})
    triggers = events.as_triggers(symbols) if timed is None else ()

    initial = {}
    for key in symbols.state:
        with blaming(f"the initial amount of {key}"):
            if (amount := symbols.initial(key)) is not None:
                initial[key] = amount
    reactions, why_no_jumps = read_reactions(symbols, initial, stepwise)
    negative = {key for key, amount in initial.items() if amount.number(symbols.parameters) < 0}
    species = [each.getId() for each in model.getListOfSpecies()]
    outputs = tuple(key for key in species if key in symbols.rules)
    in_moles = any(_in_moles(model, each) for each in symbols.species.values())
    _warn_of_readings(outputs, in_moles)

    others = [key for key in symbols.elements if key not in symbols.state]
    return Definition(
        symbols.state,
        reactions,
        symbols.parameters,
        initial,
        rules,
        triggers,
        signed=frozenset({*symbols.variables, *symbols.rate_rules, *negative}),
        derived=_formulas(others, symbols.amount, stepwise),
        concentrations=_formulas(species, lambda key: symbols.meaning(key, False), stepwise),
        outputs=outputs,
        why_no_jumps=why_no_jumps,
        in_moles=in_moles,
    )


def _formulas(
    keys: Iterable[str], meaning: Callable[[str], Expression], stepwise: events.Stepwise
) -> dict[str, Expression | str]:
    """What names stand for. The dynamics need none of these, so a fault waits until it is read."""
    formulas: dict[str, Expression | str] = {}
    for key in keys:
        try:
            if (formula := meaning(key).substitute(stepwise)) != name(key):
                formulas[key] = formula
        except ModelError as error:
            formulas[key] = str(error)
    return formulas


def _warn_of_readings(outputs: tuple[str, ...], in_moles: bool) -> None:
    if outputs:
        message = f"species set by assignment rules are left out of the state: {list(outputs[:10])}"
        warn(message, DataWarning)
    if in_moles:
        warn(
            "the model's amounts are in moles, which leaves the size of its noise open: give the "
            "number of molecules in a unit, with `with_size`",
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


def _refuse_unsupported(model: libsbml.Model) -> None:
    require_few("species", model.getNumSpecies())
    require_few("reactions", model.getNumReactions())
    require_few("parameters", model.getNumParameters())
    require_few("events", model.getNumEvents())
    if any(rule.isAlgebraic() and rule.isSetMath() for rule in model.getListOfRules()):
        raise ModelError("algebraic rules are not supported")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(f"the fast reaction '{reaction.getId()}' is not supported")
