"""One run of EP that follows the parameters as they move, and gives the gradient on the way.

Nothing is built twice: the backbone takes each new model's numbers, and keeps its sites. After a
move, sweeps go on only until what is left of its disturbance is small beside the next move.
"""

import gc
from dataclasses import replace

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.model import SlicedModel, parts_of
from epgraph.backbones.sliced.separable.score import Effort, Scoring, Slopes
from epgraph.errors import InferenceError
from epgraph.graph import FactorGraph
from epgraph.graph.factor_graph import batched
from epgraph.solvers.ep.run import Run
from epgraph.solvers.learning.evidence import BREAKDOWNS, Problem
from epgraph.solvers.learning.expectation import is_defined_by_data, same_data, same_view
from epgraph.structure.parts import Parts

_FIRST_RESIDUAL = 0.3  # sds; a first step is too long to need sites that are nearer
_FOLLOWING = 0.4  # of a move: about the most that the sites' response takes back from the gradient
_SPARED = 0.2  # standard errors: a guess at what the slices that were spared have cost
_COLLECTED_AFTER = 2_000_000  # states in graphs that were thrown away
_MOST_SWEEPS = 40  # after one move; the next goes on from there


class Follower:
    """`error` is how far the sites' lag may have moved the optimum, in standard errors."""

    def __init__(self, problem: Problem, run: Run) -> None:
        assert isinstance(run.backbone, Scoring)
        self.problem, self.run, self._backbone = problem, run, run.backbone
        self.coordinates, self.error = problem.parameters.start, 1.0
        self._first, self._uncollected = (run.graph, self._backbone.source), 0
        self._backbone.spare("rough")
        self._sweep(_FIRST_RESIDUAL)

    def _graph(self, coordinates: Array) -> FactorGraph:
        # A graph and its variables refer to each other, so only the collector frees their arrays.
        self._uncollected += self._first[1].slicing.fields.size
        if self._uncollected > _COLLECTED_AFTER:
            self._uncollected = 0
            gc.collect()
        return self.problem.graph(coordinates)

    def exists(self, step: Array) -> bool:
        """Whether the priors and the graph are defined after this step."""
        try:
            self.problem.parameters.log_prior(self.coordinates + step)
            self._graph(self.coordinates + step)
        except BREAKDOWNS:
            return False
        return True

    def _model_at(self, coordinates: Array) -> SlicedModel:
        graph = self._graph(coordinates)
        return _reread(graph, *self._first) or SlicedModel.of(Parts.of(graph))

    def move(self, coordinates: Array, distance: float, error: float) -> None:
        """Go `distance` standard errors, and sweep until about `error` of them are left."""
        self._backbone.set_model(self._model_at(coordinates))
        self.run.loop.note_new_model()
        self.coordinates, self.error = coordinates, self.error + _FOLLOWING * distance
        self._sweep(np.inf)
        self._relax(error)

    def catch_up(self, effort: Effort) -> None:
        """Have the next sweep factorise every slice."""
        self.error += _SPARED
        self._backbone.spare(effort)

    def settled(self) -> Run:
        """The run, as one of the graph at these coordinates that spares nothing any more."""
        self.run.graph, self.run.backbone.graph_parts = self._graph(self.coordinates), None
        self._backbone.spare("whole")
        return self.run

    def _relax(self, error: float) -> None:
        """The lag is taken to fall as the residual does."""
        before = self._residual
        if self.error > error and before > self.problem.solver.tol:
            self._sweep(max(before * error / self.error, self.problem.solver.tol))
            self.error *= min(self._residual / before, 1.0)
        else:
            self.error = min(self.error, error)

    def _sweep(self, residual: float) -> None:
        for _ in range(_MOST_SWEEPS):
            self.run.residuals.append(self.run.loop.sweep())
            self._residual = self.run.loop.distance
            if self._residual <= residual:
                return
        if not np.isfinite(self._residual):
            raise InferenceError("the solver does not converge")

    def slopes(self, steps: Array, accuracy: float, informed: bool = False) -> Slopes:
        """After each row of `steps`, with the priors' share."""
        self.run.loop.control.history = []  # the draws need its memory, and a move ends its use
        places, log_prior = self.coordinates + steps, self.problem.parameters.log_prior
        priors = np.array([log_prior(place) for place in places]) - log_prior(self.coordinates)
        nudged = [self._model_at(place) for place in places]
        found = self._backbone.slopes(nudged, accuracy, informed, self.run.loop.power)
        return found._replace(rises=found.rises + priors)


def _reread(graph: FactorGraph, before: FactorGraph, model: SlicedModel) -> SlicedModel | None:
    """The model of `graph`, if it has the states and the sites of the graph `before`."""
    factors = [sites.group.factor for sites in model.sites]
    with_sites = {place for f in factors for place in f.members or [f.position or 0]}
    if len(graph.factors) != len(before.factors) or not all(map(is_defined_by_data, factors)):
        return None
    for place in with_sites:
        new, old = graph.factors[place], before.factors[place]
        if not (same_data(new, old) and all(map(same_view, new.views, old.views))):
            return None
    rest = batched(f for place, f in enumerate(graph.factors) if place not in with_sites)
    parts = Parts.sorting(rest, graph.variables)
    chains = [chain for factor in before.factors if (chain := factor.as_transition())]
    if parts.others or not len(parts.transitions) == len(chains) == 1:
        return None
    if not same_view(parts.transitions[0].states, chains[0].states):
        return None
    terms = parts_of(replace(parts, transitions=[]), model.slicing)
    return SlicedModel.of_pieces(parts.transitions[0], model.slicing, [*terms, *model.sites])
