"""CHOLMOD (Chen, Davis, Hager and Rajamanickam, 2008) as a second factoriser, by scikit-sparse.

It factorises in the order of our own analysis, and its factor is copied into our panels. So
solves, draws and the selected inverse are the same code under both factorisers.
"""

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.errors import import_extra
from epgraph.linalg.multifrontal.fronts import Fronts


def cholmod_panels(matrix: sparse.csr_array, fronts: Fronts) -> Array | None:
    """The panels of a matrix given in the order of elimination; None if it has no factor."""
    module = import_extra("sksparse.cholmod", "cholmod")
    try:
        if hasattr(module, "CholeskyFactor"):  # scikit-sparse 0.5 renamed every call
            columns = sparse.csc_array(matrix)
            factor = module.CholeskyFactor(columns, order="natural", supernodal_mode="supernodal")
            factor.factorize(columns)
            lower, order = factor.get_factor(kind="LL", lower=True), factor.get_perm()
        else:
            columns = sparse.csc_matrix(matrix)
            factor = module.cholesky(columns, mode="supernodal", ordering_method="natural")
            lower, order = factor.L(), factor.P()
    except module.CholmodNotPositiveDefiniteError:
        return None
    # CHOLMOD may still postorder the tree, which only renames the factor's entries.
    lower = sparse.coo_array(lower)
    lower.eliminate_zeros()
    return _as_panels(order[lower.row], order[lower.col], lower.data, fronts)


def _as_panels(row: Array, column: Array, value: Array, fronts: Fronts) -> Array:
    width, below = fronts.width, fronts.below
    nodes, size = np.arange(len(width)), fronts.column_start[-1]
    node = np.repeat(nodes, width)[column]
    found = np.searchsorted(np.repeat(nodes, below) * size + fronts.rows, node * size + row)
    place = row - fronts.column_start[node]
    place = np.where(place < width[node], place, width[node] + found - fronts.row_start[node])
    place += (width + below)[node] * (column - fronts.column_start[node])
    panels = np.zeros(fronts.panel_start[-1])
    panels[fronts.panel_start[node] + place] = value
    return panels
