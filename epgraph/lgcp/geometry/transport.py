"""One time step of diffusion and advection, as a sparse stochastic matrix.

Each node relaxes toward its neighbours at finite-volume rates: central differences where
diffusion dominates, upwind ones where the flow does (the hybrid scheme). An explicit step of
those rates is stable only while it is short, so a long step is halved until it is, and the
matrix is squared back up.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.limits import positive, require_memory

_LONGEST_STEP = 0.5  # of a node's own value given up: beyond it the finest ripples change sign
_NEGLIGIBLE = 1e-5  # of a row's largest entry: keeping less only makes the matrix dense
_DENSE_SHARE = 0.1  # of entries stored, past which a dense product is the quicker


def rates(
    points: Array, mass: Array, stiffness: sp.csr_array, D: float, velocity: ArrayLike | None
) -> sp.csr_array:
    """The rate at which each node (row) takes on the value of each neighbour (column)."""
    D = positive(D, "D", or_zero=True)
    flow = np.asarray((0, 0) if velocity is None else velocity, dtype=float)
    if flow.shape not in ((2,), points.shape) or not np.isfinite(flow).all():
        raise ModelError(
            f"velocity must be finite, with shape (2,) or {points.shape}; it has {flow.shape}"
        )
    entries = stiffness.tocoo()
    # Only edges opposite obtuse angles have the other sign; they would break positivity.
    coupled = (entries.row != entries.col) & (entries.data < 0)
    to, source, conductance = entries.row[coupled], entries.col[coupled], -entries.data[coupled]
    inflow = np.sum(np.broadcast_to(flow, points.shape)[to] * (points[to] - points[source]), axis=1)
    speed = np.maximum(np.maximum(D + inflow / 2, inflow), 0)
    return sp.csr_array((conductance * speed / mass[to], (to, source)), stiffness.shape)


def one_step(rates: sp.csr_array) -> sp.csr_array:
    """The transition matrix over unit time."""
    fastest = max(rates.sum(axis=1).max(), _LONGEST_STEP)
    halvings = int(np.ceil(np.log2(fastest / _LONGEST_STEP)))
    step = _with_unit_rows(rates / 2.0**halvings)
    for _ in range(halvings):
        step = _with_unit_rows(_without_negligible(_squared(step)))
    return step


def _squared(step: sp.csr_array) -> sp.csr_array:
    size = step.shape[0]
    require_memory(
        60.0 * min(4 * step.nnz, size**2),  # twice the reach is four times the entries, in copies
        "a diffusion step that reaches this far",
        "use a coarser space, a smaller D or a shorter time step",
    )
    if step.nnz < _DENSE_SHARE * size**2:
        return step @ step
    dense = step.toarray()
    return sp.csr_array(dense @ dense)


def _without_negligible(step: sp.csr_array) -> sp.csr_array:
    """Drop entries in symmetric pairs, so that diffusion still conserves the field's integral."""
    largest = step.max(axis=1).toarray().ravel()
    matters = sp.diags_array(1 / largest) @ step > _NEGLIGIBLE
    return sp.csr_array(step.multiply(matters + matters.T))


def _with_unit_rows(matrix: sp.csr_array) -> sp.csr_array:
    moves = matrix - sp.diags_array(matrix.diagonal())
    return sp.csr_array(moves + sp.diags_array(np.maximum(1 - moves.sum(axis=1), 0)))
