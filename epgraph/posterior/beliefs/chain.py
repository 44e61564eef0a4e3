"""A Gaussian Markov chain: marginals, and the regression of each state on the one before.

With d[t] the deviation of state t from its mean, and ε standard Gaussian noise,

    d[t+1] = gains[t] d[t] + roots[t] ε[t].

Draws run this forwards. A covariance across steps substitutes it backwards, until only the earliest
state and the noise since are left, so its cost is linear in the number of steps spanned.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import kernel
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph, Layout
from epgraph.limits import require_memory
from epgraph.linalg import row_pairs
from epgraph.linalg.kalman import Smoothed
from epgraph.linalg.semidefinite import pivoted_root
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.posterior.beliefs.roots import canonical_root, draws_from


class ChainBelief(GaussianBelief):
    """Filtered marginals have no `gains` or `roots`, since they are not those of one joint."""

    kind = "chain"

    def __init__(
        self, layout: Layout, means: Array, covs: Array, gains: Array | None, roots: Array | None
    ) -> None:
        super().__init__(layout, means.reshape(-1))
        self.means, self.covs, self.gains, self.roots = means, covs, gains, roots

    @classmethod
    def of(cls, layout: Layout, smoothed: Smoothed) -> Self:
        return cls(layout, *smoothed[:4])

    def _joint(self) -> tuple[Array, Array]:
        if self.gains is None or self.roots is None:
            raise ModelError(
                f"filtered marginals of '{self.names[0]}' say nothing across time steps: "
                "use ADF(smooth=True) or EP()"
            )
        return self.gains, self.roots

    def _paired(self, matrix: Matrix, left: Array, right: Array) -> Array:
        rows = row_pairs.as_rows(sp.csr_array(matrix))
        out = row_pairs.gather_blocks(self.covs, rows, left, right)
        apart = np.isnan(out)
        if apart.any():
            out[apart] = _across_steps(self.covs, *self._joint(), rows, left[apart], right[apart])
        return out

    def blocks(self, matrix: Matrix, size: int) -> Array:
        pairs = row_pairs.pairs_within(matrix.shape[0] // size, size)
        return self._paired(matrix, *pairs).reshape(-1, size, size)

    def covariance(self, matrix: Matrix) -> Array:
        matrix, n = sp.csc_array(matrix), self.means.shape[1]
        steps = np.flatnonzero(np.diff(matrix.indptr)) // n
        first, last = (steps[0], steps[-1]) if len(steps) else (0, 0)
        require_memory(
            8.0 * matrix.shape[0] * (last - first) * n, "this covariance", "ask for less"
        )
        # Walk back in time, writing each row in terms of the earlier state and the noise since.
        loading, parts = matrix[:, last * n : (last + 1) * n].toarray(), []
        for t in range(last - 1, first - 1, -1):
            gains, roots = self._joint()
            parts.append(loading @ roots[t])
            loading = loading @ gains[t] + matrix[:, t * n : (t + 1) * n].toarray()
        noise = np.hstack([loading[:, :0], *parts])
        return noise @ noise.T + loading @ self.covs[first] @ loading.T

    def solve(self, columns: Array) -> Array:
        gains, roots = self._joint()
        paths = np.array(columns.reshape(*self.means.shape, -1)[::-1], order="C")
        _accumulate(np.array(gains[::-1].swapaxes(1, 2), order="C"), paths)
        paths = np.array(paths[::-1], order="C")
        paths[0], paths[1:] = self.covs[0] @ paths[0], roots @ (roots.swapaxes(1, 2) @ paths[1:])
        _accumulate(gains, paths)
        return paths.reshape(columns.shape)

    @cached_property
    def _canonical_roots(self) -> tuple[Array, Array]:
        first = pivoted_root(self.covs[0], np.finfo(float).eps, "the first state's covariance")
        return canonical_root(first), canonical_root(self._joint()[1])

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        gains, (first, later) = self._joint()[0], self._canonical_roots
        paths = np.empty((*self.means.shape, n))
        paths[0], paths[1:] = draws_from(first, n, rng), draws_from(later, n, rng)
        _accumulate(gains, paths)
        return paths.reshape(-1, n).T

    def to_arrays(self) -> dict[str, Any]:
        marginals = {"names": self.names, "means": self.means, "covs": self.covs}
        return {**marginals, "gains": self.gains, "roots": self.roots}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays["names"])
        means, covs, gains, roots = (arrays[k] for k in ("means", "covs", "gains", "roots"))
        steps, n = means.shape
        # The kernels do not check bounds.
        fits = means.size == layout.size and covs.shape == (steps, n, n)
        if not fits or not (
            gains is None
            or (gains.shape == (steps - 1, n, n) and roots.shape[:2] == (steps - 1, n))
        ):
            raise ValueError("the chain's arrays do not match")
        return cls(layout, means, covs, gains, roots)


@kernel
def _accumulate(gains: Array, paths: Array) -> None:
    for t in range(len(gains)):
        for i in range(gains.shape[1]):
            for j in range(gains.shape[2]):
                for draw in range(paths.shape[2]):
                    paths[t + 1, i, draw] += gains[t, i, j] * paths[t, j, draw]


@kernel
def _across_steps(
    covs: Array, gains: Array, roots: Array, rows: row_pairs.Rows, left: Array, right: Array
) -> Array:
    """The covariance of each pair of rows, walking back over just the steps that they span."""
    starts, columns, values = rows
    n, out = covs.shape[1], np.zeros(len(left))
    for pair in range(len(left)):
        both = (left[pair], right[pair])
        first, last = len(covs), 0
        for row in both:
            for p in range(starts[row], starts[row + 1]):
                first, last = min(first, columns[p] // n), max(last, columns[p] // n)
        loading = np.zeros((2, last - first + 1, n))
        for side in range(2):
            for p in range(starts[both[side]], starts[both[side] + 1]):
                loading[side, columns[p] // n - first, columns[p] % n] += values[p]
        for s in range(last - first, 0, -1):
            t = first + s - 1
            for a in range(roots.shape[2]):
                u, v = 0.0, 0.0
                for i in range(n):
                    u, v = (
                        u + loading[0, s, i] * roots[t, i, a],
                        v + loading[1, s, i] * roots[t, i, a],
                    )
                out[pair] += u * v
            for side in range(2):
                for i in range(n):
                    for j in range(n):
                        loading[side, s - 1, j] += loading[side, s, i] * gains[t, i, j]
        for i in range(n):
            for j in range(n):
                out[pair] += loading[0, 0, i] * covs[first, i, j] * loading[1, 0, j]
    return out
