"""`learn`: type-II maximum likelihood, or with priors the mode of the parameters' posterior.

    θ* = argmax log p(y | θ) + log p(θ),

where the solver gives the evidence p(y | θ). Standard errors come from the curvature at θ*.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.separable.score import Scoring
from epgraph.compiling.kernels import single_threaded_blas
from epgraph.errors import ConvergenceWarning, InferenceError, ModelError, listening, quietly, warn
from epgraph.graph import FactorGraph, View
from epgraph.posterior import Marginal, Posterior
from epgraph.solvers.ep.base import LoopSolver
from epgraph.solvers.ep.progress import Progress
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.inference import Solver
from epgraph.solvers.learning.evidence import Evidence, Problem, is_stationary
from epgraph.solvers.learning.fit import Fit
from epgraph.solvers.learning.following import Follower
from epgraph.solvers.learning.integration import integrated
from epgraph.solvers.learning.parameters import ParameterVector
from epgraph.solvers.learning.point import Failed
from epgraph.solvers.learning.scoring import ScoredSearch
from epgraph.solvers.learning.search import TOLERANCE, Optimum, Search

_LONGEST_LOG, _WIDEST_LOG = 2.0, 5.0
"""A positive parameter changes by at most e² in a step, and is unidentified if its sd is e⁵."""
_WIDEST = 1e4  # any other is unidentified if its sd is this many times its scale
_MOST_SEARCHES, _DECADES_OFF = 4, 1.5
"""A search is repeated if a scale was off by this many powers of ten, which spoils differences."""
_FOLLOWING_STEP = 0.3  # in standard errors
_FIRST_PROBE, _MOST_PROBES, _PROBE_CUT = 0.1, 10, 30
"""For a parameter's scale: the first step, the most tries, and what a failed step is divided by."""
_LEAST_DROP, _BEST_DROP = 1e-5, 0.01
"""Second differences: below the first is the solver's noise; the other is a step of 0.1 sd."""


def learn(
    build: Callable[..., FactorGraph],
    start: Mapping[str, Any],
    positive: Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    solver: Solver | None = None,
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
        integrate: make the posterior a mixture over the parameters' uncertainty, as in INLA, and
            their `sd` and intervals those of their marginal posteriors.
        scales: rough standard errors (of the logarithm, if positive). They only save time.
    """
    return learn_following(build, start, positive, priors, solver, integrate, scales)[0]


def learn_following(
    build: Callable[..., FactorGraph],
    start: Mapping[str, Any],
    positive: Iterable[str],
    priors: Mapping[str, Any] | None,
    solver: Solver | None,
    integrate: bool,
    scales: Mapping[str, Any] | None,
    followed: Callable[[Any], View | None] = lambda graph: None,
) -> tuple[Fit, Marginal | None, Array]:
    """`learn`; and of a `followed` view of a few variables, its posterior at the estimates, and how
    its mean moves with each coordinate."""
    started = time.perf_counter()
    if (names := getattr(solver, "integrate", "auto")) not in ("auto", False) and names:
        raise ModelError(f"learn cannot search over integrals: make {names} arguments of build")
    parameters = ParameterVector(start, positive, dict(priors or {}), dict(scales or {}))
    first = np.where(parameters.is_log, 1.0, np.maximum(np.abs(parameters.start), 1.0))
    first = np.where(np.isnan(parameters.scales), first, parameters.scales)
    problem = Problem(build, parameters, EP() if solver is None else solver, first)
    progress = getattr(problem.solver, "progress", "auto")
    with listening() as heard, Progress(progress, "learn", TOLERANCE) as bar, ExitStack() as stack:
        with quietly() as said:
            parameters.log_prior(parameters.start)
            is_loop = isinstance(problem.solver, LoopSolver)
            run = problem.solver.begin(problem.graph(parameters.start)) if is_loop else None
        if run:
            stack.callback(run.loop.close)
        if run and isinstance(run.backbone, Scoring) and is_stationary(run):
            optimum, steps, responses = _by_scoring(problem, run, said, bar.show, followed)
        else:
            optimum, steps = _maximise(
                Evidence(problem, parameters.start / first, begun=run), bar.show
            )
            _require_smooth(optimum.point)
            responses = _responses(optimum, followed)
            if not steps:  # the first graph is the answer's
                _say(said)
        best = optimum.point
        posterior = best.as_result()
        for message in _problems(optimum, integrate):
            warn(message, ConvergenceWarning)
        fit = _fit_at(optimum, posterior, steps)
        view = followed(fit.graph)
        if integrate:
            fit = integrated(fit, best, parameters.split(optimum.blocked))
    fit.posterior.by_name, fit.posterior.warnings = True, list(dict.fromkeys(heard))
    fit.seconds = time.perf_counter() - started
    return fit, None if view is None else posterior[view], responses


def _say(notices: list[Any]) -> None:
    for notice in notices:
        warn(notice, notice.category)


def _by_scoring(
    problem: Problem,
    run: Run,
    said: list[Any],
    show: Callable[[int, float], None],
    followed: Callable[[Any], View | None],
) -> tuple[Optimum[Evidence], int, Array]:
    assert isinstance(run.backbone, Scoring)
    _say(said)
    widest = np.where(problem.parameters.is_log, _WIDEST_LOG, _WIDEST * problem.scales)
    with quietly(), single_threaded_blas():
        search = ScoredSearch(Follower(problem, run), widest, show)
        optimum = search.run()
    view = followed(run.graph)
    rows = (
        np.zeros((0, len(search.responses))) if view is None else run.backbone.statics.matrix(view)
    )
    return optimum, search.steps, rows @ search.responses


def _require_smooth(best: Evidence) -> None:
    if best.is_rough():
        raise InferenceError(
            f"the evidence from {type(best.problem.solver).__name__} jumps between neighbouring "
            "values of the parameters, so it has no gradient to follow: use a solver that does "
            "not sample, such as EP(), and draw no random numbers inside build"
        )


def _responses(optimum: Optimum[Evidence], followed: Callable[[Any], View | None]) -> Array:
    best, axes = optimum.point, optimum.curvature.axes
    if (view := followed(best.posterior.graph)) is None:
        return np.zeros((0, len(axes)))
    steps, moves = _FOLLOWING_STEP * axes, np.zeros((view.size, axes.shape[1]))
    for k in np.flatnonzero(~optimum.curvature.flat):
        with suppress(Failed):  # beside a bound there is no spread to pass on
            there = best.moved(steps[:, k]).posterior
            moves[:, k] = there.belief.marginal(view).mean - best.posterior[view].mean
    return moves @ np.linalg.pinv(steps) / best.problem.scales


def _fit_at(optimum: Optimum[Evidence], posterior: Posterior, steps: int) -> Fit:
    best, parameters = optimum.point, optimum.point.problem.parameters
    lost = optimum.blocked | optimum.curvature.unidentified
    covariance = optimum.curvature.covariance * np.outer(best.problem.scales, best.problem.scales)
    covariance[lost] = covariance[:, lost] = 0.0
    covariance[lost, lost] = np.inf
    stretch = np.exp(np.where(parameters.is_log, best.coordinates, 0.0))
    return Fit(
        parameters=parameters.natural(best.coordinates),
        sd=parameters.split(stretch * np.sqrt(covariance.diagonal())),
        posterior=posterior,
        graph=posterior.graph,
        positive=frozenset(parameters.positive),
        covariance=covariance,
        unidentified=tuple(name for name, part in parameters.split(lost).items() if np.any(part)),
        converged=optimum.converged and best.posterior.converged,
        steps=steps,
        seconds=0.0,
    )


def _maximise(point: Evidence, show: Callable[[int, float], None]) -> tuple[Optimum[Evidence], int]:
    """Search; and again in new units, if those that suited the start are far off at the end."""
    steps, scales, is_log = 0, _scales_at(point), point.problem.parameters.is_log
    for _ in range(_MOST_SEARCHES):
        point = point.in_units(scales)
        try:
            _ = point.gradient
        except Failed as failure:
            raise InferenceError(f"{failure}; start from another value") from failure
        longest = np.where(is_log, _LONGEST_LOG / scales, np.inf)
        search = Search(point, longest, np.where(is_log, _WIDEST_LOG / scales, _WIDEST), show)
        optimum = search.run()
        point, steps = optimum.point, steps + search.steps
        scales = np.where(optimum.blocked, scales, _scales_at(point))
        if np.abs(np.log10(scales / point.problem.scales)).max() < _DECADES_OFF:
            break
    return optimum, steps


def _scales_at(point: Evidence) -> Array:
    """A parameter with no scale given, in unknown units, gets one from the curvature along it."""
    parameters, scales = point.problem.parameters, point.problem.scales.copy()
    for index in np.flatnonzero(np.isnan(parameters.scales) & ~parameters.is_log):
        scales[index] *= _conditional_sd(point, np.arange(len(scales)) == index)
    return scales


def _conditional_sd(point: Evidence, unit: Array) -> float:
    """The sd along `unit` with all else fixed; beside a bound, about the room that is left."""
    step, near_bound = _FIRST_PROBE, False
    for _ in range(_MOST_PROBES):
        try:
            ahead, here, behind = point.nearby(step * unit, 0.0 * unit, -step * unit)
        except Failed:
            step, near_bound = step / _PROBE_CUT, True
            continue
        drop = abs(2 * here - ahead - behind)
        if _LEAST_DROP < drop < 1:
            return step / np.sqrt(drop)
        if near_bound and drop < 1:
            return _PROBE_CUT * step
        step *= np.clip(np.sqrt(_BEST_DROP / (drop + 1e-300)), 1e-3, 100)
    return 1.0


def _problems(optimum: Optimum[Evidence], integrate: bool) -> Iterable[str]:
    best, parameters = optimum.point, optimum.point.problem.parameters
    values = np.exp(best.coordinates, out=best.coordinates.copy(), where=parameters.is_log)
    travelled = (best.coordinates - parameters.start) * parameters.is_log
    for index in np.flatnonzero(optimum.blocked | optimum.curvature.unidentified):
        name, value = parameters.labels[index], values[index]
        owner = name.partition("[")[0]
        has_prior = owner in parameters.priors
        way_out = (
            "give it a narrower prior" if has_prior else "give it a prior, or fix it inside build"
        )
        if integrate and has_prior and np.isfinite(parameters.support(owner)).any():
            continue  # its marginal posterior needs no peak
        if optimum.blocked[index] and has_prior:
            yield (
                f"{name!r} ran to a bound, {value:.4g}, of its prior or of the model: widen the "
                "prior, or use integrate=True"
            )
        elif optimum.blocked[index]:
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
    if not optimum.converged:
        name = parameters.labels[np.abs(best.gradient * ~optimum.blocked).argmax()]
        yield (
            f"the search stopped about {optimum.remaining:.2g} sd from the optimum, with the "
            f"evidence steepest in {name!r}: start nearer, give priors, or lower the solver's tol"
        )
