"""Choosing among models: one fit for each setting of a few discrete switches.

The weight of a setting is the evidence of its fit. So the odds are as good as those evidences, and
exact where they are.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from epgraph.errors import AccuracyWarning, InferenceError, ModelError, quietly, warn
from epgraph.factors.gate import switched
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.table import KnownLookup
from epgraph.graph import Factor, FactorGraph, Layout, Variable, View
from epgraph.graph.choice import states_of
from epgraph.graph.unknown import Assignment
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.beliefs.switched import SwitchedBelief
from epgraph.posterior.cavities import signature
from epgraph.runtime.progress import counted
from epgraph.structure.labels import Labels, NotSummable, are_summable, has_labels
from epgraph.structure.refusals import require_factors
from epgraph.structure.variational import continuous, picked_variables

_MOST_SETTINGS = 4096
_FEW_STATES = 3  # a choice among so few known values is cheaper as a site
_MATTERS = 0.01  # of the mass: the warnings of a less likely model are not passed on

Solve = Callable[[FactorGraph, Any], Posterior]


def switches_of(graph: FactorGraph) -> list[Variable]:
    """The discrete variables to fit the rest at, setting by setting.

    They switch gates whole, or one entry of theirs makes every choice; or they are all there are,
    if they can neither be summed out nor be left to sites.
    """
    labels = [variable for variable in graph.variables.values() if variable.is_discrete]
    deferred = [factor for factor in graph.factors if factor.is_deferred and has_labels(factor)]
    found = {variable for factor in deferred for variable in _switches_in(factor)}
    chosen = [variable for variable in labels if variable in found]
    if chosen and _are_few(chosen):
        return chosen
    whole = (factor for factor in deferred if not getattr(factor, "is_entrywise", False))
    siteless = [factor for factor in whole if not picked_variables(factor)]
    tables = any(isinstance(factor, KnownLookup) for factor in graph.factors)
    if _are_few(labels) and (siteless or tables) and not are_summable(graph):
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


def _are_few(switches: Sequence[Variable]) -> bool:
    return sum(v.size * math.log(states_of(v)) for v in switches) <= math.log(_MOST_SETTINGS + 0.5)


def _require_summable(factor: Factor, labels: Sequence[Variable]) -> None:
    try:
        Labels(labels, [factor])
    except NotSummable as failure:
        raise NotSummable(
            f"{failure}, and they have over {_MOST_SETTINGS:,} settings: let each label choose the "
            "prior of its own entry, as in Normal(b, 0, sd=np.choose(z, [0.01, 1]))"
        ) from None


def over_switches(
    graph: FactorGraph, switches: Sequence[Variable], start: Any, solve: Solve
) -> Posterior:
    """`solve` fits each model, with its own checks and warnings."""
    started, layout = time.perf_counter(), Layout(switches)
    require_factors(graph)
    ranges = (range(states_of(variable)) for variable in switches for _ in range(variable.size))
    settings, logs, fits = np.array(list(itertools.product(*ranges))), [], []
    for setting in counted(settings, "models"):
        inner, log = _model_at(graph, layout.split(setting))
        fit = None
        if log > -np.inf and (inner.variables or inner.processes):
            names = {*inner.variables, *inner.processes}
            own = (
                {k: v for k, v in start.items() if k in names}
                if isinstance(start, Mapping)
                else None
            )
            with quietly():
                fit = _fitted(solve, inner, own, _describe(layout, setting))
            log += fit.log_evidence or 0.0
        logs.append(log)
        fits.append(fit)
    if (log_evidence := float(logsumexp(logs))) == -np.inf:
        raise InferenceError(f"no state of {', '.join(map(repr, layout.slices))} is possible")
    log_weights, possible = np.array(logs) - log_evidence, np.flatnonzero(np.isfinite(logs))
    heavy = {k: fit for k, fit in enumerate(fits) if fit and log_weights[k] > np.log(_MATTERS)}
    _pass_on_warnings({_describe(layout, settings[k]): fit for k, fit in heavy.items()}, fits)
    kept = [fits[k] for k in possible]
    belief = SwitchedBelief(
        layout,
        settings[possible],
        log_weights[possible],
        [fit and fit.belief for fit in kept],
        [list(fit or ()) for fit in kept],
    )
    integrated = (name for fit in heavy.values() for name in fit.diagnostics.details["integrated"])
    details = {
        "switches": list(layout.slices),
        "log_evidences": np.reshape(logs, [len(set(column)) for column in settings.T]),
        "integrated": list(dict.fromkeys(integrated)),
    }
    sweeps = max((fit.diagnostics.sweeps for fit in heavy.values()), default=0)
    return Posterior(
        graph,
        belief,
        log_evidence=log_evidence,
        converged=all(fit.converged for fit in heavy.values()),
        diagnostics=Diagnostics(
            "switches", sweeps, seconds=time.perf_counter() - started, details=details
        ),
        state={"signature": signature(graph)},
    )


def _model_at(graph: FactorGraph, values: Mapping[str, Any]) -> tuple[FactorGraph, float]:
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


def _fitted(solve: Solve, graph: FactorGraph, start: Any, where: str) -> Posterior:
    try:
        fit = solve(graph, start)
    except (ModelError, InferenceError) as error:
        kind = ModelError if isinstance(error, ModelError) else InferenceError
        raise kind(f"where {where}, {error}") from error
    if fit.log_evidence is None:
        raise InferenceError(f"where {where}, the fit has no evidence, so the models have no odds")
    return fit


def _describe(layout: Layout, setting: Any) -> str:
    return ", ".join(f"{layout.describe(k)} = {state}" for k, state in enumerate(setting))


def _pass_on_warnings(heavy: dict[str, Posterior], fits: list[Posterior | None]) -> None:
    said = set()
    for where, fit in heavy.items():
        for notice in (notice for notice in fit.warnings if notice[:40] not in said):
            said.add(notice[:40])
            warn(f"where {where}, {notice}", notice.category)
    if any(fit and fit.diagnostics.details.get("variational") for fit in fits):
        warn(
            "some models had a variational update, whose evidence is only a lower bound, so the "
            "odds lean against them: compare the models on data that were held out",
            AccuracyWarning,
        )
