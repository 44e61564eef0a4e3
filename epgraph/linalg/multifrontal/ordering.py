"""A fill-reducing order of elimination: METIS's nested dissection (Karypis and Kumar, 1998)."""

import numpy as np
import pymetis
from scipy import sparse

_SMALL = 16  # up to this size the whole matrix ends in one dense front, whatever its order


def fill_reducing_order(pattern: sparse.csr_array) -> np.ndarray:
    """The rows of a symmetric pattern, in the order in which to eliminate them.

    Dense rows, such as fixed effects beside a field, go last: there they cause no fill, and they
    do not hide the separators of the rest. A row is dense if it has ten times the median degree,
    and more entries than a separator of a planar mesh, which is about 2√n.
    """
    degree = np.diff(pattern.indptr)
    if len(degree) <= _SMALL:
        return np.arange(len(degree))
    dense = degree > max(10 * np.median(degree), 2 * np.sqrt(len(degree)))
    rest = np.flatnonzero(~dense)
    graph = pattern[rest][:, rest] if dense.any() else pattern
    return np.concatenate([rest[_nested_dissection(graph)], np.flatnonzero(dense)])


def _nested_dissection(pattern: sparse.csr_array) -> np.ndarray:
    size = pattern.shape[0]
    rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
    edges = rows != pattern.indices
    if not edges.any():
        return np.arange(size)
    index = pymetis.zero_copy_dtype()
    starts = np.searchsorted(rows[edges], np.arange(size + 1)).astype(index)
    graph = pymetis.CSRAdjacency(starts, pattern.indices[edges].astype(index))
    order, _ = pymetis.nested_dissection(graph, options=pymetis.Options(seed=0))
    return np.asarray(order, dtype=np.int64)
