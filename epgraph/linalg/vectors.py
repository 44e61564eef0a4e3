"""Sums over long vectors, on the kernels' own threads.

BLAS would start its own threads for these, which go on spinning while the kernels need the cores.
"""

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, in_parallel, kernel

_PIECE = 2**18  # entries in a task; fixed, so that sums do not depend on the number of threads


def dot(a: Array, b: Array) -> float:
    """The inner product of two contiguous arrays of one size."""
    a, b = a.reshape(-1), b.reshape(-1)
    return sum(in_parallel(lambda part: _dot(a[part], b[part]), chunks(len(a), _PIECE)))


def add_scaled(target: Array, scale: float, source: Array) -> None:
    """target += scale · source, for contiguous arrays of one size."""
    a, b = target.reshape(-1), source.reshape(-1)
    in_parallel(lambda part: _add_scaled(a[part], scale, b[part]), chunks(len(a), _PIECE))


def largest_ratio(stack: Array, b: Array) -> float:
    """The largest a² / b, over a contiguous stack of arrays a that are shaped like b."""
    b = b.reshape(-1)
    parts = [
        (a[part], b[part]) for a in stack.reshape(-1, len(b)) for part in chunks(len(b), _PIECE)
    ]
    return max(in_parallel(lambda pair: _largest_ratio(*pair), parts))


@kernel
def _largest_ratio(a: Array, b: Array) -> float:
    largest = 0.0
    for i in range(len(a)):
        if a[i] * a[i] > largest * b[i]:
            largest = a[i] * a[i] / b[i]
    return largest


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _add_scaled(target: Array, scale: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]
