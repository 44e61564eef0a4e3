"""Moments of a Gaussian times exp(−b·eˣ), from a table.

Nearly every cell of a finely divided point process is empty. There the moments depend on two
numbers only, mean + log b and the variance, and interpolating them takes a third of the time of
integrating, to the same accuracy.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import short_row_kernel

Integrator = Callable[[Array, Array, Array, Array, bool, Array], None]

_STEP = 1 / 16  # trades the table's size against the error of its quintic interpolation
# Where a point process's empty cells usually lie; any other site is integrated.
_LOWEST_MEAN, _HIGHEST_MEAN = -24.0, 1.5
_LOWEST_LOG_VAR, _HIGHEST_LOG_VAR = -4.0, 3.5


@functools.cache
def _table(integrate: Integrator) -> Array:
    """log Z, the mean's shift over the variance, and the variance's ratio, on the grid."""
    axes = (
        np.arange(_LOWEST_LOG_VAR, _HIGHEST_LOG_VAR, _STEP),
        np.arange(_LOWEST_MEAN, _HIGHEST_MEAN, _STEP),
    )
    log_var, mean = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
    var, out = np.exp(log_var), np.empty((3, len(mean)))
    integrate(mean, var, np.zeros_like(var), np.ones_like(var), False, out)
    columns = out[0], (out[1] - mean) / var, out[2] / var
    return np.stack(columns, axis=-1).reshape(len(axes[0]), -1)


def look_up(mean: Array, var: Array, a: Array, b: Array, integrate: Integrator, out: Array) -> None:
    """As `integrate` for exp(a·x − b·eˣ), which is still called where a > 0 or off the table."""
    missed = np.empty(len(mean), bool)
    _interpolate(_table(integrate), mean, mean + np.log(b), var, np.log(var), a, out, missed)
    rest = np.flatnonzero(missed)
    part = np.empty((3, len(rest)))
    integrate(mean[rest], var[rest], a[rest], b[rest], False, part)
    out[:, rest] = part


@short_row_kernel
def _weights(t: float) -> tuple[float, float, float, float, float, float]:
    """Lagrange's weights for the points −2, ..., 3."""
    low, middle, high = (t + 2) * (t + 1), t * (t - 1), (t - 2) * (t - 3)
    return (
        (t + 1) * middle * high * (-1 / 120),
        (t + 2) * middle * high * (1 / 24),
        (t - 1) * low * high * (-1 / 12),
        t * low * high * (1 / 12),
        (t - 3) * low * middle * (-1 / 24),
        (t - 2) * low * middle * (1 / 120),
    )


@short_row_kernel
def _interpolate(
    table: Array, mean: Array, level: Array, var: Array, log_var: Array, a: Array, out: Array,
    missed: Array,
) -> None:  # fmt: skip
    rows, columns = table.shape[0], table.shape[1] // 3
    for k in range(len(mean)):
        y, x = (log_var[k] - _LOWEST_LOG_VAR) / _STEP, (level[k] - _LOWEST_MEAN) / _STEP
        missed[k] = not (a[k] == 0 and 2 <= y < rows - 3 and 2 <= x < columns - 3)
        if missed[k]:
            continue
        i, j = math.floor(y), math.floor(x)
        down, across = _weights(y - i), _weights(x - j)
        log_z = shift = ratio = 0.0
        for p in range(6):
            cells = table[np.uint64(i - 2 + p), 3 * (j - 2) :]
            first = second = third = 0.0
            for q in range(6):
                first += across[q] * cells[3 * q]
                second += across[q] * cells[3 * q + 1]
                third += across[q] * cells[3 * q + 2]
            log_z += down[p] * first
            shift += down[p] * second
            ratio += down[p] * third
        out[0, k], out[1, k], out[2, k] = log_z, mean[k] + shift * var[k], ratio * var[k]
