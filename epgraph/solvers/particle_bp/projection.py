"""The EP step of EPBP: a Gaussian site for each node potential and each message.

A node's proposal is the product of its sites, q(x) = η₀(x) ∏ᵣ ηᵣ(x). The site ηᵣ of the message mᵣ
is updated from the moments of the tilted density mᵣ(x) q(x) / ηᵣ(x), and η₀ likewise from the node
potential (Lienart, Teh and Doucet, 2015). The particles have just evaluated every message, so they
also serve as the quadrature rule of each tilted density, at no further cost.
"""

import numpy as np
from numpy.random import Generator

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.families import (
    Family,
    Gaussian,
    GaussianMoments,
    GaussianNatural,
    MultivariateGaussian,
)
from epgraph.families.gaussian import choleskys
from epgraph.numerics.weights import effective_size, normalised
from epgraph.solvers.ep.rules import Rule, in_sweep, updated_sites
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Evaluation, Mixtures
from epgraph.solvers.particle_bp.proposals import Proposal, resolved_moments
from epgraph.solvers.particle_bp.sampler import NodeSampler

_NEWTON_STEPS = 4  # from the matched moments, which are close, so convergence is quadratic
_RIDGE = 1e-6  # keeps the Fisher information invertible when few points carry weight
_LONGEST_STEP, _CONVERGED_STEP = 0.5, 0.1  # in natural parameters of the standardised points
# EP's product is reset when the belief is this much wider or narrower, or this far away.
_WIDTH_RATIO, _SHIFT = 2.0, 1.0


class ProjectedSampler(NodeSampler):
    """Proposals that EP fits (Lienart, Teh and Doucet, 2015, Algorithm 1)."""

    def __init__(
        self, messages: Mixtures, rng: Generator, stratified: bool, rule: Rule, projection: str
    ) -> None:
        super().__init__(messages, rng, stratified)
        self.rule, self._rule_now, self.projection = rule, rule, projection
        # The nodes' sites come first, then the messages'.
        count = self.field.size + len(self.field.source)
        self.sites = MultivariateGaussian(self.field.width).flat(count)

    def sweep(self, number: int) -> None:
        self._rule_now = in_sweep(self.rule, number)
        super().sweep(number)

    def arrays(self) -> list[Array]:
        return [*super().arrays(), *self.sites.parts]

    def restart(self, block: Block, fit: Proposal) -> None:
        super().restart(block, fit)
        family, sites, rows, owner = self._sites_of(block)
        sites[rows] = _shared_out(family, block, fit)[owner]

    def refit(self, block: Block, free: Array, log_cell: Array, found: Evaluation) -> None:
        family, sites, rows, owner = self._sites_of(block)
        site, old = sites[rows], self.proposal.take(block.nodes, block.dimension)
        cavity = _product(block, site)[owner] - site
        log_tilted = np.vstack([found.own + found.log_volume, log_cell[block.receiver]])
        log_tilted[len(block) :] += found.incoming
        shift = cavity.shift.reshape(len(cavity), -1)
        precision = cavity.precision.reshape(*shift.shape, -1)
        _add_cavities(log_tilted, precision, shift, free, old.mean, owner)
        weights = normalised(log_tilted)[0]
        mean, cov = resolved_moments(old, free, log_cell, owner, weights)
        if self.projection == "likelihood":
            mean, cov = _maximum_likelihood(mean, cov, free[owner], log_cell[owner], weights)

        proposed, skipped = updated_sites(self._rule_now, family, site, cavity, _moments(mean, cov))
        # With no other site the cavity is flat, and the tilted density is simply the belief.
        isolated = np.diff(block.starts)[owner] == 0
        usable = (family.is_proper(cavity) | isolated) & ~skipped
        site = proposed.where(usable, site)

        # Sites can cancel, or settle on one mode of several. The weights show when they have.
        belief, fit = self.belief_fit(block, free, log_cell, found), _fit(family, block, site)
        diverged = belief.differs(fit, _WIDTH_RATIO, _SHIFT)
        if diverged.any():
            fit.put(diverged, belief.take(diverged))
            site = _shared_out(family, block, belief)[owner].where(diverged[owner], site)
        sites[rows] = site
        self.proposal.put(block.nodes, fit)
        self.repairs["proposal sites skipped"] += int(np.count_nonzero(~usable))
        self.repairs["proposals reset to the belief"] += int(np.count_nonzero(diverged))

    def _sites_of(self, block: Block) -> tuple[Family, GaussianNatural, Array, Array]:
        """The family, a view of all sites in it, the block's rows there, and each row's node."""
        rows = np.concatenate([block.nodes, self.field.size + block.messages])
        owner = np.concatenate([np.arange(len(block)), block.receiver])
        d, (precision, shift) = block.dimension, self.sites.parts
        if d == 1:
            return Gaussian(), GaussianNatural(precision[:, 0, 0], shift[:, 0]), rows, owner
        sites = GaussianNatural(precision[:, :d, :d], shift[:, :d])
        return MultivariateGaussian(d), sites, rows, owner


def _product(block: Block, site: GaussianNatural) -> GaussianNatural:
    n = len(block)
    return GaussianNatural(*(part[:n] + block.sum_by_node(part[n:]) for part in site.parts))


def _shared_out(family: Family, block: Block, fit: Proposal) -> GaussianNatural:
    """The site that, once for the node and once for each message, multiplies up to `fit`."""
    return family.to_natural(_moments(fit.mean, fit.cov)) / (np.diff(block.starts) + 1)


def _fit(family: Family, block: Block, site: GaussianNatural) -> Proposal:
    """The product of each node's sites; NaN where that is improper."""
    product, d = family.to_mean(_product(block, site)), block.dimension
    scale = np.sqrt(product.var) if d == 1 else choleskys(product.cov)
    return Proposal(product.mean.reshape(-1, d), scale.reshape(-1, d, d))


def _moments(mean: Array, cov: Array) -> GaussianMoments:
    if mean.shape[1] == 1:
        return GaussianMoments.of(mean[:, 0], cov[:, 0, 0])
    return GaussianMoments.of(mean, cov)


@kernel
def _add_cavities(
    masses: Array, precision: Array, shift: Array, points: Array, origin: Array, owner: Array
) -> None:
    """Add each row's log cavity at its node's points. The origin is nearby, to save digits."""
    _, dimension, count = points.shape
    for r in range(len(owner)):
        n = owner[r]
        for a in range(dimension):
            gradient, u = shift[r, a], origin[n, a]
            for b in range(dimension):
                gradient -= precision[r, a, b] * origin[n, b]
            half = 0.5 * precision[r, a, a]
            for i in range(count):
                gap = points[n, a, i] - u
                masses[r, i] += gap * (gradient - half * gap)
            for b in range(a):
                cross, v = precision[r, a, b], origin[n, b]
                for i in range(count):
                    masses[r, i] -= cross * (points[n, a, i] - u) * (points[n, b, i] - v)


def _maximum_likelihood(
    mean: Array, cov: Array, points: Array, log_cell: Array, weights: Array
) -> tuple[Array, Array]:
    """The Gaussian under which the weighted points are likeliest, when it too is seen only there.

    Both sides then share the quadrature's error, so a Gaussian is recovered from very few points.
    Newton's method starts at the matched moments, which stand wherever it fails.
    """
    d, start = mean.shape[1], Proposal.from_moments(mean, cov)
    z, (first, second) = start.standardised(points), np.tril_indices(d)
    features = np.concatenate([z, -0.5 * z[:, first] * z[:, second]], axis=1)
    target = features @ weights[:, :, None]
    theta = np.tile(np.append(np.zeros(d), first == second), (len(z), 1))[:, :, None]
    for _ in range(_NEWTON_STEPS):
        model = normalised((theta * features).sum(axis=1) + log_cell)[0][:, :, None]
        expected = features @ model
        centred = features - expected
        information = centred @ (model * centred.swapaxes(1, 2)) + _RIDGE * np.eye(theta.shape[1])
        step = np.linalg.solve(information, target - expected)
        theta += step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
    precision = np.zeros_like(cov)
    precision[:, first, second] = theta[:, d:, 0] / 2
    found = MultivariateGaussian(d).to_mean(
        GaussianNatural(precision + precision.swapaxes(1, 2), theta[:, :d, 0])
    )
    good = (np.abs(step).max(axis=(1, 2)) < _CONVERGED_STEP) & found.is_finite()
    good &= effective_size(weights) > theta.shape[1]
    new_mean = mean + np.einsum("nab,nb->na", start.scale, found.mean)
    new_cov = start.scale @ found.cov @ start.scale.swapaxes(1, 2)
    return np.where(good[:, None], new_mean, mean), np.where(good[:, None, None], new_cov, cov)
