"""Where to put the knots of a belief that can be evaluated anywhere."""

import numpy as np

from epgraph.arrays import Array
from epgraph.numerics.weights import TIE, normalised
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Mixtures
from epgraph.solvers.particle_bp.proposals import Proposal, lattice, placed

_REFINEMENTS = 8  # rounds that place half of the knots: a jump is then found to 2⁻⁸ of a cell
_POINTS_PER_KNOT = 32  # for the margins of a vector: more are smoother, at a cost in proportion
_NEGLIGIBLE = 1e-9  # of the largest change in a cell: an end of the support below it is not refined


def tabulate(
    messages: Mixtures, block: Block, fits: list[Proposal], size: int
) -> tuple[Array, Array]:
    """Knots and densities, each (nodes, dimension, size), over the range of `fits`."""
    knots, density = (_scalar if block.dimension == 1 else _margins)(messages, block, fits, size)
    return knots, density / np.trapezoid(density, knots)[..., None]


def _spread_over(fits: list[Proposal], count: int) -> Array:
    """`count` points in all: a lattice on each fit, shifted so that equal fits interleave."""
    shifts = (np.arange(len(fits)) + 0.5) / len(fits)
    levels = [lattice(np.full((1, fits[0].mean.shape[1]), s), count // len(fits)) for s in shifts]
    return np.dstack([fit.quantiles(level) for fit, level in zip(fits, levels, strict=True)])


def _scalar(
    messages: Mixtures, block: Block, fits: list[Proposal], size: int
) -> tuple[Array, Array]:
    """Start from the fits' quantiles, then halve the cells in which the density changes most."""
    batch = size // 2 // _REFINEMENTS
    knots = np.sort(placed(_spread_over(fits, size // 2), block.domain)[0], axis=2)
    # The heaviest particle makes sure that one knot has mass.
    weights = messages.weights[block.nodes]
    heaviest = (weights >= (1 - TIE) * weights.max(axis=1, keepdims=True)).argmax(axis=1)
    knots[:, 0, knots.shape[2] // 2] = messages.points[block.nodes, 0, heaviest]
    knots.sort(axis=2)
    values = messages.log_belief(block, knots, strict=False)[:, None]
    for _ in range(_REFINEMENTS):
        density = np.exp(values - values.max(axis=2, keepdims=True))
        change = np.abs(np.diff(density)) * np.diff(knots)
        matters = change > _NEGLIGIBLE * change.max(axis=2, keepdims=True)
        change[np.diff(values > -np.inf) & matters] = np.inf
        cells = np.argpartition(change, -batch)[..., -batch:]
        new = np.take_along_axis(knots[..., :-1] + np.diff(knots) / 2, cells, 2)
        values = np.dstack([values, messages.log_belief(block, new, strict=False)[:, None]])
        knots = np.dstack([knots, new])
        order = np.argsort(knots)
        knots, values = np.take_along_axis(knots, order, 2), np.take_along_axis(values, order, 2)
    return knots, np.exp(values - values.max(axis=2, keepdims=True))


def _margins(
    messages: Mixtures, block: Block, fits: list[Proposal], size: int
) -> tuple[Array, Array]:
    """Weigh a fine lattice, and gather it along each axis into bins of equally many points."""
    count = size * _POINTS_PER_KNOT
    free = _spread_over(fits, count)
    points, log_jacobian = placed(free, block.domain)
    log_mass = messages.log_belief(block, points, strict=False) + log_jacobian
    weights = normalised(log_mass - np.log(sum(fit.density(free) for fit in fits)))[0]

    order = np.argsort(points)
    points = np.take_along_axis(points, order, 2)
    below = np.take_along_axis(weights[:, None], order, 2).cumsum(axis=2)
    # Overlapping bins, each four knots wide, smooth away the grain of the lattice.
    centre = np.arange(size) * _POINTS_PER_KNOT + _POINTS_PER_KNOT // 2
    low, high = ((centre + side * _POINTS_PER_KNOT).clip(0, count - 1) for side in (-2, 2))
    width = np.maximum(points[..., high] - points[..., low], np.finfo(float).tiny)
    return points[..., centre], (below[..., high] - below[..., low]) / width
