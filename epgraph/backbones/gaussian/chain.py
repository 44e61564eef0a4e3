"""The chain backbone: a Kalman smoother, for state-space models with a small state.

Every other factor must keep within one time step. It then adds to that step's message, exactly
if it is Gaussian, and through its sites if not (Heskes and Zoeter, 2002).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.base import GaussianBackbone, Visit
from epgraph.backbones.gaussian.local import LocalGaussian
from epgraph.errors import Improper, ModelError
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Layout
from epgraph.limits import require_memory
from epgraph.linalg import kalman, row_pairs
from epgraph.posterior.beliefs.chain import ChainBelief
from epgraph.sites.base import GaussianSites


@dataclass
class Transitions:
    """x[t+1] = A x[t] + drive[t] + root ε. `A` and `root` may have a first axis over time."""

    A: Array
    drive: Array
    root: Array

    @classmethod
    def of(cls, dynamics: LinearDynamics) -> "Transitions":
        require_memory(
            chain_bytes(dynamics.steps, dynamics.dim),
            f"a Kalman smoother for {dynamics.label}",
            'use EP(messages="diag")',
        )
        return cls(dense(dynamics.A), dynamics.drive, dynamics.noise.root)

    def at(self, t: int) -> tuple[Array, Array, Array]:
        A, root = (m[t] if m.ndim == 3 else m for m in (self.A, self.root))
        return A, self.drive[t], root


def chain_bytes(steps: int, dim: int) -> float:
    """The memory that the chain backbone would take."""
    return 8.0 * 10 * steps * dim * (dim + 1)


def steps_of(matrix: Matrix, width: int, dim: int) -> Array | None:
    """The time step of each block of `width` rows; None if one of them spans several."""
    starts = matrix.indptr[::width]
    steps, filled = matrix.indices // dim, np.diff(starts) > 0
    own = np.zeros(len(filled), dtype=int)
    own[filled] = steps[starts[:-1][filled]]
    return own if np.array_equal(np.repeat(own, np.diff(starts)), steps) else None


class NotAChain(ModelError):
    """The graph has a part that the chain backbone cannot hold."""


class ChainBackbone(GaussianBackbone):
    """`terms` are the Gaussian factors other than the dynamics. `transitions` may be replaced."""

    name = "chain"
    threaded_blas = True
    joint: ChainBelief

    def __init__(
        self,
        layout: Layout,
        transitions: Transitions,
        terms: Sequence[GaussianTerm],
        groups: Sequence[GaussianSites],
    ) -> None:
        super().__init__(layout, terms, groups)
        self.transitions, self.dim = transitions, transitions.A.shape[-1]
        self.steps = layout.size // self.dim
        self.matrices = [sp.csr_array(layout.matrix(group.view)) for group in groups]
        self.offsets = [group.view.offset for group in groups]
        self._site_steps = [
            self._steps_of(matrix, group.width, group.factor.label)
            for matrix, group in zip(self.matrices, groups, strict=True)
        ]
        self._rows = [row_pairs.as_rows(matrix) for matrix in self.matrices]
        self._first: tuple[Array, Array] | None = None
        self._observed: list[tuple[GaussianTerm, Matrix]] = []
        self._precision = np.zeros((self.steps, self.dim, self.dim))
        self._shift = np.zeros((self.steps, self.dim))
        for term in terms:
            self._add(term, sp.csr_array(layout.matrix(term.residual)))

    def _steps_of(self, matrix: Matrix, width: int, label: str) -> Array:
        steps = steps_of(matrix, width, self.dim)
        if steps is None:
            raise NotAChain(f"{label} joins different time steps, which the chain backbone cannot")
        return steps

    def _add(self, term: GaussianTerm, matrix: Matrix) -> None:
        noise, offset = term.noise, term.residual.offset
        is_first = matrix.shape[0] == matrix.nnz == noise.size == self.dim and (
            np.array_equal(matrix[:, : self.dim].toarray(), np.eye(self.dim))
        )
        if is_first and noise.by_covariance and self._first is None:
            self._first = -offset, noise.root
            return
        if noise.is_singular:
            raise NotAChain(
                f"{noise.what} is singular, which the chain backbone takes only on x[0]"
            )
        width = 1 if noise.is_diagonal else noise.size
        self._steps_of(matrix, width, term.factor.label)
        pairs = row_pairs.pairs_within(matrix.shape[0] // width, width)
        weights = np.tile(dense(noise.precision).reshape(-1), term.residual.shape[0])
        row_pairs.scatter_blocks(self._precision, row_pairs.as_rows(matrix), *pairs, weights)
        weighted = noise.times_precision(offset.reshape(term.residual.shape))
        self._shift -= (matrix.T @ weighted.reshape(-1)).reshape(self._shift.shape)
        self._observed.append((term, matrix))

    def _messages(self, sites: list[Any]) -> tuple[Array, Array]:
        """The precision and the shift that the terms and these sites put on each step."""
        precision, shift = self._precision.copy() if sites else self._precision, self._shift
        for k, (group, site) in enumerate(zip(self.groups, sites, strict=True)):
            pairs = row_pairs.pairs_within(group.count, group.width)
            weights = np.array(site.precision).reshape(-1)
            row_pairs.scatter_blocks(precision, self._rows[k], *pairs, weights)
            shift = shift + self.site_slope(k, site).reshape(shift.shape)
        return precision, shift

    def _solve(self, sites: list[Any]) -> tuple[ChainBelief, float]:
        precision, shift = self._messages(sites)
        moves = self.transitions
        try:
            smoothed = kalman.smooth(
                moves.A, moves.drive, moves.root, precision, shift, self._first
            )
        except kalman.ImproperChain as failure:
            raise Improper(f"'{self.layout.variables[0].name}[{failure.step}]'") from None
        self._first_root = smoothed.first_root
        inflation = np.einsum("tii,tii->t", precision, smoothed.covs).max()
        self.lost_digits = float(np.log10(max(inflation, 1.0)))
        log_normaliser = smoothed.log_normaliser
        for term, matrix in self._observed:
            residual = matrix @ smoothed.means.reshape(-1) + term.residual.offset
            log_normaliser += term.noise.log_density(residual.reshape(term.residual.shape)).sum()
        return ChainBelief.of(self.layout, smoothed), float(log_normaliser)

    # Sites up to step t do not change how x[t+1] depends on x[t], so one forward pass is exact.

    def _visits(self, schedule: str) -> Iterator[Visit]:
        orders = [np.argsort(steps, kind="stable") for steps in self._site_steps]
        bounds = [
            np.searchsorted(steps[order], np.arange(self.steps + 1))
            for steps, order in zip(self._site_steps, orders, strict=True)
        ]
        states = self._filtered_states() if schedule == "filter" else self._smoothed_states()
        for t, local in enumerate(states):
            for k, (order, bound) in enumerate(zip(orders, bounds, strict=True)):
                for site in order[bound[t] : bound[t + 1]]:
                    yield Patch(k, slice(site, site + 1)), local, self._site_rows(k, site)
        self._catch_up()

    def _site_rows(self, group: int, site: int) -> Array:
        (starts, columns, values), width = self._rows[group], self.groups[group].width
        rows = np.zeros((width, self.dim))
        for row in range(width):
            entries = slice(starts[site * width + row], starts[site * width + row + 1])
            rows[row, columns[entries] % self.dim] = values[entries]
        return rows

    def _smoothed_states(self) -> Iterator[LocalGaussian]:
        means, gains, roots = self.joint.means, *self.joint._joint()
        local = LocalGaussian(means[0], self._first_root)
        yield local
        for t in range(self.steps - 1):
            local = _moved(local, gains[t], means[t + 1] - gains[t] @ means[t], roots[t])
            yield local

    def _filtered_states(self) -> Iterator[LocalGaussian]:
        means, covs = np.empty_like(self._shift), np.empty_like(self._precision)
        for t in range(self.steps):
            if t == 0:
                local = self._first_filtered()
            else:
                local = _moved(local, *self.transitions.at(t - 1))
                if self._precision[t].any():
                    local.absorb(np.eye(self.dim), self._precision[t], self._shift[t])
            yield local
            means[t], covs[t] = local.mean, local.root @ local.root.T
        self._filtered = ChainBelief(self.layout, means, covs, None, None)

    def _first_filtered(self) -> LocalGaussian:
        none = np.empty((0, self.dim, self.dim))
        try:
            alone = kalman.smooth(
                none, none[:, 0], none, self._precision[:1], self._shift[:1], self._first
            )
        except kalman.ImproperChain:
            name = self.layout.variables[0].name
            raise ModelError(f"filtering needs a proper prior on '{name}[0]': add one") from None
        return LocalGaussian(alone.means[0], alone.first_root)

    def filtered_belief(self) -> ChainBelief:
        return self._filtered


def _moved(local: LocalGaussian, A: Array, drive: Array, noise_root: Array) -> LocalGaussian:
    root = np.hstack([A @ local.root, noise_root])
    if root.shape[1] > 4 * len(root):
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return LocalGaussian(A @ local.mean + drive, root)
