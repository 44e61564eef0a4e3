"""Choosing among models: one fit for each setting of a few discrete switches.

The weight of a setting is the evidence of its fit. So the odds are as good as those evidences, and
exact where they are.
"""

import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from epgraph.errors import AccuracyWarning, InferenceError, ModelError, quietly, warn
from epgraph.graph import FactorGraph, Layout, Variable
from epgraph.graph.choice import states_of
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.beliefs.switched import SwitchedBelief
from epgraph.posterior.cavities import signature
from epgraph.runtime.progress import counted
from epgraph.solvers.integration.fits import Solve
from epgraph.structure.refusals import require_factors
from epgraph.structure.switches import doubts_about_odds, model_at

_MATTERS = 0.01  # of the mass: the warnings of a less likely model are not passed on


def over_switches(
    graph: FactorGraph, switches: Sequence[Variable], start: Any, solve: Solve
) -> Posterior:
    """`solve` fits each model, with its own checks and warnings."""
    started, layout = time.perf_counter(), Layout(switches)
    require_factors(graph)
    ranges = (range(states_of(variable)) for variable in switches for _ in range(variable.size))
    settings, logs, fits = np.array(list(itertools.product(*ranges))), [], []
    for setting in counted(settings, "models"):
        inner, log = model_at(graph, layout.split(setting))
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
    for doubt in (own for switch in switches for own in doubts_about_odds(graph, switch)):
        warn(doubt, AccuracyWarning)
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
