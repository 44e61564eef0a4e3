"""How a sparse model's evidence changes with its numbers, with no new posterior at all.

At an EP fixed point q, the derivative of the log evidence is that of (Seeger, 2005)

    Σ E_q[log Gaussian term]  +  Σ log ∫ cavity × factor,

with q and the cavities held still. The expectations need q's covariance only where the terms'
precisions have entries, and the selected inverse holds just those.
"""

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Matrix
from epgraph.backbones.backbone import Patch
from epgraph.backbones.sites import GaussianSites, split
from epgraph.backbones.sparse import SparseBackbone
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import FactorGraph
from epgraph.linalg import row_pairs
from epgraph.solvers.ep.loop import Loop


class Expectation:
    """The sum above, under the state in which `loop` ended."""

    def __init__(self, loop: Loop, backbone: SparseBackbone) -> None:
        self._loop, self._backbone = loop, backbone
        self._covariance = row_pairs.as_rows(backbone.joint.selected_inverse)

    def of(self, graph: FactorGraph) -> float:
        """The sum for a graph with other numbers; NaN if they differ in a way that it cannot see."""
        terms, groups = split(graph.batches())
        if len(groups) != len(self._backbone.groups):
            return np.nan
        tilted = sum(self._tilted(k, group) for k, group in enumerate(groups))
        return tilted + sum(map(self._expected, terms))

    def _expected(self, term: GaussianTerm) -> float:
        matrix = sp.csr_array(self._backbone.layout.matrix(term.residual))
        residual = matrix @ self._backbone.joint.mean + term.residual.offset
        entries = term.precision().tocoo()
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        spread = row_pairs.gather(self._covariance, row_pairs.as_rows(matrix), rows, columns)
        square = entries.data @ (spread + residual[rows] * residual[columns])
        return term.log_constant - 0.5 * float(square)

    def _tilted(self, k: int, group: GaussianSites) -> float:
        backbone, power = self._backbone, self._loop.power
        same_view = np.array_equal(group.view.offset, backbone.offsets[k]) and _equal(
            backbone.layout.matrix(group.view), backbone.matrices[k]
        )
        if not same_view:
            return np.nan
        marginal = backbone.marginal(Patch(k))
        cavity = group.family.to_natural(marginal) - power * backbone.sites[k]
        return float(group.tilt(slice(None), cavity, marginal, power).log_height.sum())


def _equal(left: Matrix, right: Matrix) -> bool:
    return left.shape == right.shape and not (sp.csr_array(left) != right).nnz
