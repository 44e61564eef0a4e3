"""The log evidence plus the log priors, as a function for the search to maximise.

Each value is a run of the solver, started from the sites of a neighbour. A gradient is a central
difference over graphs rebuilt a small step to each side, so `build` needs no derivatives. What is
differenced is the cheapest thing with the evidence's gradient:

- EP's evidence is stationary in its sites, so they stay as they are, and there is no iteration;
- on the sparse and sliced backbones the posterior stays as it is too (see `expectation`);
- where the evidence is not stationary, as under a moment closure or Laplace's method, the fixed
  point moves with the parameters. A warm run to a tight tolerance solves for that move.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError, ModelError, quietly, warn
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.base import LoopSolver
from epgraph.solvers.ep.run import Run
from epgraph.solvers.inference import infer
from epgraph.solvers.learning.expectation import Expectation, expectation_of
from epgraph.solvers.learning.parameters import ParameterVector
from epgraph.solvers.learning.point import Failed
from epgraph.structure.parameter_choice import required

_NUDGE = 3e-4  # of a coordinate's scale: its square and rounding / it are both near 1e-7
_ROUGH = 0.1  # an error in the gradient that would move the optimum by a tenth of an sd
_TIGHT = 1e-7  # sds; far below the move that a nudge causes
# A run that ends further than this from a fixed point, in sds, has no evidence worth comparing.
_USABLE = 0.05
BREAKDOWNS = (ValueError, ArithmeticError, InferenceError)


@dataclasses.dataclass(frozen=True)
class Problem:
    """What to learn. A position is the coordinates divided by `scales`."""

    build: Callable[..., FactorGraph]
    parameters: ParameterVector
    solver: Any
    scales: Array

    def graph(self, coordinates: Array) -> FactorGraph:
        graph = self.build(**self.parameters.natural(coordinates))
        if not isinstance(graph, FactorGraph):
            raise ModelError(f"build must return a FactorGraph, not {type(graph).__name__}")
        if waiting := required(graph):
            raise ModelError(
                f"build returns a graph in which '{min(v.name for v in waiting)}' is a parameter: "
                "make that an argument of build, or make them all variables and use infer"
            )
        return graph


class Evidence:
    """The solver's result at one position. The warnings that it gave are kept, not shown."""

    def __init__(
        self,
        problem: Problem,
        position: Array,
        start: Posterior | None = None,
        begun: Run | None = None,
    ) -> None:
        self.problem, self.position = problem, position
        self.coordinates = problem.scales * position
        with quietly() as self._warnings:
            log_prior = problem.parameters.log_prior(self.coordinates)
            graph = begun.graph if begun else problem.graph(self.coordinates)
            self.posterior, self._run = _solve(problem.solver, graph, start, begun)
        self.value = _log_evidence(self.posterior) + log_prior

    def as_result(self) -> Posterior:
        """The posterior as `infer` would give it: with the solver's checks, and every warning."""
        for caught in self._warnings:
            warn(caught, caught.category)
        return self.problem.solver.finish(self._run) if self._run else self.posterior

    def in_units(self, scales: Array) -> "Evidence":
        """The same result, with positions measured in other scales."""
        same = copy.copy(self)
        same.problem = dataclasses.replace(self.problem, scales=scales)
        same.position = self.coordinates / scales
        vars(same).pop("gradient", None)
        return same

    def moved(self, step: Array) -> Self:
        """The evidence one step away: from these sites if that works, or else from scratch."""
        for start in (self.posterior, None) if self._run else (None,):
            try:
                there = type(self)(self.problem, self.position + step, start)
            except BREAKDOWNS as error:
                reason = str(error)
            else:
                if _residual(there.posterior) <= max(_USABLE, _residual(self.posterior)):
                    return there
                reason = "the solver does not converge"
        raise Failed(reason)

    @cached_property
    def gradient(self) -> Array:
        return np.array([self._derivative(unit) for unit in np.eye(len(self.position))])

    def _derivative(self, unit: Array) -> float:
        for nudge in _NUDGE, _NUDGE / 100:  # the second fits beside a bound
            try:
                ahead, behind = self.nearby(nudge * unit, -nudge * unit)
            except Failed as failure:
                reason = failure
            else:
                return (ahead - behind) / (2 * nudge)
        raise Failed(f"{self.problem.parameters.labels[unit.argmax()]!r} cannot move: {reason}")

    def is_rough(self) -> bool:
        """Whether the gradient depends on the step that it is measured over, as under noise."""
        if self._expectation:
            return False
        step = np.full(len(self.position), _NUDGE)
        try:
            values = self.nearby(-2 * step, -step, step, 2 * step, step)
        except Failed:
            return False
        far_behind, behind, ahead, far_ahead, again = values
        near, far = (ahead - behind) / (2 * _NUDGE), (far_ahead - far_behind) / (4 * _NUDGE)
        repeats = abs(again - ahead) < _ROUGH * _NUDGE
        return bool(abs(near - far) > _ROUGH * (1 + abs(far)) or not repeats)

    def nearby(self, *steps: Array) -> Array:
        """The values, after these steps, of a function that has the same gradient here."""
        places = [self.coordinates + self.problem.scales * step for step in steps]
        try:
            with quietly():
                priors = np.array([self.problem.parameters.log_prior(place) for place in places])
                for stand_in in self._stand_ins():
                    # One at a time: `build` may pass a parameter to its functions through a global.
                    graphs = map(self.problem.graph, places)
                    values = np.array([stand_in(graph) for graph in graphs], dtype=float)
                    if np.isfinite(values).all():
                        return values + priors
        except BREAKDOWNS as error:
            raise Failed(str(error)) from error
        raise Failed("the evidence is not finite")

    @cached_property
    def _expectation(self) -> Expectation | None:
        return expectation_of(self._run.loop) if self._run and is_stationary(self._run) else None

    def _stand_ins(self) -> Iterator[Callable[[FactorGraph], float | None]]:
        solver, run = self.problem.solver, self._run
        if run is None or not is_stationary(run):
            yield lambda graph: _solve(solver, graph, self.posterior)[0].log_evidence
            return
        if self._expectation:
            yield self._expectation.of
        yield lambda graph: solver.begin(graph, self.posterior).loop.evidence()[0]


def _solve(
    solver: Any, graph: FactorGraph, start: Any, begun: Run | None = None
) -> tuple[Posterior, Run | None]:
    if not isinstance(solver, LoopSolver):
        return infer(graph, solver), None
    run = begun or solver.begin(graph, start)
    name = type(solver).__name__
    run.iterate(solver.tol, solver.max_sweeps, False, name)
    run.report(solver.tol, name)
    if run.converged and not is_stationary(run):
        run.iterate(min(solver.tol, _TIGHT), solver.max_sweeps, False, name)
    with quietly():  # a solver's own checks of its answer wait for the last one
        return solver.result(run), run


def is_stationary(run: Run) -> bool:
    return run.loop.stationary and run.backbone.stationary


def _log_evidence(posterior: Posterior) -> float:
    if posterior.log_evidence is None or not np.isfinite(posterior.log_evidence):
        raise ModelError(
            "learning needs the log evidence, and this solver gave none: use EP(), or "
            "start from other values"
        )
    return posterior.log_evidence


def _residual(posterior: Posterior) -> float:
    return 0.0 if posterior.converged else min(posterior.diagnostics.residuals, default=0.0)
