"""Importance sampling at the nodes: what EPBP, PBP and NBP have in common."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from epgraph.errors import AccuracyWarning
from epgraph.families.scalar import unconstrained
from epgraph.graph import Layout
from epgraph.numerics.weights import effective_size
from epgraph.posterior import Posterior
from epgraph.solvers.particle_bp import tables
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Evaluation, Messages
from epgraph.solvers.particle_bp.modes import PIECES, split_into_modes
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.proposals import (
    Fit,
    lattice,
    locate,
    placed,
    resolved_moments,
)

# This share of the particles stays on the first, widest fit, so that a lost mode can come back.
_DEFENSIVE_SHARE = 0.2
# And this share goes to the modes of a belief that has several, given enough particles to tell.
_MODES_SHARE, _ENOUGH_FOR_MODES = 0.6, 48
# A node this many times vaguer than the sharpest waits to hear from a neighbour before it speaks.
_VAGUE = 20.0
_FIRST_SCALE = {"real": 300.0, "positive": 10.0, "unit": 3.0}
_THOROUGH = 32
_SPREADING = 10.0
_FEWEST_EFFECTIVE, _STARVED_SHARE = 3.0, 0.05
_KNOTS, _KNOTS_IF_LARGE, _LARGE = 512, 96, 5000


class Sampler(Placement):
    """Draws each node's particles from its proposal. Here a proposal has the belief's moments."""

    adapts = True

    def __init__(self, messages: Messages, rng: np.random.Generator, stratified: bool) -> None:
        super().__init__(messages)
        self.rng, self.stratified, self._hinted = rng, stratified, False
        # A table must be finer than the sampling error, or it would be what limits accuracy.
        fineness = min(1 + messages.components // 128, 4) if self.field.width == 1 else 1
        self.knots = _KNOTS * fineness if self.field.size <= _LARGE else _KNOTS_IF_LARGE
        self.proposal = Fit.spherical(self.field.size, self.field.width)
        self.defensive = Fit.spherical(self.field.size, self.field.width)
        self.modes = [Fit.spherical(self.field.size, self.field.width) for _ in range(PIECES)]
        self._adrift = np.empty(0, dtype=int)
        self.multimodal = np.zeros(self.field.size, dtype=bool)

    def look_near(self, start: Posterior, layout: Layout) -> None:
        mean, sd = np.empty((2, layout.size))
        for variable in layout.variables:
            levels = np.reshape([0.16, 0.84], (2,) + (1,) * variable.ndim)
            ends = unconstrained(start[variable.name].quantile(levels), variable.domain)
            low, high = ends.reshape(2, -1)
            rows = layout.slices[variable.name]
            mean[rows], sd[rows] = (low + high) / 2, (high - low) / 2
        for block in self.field.blocks(np.arange(self.field.size), 1):
            entries = self.field.entries[block.nodes, : block.dimension]
            self.restart(block, Fit(mean[entries], sd[entries, None] * np.eye(block.dimension)))
        self._hinted = True

    def open(self) -> None:
        """The first sweep. It spreads outwards from the nodes that know best where they are."""
        field, everyone = self.field, np.arange(self.field.size)
        ready = np.ones(field.size, dtype=bool) if self._hinted else self._locate_alone()
        for block in field.schedule(self.messages.count):
            waiting = block.nodes[ready[block.nodes]]
            if len(waiting):
                self.update(block if len(waiting) == len(block) else field.block(waiting))
        wave = everyone[ready]
        while len(wave := self._silent_neighbours(wave)):
            for block in field.blocks(wave, self.messages.count):
                self.restart(block, self._locate(block, self._beside_neighbour(block))[0])
                self.update(block)

    def update(self, block: Block) -> None:
        """Draw new particles for a block, send its messages, and refit its proposals."""
        free, log_cell, found = self._draw(block)
        lost = block.nodes[found.log_total == -np.inf]
        if len(lost):
            self.repairs["beliefs lost and searched for"] += len(lost)
            search = self.field.block(lost)
            wide = self.defensive.take(lost, block.dimension)
            self.restart(search, self._locate(search, wide, _THOROUGH)[0])
            free, log_cell, found = self._draw(block)
        self.messages.send(block, found)
        self.log_volume[block.nodes] = found.log_volume
        if self.adapts:
            self._find_modes(block, free, log_cell, found.weights)
            self.refit(block, free, log_cell, found)

    def _find_modes(
        self, block: Block, free: np.ndarray, log_cell: np.ndarray, weights: np.ndarray
    ) -> None:
        wasteful = effective_size(weights) < 0.4 * self.messages.count
        rows = wasteful | self.multimodal[block.nodes]
        if self.messages.count >= _ENOUGH_FOR_MODES and rows.any():
            nodes = block.nodes[rows]
            proposal = self.proposal.take(nodes, block.dimension)
            fits, worthwhile = split_into_modes(proposal, free[rows], log_cell[rows], weights[rows])
            self.multimodal[nodes] = worthwhile
            for mode, fit in zip(self.modes, fits, strict=True):
                mode.put(nodes, fit)

    def refit(
        self, block: Block, free: np.ndarray, log_cell: np.ndarray, found: Evaluation
    ) -> None:
        """`free` are the particles on the unconstrained scale, where `log_cell` is their volume."""
        self.proposal.put(block.nodes, self.belief_fit(block, free, log_cell, found))

    def belief_fit(
        self, block: Block, free: np.ndarray, log_cell: np.ndarray, found: Evaluation
    ) -> Fit:
        old, each = self.proposal.take(block.nodes, block.dimension), np.arange(len(block))
        return Fit.from_moments(*resolved_moments(old, free, log_cell, each, found.weights))

    def restart(self, block: Block, fit: Fit) -> None:
        self.proposal.put(block.nodes, fit)
        self.defensive.put(block.nodes, fit)
        self.multimodal[block.nodes] = False

    def standard_errors(self) -> np.ndarray:
        # A belief is no steadier than the messages that it is made of.
        own = np.minimum(effective_size(self.messages.weights), self.messages.components)
        least = own.copy()
        np.minimum.at(least, self.field.target, own[self.field.source])
        return np.repeat(least**-0.5, self.field.dimension)

    def warn_if_coarse(self, effective_sizes: np.ndarray) -> None:
        spreading = self._adrift[self.proposal.scale[self._adrift, 0, 0] > _SPREADING]
        if len(spreading):
            warnings.warn(
                f"no node potential around {self.field.name(spreading[0])} has a finite integral, "
                "and its belief has spread widely: if the model is improper, add a prior",
                AccuracyWarning,
                stacklevel=4,
            )
        starved = np.count_nonzero(effective_sizes < _FEWEST_EFFECTIVE)
        if starved > _STARVED_SHARE * len(effective_sizes):
            worst = self.field.name(int(effective_sizes.argmin()))
            warnings.warn(
                f"{starved:,} beliefs, such as that of {worst}, rest on fewer than "
                f"{_FEWEST_EFFECTIVE:g} effective particles: use more",
                AccuracyWarning,
                stacklevel=4,
            )

    def table(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        sources = [self.proposal, self.defensive] * 2 + self.modes
        fits = [fit.take(block.nodes, block.dimension) for fit in sources]
        single = ~self.multimodal[block.nodes]
        for k, mode in enumerate(fits[-PIECES:]):
            mode.put(single, fits[k].take(single))
        return tables.tabulate(self.messages, block, fits, self.knots)

    def arrays(self) -> list[np.ndarray]:
        fits = self.proposal, self.defensive, *self.modes
        return [
            *super().arrays(),
            self.multimodal,
            *(array for fit in fits for array in (fit.mean, fit.scale)),
        ]

    def save(self) -> dict[str, Any]:
        return super().save() | {"random": self.rng.bit_generator.state}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.rng.bit_generator.state = saved["random"]

    def _draw(self, block: Block) -> tuple[np.ndarray, np.ndarray, Evaluation]:
        count = self.messages.count
        spare, each = int(_DEFENSIVE_SHARE * count), int(_MODES_SHARE * count) // PIECES
        free, log_cell = self._mixture(
            block.nodes, block.dimension, [(self.proposal, count - spare), (self.defensive, spare)]
        )
        split = self.multimodal[block.nodes]
        if split.any():
            sources = [(self.proposal, count - spare - PIECES * each), (self.defensive, spare)]
            sources += [(fit, each) for fit in self.modes]
            free[split], log_cell[split] = self._mixture(
                block.nodes[split], block.dimension, sources
            )
        points, log_slope = placed(free, block.domain)
        return free, log_cell, self.messages.evaluate(block, points, log_cell + log_slope)

    def _mixture(
        self, nodes: np.ndarray, dimension: int, sources: list[tuple[Fit, int]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """So many points from each fit, and the log volume that each point stands for."""
        sources = [(fit.take(nodes, dimension), count) for fit, count in sources if count]
        free = np.dstack([fit.quantiles(self._levels(fit.mean.shape, n)) for fit, n in sources])
        if dimension == 1:
            free.sort(axis=2)  # so that thinning a message picks its quantiles
        return free, -np.log(sum(count * fit.density(free) for fit, count in sources))

    def _levels(self, shape: tuple[int, ...], count: int) -> np.ndarray:
        if self.stratified:
            return lattice(self.rng.random(shape), count)
        return self.rng.uniform(1e-9, 1 - 1e-9, (*shape, count))

    def _locate(self, block: Block, start: Fit, effort: int = 1) -> tuple[Fit, np.ndarray]:
        def log_belief(rows: np.ndarray, free: np.ndarray) -> np.ndarray:
            points, log_slope = placed(free, block.domain)
            part = self.field.block(block.nodes[rows])
            return self.messages.log_belief(part, points, strict=False) + log_slope

        return locate(log_belief, start, effort)

    def _locate_alone(self) -> np.ndarray:
        """Fit each node to its own potential, and say which are sharp enough to speak first."""
        field = self.field
        log_width = np.full(field.size, np.inf)
        informed = np.unique(np.concatenate([np.empty(0, int), *(n for _, n in field.on_nodes)]))
        for block in field.blocks(informed, self.messages.count):
            start = Fit.spherical(len(block), block.dimension, _FIRST_SCALE[block.domain])
            fit, found = self._locate(block, start)
            self.restart(block, fit)
            log_width[block.nodes[found]] = fit.log_width[found]
        pieces, piece = csgraph.connected_components(field.adjacency(), directed=False)
        sharpest = np.full(pieces, np.inf)
        np.minimum.at(sharpest, piece, log_width)
        adrift = np.flatnonzero(sharpest[piece] == np.inf)  # nothing says where: try the origin
        for node in adrift[np.bincount(piece)[piece[adrift]] == 1]:
            self._require_finite_integral(field.block(np.array([node])))
        self._adrift = adrift
        for block in field.blocks(adrift, 1):
            self.restart(block, Fit.spherical(len(block), block.dimension))
        return log_width <= sharpest[piece] + np.log(_VAGUE)

    def _require_finite_integral(self, block: Block) -> None:
        """For a node with no neighbour, whose mass was not found: is there none, or too much?"""
        if np.isfinite(self._draw(block)[2].log_total).all():
            wide = Fit.spherical(1, block.dimension, _FIRST_SCALE[block.domain])
            if not self._locate(block, wide, _THOROUGH)[1].all():
                raise self.field.unconstrained(block.nodes[0])

    def _silent_neighbours(self, nodes: np.ndarray) -> np.ndarray:
        neighbours = self.field.source[self.field.block(nodes).messages]
        return np.unique(neighbours[~self.messages.spoken[neighbours]])

    def _beside_neighbour(self, block: Block) -> Fit:
        """A start for nodes that have just heard a message: as the sender, but wider."""
        start = self.proposal.take(block.nodes, block.dimension)
        senders, receivers = self.field.source[block.messages], self.field.target[block.messages]
        alike = self.field.dimension[senders] == block.dimension
        alike &= self.field.domain[senders] == self.field.domain[receivers]
        usable = alike & self.messages.spoken[senders]
        near = self.proposal.take(senders[usable], block.dimension)
        start.put(block.receiver[usable], Fit(near.mean, 4 * near.scale))
        return start
