"""The term of multivariate Gaussian rows. Members with one mean and one matrix share their sums."""

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.wrappers.variational.switchboard import Switchboard, refusal
from epgraph.backbones.wrappers.variational.terms import Term, Weights
from epgraph.compiling.kernels import short_row_kernel
from epgraph.factors.gaussian_rows import GaussianRows
from epgraph.factors.wishart import whole_matrices
from epgraph.families import Parameters
from epgraph.families.wishart import log_determinants
from epgraph.graph import Factor, Unknown, View

_NEGLIGIBLE = 1e-12  # a weight that adds nothing to a sum of many ones
_WORTH_A_THREAD = 50_000  # numbers


class GaussianRowsTerm(Term):
    def __init__(self, members: GaussianRows, board: Switchboard, factor: Factor) -> None:
        centre, matrix, self.data = members.centre, members.matrix, members.y
        self._y, self._centre, self._matrix = members.y, None, None
        self._multiple = members.multiple if members.is_precision else 1 / members.multiple
        nodes, rows = np.zeros(len(members.y), int), matrix.base
        if not isinstance(centre.table, Unknown):
            self._y = members.y - centre.table[centre.base]
        elif isinstance(centre.table, View) and all(v.domain == "real" for v in centre.variables):
            self._centre, own = board.real(centre.table, factor)
            nodes = own[centre.base]
        else:
            raise refusal(factor, "has a mean that is not affine in real variables")
        if not isinstance(matrix.table, Unknown):
            known = matrix.table if members.is_precision else np.linalg.inv(matrix.table)
            self._known = Parameters(log_determinants(known), known)
        elif isinstance(matrix.table, View) and whole_matrices(matrix.table):
            self._matrix, own = board.rows(matrix.table, 2, not members.is_precision)
            rows = own[matrix.base]
        else:
            raise refusal(factor, "has a matrix that is not a variable of domain 'covariance'")
        codes = nodes * (rows.max() + 1) + rows
        if np.ptp(codes):
            codes, self._pair = np.unique(codes, return_inverse=True)
        else:
            codes, self._pair = codes[:1], 0 * codes
        self._nodes, self._rows = np.divmod(codes, rows.max() + 1)
        self.is_worth_a_thread = self._y.size > _WORTH_A_THREAD
        self.channels = [channel for channel in (self._centre, self._matrix) if channel]

    def _moments(self) -> tuple[Array, Array, Array, Array]:
        """For each pair: the mean's mean and covariance, and the expected log |Λ| and Λ."""
        logs, precision = (self._matrix.moments if self._matrix else self._known)[self._rows].parts
        logs, precision = logs + len(self._y.T) * np.log(self._multiple), self._multiple * precision
        if not self._centre:
            return np.zeros(precision.shape[:2]), np.zeros(precision.shape), logs, precision
        marginal = self._centre.marginal
        return marginal.mean[self._nodes], marginal.cov[self._nodes], logs, precision

    def expected(self) -> Array:
        mean, cov, logs, precision = self._moments()
        constants = 0.5 * (logs - mean.shape[1] * LOG_2PI - (precision * cov).sum(axis=(1, 2)))
        halved = np.tril(precision, -1) + 0.5 * precision * np.eye(mean.shape[1])
        return _quadratic_forms(self._y, self._pair, mean, halved, constants)

    def prepare(self, weights: Weights) -> None:
        each = np.array(np.broadcast_to(weights, len(self._y)), float)
        self._prepared = _sums(self._y, self._pair, self._moments()[0], each)

    def send(self, weights: Weights) -> None:
        if not self.is_worth_a_thread:
            self.prepare(weights)
        (mean, cov, _, precision), (counts, sums, squares) = self._moments(), self._prepared
        if self._centre and self._centre.is_open:
            shift = np.einsum("nij,nj->ni", precision, sums + counts[:, None] * mean)
            self._centre.add(self._nodes, counts[:, None, None] * precision, shift)
        if self._matrix and self._matrix.is_open:
            squares += np.tril(squares, -1).mT + counts[:, None, None] * cov
            self._matrix.add(self._rows, Parameters(counts / 2, -self._multiple / 2 * squares))

    def leverages(self, weights: Weights) -> Array:
        _, cov, _, precision = self._moments()
        return weights * (precision * cov).sum(axis=(1, 2))[self._pair] / cov.shape[1]


@short_row_kernel
def _quadratic_forms(y: Array, pair: Array, means: Array, halved: Array, constants: Array) -> Array:
    logs, gap = np.empty(len(y)), np.empty(y.shape[1])
    for n in range(len(y)):
        p, total = pair[n], constants[pair[n]]
        for i in range(len(gap)):
            gap[i], along = y[n, i] - means[p, i], 0.0
            for j in range(i + 1):
                along += halved[p, i, j] * gap[j]
            total -= along * gap[i]
        logs[n] = total
    return logs


@short_row_kernel
def _sums(y: Array, pair: Array, means: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Of the weights, the gaps, and the lower triangles of their squares."""
    count, size = means.shape
    counts, sums, squares = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
    gap = np.empty(size)
    for n in range(len(y)):
        if weights[n] > _NEGLIGIBLE:
            p = pair[n]
            counts[p] += weights[n]
            for i in range(size):
                gap[i] = y[n, i] - means[p, i]
                sums[p, i] += weights[n] * gap[i]
                for j in range(i + 1):
                    squares[p, i, j] += weights[n] * gap[i] * gap[j]
    return counts, sums, squares
