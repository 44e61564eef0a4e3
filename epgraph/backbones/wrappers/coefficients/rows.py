"""Exact posteriors for the rows of [A B], which are independent when the noise is.

A row has few coefficients, so every setting of their inclusion indicators is summed over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import logit, softmax

from epgraph.arrays import LOG_2PI, Array, Matrix, dense
from epgraph.backbones.wrappers.coefficients.coefficients import CoefficientModel, Coefficients
from epgraph.backbones.wrappers.coefficients.regression import Weights
from epgraph.backbones.wrappers.coefficients.subsets import sum_over_subsets
from epgraph.errors import Improper, ModelError
from epgraph.factors.forms import Spike
from epgraph.families import GaussianNatural
from epgraph.graph import FactorGraph, Layout
from epgraph.linalg import row_pairs
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.posterior.beliefs.inclusion import InclusionBelief
from epgraph.sites.base import GaussianSites

MOST_INDICATORS = 12
"""Spike-and-slab coefficients in a row. Each one doubles the work."""
MOST_COEFFICIENTS = 32
"""In a row. Each subset costs the square of this."""
_MOST_INFLATION = 1e14  # of a variance, by collinearity; beyond it only rounding is left


class Blocks(NamedTuple):
    """The arguments of `sum_over_subsets`, and where each weight is in the layout."""

    starts: Array
    corners: Array
    precision: Array
    linear: Array
    log_odds: Array
    places: Array

    def row(self, row: int) -> tuple[slice, Array]:
        """Which weights are in a row, and their precision matrix."""
        first, stop = self.starts[row : row + 2]
        flat = self.precision[self.corners[row] : self.corners[row + 1]]
        return slice(first, stop), flat.reshape(stop - first, stop - first)


class ExactRows(Coefficients):
    """Needs no sites. `suits` says which priors it can take."""

    name = "exact rows"

    @staticmethod
    def suits(model: CoefficientModel) -> bool:
        layout, regression, terms, groups = model
        matrix = regression.matrix
        own = matrix.shape[0] == matrix.nnz == len(np.unique(matrix.indices)) == layout.size
        if not (own and regression.independent_noise and (matrix.data == 1).all()):
            return False
        if not all(group.factor.as_spike_and_slab() for group in groups):
            return False
        for term in terms:
            entries = np.diff(sp.csr_array(layout.matrix(term.residual)).indptr)
            if not term.noise.is_diagonal or (entries > 1).any():
                return False
        indicators = matrix @ count_indicators(layout, groups)
        return bool(
            np.bincount(regression.rows, indicators).max(initial=0) <= MOST_INDICATORS
            and np.bincount(regression.rows).max(initial=0) <= MOST_COEFFICIENTS
        )

    def __init__(self, model: CoefficientModel) -> None:
        layout, regression, terms, groups = model
        self.layout, self._regression = layout, regression
        self.groups, self.sites = [], []
        precision, linear = np.zeros((2, layout.size))
        log_odds, self._log_constant = np.full(layout.size, np.inf), 0.0
        for term in terms:
            matrix, offset = sp.csr_array(layout.matrix(term.residual)), term.residual.offset
            weights = term.precision().diagonal()
            precision += matrix.power(2).T @ weights
            linear -= matrix.T @ (weights * offset)
            self._log_constant += term.log_constant - 0.5 * weights @ offset**2
        for group, (p, variance) in _spikes(groups):
            places = sp.csr_array(layout.matrix(group.view)).indices
            slab_at_zero = -0.5 * (np.log(variance) + LOG_2PI)
            precision[places] += 1 / variance
            log_odds[places] = logit(p) + slab_at_zero
            self._log_constant += np.log1p(-p[p < 1]).sum() + slab_at_zero[p == 1].sum()
        self._with_spikes = {variable.name for group in groups for variable in group.view.variables}
        places = regression.matrix.indices
        starts = np.searchsorted(regression.rows, np.arange(regression.n + 1))
        corners = np.concatenate([[0], np.cumsum(np.diff(starts) ** 2)])
        priors = precision[places], linear[places], log_odds[places]
        self._prior = Blocks(starts, corners, *priors, places)

    def take(self, K: Array, g: Array) -> None:
        precision = K.copy()
        precision[self._regression.own_pairs] += self._prior.precision
        self._blocks = self._prior._replace(precision=precision, linear=g + self._prior.linear)

    def refresh(self, sites: list[GaussianNatural]) -> None:
        blocks = self._blocks
        mean, inclusion = np.zeros((2, len(blocks.linear)))
        covariance, log_z = np.zeros(len(blocks.precision)), np.zeros(self._regression.n)
        if len(mean):
            sum_over_subsets(*blocks[:5], mean, covariance, inclusion, log_z)
        own = self._regression.own_pairs
        undetermined = ~(covariance[own] * blocks.precision[own] < _MOST_INFLATION)
        for row in self._regression.rows[undetermined | np.isnan(log_z)[self._regression.rows]][:1]:
            weights, precision = blocks.row(row)
            flattest = np.abs(np.linalg.eigh(precision)[1][:, 0]).argmax()
            raise Improper(f"'{self.layout.describe(blocks.places[weights][flattest])}'")
        self._weights, self._inclusion = Weights(mean, covariance), inclusion
        self._log_z = float(log_z.sum() + self._log_constant)

    def weights(self) -> Weights:
        return self._weights

    def log_normaliser(self) -> float:
        return self._log_z

    def belief(self) -> Belief:
        places, size = self._blocks.places, self.layout.size
        mean, inclusion = np.empty((2, size))
        mean[places], inclusion[places] = self._weights.mean, self._inclusion
        pairs = tuple(places[side] for side in self._regression.pairs)
        cov = sp.csr_array((self._weights.covariance, pairs), (size, size))
        by_name = {name: inclusion[self.layout.slices[name]] for name in sorted(self._with_spikes)}
        return InclusionBelief(RowsBelief(self.layout, mean, cov, self._blocks), by_name)


def _spikes(groups: Sequence[GaussianSites]) -> list[tuple[GaussianSites, Spike]]:
    return [(group, spike) for group in groups if (spike := group.factor.as_spike_and_slab())]


def count_indicators(layout: Layout, groups: Sequence[GaussianSites]) -> Array:
    """1 for each coefficient under a spike-and-slab prior, and 0 for the others."""
    counts = np.zeros(layout.size)
    for group, _ in _spikes(groups):
        counts += layout.matrix(group.view).sum(axis=0)
    if counts.max(initial=0) > 1:
        raise ModelError(
            f"'{layout.describe(int(counts.argmax()))}' has two SpikeAndSlab priors: keep one"
        )
    return counts


class RowsBelief(GaussianBelief):
    """The rows' exact moments. Samples come from the mixture itself, and so hold exact zeros."""

    kind = "rows"

    def __init__(self, layout: Layout, mean: Array, cov: Matrix, rows: Blocks) -> None:
        super().__init__(layout, mean)
        self.cov, self.rows = cov, rows

    def blocks(self, matrix: Matrix, size: int) -> Array:
        matrix = sp.csr_array(matrix)
        left, right = row_pairs.pairs_within(matrix.shape[0] // size, size)
        return ((matrix @ self.cov)[left] * matrix[right]).sum(axis=1).reshape(-1, size, size)

    def covariance(self, matrix: Matrix) -> Array:
        return dense(matrix @ self.cov @ matrix.T)

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        rows, draws = self.rows, np.empty((n, self.layout.size))
        for own, precision in map(rows.row, np.flatnonzero(np.diff(rows.starts)).tolist()):
            row = _draw_row(precision, rows.linear[own], rows.log_odds[own], n, rng)
            draws[:, rows.places[own]] = row
        return draws - self.mean

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "mean": self.mean, "cov": self.cov, "rows": tuple(self.rows)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout, rows = Layout(graph[name] for name in arrays["names"]), Blocks(*arrays["rows"])
        for odds in np.split(rows.log_odds, rows.starts[1:-1]):
            if len(odds) > MOST_COEFFICIENTS or np.isfinite(odds).sum() > MOST_INDICATORS:
                raise ValueError("a row is too long to sum over")
        return cls(layout, arrays["mean"], arrays["cov"], rows)


def _draw_row(
    precision: Array, linear: Array, log_odds: Array, n: int, rng: np.random.Generator
) -> Array:
    """Draw a subset by its weight, and then the coefficients that it has on."""
    free = np.flatnonzero(np.isfinite(log_odds))
    on = np.ones((2 ** len(free), len(linear)), dtype=bool)
    on[:, free] = np.arange(len(on))[:, None] >> np.arange(len(free)) & 1
    # A coefficient that is off stands in as a standard normal, and is zeroed at the end.
    masked = np.where(on[:, :, None] & on[:, None, :], precision, np.eye(len(linear)))
    whiten = np.linalg.inv(np.linalg.cholesky(masked))
    centres = np.einsum("sij,sj->si", whiten, on * linear)
    log_weights = 0.5 * (centres**2).sum(axis=1) + on[:, free] @ (log_odds[free] + 0.5 * LOG_2PI)
    log_weights += np.log(np.diagonal(whiten, axis1=1, axis2=2)).sum(axis=1)
    picks = rng.choice(len(on), n, p=softmax(log_weights))
    white = centres[picks] + rng.standard_normal((n, len(linear)))
    return np.where(on[picks], np.einsum("sij,si->sj", whiten[picks], white), 0.0)
