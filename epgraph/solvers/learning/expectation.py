"""How a large model's evidence changes with its numbers, with no new posterior at all.

At an EP fixed point q, the derivative of the log evidence is that of (Seeger, 2005)

    Σ E_q[log Gaussian term]  +  Σ log ∫ cavity × factor,

with q and the cavities held still. The expectations need q's covariance only where the terms'
precisions have entries, and the selected inverse holds just those.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.sparse import SparseBackbone
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Factor, FactorGraph, View
from epgraph.linalg import row_pairs
from epgraph.sites.base import GaussianSites
from epgraph.solvers.ep.loop import Loop
from epgraph.structure.parts import Parts


class Expectation(ABC):
    """The sum above, under the state in which `loop` ended."""

    def __init__(self, loop: Loop) -> None:
        self._backbone: Any = loop.backbone
        self._power = loop.power
        self._unchanged: dict[int, float] = {}

    @abstractmethod
    def of(self, graph: FactorGraph) -> float:
        """The sum for a graph with other numbers; NaN if it differs in more than that."""

    def _tilted(self, groups: list[GaussianSites]) -> float:
        ours = self._backbone.groups
        if len(groups) != len(ours):
            return np.nan
        total = 0.0
        for k, (new, old) in enumerate(zip(groups, ours, strict=True)):
            if not same_view(new.view, old.view):
                return np.nan
            if not (is_defined_by_data(new.factor) and same_data(new.factor, old.factor)):
                total += self._log_sites(k, new)
                continue
            if k not in self._unchanged:
                self._unchanged[k] = self._log_sites(k, new)
            total += self._unchanged[k]
        return total

    def _log_sites(self, k: int, group: GaussianSites) -> float:
        marginal = self._backbone.marginal(Patch(k))
        cavity = group.family.to_natural(marginal) - self._power * self._backbone.sites[k]
        return float(group.tilt(slice(None), cavity, marginal, self._power).log_site.sum())


class _OverSparse(Expectation):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._covariance = row_pairs.as_rows(self._backbone.joint.selected_inverse)

    def of(self, graph: FactorGraph) -> float:
        parts = Parts.of(graph)
        terms, groups = parts.all_terms, parts.groups
        if len(terms) != len(self._backbone.terms):
            return np.nan
        return self._tilted(groups) + sum(map(self._expected, terms, self._backbone.terms))

    def _expected(self, term: GaussianTerm, before: GaussianTerm) -> float:
        new, old = term.noise, before.noise
        if new.by_covariance == old.by_covariance and _equal(new.given, old.given):
            term = replace(term, noise=old)  # its determinant is known already
        matrix, precision = self._backbone.layout.matrix(term.residual), term.precision()
        residual = matrix @ self._backbone.joint.mean + term.residual.offset
        square = residual @ (precision @ residual) + _trace(precision, matrix, self._covariance)
        return term.log_constant - 0.5 * float(square)


class _OverSlices(Expectation):
    """The dynamics need the two-slice covariances only as their sum over time."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._mean, pairs = self._backbone.two_slice_moments()
        self._pairs = row_pairs.as_rows(pairs.sorted_indices())
        self._within = row_pairs.as_rows(self._within_slices())

    def _within_slices(self) -> Matrix:
        precision, size = self._backbone.assembly.precision, self._mean.size
        variances, couplings = np.split(self._backbone.messages.covariance, [size])
        rows, states = precision.keys // precision.shape[1], np.arange(size)
        columns = rows - precision.rows + precision.columns
        places = np.r_[states, rows, columns], np.r_[states, columns, rows]
        return sp.csr_array((np.r_[variances, couplings, couplings], places), (size, size))

    def of(self, graph: FactorGraph) -> float:
        model = SlicedModel.of(Parts.of(graph))
        step = model.transition.joint
        spread = _trace(step, sp.eye_array(step.shape[0]), self._pairs)
        spread += sum(_trace(term.precision, term.rows.field, self._within) for term in model.terms)
        exact = model.log_density(self._mean, np.empty(0)) - 0.5 * spread
        return exact + self._tilted([sites.group for sites in model.sites])


def expectation_of(loop: Loop) -> Expectation | None:
    """None for a backbone that keeps no sparse covariance, or has dense terms beside it."""
    backbone = loop.backbone
    if type(backbone) is SparseBackbone and not len(backbone.joint.weights):
        return _OverSparse(loop)
    if type(backbone) is SlicedBackbone and not backbone.model.slicing.statics.size:
        return _OverSlices(loop)
    return None


def _trace(precision: Matrix, matrix: Matrix, covariance: tuple[Array, Array, Array]) -> float:
    """tr(precision · matrix Σ matrixᵀ); NaN if that needs an entry of Σ that is not kept."""
    entries = precision.tocoo()
    rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
    spread = row_pairs.gather(covariance, row_pairs.as_rows(sp.csr_array(matrix)), rows, columns)
    return float(entries.data @ spread)


def same_view(new: View, old: View) -> bool:
    same_variables = [v.name for v in new.terms] == [v.name for v in old.terms]
    same_terms = same_variables and all(map(_equal, new.terms.values(), old.terms.values()))
    return same_terms and _equal(new.offset, old.offset)


def is_defined_by_data(batch: Factor) -> bool:
    """True only where that is certain: a user's code may read numbers from anywhere."""
    if not (isinstance(batch, Likelihood) and type(batch).__module__.startswith("epgraph.")):
        return False
    return batch.take(slice(1)).as_energy() is not None  # a Potential has none


def same_data(new: Factor, old: Factor) -> bool:
    if not (isinstance(new, Likelihood) and isinstance(old, Likelihood) and type(new) is type(old)):
        return False
    equal = all(map(_equal, new.data.values(), old.data.values()))
    return equal and new.batch_key() == old.batch_key()


def _equal(left: Matrix, right: Matrix) -> bool:
    if sp.issparse(left) and sp.issparse(right):
        parts = ((m.indptr, m.indices, m.data) for m in (left, right))
        return left.shape == right.shape and all(map(np.array_equal, *parts))
    return not (sp.issparse(left) or sp.issparse(right)) and np.array_equal(left, right)
