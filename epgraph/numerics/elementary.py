"""exp and log1p in plain arithmetic, so that a kernel's loops over them use vector lanes.

The C library's versions are calls, which keep a loop scalar. These are good to about 1e-14,
relative, on the ranges stated.
"""

import math
from typing import Any

import numpy as np
from numba import types

from epgraph.compiling.kernels import inlined
from epgraph.linalg.blas import untyped_intrinsic

_LOG_2 = math.log(2.0)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LEAST_LOG = -700.0  # above that of the least normal float, whose exponent bits would wrap
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(8, -1, -1))


@untyped_intrinsic
def _reinterpret(_: Any, value: Any) -> Any:
    """A float's bits as an integer, or an integer's as a float."""
    result = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(value), emit


@inlined
def _power_of_two(exponent: Any) -> float:
    return _reinterpret((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def exp(x: float) -> float:
    """eˣ for x below 700; under −700 it stays at e⁻⁷⁰⁰."""
    x = x if x > _LEAST_LOG else _LEAST_LOG
    twos = np.floor(x * (1 / _LOG_2) + 0.5)
    return _polynomial(_EXP_SERIES, x - twos * _LOG_2) * _power_of_two(np.int32(twos))


@inlined
def log1p(x: float) -> float:
    """log(1 + x) for finite x above −1."""
    twos = (_reinterpret((1 + x) * math.sqrt(2.0)) >> _MANTISSA_BITS) - _EXPONENT_BIAS
    rest = x if twos == 0 else (1 + x) * _power_of_two(-twos) - 1
    s = rest / (2 + rest)
    return np.int32(twos) * _LOG_2 + 2 * s * _polynomial(_ATANH_SERIES, s * s)
