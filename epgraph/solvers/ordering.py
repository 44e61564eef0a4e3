"""Mixtures whose components are numbered by a variable of domain "ordered".

Messages cannot keep to an order. But where the components are apart, the order only picks one
numbering of them. So the model is fitted without it, and then again from the labels renumbered.
"""

import copy
import math
from typing import Any

import numpy as np

from epgraph.errors import AccuracyWarning, quietly, warn
from epgraph.graph import FactorGraph, Variable
from epgraph.posterior import Posterior
from epgraph.solvers.integration.fits import Solve
from epgraph.structure.variational import picked_variables

_APART = 2.5  # sds of the gap between neighbours, beyond which the order cuts off under 1%


def _ordered(graph: FactorGraph) -> list[Variable]:
    return [variable for variable in graph.variables.values() if variable.domain == "ordered"]


def without_order(graph: FactorGraph) -> FactorGraph | None:
    """A copy in which they are real, if labels choose among the entries of its ordered vectors."""
    ordered = _ordered(graph)
    picked = frozenset().union(*map(picked_variables, graph.factors if ordered else ()))
    if not ordered or not all(variable.ndim == 1 and variable in picked for variable in ordered):
        return None
    relaxed = copy.deepcopy(graph)
    for variable in _ordered(relaxed):
        variable.domain = "real"
    return relaxed


def in_order(graph: FactorGraph, relaxed: FactorGraph, start: Any, solve: Solve) -> Posterior:
    """The posterior of `graph`, from fits of its copy `without_order`."""
    key = _ordered(graph)[0]
    with quietly():
        first = solve(relaxed, start)
    order = np.argsort(first[key.name].mean)
    labels = (v.name for v in graph.variables.values() if v.domain == key.size)
    renumbered = {name: first[name].probabilities[..., order].argmax(axis=-1) for name in labels}
    fit = solve(relaxed, renumbered | {key.name: first[key.name].mean[order]})
    for variable in _ordered(graph):
        gaps = fit[relaxed[variable.name][1:] - relaxed[variable.name][:-1]]
        if (close := gaps.mean < _APART * gaps.sd).any():
            warn(
                f"entries {close.argmax()} and {close.argmax() + 1} of '{variable.name}' are too "
                "close for a variational update, which cannot keep them in order: use fewer "
                "states, or HMC",
                AccuracyWarning,
            )
    for states, alike in fit.diagnostics.details.get("interchangeable", ()):
        if states == key.size and fit.log_evidence is not None:
            fit.log_evidence -= math.lgamma(len(alike) + 1)  # only one numbering is in order
    fit.graph = graph
    return fit
