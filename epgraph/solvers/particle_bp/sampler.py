"""Importance sampling at the nodes: what EPBP, PBP and NBP have in common.

A node draws nₖ points from each of a few proposals qₖ: its current fit, a wide defensive one, and
one for each mode. A point x then stands for the volume 1 / Σₖ nₖ qₖ(x), whichever of them drew it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.numerics.transforms import unconstrained
from epgraph.numerics.weights import effective_size
from epgraph.posterior import Posterior
from epgraph.solvers.particle_bp import tables
from epgraph.solvers.particle_bp.edge_beliefs import EdgeBeliefs
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Evaluation, Mixtures
from epgraph.solvers.particle_bp.modes import PIECES, split_into_modes
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.proposals import Proposal, locate, placed, resolved_moments

# This share of the particles stays on the first, widest fit, so that a lost mode can come back.
_DEFENSIVE_SHARE = 0.2
# And this share goes to the modes of a belief that has several, given enough particles to tell.
_MODES_SHARE, _ENOUGH_FOR_MODES = 0.6, 48
_INEFFICIENT = 0.4  # with a smaller share of effective particles, a belief is searched for modes
_VAGUE = 20.0  # a node this many times wider than the sharpest sends only after it has received
_FIRST_SCALE = {"real": 300.0, "positive": 10.0, "unit": 3.0}  # wide: a search narrows faster
_WIDER = 4.0  # times a neighbour's scale, where the search for a node beside it starts
_THOROUGH = 32  # times the usual points, in a search after the usual one has failed
_SPREADING = 10.0  # times its first scale: a belief with no proper potential near may be improper
_FEWEST_EFFECTIVE, _DEPLETED_SHARE = 3.0, 0.05  # a large field has a few such nodes by chance
_FEWEST_PARTNERS = 2.0  # for a Gaussian edge on even points, an sd of about half of their spacing
_SWEEPS_TO_SETTLE, _RECENT = 8, 5  # after so many, the moves in the last few are mostly noise
_NOISY = 0.3  # sds; a move is between two noisy answers, each of which is then about 0.25 off
_KNOTS, _KNOTS_IF_LARGE, _LARGE = 512, 96, 5000  # nodes, beyond which tables dominate the memory
_COMPONENTS_PER_REFINEMENT, _FINEST = 128, 4  # a table must be finer than the sampling error
_ONE_SD = 0.16, 0.84  # the quantiles of a Gaussian at its mean ± sd


class NodeSampler(Placement):
    """Draws each node's particles from its proposal. If it `adapts`, to the belief's moments."""

    def __init__(
        self, messages: Mixtures, rng: np.random.Generator, stratified: bool, adapts: bool = True
    ) -> None:
        super().__init__(messages)
        self.rng, self.stratified, self.adapts, self._initialised = rng, stratified, adapts, False
        size, width = self.field.size, self.field.width
        fineness = min(1 + messages.components // _COMPONENTS_PER_REFINEMENT, _FINEST)
        knots = _KNOTS * fineness if width == 1 else _KNOTS
        self.knots = knots if size <= _LARGE else _KNOTS_IF_LARGE
        self._fits = [Proposal.spherical(size, width) for _ in range(2 + PIECES)]
        self.proposal, self.defensive, *self.modes = self._fits
        self._unanchored = np.empty(0, dtype=int)
        self.multimodal = np.zeros(size, dtype=bool)
        self._guess = np.full((size, width), np.nan)

    def look_near(self, values: Array) -> None:
        self._guess[self.field.entries >= 0] = values

    def initialise(self, start: Posterior) -> None:
        mean, sd = np.empty((2, self.field.layout.size))
        for variable in self.field.layout.variables:
            levels = np.reshape(_ONE_SD, (2,) + (1,) * variable.ndim)
            ends = unconstrained(start[variable.name].quantile(levels), str(variable.domain))
            low, high = ends.reshape(2, -1)
            rows = self.field.layout.slices[variable.name]
            mean[rows], sd[rows] = (low + high) / 2, (high - low) / 2
        for block in self.field.blocks(np.arange(self.field.size), 1):
            entries = self.field.entries[block.nodes, : block.dimension]
            scale = sd[entries, None] * np.eye(block.dimension)
            self.restart(block, Proposal(mean[entries], scale))
        self._initialised = True

    def sweep(self, number: int) -> None:
        """The first one spreads outwards from the nodes whose own potentials are sharpest."""
        if number:
            super().sweep(number)
            return
        field = self.field
        ready = np.ones(field.size, dtype=bool) if self._initialised else self._locate_alone()
        # Where messages are relayed, this pass only has to place the proposals.
        for block in self.schedule if self.order is None else [field.block(np.arange(field.size))]:
            senders = block.nodes[ready[block.nodes]]
            if len(senders):
                self.update(block if len(senders) == len(block) else field.block(senders))
        frontier = np.flatnonzero(ready)
        while len(frontier := self._unsent_neighbours(frontier)):
            for block in field.blocks(frontier, self.messages.count):
                self.restart(block, self._locate(block, self._beside_neighbour(block))[0])
                self.update(block)
        if self.order is not None:
            super().sweep(number)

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
        self._send(block, free, log_cell, found)

    def relay(self, whole: Block, order: Array) -> bool:
        free, log_cell, found = self._draw(whole, order)
        if found.has_mass:
            self._send(whole, free, log_cell, found)
        return found.has_mass

    def _send(self, block: Block, free: Array, log_cell: Array, found: Evaluation) -> None:
        self.messages.send(block, found)
        if self.adapts:
            self._find_modes(block, free, log_cell, found.weights)
            self.refit(block, free, log_cell, found)

    def _find_modes(self, block: Block, free: Array, log_cell: Array, weights: Array) -> None:
        inefficient = effective_size(weights) < _INEFFICIENT * self.messages.count
        rows = inefficient | self.multimodal[block.nodes]
        if self.messages.count >= _ENOUGH_FOR_MODES and rows.any():
            nodes = block.nodes[rows]
            proposal = self.proposal.take(nodes, block.dimension)
            fits, worthwhile = split_into_modes(proposal, free[rows], log_cell[rows], weights[rows])
            self.multimodal[nodes] = worthwhile
            for mode, fit in zip(self.modes, fits, strict=True):
                mode.put(nodes, fit)

    def refit(self, block: Block, free: Array, log_cell: Array, found: Evaluation) -> None:
        """`free` are the particles on the unconstrained scale, where `log_cell` is their volume."""
        self.proposal.put(block.nodes, self.belief_fit(block, free, log_cell, found))

    def belief_fit(self, block: Block, free: Array, log_cell: Array, found: Evaluation) -> Proposal:
        old, each = self.proposal.take(block.nodes, block.dimension), np.arange(len(block))
        return Proposal.from_moments(*resolved_moments(old, free, log_cell, each, found.weights))

    def log_target(self, block: Block, free: Array, strict: bool = True) -> Array:
        """The log belief, as a density on the unconstrained scale."""
        points, log_jacobian = placed(free, block.domain)
        return self.messages.log_belief(block, points, strict) + log_jacobian

    def restart(self, block: Block, fit: Proposal) -> None:
        self.proposal.put(block.nodes, fit)
        self.defensive.put(block.nodes, fit)
        self.multimodal[block.nodes] = False

    def standard_errors(self) -> Array:
        # A belief is no steadier than the messages that it is made of.
        own = np.minimum(effective_size(self.messages.weights), self.messages.components)
        least = own.copy()
        np.minimum.at(least, self.field.target, own[self.field.source])
        return np.repeat(least**-0.5, self.field.dimension)

    def faults(
        self, effective_sizes: Array, edges: EdgeBeliefs, residuals: list[float]
    ) -> Iterator[str]:
        for node in self._unanchored[self.proposal.scale[self._unanchored, 0, 0] > _SPREADING][:1]:
            yield (
                f"no node potential around {self.field.name(node)} has a finite integral, "
                "and its belief has spread widely: if the model is improper, add a prior"
            )
        depleted = np.count_nonzero(effective_sizes < _FEWEST_EFFECTIVE)
        if depleted > _DEPLETED_SHARE * len(effective_sizes):
            worst = self.field.name(int(effective_sizes.argmin()))
            yield (
                f"{depleted:,} beliefs, such as that of {worst}, rest on fewer than "
                f"{_FEWEST_EFFECTIVE:g} effective particles: use more"
            )
        elif np.count_nonzero(edges.partners < _FEWEST_PARTNERS) > _DEPLETED_SHARE * len(edges.cov):
            worst = self.field.edge_name(edges.messages[edges.partners.argmin()])
            yield (
                f"{worst} is narrower than the gaps between the particles: use more of them, "
                "or EP(), which has no gaps"
            )
        elif len(residuals) >= _SWEEPS_TO_SETTLE:
            noise = np.sqrt(np.mean(np.square(residuals[-len(residuals) // 4 :][-_RECENT:])))
            if noise > _NOISY:
                more = (
                    "particles" if self.messages.components == self.messages.count else "components"
                )
                yield (
                    f"sampling noise moves some beliefs by {noise:.2g} sd from sweep to sweep: "
                    f"use more {more}"
                )

    def table(self, block: Block) -> tuple[Array, Array]:
        sources = [self.proposal, self.defensive] * 2 + self.modes
        fits = [fit.take(block.nodes, block.dimension) for fit in sources]
        single = ~self.multimodal[block.nodes]
        for k, mode in enumerate(fits[-PIECES:]):
            mode.put(single, fits[k].take(single))
        return tables.tabulate(self.messages, block, fits, self.knots)

    def arrays(self) -> list[Array]:
        return [*super().arrays(), self.multimodal, *(part for fit in self._fits for part in fit)]

    def save(self) -> dict[str, Any]:
        return super().save() | {"random": self.rng.bit_generator.state}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.rng.bit_generator.state = saved["random"]

    def _draw(self, block: Block, order: Array | None = None) -> tuple[Array, Array, Evaluation]:
        count = self.messages.count
        spare, each = int(_DEFENSIVE_SHARE * count), int(_MODES_SHARE * count) // PIECES
        nodes, dimension, wide = block.nodes, block.dimension, (self.defensive, spare)
        free, log_cell = self._mixture(nodes, dimension, [(self.proposal, count - spare), wide])
        split = self.multimodal[block.nodes]
        if split.any():
            sources = [(self.proposal, count - spare - PIECES * each), wide]
            sources += [(fit, each) for fit in self.modes]
            free[split], log_cell[split] = self._mixture(nodes[split], dimension, sources)
        points, log_jacobian = placed(free, block.domain)
        if order is not None:
            return (
                free,
                log_cell,
                self.messages.relay(block, order, points, log_cell + log_jacobian),
            )
        return free, log_cell, self.messages.evaluate(block, points, log_cell + log_jacobian)

    def _mixture(
        self, nodes: Array, dimension: int, sources: list[tuple[Proposal, int]]
    ) -> tuple[Array, Array]:
        """So many points from each fit, and the log volume that each point stands for."""
        sources = [(fit.take(nodes, dimension), count) for fit, count in sources if count]
        free = np.dstack([fit.draw(n, self.rng, self.stratified) for fit, n in sources])
        if dimension == 1:
            free.sort(axis=2)  # so that thinning a message picks its quantiles
        return free, -np.log(sum(count * fit.density(free) for fit, count in sources))

    def _locate(self, block: Block, start: Proposal, effort: int = 1) -> tuple[Proposal, Array]:
        def log_belief(rows: Array, free: Array) -> Array:
            return self.log_target(self.field.block(block.nodes[rows]), free, strict=False)

        return locate(log_belief, start, effort)

    def _locate_alone(self) -> Array:
        """Fit each node to its own potential, and say which are sharp enough to send first."""
        field = self.field
        log_width = np.full(field.size, np.inf)
        for block in field.blocks(field.informed, self.messages.count):
            start = Proposal.spherical(len(block), block.dimension, _FIRST_SCALE[block.domain])
            fit, found = self._locate(block, start)
            self.restart(block, fit)
            log_width[block.nodes[found]] = fit.log_width[found]
        guessed = np.flatnonzero(~np.isnan(self._guess[:, 0]))
        for block in field.blocks(guessed, self.messages.count):
            self._locate_near_guess(block, np.isfinite(log_width[block.nodes]))
            log_width[block.nodes] = self.proposal.take(block.nodes, block.dimension).log_width
        piece = field.pieces
        sharpest = np.full(piece.max() + 1, np.inf)
        np.minimum.at(sharpest, piece, log_width)
        unanchored = np.flatnonzero(sharpest[piece] == np.inf)  # no proper potential: try 0
        for node in unanchored[np.bincount(piece)[piece[unanchored]] == 1]:
            self._require_finite_integral(field.block(np.array([node])))
        self._unanchored = unanchored
        for block in field.blocks(unanchored, 1):
            self.restart(block, Proposal.spherical(len(block), block.dimension))
        return (log_width <= sharpest[piece] + np.log(_VAGUE)) | ~np.isnan(self._guess[:, 0])

    def _locate_near_guess(self, block: Block, located: Array) -> None:
        """Centre proposals on the guesses. Nodes already `located` keep their defensive fit."""
        guess, wide = self._guess[block.nodes, : block.dimension], self.defensive.take(block.nodes)
        start = Proposal(guess, Proposal.spherical(len(block), block.dimension).scale)
        self.restart(block, Proposal(guess, self._locate(block, start)[0].scale))
        self.defensive.put(block.nodes[located], wide.take(located))

    def _require_finite_integral(self, block: Block) -> None:
        """For a node with no neighbour, whose mass was not found: is there none, or too much?"""
        if np.isfinite(self._draw(block)[2].log_total).all():
            wide = Proposal.spherical(1, block.dimension, _FIRST_SCALE[block.domain])
            if not self._locate(block, wide, _THOROUGH)[1].all():
                raise self.field.unconstrained(block.nodes[0])

    def _unsent_neighbours(self, nodes: Array) -> Array:
        neighbours = self.field.source[self.field.block(nodes).messages]
        return np.unique(neighbours[~self.messages.has_sent[neighbours]])

    def _beside_neighbour(self, block: Block) -> Proposal:
        """A start for nodes that have just received a message: as the sender, but wider."""
        start = self.proposal.take(block.nodes, block.dimension)
        senders, receivers = self.field.source[block.messages], self.field.target[block.messages]
        alike = self.field.dimension[senders] == block.dimension
        alike &= self.field.domain[senders] == self.field.domain[receivers]
        usable = alike & self.messages.has_sent[senders]
        near = self.proposal.take(senders[usable], block.dimension)
        start.put(block.receiver[usable], Proposal(near.mean, _WIDER * near.scale))
        return start
