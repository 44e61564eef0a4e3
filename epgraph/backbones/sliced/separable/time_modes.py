"""A Gaussian close to the posterior, whose solves cost one sparse solve for each slice.

With the sites replaced by g[t] W̄, the precision is Qₜ ⊗ Q + diag(g) ⊗ W̄. In the generalised
eigenvectors of (Qₜ, diag g) it falls apart into one spatial system μ Q + W̄ for each eigenvalue μ.
A band of like eigenvalues shares a factorisation, scaled so that the part in Q stays exact.

Under a lasting field the first mode is the constant one, and its system is `TimeAverage`'s.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indefinite, shares
from epgraph.backbones.sliced.separable.messages import SeparableMessages
from epgraph.compiling.kernels import chunks, in_parallel, single_threaded_blas
from epgraph.linalg.cholesky import Cholesky, NotPositiveDefinite

_GROWTH = 1.5  # of a mode's number from band to band; eigenvalues grow as its square
_MOST_EIGENVECTORS = 1024  # steps; beyond, cosines stand in, whose transform is not quadratic
_WIDEST_TASK = 64  # modes in one solve


class TimeModes:
    """It solves and samples on stacks of shape (k, T, n)."""

    def __init__(self, messages: SeparableMessages) -> None:
        self._prior = prior = messages.precision.prior
        (length, n), average, pattern = prior.shape, messages.average, messages.pattern
        self._has_lasting = prior.lasting is not None
        self.noise_shape = length + self._has_lasting, n
        by_cosines = length > _MOST_EIGENVECTORS
        self._roots = np.ones(length) if by_cosines else np.sqrt(average.weights)
        values, self._vectors = (self._cosines if by_cosines else self._eigenvectors)()
        edges = [int(self._has_lasting)]
        while edges[-1] < length:
            edges.append(min(max(int(_GROWTH * edges[-1]), edges[-1] + 1), length))
        bands = [slice(*ends) for ends in pairwise(edges)]
        middles = [float(np.exp(np.log(values[band]).mean())) for band in bands]

        def factorise(middle: float) -> Cholesky:
            try:
                return pattern.factor(middle, average.local)
            except NotPositiveDefinite:
                raise Indefinite from None

        with single_threaded_blas():
            factors = in_parallel(factorise, middles)
        self._scales, self.logdet = np.ones(length), 2 * n * float(np.log(self._roots).sum())
        self._tasks: list[tuple[slice, Cholesky]] = []
        for band, middle, factor in zip(bands, middles, factors, strict=True):
            self._scales[band] = np.sqrt(middle / values[band])
            self.logdet += (band.stop - band.start) * factor.logdet
            parts = chunks(band.stop - band.start, _WIDEST_TASK)
            self._tasks += [(slice(band.start + p.start, band.start + p.stop), factor) for p in parts]
        if self._has_lasting:
            self._joint = average.posteriors[0]
            lasting = self._joint.of_precision(self._joint.precision[n:, n:])
            self.logdet += self._joint.log_det - lasting.log_det - n * np.log(length)
            self._scales[0] = np.sqrt(length)

    def _eigenvectors(self) -> tuple[Array, Array | None]:
        diagonal, beside = self._prior.in_time
        diagonal, beside = diagonal / self._roots**2, beside / (self._roots[1:] * self._roots[:-1])
        if not self._has_lasting:
            values, vectors = linalg.eigh_tridiagonal(diagonal, beside)
            return np.maximum(values, np.finfo(float).eps * values[-1]), vectors
        matrix = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        frame = linalg.qr(self._roots[:, None])[0]
        values, vectors = linalg.eigh(frame[:, 1:].T @ matrix @ frame[:, 1:])
        constant = self._roots / np.sqrt(len(matrix))
        return np.r_[1.0, values], np.column_stack([constant, frame[:, 1:] @ vectors])

    def _cosines(self) -> tuple[Array, Array | None]:
        length, beside = len(self._roots), self._prior.in_time[1]
        waves = 1 - np.cos(np.pi * np.arange(length) / length)
        return np.abs(self._prior.row_sums.mean() - 2 * beside.mean() * waves), None

    def _to_modes(self, x: Array, by_step: Array, by_mode: Array) -> Array:
        """From (k, T, n) to (n, T, k), in which a band's right-hand sides lie together."""
        if self._vectors is None:
            return np.ascontiguousarray(fft.dct(x, axis=1, norm="ortho").T * by_mode[:, None])
        basis, modes = self._vectors * np.outer(by_step, by_mode), np.empty(x.shape[::-1])

        def transform(nodes: slice) -> None:
            for k, one in enumerate(x):
                modes[nodes, :, k] = one[:, nodes].T @ basis

        in_parallel(transform, shares(x.shape[2], x.size))
        return modes

    def _from_modes(self, modes: Array, out: Array) -> Array:
        if self._vectors is None:
            out[:] = fft.idct(modes.T * self._scales[:, None], axis=1, norm="ortho")
            return out
        basis = self._vectors * np.outer(1 / self._roots, self._scales)

        def transform(nodes: slice) -> None:
            for k, one in enumerate(out):
                np.matmul(basis, np.ascontiguousarray(modes[nodes, :, k]).T, out=one[:, nodes])

        in_parallel(transform, shares(out.shape[2], out.size))
        return out

    def _in_space(self, modes: Array, action: Callable[..., Array], on_lasting: Array) -> None:
        def run(task: tuple[slice, Cholesky]) -> None:
            block = modes[:, task[0]]
            block[:] = action(task[1], block.reshape(len(block), -1)).reshape(block.shape)

        in_parallel(run, self._tasks[::-1])
        if self._has_lasting:
            both = np.vstack([modes[:, 0], on_lasting])
            modes[:, 0] = action(self._joint.factor, both)[: len(modes)]

    def solve(self, rhs: Array, out: Array) -> Array:
        with single_threaded_blas():
            modes = self._to_modes(rhs, 1 / self._roots, self._scales)
            self._in_space(modes, Cholesky.solve, np.zeros(modes[:, 0].shape))
            return self._from_modes(modes, out)

    def sample(self, noise: Array) -> Array:
        ones = np.ones(len(self._roots))
        with single_threaded_blas():
            # Turning the noise first makes the draw the same whatever signs the eigenvectors have.
            modes = self._to_modes(noise[:, : len(ones)], ones, ones)
            self._in_space(modes, Cholesky.sample, noise[:, -1].T)
            return self._from_modes(modes, np.empty(modes.shape[::-1]))
