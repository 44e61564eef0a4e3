"""How a sparse model's evidence changes with its numbers, with no new posterior at all.

At an EP fixed point q, the derivative of the log evidence is that of (Seeger, 2005)

    Σ E_q[log Gaussian term]  +  Σ log ∫ cavity × factor,

with q and the cavities held still. The expectations need q's covariance only where the terms'
precisions have entries, and the selected inverse holds just those.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Matrix
from epgraph.backbones.backbone import Patch
from epgraph.backbones.sites import GaussianSites, split
from epgraph.backbones.sparse import SparseBackbone
from epgraph.factors.counts import LogConcave
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Factor, FactorGraph
from epgraph.linalg import row_pairs
from epgraph.solvers.ep.loop import Loop


class Expectation:
    """The sum above, under the state in which `loop` ended."""

    def __init__(self, loop: Loop, backbone: SparseBackbone) -> None:
        self._loop, self._backbone = loop, backbone
        self._covariance = row_pairs.as_rows(backbone.joint.selected_inverse)
        self._unchanged: dict[int, float] = {}

    def of(self, graph: FactorGraph) -> float:
        """The sum for a graph with other numbers; NaN if it differs in more than that."""
        terms, groups = split(graph.batches())
        ours = self._backbone
        if (len(terms), len(groups)) != (len(ours.terms), len(ours.groups)):
            return np.nan
        tilted = sum(self._tilted(k, group) for k, group in enumerate(groups))
        return tilted + sum(map(self._expected, terms, ours.terms))

    def _expected(self, term: GaussianTerm, before: GaussianTerm) -> float:
        new, old = term.noise, before.noise
        if new.by_covariance == old.by_covariance and _equal(new.given, old.given):
            term = replace(term, noise=old)  # its determinant is known already
        matrix = sp.csr_array(self._backbone.layout.matrix(term.residual))
        residual = matrix @ self._backbone.joint.mean + term.residual.offset
        entries = term.precision().tocoo()
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        spread = row_pairs.gather(self._covariance, row_pairs.as_rows(matrix), rows, columns)
        square = entries.data @ (spread + residual[rows] * residual[columns])
        return term.log_constant - 0.5 * float(square)

    def _tilted(self, k: int, group: GaussianSites) -> float:
        backbone = self._backbone
        matrix = sp.csr_array(backbone.layout.matrix(group.view))
        same_offset = _equal(group.view.offset, backbone.offsets[k])
        if not same_offset or (matrix != backbone.matrices[k]).nnz:
            return np.nan
        if not _same_likelihood(group.factor, backbone.groups[k].factor):
            return self._log_heights(k, group)
        if k not in self._unchanged:
            self._unchanged[k] = self._log_heights(k, group)
        return self._unchanged[k]

    def _log_heights(self, k: int, group: GaussianSites) -> float:
        marginal, power = self._backbone.marginal(Patch(k)), self._loop.power
        cavity = group.family.to_natural(marginal) - power * self._backbone.sites[k]
        return float(group.tilt(slice(None), cavity, marginal, power).log_height.sum())


def _same_likelihood(new: Factor, old: Factor) -> bool:
    """True only where that is certain: a user's code may read numbers from anywhere."""
    if type(new) is not type(old) or not type(new).__module__.startswith("epgraph."):
        return False
    if not isinstance(new, LogConcave) or not isinstance(old, LogConcave):
        return False
    same_data = all(map(_equal, new.data.values(), old.data.values()))
    return same_data and new.batch_key() == old.batch_key()


def _equal(left: Matrix, right: Matrix) -> bool:
    if sp.issparse(left) and sp.issparse(right):
        parts = ((m.indptr, m.indices, m.data) for m in (left, right))
        return left.shape == right.shape and all(map(np.array_equal, *parts))
    return not (sp.issparse(left) or sp.issparse(right)) and np.array_equal(left, right)
