"""A Gaussian close to the posterior, whose solves cost one sparse solve for each slice.

With the sites replaced by g[t] W̄, the precision is Qₜ ⊗ Q + diag(g) ⊗ W̄. In the generalised
eigenvectors of (Qₜ, diag g) it falls apart into one spatial system μ Q + W̄ for each eigenvalue μ.
A band of like eigenvalues shares a factorisation, scaled so that the part in Q stays exact.

Sites that rise and fall in one place would still leave it far from the posterior. But their effect
shows in the variances v, so each state is scaled by a power of v over its variance here.

Under a lasting field the first mode is the constant one, and its system is `TimeAverage`'s.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indefinite
from epgraph.backbones.sliced.separable.messages import SeparableMessages
from epgraph.compiling.kernels import chunks, in_parallel, kernel, single_threaded_blas
from epgraph.linalg.cholesky import Cholesky, NotPositiveDefinite
from epgraph.linalg.packed_factors import PackedFactors

_GROWTH = 2  # of a mode's number from band to band; eigenvalues grow as its square
_MOST_EIGENVECTORS = 1024  # steps; beyond, cosines stand in, whose transform is not quadratic
_STATES_AT_ONCE = 2**17  # in one transform, so that they stay in the cache
_POWER = 0.35  # ½ would suit the modes that the sites hold, and 0 the rough ones that they do not
_SINGLE_UP_TO = 1e12  # of the prior's condition number; its rounding then stays under a hundredth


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
        self._band = _bands(length, int(self._has_lasting))
        bands = [self._band == band for band in range(self._band[-1] + 1)]
        middles = np.array([np.exp(np.log(values[band]).mean()) for band in bands])
        self._scales = np.sqrt(middles[self._band] / values)
        typical, diagonal = average.typical(), pattern.entries.diagonal

        def factorise(middle: float) -> tuple[Cholesky, Array]:
            try:
                factor = pattern.factor(middle, typical)
            except NotPositiveDefinite:
                raise Indefinite from None
            return factor, pattern.covariance_of(factor)[diagonal]

        with single_threaded_blas():
            factors, variances = map(list, zip(*in_parallel(factorise, middles), strict=True))
        self._logdet = sum(band.sum() * f.logdet for band, f in zip(bands, factors, strict=True))
        if self._has_lasting:
            self._joint, self._scales[0] = average.posteriors[0], np.sqrt(length)
            self._logdet += (
                self._joint.log_det
                - self._joint.of_precision(self._joint.precision[n:, n:]).log_det
            )
            bands.append(self._band < 0)
            variances.append(self._joint.selected_inverse.diagonal()[:n])
        squares = np.full((1, length), 1 / length) if self._vectors is None else self._vectors**2
        own = (squares * self._scales**2) @ np.transpose(bands) @ variances
        weights = self._roots[:, None] ** 2
        stiffest = prior.Q.diagonal().max() * prior.in_time[0].max()
        softest = np.abs(prior.Q.sum()) / n * np.abs(prior.row_sums.mean())
        self._dtype = np.float32 if stiffest < _SINGLE_UP_TO * softest else np.float64
        # In place, since this is as large as the field.
        scales = np.divide(messages.variance, own, dtype=self._dtype)
        scales *= weights
        self._by_state = np.power(scales, _POWER, out=scales)
        self._by_state /= self._roots[:, None]
        self._factors, self._basis = PackedFactors(factors, self._dtype), None
        if self._vectors is not None:
            self._basis = (self._vectors * self._scales).astype(self._dtype)

    @property
    def logdet(self) -> float:
        n, scaled = self._by_state.shape[1], np.log(self._by_state, dtype=float).sum()
        return float(self._logdet - 2 * (scaled + n * np.log(self._scales).sum()))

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

    def _to_modes(self, x: Array, as_it_is: bool = False) -> Array:
        """From (k, T, n) to (k, n, T), in which a node's modes lie together."""
        modes, basis = np.empty(x.swapaxes(1, 2).shape, self._dtype), self._basis
        if as_it_is and self._vectors is not None:
            basis = self._vectors.astype(self._dtype)

        def transform(nodes: slice) -> None:
            part: Array = np.empty(x[:, :, nodes].shape, self._dtype)
            if as_it_is:
                part[:] = x[:, :, nodes]
            else:
                _copy_scaled(x, nodes.start, self._by_state, nodes.start, part, 0, part.shape[-1])
            if basis is None:
                cosines = fft.dct(part.swapaxes(1, 2), norm="ortho")
                modes[:, nodes] = cosines if as_it_is else cosines * self._scales
            else:
                np.matmul(part.swapaxes(1, 2), basis, out=modes[:, nodes])

        self._over_nodes(transform)
        return modes

    def _from_modes(self, modes: Array, out: Array) -> Array:
        def transform(nodes: slice) -> None:
            if self._basis is None:
                part = fft.idct(modes[:, nodes] * self._scales, norm="ortho").swapaxes(1, 2).copy()
            else:
                part = self._basis @ modes[:, nodes].swapaxes(1, 2)
            _copy_scaled(part, 0, self._by_state, nodes.start, out, nodes.start, part.shape[2])

        self._over_nodes(transform)
        return out

    def _over_nodes(self, transform: Callable[[slice], None]) -> None:
        length, n = self._by_state.shape
        in_parallel(transform, chunks(n, max(_STATES_AT_ONCE // length, 1)))

    def _in_space(self, modes: Array, on_lasting: Array | None) -> None:
        """A solve; or given the lasting field's noise, a draw."""
        self._factors.substitute(modes, self._band, forward=on_lasting is None)
        if self._has_lasting:
            factor, own = self._joint.factor, modes[:, :, 0]
            both = np.hstack([own, np.zeros(own.shape) if on_lasting is None else on_lasting]).T
            own[:] = (factor.solve if on_lasting is None else factor.sample)(both)[: own.shape[1]].T

    def solve(self, rhs: Array, out: Array) -> Array:
        with single_threaded_blas():
            modes = self._to_modes(rhs)
            self._in_space(modes, None)
            return self._from_modes(modes, out)

    def sample(self, noise: Array) -> Array:
        with single_threaded_blas():
            # Turning the noise first makes the draw the same whatever signs the eigenvectors have.
            modes = self._to_modes(noise[:, : len(self._roots)], as_it_is=True)
            self._in_space(modes, noise[:, -1])
            return self._from_modes(modes, np.empty(modes.swapaxes(1, 2).shape))


@kernel
def _copy_scaled(
    source: Array, start: int, scales: Array, node: int, target: Array, place: int, count: int
) -> None:
    """`count` nodes of a stack, each array from its own first one."""
    for k in range(len(source)):
        for t in range(len(scales)):
            given, factors = source[k, t, start : start + count], scales[t, node : node + count]
            out = target[k, t, place : place + count]
            for i in range(count):
                out[i] = given[i] * factors[i]


def _bands(length: int, first: int) -> Array:
    """The band of each mode; −1 for those before the `first`."""
    edges = [first]
    while edges[-1] < length:
        edges.append(max(_GROWTH * edges[-1], edges[-1] + 1))
    return np.searchsorted(edges, np.arange(length), "right") - 1
