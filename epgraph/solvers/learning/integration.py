"""`learn(integrate=True)`: the integral of `solvers/integration`, over a build's parameters."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.errors import OUT_OF_RANGE, AccuracyWarning, warn
from epgraph.graph import FactorGraph
from epgraph.graph.domains import Bounded
from epgraph.posterior import Posterior
from epgraph.solvers.ep.base import LoopSolver
from epgraph.solvers.inference import infer
from epgraph.solvers.integration.fits import Fits
from epgraph.solvers.integration.modes import ImproperPosterior
from epgraph.solvers.integration.scheme import Integrated, integrate
from epgraph.solvers.integration.target import Target
from epgraph.solvers.learning.evidence import Evidence
from epgraph.solvers.learning.fit import Fit
from epgraph.structure.coordinates import Coordinates

_WINDOW = 4.0  # standard errors, within which a parameter with an improper posterior is kept


def integrated(fit: Fit, best: Evidence, at_bound: Mapping[str, Any]) -> Fit:
    """The fit with marginal intervals, and a mixture for its posterior.

    What the data and its prior do not identify stays at its estimate: its integral does not exist.
    """
    parameters = best.problem.parameters
    names = [
        name for name in fit.parameters if name not in fit.unidentified or name in parameters.priors
    ]
    names = [
        n for n in names if not np.any(at_bound[n]) or np.isfinite(parameters.support(n)).any()
    ]
    if not names:
        return fit
    bounds = {name: parameters.support(name) for name in names}
    while True:
        try:
            found, coordinates = _integral(fit, best, bounds)
            break
        except ImproperPosterior as error:
            bounds[error.name] = fit.interval(error.name, special.erf(_WINDOW / 2**0.5))
            warn(
                f"without a prior the posterior of {error.name!r} is improper, so it was "
                f"integrated only within {_WINDOW:g} standard errors: give it a prior",
                AccuracyWarning,
            )
    design = coordinates.values(found.nodes)[0]
    held = {
        k: np.array([v] * len(found.nodes)) for k, v in fit.parameters.items() if k not in design
    }
    details = found.details | {
        "design": {name: (design | held)[name] for name in fit.parameters},
        "design_weights": found.weights,
        "design_failures": found.details["failed_points"],
    }
    mode = fit.posterior
    posterior = Posterior(
        mode.graph,
        found.belief(mode.graph, None),
        log_evidence=mode.log_evidence,
        converged=mode.converged,
        diagnostics=replace(mode.diagnostics, details=mode.diagnostics.details | details),
    )
    points = coordinates.values(found.integral.points)[0], found.integral.weights
    lost = tuple(name for name in fit.unidentified if name not in names)
    fit = replace(fit, posterior=posterior, points=points, unidentified=lost)
    return replace(fit, sd=fit.sd | {name: fit.marginal(name).sd for name in names})


def _integral(fit: Fit, best: Evidence, bounds: dict[str, Any]) -> tuple[Integrated, Coordinates]:
    problem, solver = best.problem, best.problem.solver
    coordinates = Coordinates(
        {k: Bounded(np.shape(fit.parameters[k]), *ends) for k, ends in bounds.items()}
    )
    own = (k for k in bounds if k not in problem.parameters.priors)
    coordinates.without_prior = [name for name in own if not np.isfinite(bounds[name]).all()]
    start = coordinates.position(fit.parameters)
    # Beside a bound the standard error says nothing of the spread on the unconstrained scale.
    nearby = coordinates.position(
        {
            k: fit.parameters[k] + 0.1 * np.where(np.isfinite(fit.sd[k]), fit.sd[k], 0)
            for k in bounds
        }
    )
    spread = 10 * np.abs(nearby - start)
    known = (spread > 0) & (coordinates.is_linear | (spread < coordinates.spread))
    coordinates.spread = np.where(known, spread, coordinates.spread)

    def as_arguments(values: Mapping[str, Array]) -> dict[str, Any]:
        return {name: x if x.ndim else float(x) for name, x in values.items()}

    def build(position: Array) -> FactorGraph:
        return problem.build(**fit.parameters | as_arguments(coordinates.values(position)[0]))

    def log_prior(points: Mapping[str, Array]) -> Array:
        logs = np.full(len(next(iter(points.values()))), np.nan)
        for k in range(len(logs)):
            with contextlib.suppress(*OUT_OF_RANGE):
                logs[k] = problem.parameters.log_density(
                    as_arguments({n: x[k] for n, x in points.items()})
                )
        return logs

    if isinstance(solver, LoopSolver):
        fits = Fits(build, solver.estimate, best.posterior, is_pure=False)
    else:
        fits = Fits(build, lambda graph, _: infer(graph, solver), is_pure=False)
    target = Target(coordinates, log_prior, lambda _: ArithmeticError("a prior fails"), fits)
    return integrate(
        target, start, np.diag(coordinates.spread), explore=False, strict=False
    ), coordinates
