"""Moments of a Gaussian times exp(a·x − b·g(x)), where g is exp or softplus.

These are the Poisson, logistic and negative binomial likelihoods. The product is log-concave and
analytic, so a trapezoid rule that steps out from its mode converges geometrically in the step
(Trefethen and Weideman, 2014), and stops as soon as the terms are negligible.

Nearly every cell of a finely divided point process is empty, so that a = 0 and g = exp. There the
moments depend on two numbers only, mean + log b and the variance. Interpolating them in a table
takes a third of the time of integrating, to the same accuracy.

In a tall regression every cavity is far narrower than its likelihood. There the likelihood's Taylor
series is integrated term by term, which takes one exponential.
"""

import functools
import math
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, kernel_argument
from epgraph.compiling.kernels import inlined, kernel, short_row_kernel
from epgraph.linalg.blas import at
from epgraph.numerics.elementary import exp, log1p

WIDEST_SD = 50.0
"""The rule takes about 30 steps for each unit of sd; wider cavities go to the adaptive rule."""

_DROP = 23.0  # nats below the mode, or 1e-10 of it, where the sum stops
# The step resolves both the peak's width and the curvature of g, for an error near 1e-9.
_STEP_IN_SDS, _STEP_OF_EXP, _STEP_OF_SOFTPLUS = 0.85, 0.46, 0.6
# The mode only centres the rule: a last Newton step this short, in sds and in x, is near enough.
_NEAR_IN_SDS, _NEAR = 0.1, 0.3
_MOST_ITERATIONS = 200  # enough to bisect any bracket that a cavity gives

# A cavity's variance, over the squared length on which the likelihood changes, up to which the
# series to the eighth power is as accurate as the rule.
_NARROW = 0.02
_LARGEST_EXPONENT = 700.0  # the range of `exp`

_TABULATED_FROM = 4096  # sites; for fewer, making the table would cost more than it saves
_SPACING = 1 / 16  # trades the table's size against the error of quintic interpolation
# Where a point process's empty cells usually lie; any other site is integrated.
_LOWEST_MEAN, _HIGHEST_MEAN = -24.0, 1.5
_LOWEST_LOG_VAR, _HIGHEST_LOG_VAR = -4.0, 3.5

# Sites are summed side by side, one to a vector lane. These are the rows of their work array.
_LANES, _FIELDS = 32, 11
_LINEAR, _HALF_PRECISION, _B, _DG, _SIGN, _STEP, _RATIO, _GROWTH, _Z, _FIRST, _SECOND = range(11)


@kernel
def _g(x: float, softplus: bool) -> tuple[float, float, float]:
    """g and its first two derivatives."""
    if not softplus:
        value = math.exp(x)
        return value, value, value
    small = math.exp(-abs(x))
    dg = (1.0 if x > 0 else small) / (1 + small)
    return max(x, 0.0) + math.log1p(small), dg, small / (1 + small) ** 2


@kernel
def _mode(mean: float, var: float, a: float, b: float, softplus: bool) -> float:
    """Newton's method, kept inside a bracket."""
    high = mean + var * a
    if softplus:
        low, x = high - var * b, min(max(0.0, high - var * b), high)
    else:
        # The mode is high − W(z), for Lambert's W and z = b·var·exp(high); this is just above it.
        log_z = math.log(b * var) + high
        x = high if log_z < 1 else math.log(log_z) - math.log(b * var)
        low, high = -np.inf, x
    last = np.inf
    for _ in range(_MOST_ITERATIONS):
        _, dg, curvature = _g(x, softplus)
        precision = 1 / var + b * curvature
        step = (a - b * dg - (x - mean) / var) / precision
        if step * step * precision < _NEAR_IN_SDS**2 and abs(step) < _NEAR:
            return x + step
        low, high = (x, high) if step > 0 else (low, x)
        if softplus and not (low < x + step < high and abs(step) < 0.5 * last):
            step = 0.5 * (low + high) - x
        x, last = x + step, abs(step)
    return x


@kernel
def _moments(mean: Array, var: Array, a: Array, b: Array, softplus: bool) -> Array:
    limit = _STEP_OF_SOFTPLUS if softplus else _STEP_OF_EXP
    work, out = np.zeros((_FIELDS, _LANES)), np.empty((3, len(mean)))
    for start in range(0, len(mean), _LANES):
        for lane in range(_LANES):
            i = min(start + lane, len(mean) - 1)
            if i < start + lane:  # spare lanes add nothing
                work[_LINEAR, lane] = work[_STEP, lane] = work[_RATIO, lane] = np.nan
                continue
            mode = _mode(mean[i], var[i], a[i], b[i], softplus)
            at_mode, dg, curvature = _g(mode, softplus)
            step = 1 / math.sqrt((1 / var[i] + b[i] * curvature) / _STEP_IN_SDS**2 + 1 / limit**2)
            gap, half_precision = mode - mean[i], 0.5 / var[i]
            linear = a[i] - gap / var[i]
            peak = a[i] * mode - b[i] * at_mode - half_precision * gap**2
            out[0, i], out[1, i] = peak - 0.5 * LOG_2PI, mode
            # softplus(x) = x + softplus(−x): sum on the side where g′ is under a half.
            sign = -1.0 if softplus and mode > 0 else 1.0
            if sign < 0:
                linear, dg = b[i] - a[i] + gap / var[i], curvature / dg
            work[_LINEAR, lane], work[_HALF_PRECISION, lane] = linear, half_precision
            work[_B, lane], work[_DG, lane], work[_SIGN, lane] = b[i], dg, sign
            work[_STEP, lane], work[_RATIO, lane] = step, math.expm1(step)
        _sum_terms(at(work, 0), softplus)
        for lane in range(min(_LANES, len(mean) - start)):
            i, z = start + lane, work[_Z, lane]
            shift = work[_FIRST, lane] / z
            out[0, i] += math.log(z * abs(work[_STEP, lane]) / math.sqrt(var[i]))
            out[1, i] += work[_SIGN, lane] * shift
            out[2, i] = work[_SECOND, lane] / z - shift**2
    return out


@inlined
def _sum_terms(work: Any, softplus: bool) -> None:
    """Sum each lane's terms, out from its mode one way and then the other, until all are tiny."""
    linear, half_precision = at(work, _LINEAR * _LANES), at(work, _HALF_PRECISION * _LANES)
    b, dg = at(work, _B * _LANES), at(work, _DG * _LANES)
    step, ratio = at(work, _STEP * _LANES), at(work, _RATIO * _LANES)
    growth, z = at(work, _GROWTH * _LANES), at(work, _Z * _LANES)
    first, second = at(work, _FIRST * _LANES), at(work, _SECOND * _LANES)
    for i in range(_LANES):
        z[i], first[i], second[i] = 1.0, 0.0, 0.0
    for _ in range(2):
        for i in range(_LANES):
            step[i], ratio[i], growth[i] = -step[i], -ratio[i] / (1 + ratio[i]), 0.0
        count, going = 0, 1
        while going:
            count, going = count + 1, 0
            for i in range(_LANES):
                u = count * step[i]
                growth[i] += ratio[i] * (1 + growth[i])  # exp(u) − 1
                increase = log1p(dg[i] * growth[i]) if softplus else dg[i] * growth[i]
                log_p = u * (linear[i] - half_precision[i] * u) - b[i] * increase
                # A lane that is done adds nothing, so no site's answer depends on its neighbours.
                p = exp(log_p) if log_p > -_DROP else 0.0
                z[i], first[i], second[i] = z[i] + p, first[i] + p * u, second[i] + p * u * u
                going += log_p > -_DROP


def log_concave_moments(
    mean: Array, var: Array, a: Array, b: Array, *, softplus: bool
) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(mean, var) × exp(a·x − b·g(x)), for b > 0."""
    mean, var, a, b = (kernel_argument(part, mean.shape) for part in (mean, var, a, b))
    out, rest = np.empty((3, len(mean))), np.ones(len(mean), bool)
    if var.min(initial=np.inf) < _NARROW:
        _by_series(mean, var, a, b, softplus, out[0], out[1], out[2], rest)
    if rest.all():
        out = _integrated(mean, var, a, b, softplus)
    elif rest.any():
        out[:, rest] = _integrated(mean[rest], var[rest], a[rest], b[rest], softplus)
    return out[0], out[1], out[2]


def _integrated(mean: Array, var: Array, a: Array, b: Array, softplus: bool) -> Array:
    tabulated = not softplus and len(mean) >= _TABULATED_FROM
    return look_up(mean, var, a, b) if tabulated else _moments(mean, var, a, b, softplus)


def logistic_logs(x: Any, a: Any, b: Any) -> Array:
    """a·x − b·softplus(x), without cancelling for large x."""
    shape = np.broadcast_shapes(*map(np.shape, (x, a, b)))
    return _logistic_logs(*(kernel_argument(v, shape).ravel() for v in (x, a, b))).reshape(shape)


@kernel
def _logistic_logs(x: Array, a: Array, b: Array) -> Array:
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = (a[i] if x[i] < 0 else a[i] - b[i]) * x[i] - b[i] * log1p(exp(-abs(x[i])))
    return out


@kernel
def _by_series(
    mean: Array, var: Array, a: Array, b: Array, softplus: bool, log_z: Array, new_mean: Array,
    new_var: Array, missed: Array,
) -> None:  # fmt: skip
    """With fₖ the factor's k-th derivative over its value, Z = Σ f₂ₖ (var / 2)ᵏ / k!."""
    for i in range(len(mean)):
        x, v = mean[i], var[i]
        e = exp(-abs(x) if softplus else min(x, _LARGEST_EXPONENT))
        share = 1 / (1 + e)
        g = max(x, 0.0) + log1p(e) if softplus else e
        dg = (share if x > 0 else e * share) if softplus else e
        # Softplus's higher derivatives are polynomials in its second, q. At q = 0 they are exp's.
        q, odd = (e * share * share, 1 - 2 * dg) if softplus else (0.0, 1.0)
        l1, l2 = a[i] - b[i] * dg, -b[i] * (q if softplus else e)
        l3, l4, l5 = l2 * odd, l2 * (1 - 6 * q), l2 * odd * (1 - 12 * q)
        l6, l7 = l2 * (1 - q * (30 - 120 * q)), l3 * (1 - q * (60 - 360 * q))
        l8 = l2 * (1 - q * (126 - q * (1680 - 5040 * q)))
        # From the log's derivatives to the factor's, by Leibniz's rule on f′ = l′ f.
        f1, f2 = l1, l1 * l1 + l2
        f3 = l1 * f2 + 2 * l2 * f1 + l3
        f4 = l1 * f3 + 3 * (l2 * f2 + l3 * f1) + l4
        f5 = l1 * f4 + 4 * (l2 * f3 + l4 * f1) + 6 * l3 * f2 + l5
        f6 = l1 * f5 + 5 * (l2 * f4 + l5 * f1) + 10 * (l3 * f3 + l4 * f2) + l6
        f7 = l1 * f6 + 6 * (l2 * f5 + l6 * f1) + 15 * (l3 * f4 + l5 * f2) + 20 * l4 * f3 + l7
        f8 = l1 * f7 + 7 * (l2 * f6 + l7 * f1) + 21 * (l3 * f5 + l6 * f2) + l8
        f8 += 35 * (l4 * f4 + l5 * f3)
        h1, h2, h3, h4 = v / 2, v * v / 8, v * v * v * (1 / 48), v * v * v * v * (1 / 384)
        excess = h1 * f2 + h2 * f4 + h3 * f6 + h4 * f8
        per_z = 1 / (1 + excess)
        slope = (f1 + h1 * f3 + h2 * f5 + h3 * f7) * per_z
        bend = (f2 + h1 * f4 + h2 * f6 + h3 * f8) * per_z - slope * slope
        log_z[i] = a[i] * x - b[i] * g + log1p(excess)
        new_mean[i], new_var[i] = x + v * slope, v + v * v * bend
        missed[i] = not v * (1 + l1 * l1 - 2 * l2) < _NARROW


@functools.cache
def _table() -> Array:
    """log Z, the mean's shift over the variance, and the variance's ratio, on the grid."""
    log_vars = np.arange(_LOWEST_LOG_VAR, _HIGHEST_LOG_VAR, _SPACING)
    means = np.arange(_LOWEST_MEAN, _HIGHEST_MEAN, _SPACING)
    mean, var = (grid.ravel() for grid in np.meshgrid(means, np.exp(log_vars)))
    out = _moments(mean, var, np.zeros_like(var), np.ones_like(var), False)
    columns = out[0], (out[1] - mean) / var, out[2] / var
    return np.stack(columns, axis=-1).reshape(len(log_vars), -1)


def look_up(mean: Array, var: Array, a: Array, b: Array) -> Array:
    """The moments for g = exp: from the table, or by integration where a > 0 or off the table."""
    out, missed = np.empty((3, len(mean))), np.empty(len(mean), bool)
    _interpolate(_table(), mean, mean + np.log(b), var, np.log(var), a, out, missed)
    rest = np.flatnonzero(missed)
    out[:, rest] = _moments(mean[rest], var[rest], a[rest], b[rest], False)
    return out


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
        y, x = (log_var[k] - _LOWEST_LOG_VAR) / _SPACING, (level[k] - _LOWEST_MEAN) / _SPACING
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
