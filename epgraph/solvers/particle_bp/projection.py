"""The EP step of EPBP: a Gaussian site for each node potential and each message.

A proposal is the product of its node's sites. The particles have just evaluated every message, so
they also serve as the quadrature rule of each tilted density, at no further cost.
"""

from typing import Any

import numpy as np

from epgraph.compiling.kernels import kernel
from epgraph.errors import ModelError
from epgraph.families import (
    Family,
    Gaussian,
    GaussianMoments,
    GaussianNatural,
    MultivariateGaussian,
)
from epgraph.families.gaussian import choleskys
from epgraph.numerics.weights import effective_size, normalised
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Evaluation, Messages
from epgraph.solvers.particle_bp.proposals import Fit, resolved_moments
from epgraph.solvers.particle_bp.sampler import Sampler

_NEWTON_STEPS = 4
# EP's product is given up when the belief is this much wider or narrower, or this far away.
_WIDTH_RATIO, _SHIFT = 2.0, 1.0


class ProjectedSampler(Sampler):
    """Proposals that EP fits (Lienart, Teh and Doucet, 2015, Algorithm 1)."""

    def __init__(
        self,
        messages: Messages,
        rng: np.random.Generator,
        stratified: bool,
        rule: Any,
        projection: str,
    ) -> None:
        super().__init__(messages, rng, stratified)
        self.rule, self.projection, self._number = rule, projection, 0
        # The nodes' sites come first, then the messages'.
        self.sites = MultivariateGaussian(self.field.width).flat(
            self.field.size + len(self.field.source)
        )

    def sweep(self, schedule: list[Block], number: int) -> None:
        self._number = number
        super().sweep(schedule, number)

    def arrays(self) -> list[np.ndarray]:
        return [*super().arrays(), *self.sites.parts]

    def restart(self, block: Block, fit: Fit) -> None:
        super().restart(block, fit)
        family, sites, rows, owner = self._sites_of(block)
        sites[rows] = _shared_out(family, block, fit)[owner]

    def refit(
        self, block: Block, free: np.ndarray, log_cell: np.ndarray, found: Evaluation
    ) -> None:
        family, sites, rows, owner = self._sites_of(block)
        site, old = sites[rows], self.proposal.take(block.nodes, block.dimension)
        cavity = _product(block, site)[owner] - site
        own = found.own + found.log_volume
        log_tilted = _log_tilted(
            own, found.incoming, log_cell, *_as_vectors(cavity), free, old.mean, owner
        )
        weights = normalised(log_tilted)[0]
        mean, cov = resolved_moments(old, free, log_cell, owner, weights)
        if self.projection == "likelihood":
            mean, cov = _maximum_likelihood(mean, cov, free[owner], log_cell[owner], weights)

        rule = self.rule.at(self._number) if hasattr(self.rule, "at") else self.rule
        with np.errstate(all="ignore"):
            proposed = rule.update(family, site, cavity, _moments(mean, cov))
        if type(proposed) is not type(site) or len(proposed) != len(site):
            raise ModelError(f"{type(rule).__name__}.update must return sites like those it gets")
        # With no other site the cavity is flat, and the tilted density is simply the belief.
        isolated = np.diff(block.starts)[owner] == 0
        usable = (family.is_proper(cavity) | isolated) & proposed.is_finite()
        site = proposed.where(usable, site)

        # Sites can cancel, or settle on one mode of several. The weights show when they have.
        belief, fit = self.belief_fit(block, free, log_cell, found), _fit(family, block, site)
        astray = belief.differs(fit, _WIDTH_RATIO, _SHIFT)
        if astray.any():
            fit.put(astray, belief.take(astray))
            site = _shared_out(family, block, belief)[owner].where(astray[owner], site)
        sites[rows] = site
        self.proposal.put(block.nodes, fit)
        self.repairs["proposal sites skipped"] += int(np.count_nonzero(~usable))
        self.repairs["proposals reset to the belief"] += int(np.count_nonzero(astray))

    def _sites_of(self, block: Block) -> tuple[Family, GaussianNatural, np.ndarray, np.ndarray]:
        """The family, a window on all sites in it, the block's rows there, and each row's node."""
        rows = np.concatenate([block.nodes, self.field.size + block.messages])
        owner = np.concatenate([np.arange(len(block)), block.receiver])
        d, (precision, shift) = block.dimension, self.sites.parts
        if d == 1:
            return Gaussian(), GaussianNatural(precision[:, 0, 0], shift[:, 0]), rows, owner
        window = GaussianNatural(precision[:, :d, :d], shift[:, :d])
        return MultivariateGaussian(d), window, rows, owner


def _product(block: Block, site: GaussianNatural) -> GaussianNatural:
    n = len(block)
    return GaussianNatural(*(part[:n] + block.sum_by_node(part[n:]) for part in site.parts))


def _shared_out(family: Family, block: Block, fit: Fit) -> GaussianNatural:
    """The site that, once for the node and once for each message, multiplies up to `fit`."""
    return family.to_natural(_moments(fit.mean, fit.cov)) / (np.diff(block.starts) + 1)


def _fit(family: Family, block: Block, site: GaussianNatural) -> Fit:
    """The product of each node's sites; NaN where that is improper."""
    product, d = family.to_mean(_product(block, site)), block.dimension
    scale = np.sqrt(product.var) if d == 1 else choleskys(product.cov)
    return Fit(product.mean.reshape(-1, d), scale.reshape(-1, d, d))


def _moments(mean: np.ndarray, cov: np.ndarray) -> GaussianMoments:
    if mean.shape[1] == 1:
        return GaussianMoments.of(mean[:, 0], cov[:, 0, 0])
    return GaussianMoments.of(mean, cov)


def _as_vectors(natural: GaussianNatural) -> tuple[np.ndarray, np.ndarray]:
    shift = natural.shift.reshape(len(natural), -1)
    return natural.precision.reshape(*shift.shape, -1), shift


@kernel
def _log_tilted(
    own: np.ndarray,
    incoming: np.ndarray,
    log_cell: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    points: np.ndarray,
    origin: np.ndarray,
    owner: np.ndarray,
) -> np.ndarray:
    """Each site's factor times its cavity, as log masses. The origin is nearby, to save digits."""
    nodes, dimension, count = points.shape
    masses = np.empty((len(owner), count))
    for r in range(len(owner)):
        n = owner[r]
        if r < nodes:
            for i in range(count):
                masses[r, i] = own[r, i]
        else:
            message = np.uint64(r - nodes)
            for i in range(count):
                masses[r, i] = incoming[message, i] + log_cell[n, i]
        for a in range(dimension):
            slope, u = shift[r, a], origin[n, a]
            for b in range(dimension):
                slope -= precision[r, a, b] * origin[n, b]
            half = 0.5 * precision[r, a, a]
            for i in range(count):
                gap = points[n, a, i] - u
                masses[r, i] += gap * (slope - half * gap)
            for b in range(a):
                cross, v = precision[r, a, b], origin[n, b]
                for i in range(count):
                    masses[r, i] -= cross * (points[n, a, i] - u) * (points[n, b, i] - v)
    return masses


def _maximum_likelihood(
    mean: np.ndarray, cov: np.ndarray, points: np.ndarray, log_cell: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian under which the weighted points are likeliest, when it too is seen only there.

    Both sides then share the quadrature's error, so a Gaussian is recovered from very few points.
    Newton's method starts at the matched moments, which stand wherever it fails.
    """
    d, start = mean.shape[1], Fit.from_moments(mean, cov)
    z, (first, second) = start.standardised(points), np.tril_indices(d)
    features = np.concatenate([z, -0.5 * z[:, first] * z[:, second]], axis=1)
    target = features @ weights[:, :, None]
    theta = np.tile(np.append(np.zeros(d), first == second), (len(z), 1))[:, :, None]
    for _ in range(_NEWTON_STEPS):
        model = normalised((theta * features).sum(axis=1) + log_cell)[0][:, :, None]
        expected = features @ model
        centred = features - expected
        information = centred @ (model * centred.swapaxes(1, 2)) + 1e-6 * np.eye(theta.shape[1])
        step = np.linalg.solve(information, target - expected)
        theta += step / np.maximum(1, 2 * np.abs(step).max(axis=1, keepdims=True))
    precision = np.zeros_like(cov)
    precision[:, first, second] = theta[:, d:, 0] / 2
    found = MultivariateGaussian(d).to_mean(
        GaussianNatural(precision + precision.swapaxes(1, 2), theta[:, :d, 0])
    )
    good = (np.abs(step).max(axis=(1, 2)) < 0.1) & found.is_finite()
    good &= effective_size(weights) > theta.shape[1]
    new_mean = mean + np.einsum("nab,nb->na", start.scale, found.mean)
    new_cov = start.scale @ found.cov @ start.scale.swapaxes(1, 2)
    return np.where(good[:, None], new_mean, mean), np.where(good[:, None, None], new_cov, cov)
