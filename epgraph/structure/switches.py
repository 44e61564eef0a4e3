"""Which discrete variables of a graph switch between models, and the model at each setting."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epgraph.factors.gate import switched
from epgraph.factors.interval import Interval
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.normal import Normal
from epgraph.factors.potential import Potential
from epgraph.factors.symbolic import observed_entries
from epgraph.factors.table import KnownLookup
from epgraph.graph import Factor, FactorGraph, Variable, View
from epgraph.graph.choice import states_of
from epgraph.graph.unknown import Assignment
from epgraph.structure.labels import Labels, NotSummable, are_summable, has_labels
from epgraph.structure.variational import continuous, local_variables, picked_variables

_MOST_SETTINGS = 4096
_FEW_SETTINGS = 256  # up to which a fit for each is as quick as sites, and knows their correlations
_FEW_CHOOSERS = 2  # single labels. More make a mixture, whose labellings must not be averaged.
_FEW_STATES = 3  # a choice among so few known values is cheaper as a site


def switches_of(graph: FactorGraph) -> list[Variable]:
    """The discrete variables to fit the rest at, setting by setting.

    They switch gates whole, or one entry of theirs makes every choice; or they are all there are,
    if they have very few settings, or can neither be summed out nor be left to sites.
    """
    labels = [variable for variable in graph.variables.values() if variable.is_discrete]
    deferred = [factor for factor in graph.factors if factor.is_deferred and has_labels(factor)]
    found = {variable for factor in deferred for variable in _switches_in(factor)}
    chosen = [variable for variable in labels if variable in found]
    gates = [gate for factor in deferred if (gate := factor.as_gate())]
    is_mixture = len(chosen) > _FEW_CHOOSERS and not gates and are_summable(graph)
    if chosen and _are_few(chosen) and not is_mixture:
        return chosen
    can_list = all(gate.can_be_opened for gate in gates)
    if can_list and local_variables(deferred) and _are_few(labels, _FEW_SETTINGS):
        return labels
    whole = (factor for factor in deferred if not getattr(factor, "is_entrywise", False))
    siteless = [factor for factor in whole if not picked_variables(factor)]
    tables = any(isinstance(factor, KnownLookup) for factor in graph.factors)
    if can_list and _are_few(labels) and (siteless or tables) and not are_summable(graph):
        return labels
    for factor in siteless:
        _require_summable(factor, labels)
    return []


def _switches_in(factor: Factor) -> set[Variable]:
    if (gate := factor.as_gate()) and gate.z.size == 1:
        return {gate.z.variable}
    if not (others := continuous(factor.variables)):
        return set()
    picks = picked_variables(factor) and not factor.as_members()
    suits_no_site = picks or factor.count > 1 or len(others) > 1
    single = (v for v in factor.variables if v not in others and v.size == 1)
    return {v for v in single if suits_no_site or states_of(v) > _FEW_STATES}


def _are_few(switches: Sequence[Variable], most: int = _MOST_SETTINGS) -> bool:
    return sum(v.size * math.log(states_of(v)) for v in switches) <= math.log(most + 0.5)


def _require_summable(factor: Factor, labels: Sequence[Variable]) -> None:
    try:
        Labels(labels, [factor])
    except NotSummable as failure:
        raise NotSummable(
            f"{failure}, and they have over {_MOST_SETTINGS:,} settings: let each label choose the "
            "prior of its own entry, as in Normal(b, 0, sd=np.choose(z, [0.01, 1]))"
        ) from None


def model_at(graph: FactorGraph, values: Mapping[str, Any]) -> tuple[FactorGraph, float]:
    """With the log of the factors that have become numbers."""
    known = Assignment(values)
    opened = (own for factor in graph.factors for own in switched(factor, known))
    factors = [own for factor in opened for own in _by_variable(factor)]
    inner, nowhere = FactorGraph(), Assignment({"": np.zeros(1)})
    inner.factors = [factor for factor in factors if factor.variables]
    for position, factor in enumerate(inner.factors):
        factor.graph, factor.position = inner, position
    touched = {variable.name for factor in inner.factors for variable in factor.variables}
    inner.variables = {name: v for name, v in graph.variables.items() if name in touched}
    inner.processes = {name: p for name, p in graph.processes.items() if name in touched}
    logs = (f.log_density_at_each(nowhere).sum() for f in factors if not f.variables)
    return inner, float(sum(logs))


def _by_variable(factor: Factor) -> list[Factor]:
    """A likelihood whose entries are each on one bounded variable, as one for each of those.

    That is what a change point leaves, and it makes them conjugate.
    """
    bounded = [v for v in factor.variables if getattr(v, "domain", "real") != "real"]
    if len(bounded) < 2 or not isinstance(factor, Likelihood) or "y" not in factor.data:
        return [factor]
    view, *others = factor.views
    uses = {v: abs(term).sum(axis=1).reshape(view.shape) > 0 for v, term in view.terms.items()}
    if others or (np.sum([*uses.values()], axis=0) != 1).any():
        return [factor]
    parts: list[Factor] = []
    for variable, used in uses.items():
        parts.append(part := copy.copy(factor))
        part._views = (View({variable: view.terms[variable]}, view.offset, view.shape),)
        vars(part)["y"] = np.where(used, factor.data["y"], np.nan)
    return parts


def doubts_about_odds(graph: FactorGraph, switch: Variable) -> list[str]:
    """Odds compare densities of the same data, under priors that each have a mass of one."""
    gates = [g for f in graph.factors if (g := f.as_gate()) and g.z.variable is switch]
    if not gates or switch.size > 1:
        return []
    outside = {v for f in graph.factors if f not in gates for v in f.variables}
    doubts, data = [], []
    for state in range(states_of(switch)):
        factors = [own for gate in gates if gate.value == state for own in gate.factors]
        own = continuous(v for factor in factors for v in factor.variables) - outside
        is_countable = all(_is_a_density(factor) for factor in factors)
        entries = sum(_entries(factor) for factor in factors) if is_countable else np.nan
        data.append(entries - sum(variable.size for variable in own))
        doubts += [
            f"{factor.label} is cut off by the domain of '{variable.name}', and the mass that it "
            f"loses counts against state {state} of '{switch.name}': use a Prior that lies inside "
            "the domain, such as scipy.stats.halfnorm"
            for factor in factors
            for variable in own
            if factor.variables == (variable,) and variable.domain != "real" and _is_normal(factor)
        ]
    if np.ptp(data) > 0:
        doubts.append(
            f"the states of '{switch.name}' describe different numbers of observations "
            f"({', '.join(map(str, data))}), so their odds depend on the units: give each state a "
            "gate with all of the data, and each variable a prior"
        )
    return doubts


def _is_a_density(factor: Any) -> bool:
    """Of one number for each of its entries, as a constraint or a potential need not be."""
    own = getattr(factor, "symbolic", factor)
    return isinstance(own, Likelihood) and not isinstance(own, Potential | Interval)


def _is_normal(factor: Any) -> bool:
    return isinstance(factor, Normal) and factor.view.as_selection() is not None


def _entries(factor: Any) -> int:
    return int(observed_entries(getattr(factor, "symbolic", factor)).sum())
