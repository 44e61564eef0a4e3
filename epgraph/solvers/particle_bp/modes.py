"""Proposals for a belief whose mass lies in a few small places, far apart.

One Gaussian has to span all such modes, and wastes nearly every particle between them. So the
weighted particles are halved along their principal axis, twice, and each quarter gets a fit.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.numerics.weights import TIE, moments, principal_axes
from epgraph.solvers.particle_bp.proposals import Proposal, resolved_moments

_HALVINGS = 2  # more would leave each piece too few particles to fit
PIECES = 2**_HALVINGS
_WORTH_SPLITTING = 0.7  # of one fit's volume; the pieces of a single Gaussian cover about 1.5


def split_into_modes(
    proposal: Proposal, points: Array, log_cell: Array, weights: Array
) -> tuple[list[Proposal], Array]:
    """A fit to each piece of every node's belief; and for which nodes that is worth having."""
    each = np.arange(len(points))
    # The square root of the density, so that a faint mode is still given a piece.
    tempered = np.sqrt(weights * np.exp(log_cell - log_cell.max(axis=1, keepdims=True)))
    whole = tempered / tempered.sum(axis=1, keepdims=True)
    pieces = [whole]
    for _ in range(_HALVINGS):
        pieces = [half for piece in pieces for half in _halves(points, piece)]
    *fits, together = (
        Proposal.from_moments(*resolved_moments(proposal, points, log_cell, each, piece))
        for piece in (*pieces, whole)
    )
    volume = sum(np.exp(points.shape[1] * (fit.log_width - together.log_width)) for fit in fits)
    return fits, np.asarray(volume) < _WORTH_SPLITTING


def _halves(points: Array, weights: Array) -> list[Array]:
    mean, cov = moments(points, np.arange(len(points)), weights)
    along = points - mean[:, :, None]
    # A point that holds all the weight lies at the mean, and has no spread, but for rounding.
    margin = TIE * np.ptp(points, axis=2).max(axis=1)[:, None]
    if points.shape[1] > 1:
        floor = margin[:, None] ** 2 / TIE * np.eye(points.shape[1])
        along = principal_axes(cov + floor)[:, None, :, -1] @ along
    halves = []
    for side in (along[:, 0] < margin, along[:, 0] >= margin):
        total = (weights * side).sum(axis=1, keepdims=True)
        halves.append(np.where(total > 0, weights * side / np.where(total > 0, total, 1), weights))
    return halves
