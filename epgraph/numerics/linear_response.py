"""How far loops have misled belief propagation, by linear response (Welling and Teh, 2004).

The way in which beliefs respond to a small change of one node's potential is a covariance, and
unlike the beliefs it counts the walks around every loop. Give each node some statistics that are
uncorrelated and of variance one under its belief, and let R be their correlation under the joint
belief of one factor. That covariance is then the inverse of the Hessian of Bethe's free energy,

    H = I + Σ (R⁻¹ − I), over the factors.

On a tree each node's block of H⁻¹ is I. For a Gaussian it is the true covariance over the belief's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epgraph.arrays import Array, Matrix
from epgraph.linalg.cholesky import analyse
from epgraph.linalg.conjugate_gradients import CGIteration

_POOR = 0.24  # a hair under a quarter of an sd, since the error is only estimated
_LOCKED = 1 - 1e-6  # correlations are scaled by this, so that a hard constraint's can be inverted
_DENSE = 300  # statistics: up to here a dense inverse takes a few milliseconds
# A sparse factor is used for at most so many statistics, and so many numbers for each of H's.
# Beyond either it would cost more than a tenth of a run, and a few nodes are examined instead.
_SPARSE, _FILL = 5000, 30
_STEPS, _SOLVED = 40, 0.03  # of conjugate gradients: the error left is the square of the residual


class Finding(NamedTuple):
    """The estimated error of a mean in sds, or of an sd as a share; and its cause and remedy."""

    error: float
    message: str

    @property
    def warnings(self) -> list[str]:
        return [self.message] if self.error > _POOR else []


class BetheHessian:
    """Statistic k of node n has the place n · width + k. The place `size` stands for none."""

    def __init__(self, nodes: int, width: int) -> None:
        self.nodes, self.width, self.size = nodes, width, nodes * width
        self.leverage = np.ones(self.size)
        """How much a given response of each statistic matters. It only chooses where to look."""
        self._diagonal = np.ones(self.size + 1)
        self._blocks: list[tuple[Array, Array]] = []
        self._products: list[tuple[sparse.csr_array, sparse.csr_array]] = []

    def add_beliefs(self, places: Array, cov: Array) -> None:
        """Factors on the statistics at `places` (factors, k), with `cov` (factors, k, k)."""
        self.add_blocks(places, inverse_correlation(cov) - np.eye(cov.shape[1]))

    def add_blocks(self, places: Array, blocks: Array) -> None:
        self._blocks.append((places, blocks))

    def add_diagonal(self, places: Array, values: Array) -> None:
        self._diagonal += np.bincount(places.ravel(), values.ravel(), self.size + 1)

    def add_views(self, places: Array, slopes: Array, curvature: Array) -> None:
        """slopesᵀ curvature slopes, for factors that see many statistics through a few views."""
        count, views, width = slopes.shape
        if width <= 2 * views:
            return self.add_blocks(places, slopes.swapaxes(1, 2) @ curvature @ slopes)
        index = np.repeat(places, views, axis=0).ravel(), np.arange(count * views + 1) * width
        left, right = (
            sparse.csr_array((values.ravel(), *index), (count * views, self.size + 1))[:, :-1]
            for values in (slopes, curvature @ slopes)
        )
        return self._products.append((left, right))

    def response(self) -> tuple[Array, Array | None]:
        """The nodes that were examined, and their blocks of H⁻¹; None if H is not positive.

        Those are all nodes if that is cheap, and otherwise the likeliest to be misled.
        """
        matrix, every = self._explicit(), np.arange(self.nodes)
        own = every[:, None] * self.width + np.arange(self.width)
        rows, columns = (a.ravel() for a in np.broadcast_arrays(own[:, :, None], own[:, None]))
        shape = self.nodes, self.width, self.width
        narrow = all(np.diff(left.indptr).max() <= _FILL for left, _ in self._products)
        try:
            if self.size <= _DENSE:
                whole = matrix.toarray() + sum(_product(*pair) for pair in self._products)
                root = np.linalg.inv(np.linalg.cholesky(whole))
                return every, (root.T @ root)[rows, columns].reshape(shape)
            if self.size <= _SPARSE and narrow:
                whole = sum((left.T @ right for left, right in self._products), matrix)
                if (found := _selected_inverse(whole, rows, columns)) is not None:
                    return every, found.reshape(shape)
            return self._at_suspects(matrix, own)
        except np.linalg.LinAlgError:
            return every, None

    def _explicit(self) -> sparse.csr_array:
        """All of H but the products."""
        each = np.arange(self.size + 1)
        entries = [(self._diagonal, each, each)]
        for places, blocks in self._blocks:
            width = places.shape[1]
            entries.append((blocks.ravel(), places.repeat(width), np.tile(places, width).ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)))[:-1, :-1]

    def _at_suspects(self, matrix: sparse.csr_array, own: Array) -> tuple[Array, Array]:
        diagonal, links = matrix.diagonal(), np.diff(matrix.indptr)
        for left, right in self._products:
            diagonal = diagonal + (left * right).sum(axis=0)
            links = links + np.bincount(left.indices, minlength=self.size)
        transposed = [(left.T.tocsr(), right) for left, right in self._products]

        def times(x: Array) -> Array:
            return sum((left @ (right @ x) for left, right in transposed), matrix @ x)

        # Suspects are where H is softest, with and without regard to sign; where it is most
        # tightly coupled; and at the hub. The signs are fixed, so that a run repeats.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        soft = [abs(_solve(times, diagonal, b)) for b in (signs, np.ones(self.size))]
        scores = *soft, (diagonal - 1) * self.leverage, links
        nodes = np.unique([score.argmax() // self.width for score in scores])
        blocks = [
            [_solve(times, diagonal, np.eye(1, self.size, place)[0])[places] for place in places]
            for places in own[nodes]
        ]
        return nodes, np.array(blocks)


def inverse_correlation(cov: Array) -> Array:
    """For a stack of covariances. A statistic that does not vary is correlated with nothing."""
    var, eye = np.einsum("nkk->nk", cov), np.eye(cov.shape[1])
    scale = np.where(var > 0, var, np.inf) ** -0.5
    correlation = cov * scale[:, :, None] * scale[:, None] * (_LOCKED * (1 - eye))
    if len(eye) == 2:  # LAPACK's set-up would be most of the cost
        return (eye - correlation) / (1 - correlation[:, :1, 1:] ** 2)
    return np.linalg.inv(eye + correlation)


def sd_errors(inflation: Array) -> Array:
    """By what share an sd is too small, if the true variance is `inflation` times as large."""
    return 1 - inflation**-0.5


def sd_finding(name: str, error: float, remedy: str) -> Finding:
    """What an error of `sd_errors` means for the entry `name`."""
    size = "a small part of" if error > 0.95 else f"about {1 - error:.2f} times"
    effect = "overconfident" if error > 0 else "too vague"
    cause = f"the graph's loops make the beliefs {effect}: the sd of {name} is {size} the true one"
    return Finding(float(abs(error)), f"{cause}. {remedy}")


def _product(left: sparse.csr_array, right: sparse.csr_array) -> Array:
    if left.nnz > 0.1 * np.prod(left.shape):  # a tenth full, where BLAS overtakes
        return left.toarray().T @ right.toarray()
    return (left.T @ right).toarray()


def _selected_inverse(matrix: Matrix, rows: Array, columns: Array) -> Array | None:
    """Those entries of the inverse; None if the factor would be too large."""
    wanted = sparse.csr_array((np.ones(len(rows)), (rows, columns)), matrix.shape)
    analysis = analyse(abs(matrix) + abs(matrix.T) + wanted)
    if analysis.size > _FILL * analysis.pattern.nnz:
        return None
    inverse, entries = analysis.pattern.copy(), analysis.pattern.tocoo()
    values = sparse.csr_array(matrix)[entries.row, entries.col]
    inverse.data = analysis.factor(values).selected_inverse()
    return inverse[rows, columns]


def _solve(times: Callable[[Array], Array], diagonal: Array, b: Array) -> Array:
    if not diagonal.min() > 0:
        raise np.linalg.LinAlgError
    x = np.zeros(len(b))
    run = CGIteration(
        lambda v, _: times(v), lambda r, out: np.divide(r, diagonal, out), x, b.copy()
    )
    while len(run.lengths) < _STEPS and run.norms[-1] > _SOLVED**2 * run.norms[0]:
        if not run.step():
            raise np.linalg.LinAlgError
    return x
