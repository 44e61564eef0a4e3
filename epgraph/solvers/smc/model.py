"""A factor graph as the particle algorithms see it: a Gaussian start, moves, and weights.

A particle is the augmented state (x[t], β). The static variables β are drawn with the first state
and never move, so resampling leaves ever fewer distinct values of them. The Gaussian factors on the
first augmented state, prior and observations alike, are multiplied exactly into its distribution.
"""

from functools import reduce

import numpy as np

from epgraph.arrays import LOG_2PI, Array, dense
from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.integrand import Integrand
from epgraph.factors.noise import GaussianTerm, LinearTerm, Noise
from epgraph.factors.potential import WholeFactor
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.graph.process import Snapshot
from epgraph.posterior.beliefs.particles import StepLayout
from epgraph.posterior.beliefs.roots import canonical_root
from epgraph.solvers.smc.chains import DiscreteChain, DiscretisedDiffusion, time_grid
from epgraph.solvers.smc.moves import Guide, Move
from epgraph.solvers.smc.observations import (
    GaussianObservation,
    IntegrandObservation,
    LossObservation,
    Observation,
    Unsuitable,
    localised,
)
from epgraph.structure.conditioning import whiten
from epgraph.structure.parts import Parts
from epgraph.structure.refusals import refusal
from epgraph.structure.state_space import NotAStateSpace, Slicing, StateSpace

_DEFAULT_STEPS = 400  # through a diffusion: the bias falls with them, and the time grows


class ChainModel:
    """A Markov chain with Gaussian steps, and weights on its states."""

    chain: DiscreteChain | DiscretisedDiffusion
    log_constant: float
    """The share of the log evidence that is in no particle's weight."""

    def __init__(self, graph: FactorGraph, solver: str, step: float | None) -> None:
        parts, self.log_constant = Parts.of(graph), 0.0
        discrete = any(v.is_discrete for v in graph.variables.values())
        sampled = not discrete and all(factor.has_log_density for factor in graph.factors)
        self.alternatives = "EP or HMC" if sampled else "EP"
        self._observations: list[Observation] = []
        try:
            exact = self._read_dynamics(graph, parts, step)
            self.steps, self.dim = len(self.locator), self.locator.slicing.dim
            self.statics = self.locator.slicing.statics
            exact += [self._exact(term) for term in parts.terms if term.noise.is_singular]
            noisy = [term for term in parts.terms if not term.noise.is_singular]
            gaussians = [GaussianObservation(term, self.locator) for term in noisy]
            self._observations += [*gaussians, *map(self._observation, parts.others)]
        except Unsuitable as fault:
            raise refusal(solver, fault.args[0], fault.args[1], self.alternatives) from None
        except NotAStateSpace as fault:
            message = f"{solver} cannot take this graph: {fault}. Use {self.alternatives}"
            raise ModelError(message) from None
        self._first = self._first_state(exact, gaussians, solver)

    def initial(self, particles: int) -> Move:
        """The distribution of the first state, once for each particle."""
        return Move(self._first.mean.repeat(particles, axis=0), self._first.root)

    def move(self, t: int, states: Array) -> Move:
        """From these states at step t to step t + 1."""
        move = self.chain.move(t, states[:, : self.chain.dim])
        if not self.statics.size:
            return move
        mean = np.hstack([move.mean, states[:, self.chain.dim :]])
        return Move(mean, np.eye(self.dim, self.chain.dim) @ move.root)

    def log_weight(self, t: int, states: Array) -> Array | float:
        """The log density of everything that is observed at step t."""
        logs = [seen.log_weight(t, states) for seen in self._observations if seen.observes(t)]
        return sum(logs[1:], logs[0]) if logs else 0.0

    def guide(self, t: int, move: Move, *others: Guide) -> Guide | None:
        """A Gaussian approximation of `log_weight` for arrivals by `move`, times the `others`."""
        offered = (seen.guide(t, move) for seen in self._observations if seen.observes(t))
        guides = [guide for guide in (*offered, *others) if guide is not None]
        if not guides:
            return None
        precisions, shifts, exact = zip(*guides, strict=True)
        return Guide(reduce(np.add, precisions), reduce(np.add, shifts), all(exact))

    def describe(self, t: int) -> str:
        """Step t and its factors, for a message."""
        labels = [seen.label(t) for seen in self._observations if seen.observes(t)]
        return f"{self.chain.describe(t)} ({', '.join(labels or [self.chain.factor.label])})"

    def _read_dynamics(
        self, graph: FactorGraph, parts: Parts, step: float | None
    ) -> list[LinearTerm]:
        """Sets the chain and the locator. Returns what the dynamics fix of the first state."""
        for factor in graph.factors:
            for variable in (v for v in factor.variables if v.domain != "real"):
                raise Unsuitable(factor, f"'{variable.name}' is not real, as a particle must be")
        if not parts.processes:
            space = StateSpace.of(parts)
            self.chain, self.locator = DiscreteChain(space.transition), StepLayout(space.slicing)
            self.log_constant += space.slicing.log_jacobian
            return []
        if len(parts.laws) < len(parts.processes):
            raise NotAStateSpace("a process has no Diffusion or Reactions for particles to follow")
        law, *others = parts.laws
        for other in [*others, *(transition.factor for transition in parts.transitions)]:
            raise Unsuitable(other, f"the particles already follow {law.label}")
        times = _grid(law, parts, graph, step)
        self.chain = DiscretisedDiffusion(law, times)
        path, shape = Layout([Snapshot(law.process, times)]), (len(times), self.chain.dim)
        self.locator = StepLayout(Slicing(path, shape, parts.layout), times)
        self._observations += [LossObservation(loss, times) for loss in parts.losses]
        return _known_start(law, graph, self.locator)

    def _observation(self, factor: Factor) -> Observation:
        if not factor.has_log_density:
            raise Unsuitable(factor, "it has no log_density to weigh particles by")
        batch = factor if isinstance(factor, Integrand) else WholeFactor(factor)
        return IntegrandObservation(batch, self.locator)

    def _exact(self, term: GaussianTerm) -> LinearTerm:
        """A singular Gaussian can only be drawn from, so it must be on the first state."""
        step, blocks, offsets = localised(term.factor, term.residual, 1, self.locator)
        if step[0]:
            raise Unsuitable(term.factor, "it is singular, so no particle would ever satisfy it")
        return LinearTerm(term.factor.label, blocks[0], offsets[0], term.noise)

    def _first_state(
        self, terms: list[LinearTerm], gaussians: list[GaussianObservation], solver: str
    ) -> Move:
        for seen in (seen for seen in gaussians if seen.observes(0)):
            matrix, offset, log_constant = seen.pop_first_step()
            label = seen.factor.label
            terms = [*terms, LinearTerm(label, matrix, offset, Noise(label, 1, precision=1.0))]
            self.log_constant += log_constant + 0.5 * len(offset) * LOG_2PI
        first = whiten(self.dim, terms)
        root = dense(first.basis)
        if first.rank < root.shape[1]:
            flat = int(np.abs(root[:, first.rank :]).max(axis=1).argmax()) - self.chain.dim
            what = "its whole first state" if flat < 0 else f"'{self.statics.describe(flat)}'"
            reason = f"particles need a Gaussian prior on {what}"
            remedy = f"Normal to give one, or {self.alternatives}"
            raise refusal(solver, self.chain.factor, reason, remedy)
        self.log_constant += first.log_scale + 0.5 * first.rank * LOG_2PI
        return Move(first.origin[None], canonical_root(root))


def _grid(law: ProcessLaw, parts: Parts, graph: FactorGraph, step: float | None) -> Array:
    t0, t1 = law.process.t0, law.process.t1
    touched = (v for factor in graph.factors for view in factor.views for v in view.variables)
    knots = [t0, t1, *(event.time for event in law.events)]
    knots += [time for loss in parts.losses for time in (loss.start, loss.end)]
    times = np.concatenate([knots, *(v.times for v in touched if isinstance(v, Snapshot))])
    return time_grid(np.unique(np.clip(times, t0, t1)), step or (t1 - t0) / _DEFAULT_STEPS)


def _known_start(law: ProcessLaw, graph: FactorGraph, steps: StepLayout) -> list[LinearTerm]:
    """As in EP, the law's own initial values hold where no Gaussian on the start alone does."""
    dim, known = steps.slicing.dim, np.flatnonzero(~np.isnan(law.initial))
    for factor in graph.factors:
        if len(known) and (term := factor.gaussian()):
            columns = steps.augmented(term.residual)[0].indices
            known = np.setdiff1d(known, columns) if (columns < dim).all() else known
    exactly = Noise(law.label, 1, cov=0.0)
    return [LinearTerm(law.label, np.eye(dim)[[k]], -law.initial[[k]], exactly) for k in known]
