"""A factor graph read as a state-space model: one chain, a Gaussian start, and observations."""

from typing import Any

import numpy as np
import scipy.linalg as la

from epgraph.arrays import LOG_2PI, Array
from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.nonlinear_dynamics import NonlinearDynamics
from epgraph.factors.path_loss import PathLoss
from epgraph.factors.potential import JointPotential
from epgraph.graph import Factor, FactorGraph
from epgraph.posterior.beliefs.particles import Steps
from epgraph.solvers.smc.chains import DiscreteChain, DiscretisedDiffusion, time_grid
from epgraph.solvers.smc.moves import Guide, Move
from epgraph.solvers.smc.observations import (
    ElementwiseObservation,
    GaussianObservation,
    JointObservation,
    LossObservation,
    Observation,
    SpansSteps,
    as_added,
    localised,
)
from epgraph.structure.refusals import refusal, require_factors

_DEFAULT_STEPS = 400


class GraphModel:
    """What the particle algorithms ask of a model, answered from a graph."""

    def __init__(self, graph: FactorGraph, solver: str, step: float | None) -> None:
        require_factors(graph)
        self._solver, self._able = solver, "EP" if graph.processes else "EP or HMC"
        dynamics = self._find_dynamics(graph)
        others = [factor for factor in graph.batches() if factor is not dynamics]
        self.chain: Any
        if isinstance(dynamics, ProcessLaw):
            self.chain = DiscretisedDiffusion(dynamics, _grid(dynamics, others, step))
            self.locator = Steps.of_process(dynamics.process, self.chain.times)
        else:
            self.chain = DiscreteChain(dynamics)
            self.locator = Steps.of_variable(*self._states(dynamics))
        self.steps, self.dim, self.move = self.chain.steps, self.chain.dim, self.chain.move
        self.log_constant = 0.0
        """The share of the log evidence that went into the first state's distribution."""
        self._first: Move | None = None
        self._observations = [seen for factor in others if (seen := self._read(factor))]
        self._first = self._first or self._absorb_first_step()

    def initial(self, particles: int) -> Move:
        assert self._first is not None
        return Move(self._first.mean.repeat(particles, axis=0), self._first.root)

    def log_weight(self, t: int, states: Array) -> Array | float:
        logs = [seen.log_weight(t, states) for seen in self._observations if seen.observes(t)]
        return sum(logs[1:], logs[0]) if logs else 0.0

    def guide(self, t: int, move: Move) -> Guide | None:
        offered = (seen.guide(t, move) for seen in self._observations if seen.observes(t))
        guides = [guide for guide in offered if guide is not None]
        if not guides:
            return None
        precisions, shifts, exact = zip(*guides, strict=True)
        return Guide(np.sum(precisions, axis=0), np.sum(shifts, axis=0), all(exact))

    def describe(self, t: int) -> str:
        labels = [seen.label(t) for seen in self._observations if seen.observes(t)]
        return f"{self.chain.describe(t)} ({', '.join(labels or [self.chain.factor.label])})"

    def refusal(self, factor: Factor, reason: str) -> ModelError:
        return refusal(self._solver, factor, reason, self._able)

    def _find_dynamics(self, graph: FactorGraph) -> Any:
        kinds = (LinearDynamics, NonlinearDynamics, ProcessLaw)
        found = [factor for factor in graph.factors if isinstance(factor, kinds)]
        if not found:
            discrete = any(not isinstance(v.domain, str) for v in graph.variables.values())
            self._able = "EP" if discrete else self._able
            reason = "the graph has no LinearDynamics, NonlinearDynamics, Diffusion or Reactions"
            raise self.refusal(graph.factors[-1], reason + " for particles to follow")
        if len(found) > 1:
            raise self.refusal(found[1], f"the particles already follow {found[0].label}")
        state = found[0].variables[0]
        for factor in graph.factors:
            for variable in factor.variables:
                if variable is not state or variable.domain != "real":
                    raise self.refusal(factor, f"'{variable.name}' is not the chain's real state")
        return found[0]

    def _states(self, dynamics: Any) -> tuple[Any, Array]:
        picked = dynamics.x.as_selection()
        if picked is None or not np.array_equal(
            np.sort(picked[1], None), np.arange(picked[0].size)
        ):
            raise self.refusal(dynamics, "it must be on a whole variable")
        return picked

    def _read(self, factor: Factor) -> Observation | None:
        try:
            if (term := factor.gaussian()) is not None:
                if term.noise.is_singular:
                    self._start_from(term)
                    return None
                return GaussianObservation(term, self.locator)
            if isinstance(factor, Likelihood):
                return ElementwiseObservation(factor, self.locator)
            if isinstance(factor, JointPotential):
                return JointObservation(factor, self.locator)
        except SpansSteps as spans:
            culprit = as_added(factor, spans.args[0])
            raise self.refusal(culprit, "it ties states of different steps together") from None
        if isinstance(factor, PathLoss):
            return LossObservation(factor, self.chain.times, self.locator)
        raise self.refusal(factor, "it is not an observation of one step's state")

    def _start_from(self, term: GaussianTerm) -> None:
        """A singular Gaussian can only be drawn from, so it must be the first state's prior."""
        steps, (blocks,) = localised([term.residual], 1, self.locator)
        whole = blocks[0].shape == (self.dim, self.dim) and len(term.residual) == 1
        if self._first or steps[0] or not whole or np.linalg.matrix_rank(blocks[0]) < self.dim:
            raise self.refusal(term.factor, "it is singular, so no particle would ever satisfy it")
        inverse = np.linalg.inv(blocks[0])
        self._first = Move(-(inverse @ term.residual.offset)[None], inverse @ term.noise.root)
        self.log_constant = np.linalg.slogdet(inverse)[1]

    def _absorb_first_step(self) -> Move:
        """The product of the Gaussian factors on the first state, prior and observations alike."""
        gaussians = [seen for seen in self._observations if isinstance(seen, GaussianObservation)]
        matrix = np.vstack([np.empty((0, self.dim)), *(g.matrix[g.at(0)] for g in gaussians)])
        offset = np.concatenate([[], *(g.offset[g.at(0)] for g in gaussians)])
        dynamics = self.chain.factor
        mean = np.zeros(self.dim)
        free = np.ones(self.dim, bool)
        if isinstance(dynamics, ProcessLaw):  # its own amounts serve where no prior is given
            free = matrix.any(axis=0) | np.isnan(dynamics.initial)
            mean[~free] = dynamics.initial[~free]
        matrix, count = matrix[:, free], np.count_nonzero(free)
        q, r = la.qr(matrix, mode="economic")
        if len(r) < count or (np.abs(r.diagonal()) <= 1e-13 * np.linalg.norm(matrix, axis=0)).any():
            reason = "particles need a Gaussian prior on the whole of its first state"
            raise refusal(self._solver, dynamics, reason, f"Normal to give one, or {self._able}")
        root = np.zeros((self.dim, count))
        root[free] = np.linalg.inv(r)
        mean[free] = -root[free] @ (q.T @ offset)
        misfit = matrix @ mean[free] + offset
        self.log_constant = sum(g.constants[0] for g in gaussians) - 0.5 * misfit @ misfit
        self.log_constant += 0.5 * count * LOG_2PI - np.log(np.abs(r.diagonal())).sum()
        for seen in gaussians:
            seen.drop_first_step()
        return Move(mean[None], root)


def _grid(dynamics: ProcessLaw, others: list[Factor], step: float | None) -> Array:
    process = dynamics.process
    knots = [[process.t0, process.t1], [event.time for event in dynamics.events]]
    for factor in others:
        if isinstance(factor, PathLoss):
            knots.append([factor.start, factor.end])
        snapshots: list[Any] = [variable for view in factor.views for variable in view.variables]
        knots += [snapshot.times for snapshot in snapshots]
    times = np.unique(np.clip(np.concatenate(knots), process.t0, process.t1))
    return time_grid(times, step or (process.t1 - process.t0) / _DEFAULT_STEPS)
