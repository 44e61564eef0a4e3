"""Stationary fields on a grid, by circulant embedding (Wood and Chan 1994).

Wrapped on a torus at least twice its size, the grid's correlation matrix becomes part of a
circulant one, whose eigenvectors are Fourier modes and whose eigenvalues are one FFT. If none is
negative, a draw of the field is one more FFT of white noise. Works on NumPy and JAX arrays.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from epgraph.arrays import Array, namespace


class Torus:
    """A torus `padding` times the size of a grid, whose cells lie `spacing` apart on each axis."""

    def __init__(self, shape: tuple[int, ...], spacing: Array, padding: float) -> None:
        self.grid, self.spacing = shape, spacing
        halves = [next_fast_len(max(1, math.ceil(padding * (n - 1) / 2)), True) for n in shape]
        self.shape = tuple(2 * half for half in halves)
        self.noise_shape = (2, *self.shape[:-1], halves[-1] + 1)
        """Real and imaginary parts of the coefficients that a real FFT keeps."""

    @property
    def distances(self) -> Array:
        """From the origin to each cell up to half way round: the rest are their mirror images."""
        return lag_distances([n // 2 + 1 for n in self.shape], self.spacing)

    def eigenvalues(self, correlations: Any) -> Any:
        """Of the circulant matrix that has these `correlations` at `distances`."""
        xp, _ = namespace(correlations)
        for axis in range(correlations.ndim):
            inner = (slice(None),) * axis + (slice(1, -1),)
            mirror = xp.flip(correlations[inner], axis)
            correlations = xp.concatenate([correlations, mirror], axis)
        return xp.fft.rfftn(correlations).real

    def field(self, eigenvalues: Any, noise: Any) -> Any:
        """The field on the grid for standard normal `noise`. Negative eigenvalues count as zero."""
        xp, _ = namespace(eigenvalues, noise)
        positive = eigenvalues > 0
        amplitude = xp.sqrt(xp.where(positive, eigenvalues, 1.0) / self._multiplicity) * positive
        values = amplitude * noise[0] + 1j * (amplitude * noise[1])
        for axis, n in enumerate(self.grid[:-1]):
            on_grid = (slice(None),) * axis + (slice(n),)
            values = xp.fft.ifft(values, axis=axis, norm="ortho")[on_grid]
        values = xp.where(self._multiplicity == 1, values.real, values)
        return xp.fft.irfft(values, self.shape[-1], norm="ortho")[..., : self.grid[-1]]

    def excess(self, eigenvalues: Array) -> float:
        """The share by which dropping the negative eigenvalues inflates the variance."""
        dropped = np.sum(np.maximum(-eigenvalues, 0) * self._multiplicity)
        return float(dropped) / math.prod(self.shape)

    @property
    def _multiplicity(self) -> Array:
        """How many modes of the torus each kept coefficient stands for."""
        return np.array([1.0, *[2.0] * (self.noise_shape[-1] - 2), 1.0])


def lag_distances(shape: Sequence[int], spacing: Array) -> Array:
    """The distance of each cell of a grid from its first."""
    lags = np.indices(shape, sparse=True)
    return np.sqrt(sum((h * lag) ** 2 for lag, h in zip(lags, spacing, strict=True)))


def toeplitz(by_lag: Any) -> Any:
    """The matrix over all pairs of cells of a grid, from its value at each lag."""
    dims, size = by_lag.ndim, by_lag.size
    lags = []
    for axis, n in enumerate(by_lag.shape):
        shape = [1] * (2 * dims)
        shape[axis] = shape[dims + axis] = n
        lags.append(np.abs(np.subtract.outer(np.arange(n), np.arange(n))).reshape(shape))
    return by_lag[tuple(lags)].reshape(size, size)
