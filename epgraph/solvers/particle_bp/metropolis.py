"""The two ways in which PBP places its particles."""

import numpy as np

from epgraph.families.scalar import unconstrained
from epgraph.numerics.weights import moments, resample
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Messages
from epgraph.solvers.particle_bp.proposals import Fit, placed
from epgraph.solvers.particle_bp.sampler import Sampler


class FixedSampler(Sampler):
    """Independent draws from proposals that never change."""

    adapts = False


class MetropolisSampler(Sampler):
    """Each particle takes a short random walk whose target is the node's belief."""

    def __init__(self, messages: Messages, rng: np.random.Generator, steps: int) -> None:
        super().__init__(messages, rng, stratified=False)
        self.steps = steps

    def update(self, block: Block) -> None:
        if not self.messages.spoken[block.nodes].all():
            return super().update(block)  # there are no particles to move yet
        free, log_belief, log_slope = self._walk(block)
        # The particles are taken to be draws from the belief, so each has the volume 1 / belief.
        log_volume = np.where(log_belief > -np.inf, log_slope - log_belief, -np.inf)
        found = self.messages.evaluate(block, placed(free, block.domain)[0], log_volume)
        self.messages.send(block, found)
        mean, cov = moments(free, np.arange(len(block)), found.weights)
        cov += 0.01 * self.proposal.take(block.nodes, block.dimension).cov  # never quite zero
        return self.proposal.put(block.nodes, Fit.from_moments(mean, cov))

    def finish(self) -> None:
        """The particles' volumes are known only up to a constant, so there is no evidence."""

    def _walk(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        def log_target(free: np.ndarray) -> np.ndarray:
            points, log_slope = placed(free, block.domain)
            return self.messages.log_belief(block, points) + log_slope

        weights = self.messages.weights[block.nodes]
        chosen = resample(weights, weights.shape[1], self.rng)
        points = self.messages.points[block.nodes, : block.dimension]
        free = unconstrained(np.take_along_axis(points, chosen[:, None], 2), block.domain)
        # The best step for a Gaussian target (Gelman, Roberts and Gilks, 1996).
        step = self.proposal.take(block.nodes, block.dimension).scale * 2.4 / block.dimension**0.5
        current = log_target(free)
        for _ in range(self.steps):
            moved = free + step @ self.rng.standard_normal(free.shape)
            proposed = log_target(moved)
            accept = proposed > current - self.rng.exponential(size=current.shape)
            free, current = (
                np.where(accept[:, None], moved, free),
                np.where(accept, proposed, current),
            )
        return free, current, placed(free, block.domain)[1]
