"""`learn`: type-II maximum likelihood, or with priors the mode of the parameters' posterior."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ConvergenceWarning, InferenceError
from epgraph.graph import FactorGraph
from epgraph.solvers.ep.progress import Progress
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.learning.evidence import Evidence, Problem
from epgraph.solvers.learning.fit import Fit
from epgraph.solvers.learning.integration import integrated
from epgraph.solvers.learning.parameters import Parameters
from epgraph.solvers.learning.point import Failed
from epgraph.solvers.learning.search import ARRIVED, Search, Summit

# A positive parameter changes by at most e² in a step, and is unidentified if its sd is e⁵.
_LONGEST_LOG, _WIDEST_LOG = 2.0, 5.0
# Any other is unidentified if its sd is this many times its scale.
_WIDEST = 1e4


def learn(
    build: Callable[..., FactorGraph],
    start: Mapping[str, Any],
    positive: Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    solver: Any = None,
    integrate: bool = False,
    *,
    scales: Mapping[str, Any] | None = None,
) -> Fit:
    """Find the parameters that maximise the evidence of `build(**parameters)`.

    A parameter that the data cannot identify, or that runs to a bound, gives a
    `ConvergenceWarning`. Where the model fails at a trial value, the search steps back.

    Args:
        build: returns a graph, of the same structure for all values. Plain NumPy will do.
        start: each parameter's first value, a number or an array.
        positive: the names of those that must stay positive. They are learned as logarithms.
        priors: by name, a frozen SciPy distribution or a function that gives the log density.
            Without one a parameter has a flat prior, on the log scale if it is positive.
        solver: any solver that gives an evidence; `EP()` by default.
        integrate: make the posterior a mixture over the parameters' uncertainty, as in INLA.
        scales: rough standard errors (of the logarithm, if positive). They only save time.
    """
    started = time.perf_counter()
    parameters = Parameters(start, positive, dict(priors or {}), dict(scales or {}))
    first = np.where(parameters.is_log, 1.0, np.maximum(np.abs(parameters.start), 1.0))
    first = np.where(np.isnan(parameters.scales), first, parameters.scales)
    problem = Problem(build, parameters, EP() if solver is None else solver, first)
    with Progress(getattr(problem.solver, "progress", "auto"), "learn", ARRIVED) as bar:
        summit, steps = _climb(Evidence(problem, parameters.start / first), bar.show)

    top = cast(Evidence, summit.point)
    if top.is_rough():
        raise InferenceError(
            f"the evidence from {type(problem.solver).__name__} jumps between neighbouring values "
            "of the parameters, so it has no slope to follow: use a solver that does not sample, "
            "such as EP(), and draw no random numbers inside build"
        )
    posterior = top.as_result()
    for complaint in _complaints(top, summit):
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    if integrate:
        posterior = integrated(top, summit.curvature)
    posterior.by_name = True

    lost = summit.blocked | summit.curvature.unidentified
    covariance = summit.curvature.covariance * np.outer(top.problem.scales, top.problem.scales)
    covariance[lost] = covariance[:, lost] = 0.0
    covariance[lost, lost] = np.inf
    stretch = np.exp(np.where(parameters.is_log, top.coordinates, 0.0))
    return Fit(
        parameters=parameters.natural(top.coordinates),
        sd=parameters.split(stretch * np.sqrt(covariance.diagonal())),
        posterior=posterior,
        graph=posterior.graph,
        positive=frozenset(parameters.positive),
        covariance=covariance,
        unidentified=tuple(name for name, part in parameters.split(lost).items() if np.any(part)),
        converged=summit.converged and top.posterior.converged,
        steps=steps,
        seconds=time.perf_counter() - started,
    )


def _climb(point: Evidence, show: Callable[[int, float], None]) -> tuple[Summit, int]:
    """Search; and again in new units, if those that suited the start are far off at the end."""
    steps, scales, is_log = 0, _scales_at(point), point.problem.parameters.is_log
    for _ in range(4):
        point = point.in_units(scales)
        try:
            _ = point.gradient
        except Failed as failure:
            raise InferenceError(f"{failure}; start from another value") from failure
        longest = np.where(is_log, _LONGEST_LOG / scales, np.inf)
        search = Search(point, longest, np.where(is_log, _WIDEST_LOG / scales, _WIDEST), show)
        summit = search.run()
        point, steps = cast(Evidence, summit.point), steps + search.steps
        scales = np.where(summit.blocked, scales, _scales_at(point))
        if np.abs(np.log10(scales / point.problem.scales)).max() < 1.5:
            break
    return summit, steps


def _scales_at(point: Evidence) -> Array:
    """A parameter with no scale given, in unknown units, gets one from the curvature along it."""
    parameters, scales = point.problem.parameters, point.problem.scales.copy()
    for index in np.flatnonzero(np.isnan(parameters.scales) & ~parameters.is_log):
        scales[index] *= _width(point, np.arange(len(scales)) == index)
    return scales


def _width(point: Evidence, unit: Array) -> float:
    """The sd along `unit` with all else held still; beside a bound, about the room that is left."""
    reach, cramped = 0.1, False
    for _ in range(10):
        try:
            ahead, here, behind = point.nearby(reach * unit, 0.0 * unit, -reach * unit)
        except Failed:
            reach, cramped = reach / 30, True
            continue
        drop = abs(2 * here - ahead - behind)
        if 1e-5 < drop < 1:
            return reach / np.sqrt(drop)
        if cramped and drop < 1:
            return 30 * reach
        reach *= np.clip(np.sqrt(0.01 / (drop + 1e-300)), 1e-3, 100)
    return 1.0


def _complaints(top: Evidence, summit: Summit) -> Iterable[str]:
    parameters = top.problem.parameters
    values = np.exp(top.coordinates, out=top.coordinates.copy(), where=parameters.is_log)
    travelled = (top.coordinates - parameters.start) * parameters.is_log
    way_out = "give it a prior, or fix it inside build"
    for index in np.flatnonzero(summit.blocked | summit.curvature.unidentified):
        name, value = parameters.labels[index], values[index]
        if summit.blocked[index]:
            yield f"{name!r} ran to a bound, {value:.4g}, beyond which the model fails: {way_out}"
        elif abs(travelled[index]) > _LONGEST_LOG:
            bound = "zero" if travelled[index] < 0 else "infinity"
            yield (
                f"{name!r} ran towards its bound at {bound}, and was left at {value:.4g}, where "
                f"the data cannot identify it: {way_out}"
            )
        else:
            yield (
                f"the data cannot identify {name!r}: the evidence is flat around {value:.4g}, in "
                f"it alone or together with other parameters; {way_out}"
            )
    if not summit.converged:
        name = parameters.labels[np.abs(top.gradient * ~summit.blocked).argmax()]
        yield (
            f"the search stopped about {summit.remaining:.2g} sd from the top, with the evidence "
            f"steepest in {name!r}: start nearer, give priors, or lower the solver's tol"
        )
