"""A smoother for x[t+1] = A[t] x[t] + drive[t] + L[t] u[t], with u standard Gaussian noise.

Each x[t] carries a message exp(shift[t]·x − x·precision[t]·x / 2). A backward information filter
turns the chain into its posterior, which is again a chain, and a forward pass reads off its
marginals (Mayne, 1966). Nothing inverts A, the noise or a message, so each may be singular, and a
message may be negative. Every covariance is built as a sum of squares, and keeps its digits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.compiling.kernels import inlined, interruptibly, short_row_kernel, stopped
from epgraph.linalg.blas import PLAIN, TRANSPOSED, at, gemm
from epgraph.runtime.interrupts import checkpoint, stop_flag

_BLAS_FROM = 12  # for smaller matrices, the call costs more than plain loops
_ZERO_PIVOT = 1e-14  # of its diagonal entry: rounding, so the first state is improper
_LONG_PASS = 10**8  # steps × size³: a tenth of a second, which is worth a thread to interrupt
_SETTLED = 4e-16  # two units of rounding


class ImproperChain(np.linalg.LinAlgError):
    """The chain times its messages cannot be normalised; it shows at this `step`."""

    def __init__(self, step: int) -> None:
        super().__init__(f"the chain is improper at step {step}")
        self.step = step


class Smoothed(NamedTuple):
    """The posterior: x[t+1] − means[t+1] = gains[t] (x[t] − means[t]) + roots[t] ε[t]."""

    means: Array
    covs: Array
    gains: Array
    roots: Array
    first_root: Array
    """A root of `covs[0]`."""
    log_normaliser: float
    """The log integral of the chain times its messages, each scaled to be 1 at `means[t]`."""
    backward: Array
    """If asked for, [precision, shift] of the message to x[t] from step t and all later ones."""

    def adjoints(self) -> tuple[Array, Array]:
        """The gradient at the mean, and the Hessian, of the log of each `backward` message."""
        precision, shift = self.backward[:, :, :-1], self.backward[:, :, -1]
        return shift - np.einsum("tij,tj->ti", precision, self.means), -precision


def smooth(
    A: Array,
    drive: Array,
    L: Array,
    precision: Array,
    shift: Array,
    first: tuple[Array, Array],
    flat: int = 0,
    backward: bool = False,
) -> Smoothed:
    """Smooth a chain of T states of size n.

    `A` is (n, n) and `L` is (n, r), or either has a first axis over the T − 1 transitions.
    x[0] is first[0] + first[1] u, for u standard Gaussian but flat in its last `flat` entries.
    """
    steps, n = shift.shape
    rank = L.shape[-1]
    A, L = (np.array(m if m.ndim == 3 else m[None], float, order="C") for m in (A, L))
    drive = np.array(np.broadcast_to(drive, (steps - 1, n)), float, order="C")
    precision, shift = (np.require(m, float, ["C", "W"]) for m in (precision, shift))
    gains, roots = np.empty((steps - 1, n, n)), np.empty((steps - 1, n, rank))
    controls, offsets = np.empty((steps - 1, rank, n + 1)), np.empty((steps - 1, n))
    future, future_shift = precision[-1].copy(), shift[-1].copy()
    record = np.empty((steps * backward, n, n + 1))
    work, posterior = steps * n**3, (gains, roots, controls, offsets)
    failed, log_det = _run(
        work, _backward, A, drive, L, precision, shift, future, future_shift, *posterior, record
    )
    record[:1] = np.c_[future, future_shift]
    if failed:
        raise ImproperChain(failed)
    means, covs = np.empty((steps, n)), np.empty((steps, n, n))
    means[0], first_root, log_first = _first_state(future, future_shift, *first, flat)
    covs[0] = first_root @ first_root.T
    energy = _run(work, _forward, *posterior, means, covs)
    log_normaliser = log_first - 0.5 * (log_det + energy)
    return Smoothed(means, covs, gains, roots, first_root, log_normaliser, record)


def _run(work: int, one_pass: Callable[..., Any], *arguments: Array) -> Any:
    def call() -> Any:
        result = one_pass(*arguments, stop_flag())
        checkpoint()
        return result

    return interruptibly(call) if work > _LONG_PASS else call()


def _first_state(
    future: Array, future_shift: Array, mean: Array, root: Array, flat: int
) -> tuple[Array, Array, float]:
    prior = 1.0 * (np.arange(root.shape[1]) < root.shape[1] - flat)
    information = np.diag(prior) + root.T @ future @ root
    try:
        lower = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        raise ImproperChain(0) from None
    if not (lower.diagonal() ** 2 > _ZERO_PIVOT * information.diagonal()).all():
        raise ImproperChain(0)
    whiten = np.linalg.inv(lower)
    u = whiten.T @ (whiten @ (root.T @ (future_shift - future @ mean)))
    log_prior = 0.5 * (flat * LOG_2PI - prior @ u**2)
    return mean + root @ u, root @ whiten.T, float(log_prior - np.log(lower.diagonal()).sum())


@inlined
def _product(out: Array, keep: float, a: Array, flip_a: bool, b: Array, flip_b: bool) -> None:
    """out = keep·out + a b, with either operand transposed first."""
    rows, columns = out.shape
    inner = a.shape[0] if flip_a else a.shape[1]
    if min(rows, columns, inner) >= _BLAS_FROM:
        form_a, form_b = TRANSPOSED if flip_a else PLAIN, TRANSPOSED if flip_b else PLAIN
        gemm(
            form_b, form_a, columns, rows, inner, 1.0, at(b, 0), b.shape[1], at(a, 0), a.shape[1],
            keep, at(out, 0), columns,
        )  # fmt: skip
        return
    for i in range(rows):
        for j in range(columns):
            total = out[i, j] if keep else 0.0
            k = 0
            while k < inner:
                total += (a[k, i] if flip_a else a[i, k]) * (b[j, k] if flip_b else b[k, j])
                k += 1
            out[i, j] = total


@inlined
def _affine(out: Array, base: Array, sign: float, a: Array, flip: bool, x: Array) -> None:
    """out = base + sign·a x, with `a` transposed first if `flip`."""
    inner, rows = a.shape if flip else a.shape[::-1]
    for i in range(rows):
        total, j = base[i], 0
        while j < inner:
            total += sign * (a[j, i] if flip else a[i, j]) * x[j]
            j += 1
        out[i] = total


@inlined
def _invert_root(m: Array, whiten: Array) -> float:
    """whiten = C⁻¹ for I + m = C Cᵀ. Returns log det(I + m), or NaN if it is not definite."""
    log_det = 0.0
    for i in range(len(m)):
        for j in range(i + 1):
            total = m[i, j] + (1.0 if i == j else 0.0)
            for k in range(j):
                total -= m[i, k] * m[j, k]
            if j < i:
                m[i, j] = total * whiten[j, j]
            elif total > 0:
                whiten[i, i] = 1 / math.sqrt(total)
                log_det += math.log(total)
            else:
                return np.nan
        for j in range(i):
            whiten[i, j] = 0.0
        for k in range(i):
            scale = m[i, k] * whiten[i, i]
            for j in range(k + 1):
                whiten[i, j] -= scale * whiten[k, j]
    return log_det


@inlined
def _copy(out: Array, source: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@inlined
def _join(out: Array, matrix: Array, column: Array) -> None:
    """out = [matrix, column]."""
    for i in range(len(column)):
        out[i, -1] = column[i]
        for j in range(matrix.shape[1]):
            out[i, j] = matrix[i, j]


@inlined
def _same(a: Array, b: Array, tolerance: float) -> bool:
    for i in range(len(a)):
        for j in range(len(a)):
            if (a[i, j] - b[i, j]) ** 2 > tolerance**2 * abs(a[i, i] * a[j, j]):
                return False
    return True


@short_row_kernel
def _backward(
    A: Array,
    drive: Array,
    L: Array,
    precision: Array,
    shift: Array,
    future: Array,
    future_shift: Array,
    gains: Array,
    roots: Array,
    controls: Array,
    offsets: Array,
    record: Array,
    stop: Array,
) -> tuple[int, float]:
    """Carry the backward message from x[T−1] to x[0]. The noise's mean is k − K x[t]."""
    n, rank = L.shape[1:]
    seen, part, K = np.empty((rank, n)), np.empty((rank, n)), np.empty((rank, n))
    m, whiten = np.empty((rank, rank)), np.zeros((rank, rank))
    spare, previous = np.empty((n, n)), np.empty((n, n))
    gradient, white, k, zero = np.empty(n), np.empty(rank), np.empty(rank), np.zeros(rank)
    constant, steady = len(A) == 1 and len(L) == 1, False
    log_det, step_log_det = 0.0, 0.0
    for t in range(len(gains) - 1, -1, -1):
        if stopped(stop):
            break
        At, Lt, G, R = A[min(t, len(A) - 1)], L[min(t, len(L) - 1)], gains[t], roots[t]
        if len(record):
            _join(record[t + 1], future, future_shift)
        # Once the recursion has settled to rounding, equal messages give equal matrices.
        steady = steady and _same(precision[t], precision[t + 1], 0.0)
        if steady:
            _copy(G, gains[t + 1])
            _copy(R, roots[t + 1])
        else:
            _product(seen, 0.0, Lt, True, future, False)
            _product(m, 0.0, seen, False, Lt, False)
            step_log_det = _invert_root(m, whiten)
            if math.isnan(step_log_det):
                return t + 1, 0.0
            _product(R, 0.0, Lt, False, whiten, True)
            _product(seen, 0.0, R, True, future, False)
            _product(part, 0.0, seen, False, At, False)
            _product(K, 0.0, whiten, True, part, False)
            _product(G, 0.0, Lt, False, K, False)
            for i in range(n):
                for j in range(n):
                    G[i, j] = At[i, j] - G[i, j]
            _copy(previous, future)
            _product(spare, 0.0, previous, False, G, False)
            _copy(future, precision[t])
            _product(future, 1.0, G, True, spare, False)
            _product(future, 1.0, K, True, K, False)
            steady = constant and _same(future, previous, _SETTLED)
        log_det += step_log_det
        # The linear half of the step. `gradient` is that of the log of the message to x[t+1].
        driven, offset = drive[t], offsets[t]
        _affine(gradient, future_shift, -1.0, previous, False, driven)
        _affine(white, zero, 1.0, R, True, gradient)
        _affine(offset, driven, 1.0, R, False, white)
        _affine(gradient, future_shift, -1.0, previous, False, offset)
        _affine(k, zero, 1.0, whiten, True, white)
        _affine(future_shift, shift[t], 1.0, G, True, gradient)
        _affine(future_shift, future_shift, 1.0, K, True, k)
        _join(controls[t], K, k)
    return 0, log_det


@short_row_kernel
def _forward(
    gains: Array,
    roots: Array,
    controls: Array,
    offsets: Array,
    means: Array,
    covs: Array,
    stop: Array,
) -> float:
    """Fill in the marginals after the first. Returns the squared length of the noise's mean."""
    n = means.shape[1]
    spare, energy = np.empty((n, n)), 0.0
    for t in range(len(gains)):
        if stopped(stop):
            break
        for i in range(n):
            total = offsets[t, i]
            for j in range(n):
                total += gains[t, i, j] * means[t, j]
            means[t + 1, i] = total
        for a in range(controls.shape[1]):
            total = controls[t, a, n]
            for j in range(n):
                total -= controls[t, a, j] * means[t, j]
            energy += total * total
        _product(spare, 0.0, gains[t], False, covs[t], False)
        _product(covs[t + 1], 0.0, spare, False, gains[t], True)
        _product(covs[t + 1], 1.0, roots[t], False, roots[t], True)
    return energy
