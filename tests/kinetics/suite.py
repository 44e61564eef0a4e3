"""Small SBML models of the kinds in the Discrete Stochastic Model Test Suite, with exact moments.

The answers come from the master equation of the count of X, with rates written here in Python.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import linalg

TIMES = np.arange(0.0, 21, 2)
MOST = 250  # molecules of X; no case comes near it


@dataclass(frozen=True)
class Reaction:
    change: dict[str, int]
    law: str
    rate: Callable
    local: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    initial: dict[str, int]
    reactions: list[Reaction]
    size: float = 1.0
    """Of the compartment. Unless it is 1, a species' name in a law is its concentration."""
    boundary: str = ""
    reset: tuple[float, int] | None = None
    """A time, and the amount that X is then set to."""


ARRIVAL = Reaction({"X": 1}, "2", lambda x: 2 + 0 * x)
DEATH = Reaction({"X": -1}, "k * X", lambda x: 0.1 * x)
CASES = {
    "birth and death": Case({"X": 60}, [Reaction({"X": 1}, "0.08 * X", lambda x: 0.08 * x), DEATH]),
    "extinction": Case(
        {"X": 10},
        [
            Reaction({"X": 1}, "0.3 * X", lambda x: 0.3 * x),
            Reaction({"X": -1}, "0.4 * X", lambda x: 0.4 * x),
        ],
    ),
    "immigration": Case({"X": 0}, [ARRIVAL, DEATH]),
    "batches": Case({"X": 0}, [Reaction({"X": 4}, "1", lambda x: 1 + 0 * x), DEATH]),
    "local parameter": Case(
        {"X": 0}, [Reaction({"X": 1}, "k", lambda x: 3 + 0 * x, {"k": 3}), DEATH]
    ),
    "concentration": Case(
        {"X": 40}, [ARRIVAL, Reaction({"X": -1}, "k * X", lambda x: 0.05 * x)], 2
    ),
    "boundary": Case(
        {"X": 0, "S": 7},
        [Reaction({"S": -1, "X": 1}, "k * S", lambda x: 0.7 + 0 * x), DEATH],
        boundary="S",
    ),
    "reset": Case({"X": 0}, [ARRIVAL, DEATH], reset=(10, 45)),
    "dimerisation": Case(
        {"X": 120, "D": 0},
        [
            Reaction({"X": -2, "D": 1}, "0.001 * X * (X - 1)", lambda x: 0.001 * x * (x - 1)),
            Reaction({"X": 2, "D": -1}, "0.04 * D", lambda x: 0.02 * np.maximum(120 - x, 0)),
        ],
    ),
}


def written(name, folder, trigger=None):
    """The case as an SBML file of level 3. `trigger` replaces that of its reset."""
    libsbml, case = pytest.importorskip("libsbml"), CASES[name]
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    model.setSubstanceUnits("item")

    def made(element, **attributes):
        for key, value in attributes.items():
            getattr(element, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
        return element

    made(model.createCompartment(), Id="cell", Size=case.size, Constant=True)
    made(model.createParameter(), Id="k", Value=0.1, Constant=True)
    for key, amount in case.initial.items():
        species = made(model.createSpecies(), Id=key, Compartment="cell", InitialAmount=amount)
        made(species, HasOnlySubstanceUnits=case.size == 1, BoundaryCondition=key == case.boundary)
        made(species, Constant=False)
    for number, reaction in enumerate(case.reactions):
        element = made(model.createReaction(), Id=f"r{number}", Reversible=False, Fast=False)
        for key, change in reaction.change.items():
            side = element.createProduct() if change > 0 else element.createReactant()
            made(side, Species=key, Stoichiometry=abs(change), Constant=True)
        law = made(element.createKineticLaw(), Math=reaction.law)
        for key, value in reaction.local.items():
            made(law.createLocalParameter(), Id=key, Value=value)
    if case.reset:
        event = made(model.createEvent(), Id="reset", UseValuesFromTriggerTime=True)
        when = trigger or f"time >= {case.reset[0]}"
        made(event.createTrigger(), Math=when, InitialValue=False, Persistent=True)
        made(event.createEventAssignment(), Variable="X", Math=str(case.reset[1]))
    (folder / "case.xml").write_text(libsbml.writeSBMLToString(document))
    return folder / "case.xml"


@functools.cache
def distribution(name):
    """The probability of each count of X, at each of `TIMES`."""
    case, x = CASES[name], np.arange(MOST + 1)
    jumps = sum(r.rate(x)[:, None] * np.eye(len(x), k=r.change["X"]) for r in case.reactions)
    step = linalg.expm((TIMES[1] - TIMES[0]) * (jumps - np.diag(jumps.sum(axis=1))))
    p = [x == case.initial["X"]]
    for time in TIMES[1:]:
        p.append(x == case.reset[1] if case.reset and time == case.reset[0] else p[-1] @ step)
    return np.array(p, dtype=float)


def moments(name):
    """The mean and sd of X at each of `TIMES`."""
    p, x = distribution(name), np.arange(MOST + 1)
    return p @ x, np.sqrt((p * (x - (p @ x)[:, None]) ** 2).sum(axis=1))
