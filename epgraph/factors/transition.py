"""The form of all dynamics in discrete time: x[t+1] = mean(t, x[t]) + Gaussian noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, as_matrix, dense, namespace
from epgraph.compiling.tracing import float64
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.factors.state_function import StateFunction, state_function
from epgraph.graph import Factor, SparseVariable, View, concatenate

_DENSE_PRODUCT_UP_TO = 16  # states; below this a dense product beats XLA's scatter


class Transition:
    """x[t+1] = A x[t] + drive[t] + noise, or x[t+1] = f(t, x[t]) + noise, for `states` x (T, n).

    Args:
        factor: the factor that declares it, which errors name.
        noise: a `Noise`; or a positive view, which is then an unknown diagonal precision.
        A: a number, a diagonal or a matrix, dense or sparse; or a view, if it is unknown.
        drive: broadcasts to (T − 1, n).
        f: in place of `A` and `drive`, a function written with `jax.numpy`.
        B: an unknown matrix, which adds `B @ inputs[t]`.
        gaps: the length of each step, if `A` is a positive number. `A` and `noise` are then for a
            length of 1, and `time_course` gives those of the steps.
    """

    def __init__(
        self,
        factor: Factor,
        states: View,
        noise: Noise | View,
        *,
        A: Matrix | View = None,
        drive: Array | float = 0.0,
        f: StateFunction | None = None,
        B: View | None = None,
        inputs: Array | None = None,
        gaps: Array | None = None,
    ) -> None:
        self.factor, self.B, self.inputs, self.gaps = factor, B, inputs, gaps
        self.states = as_rows(factor, states)
        self.steps, self.dim = self.states.shape
        if (A is None) == (f is None) or (f is not None and np.any(drive)):
            raise ModelError(f"{self.label}: a transition has either A= and drive=, or f=")
        self.A: Matrix = None if A is None else self._square(A)
        what = f"{self.label}: f"
        self.f = None if f is None else state_function(f, what, self.dim, (self.dim,), time=0)
        try:
            self.drive = np.broadcast_to(drive, (self.steps - 1, self.dim))
        except ValueError:
            raise ModelError(
                f"{self.label}: drive has shape {np.shape(drive)}, and must fit "
                f"{(self.steps - 1, self.dim)}"
            ) from None
        if isinstance(noise, Noise) and noise.size != self.dim:
            raise ModelError(f"{self.label}: the noise is on {noise.size} numbers, not {self.dim}")
        self._noise = noise
        given = {"A": self.A, "B": B, "noise_precision": noise}
        self.unknown = {name: value for name, value in given.items() if isinstance(value, View)}
        """The parameters that are views, by name."""

    def _square(self, A: Any) -> Matrix:
        if not isinstance(A, View):
            A = as_matrix(A, f"{self.label}: A")
            if A.shape in ((), (self.dim,)):
                A = sp.diags_array(np.broadcast_to(A, self.dim), format="csr")
        return require_shape(self.factor, A, "A", (self.dim, self.dim))

    @property
    def label(self) -> str:
        return self.factor.label

    @property
    def noise(self) -> Noise:
        """The noise, if it is known."""
        if isinstance(self._noise, View):
            raise ModelError(f"{self.label} has an unknown noise_precision: use EP, or HMC")
        return self._noise

    @property
    def is_gaussian(self) -> bool:
        """Whether it is linear, with known parameters."""
        return self.f is None and not self.unknown

    def gaussian(self) -> GaussianTerm | None:
        if not self.is_gaussian:
            return None
        if self.gaps is None:
            residual = self.states[1:] - self.states[:-1] @ self.A.T - self.drive
            return GaussianTerm(self.factor, residual, self.noise)
        decay, scales = time_course(self.A[0, 0], self.gaps)
        residual = self.states[1:] - decay[:, None] * self.states[:-1] - self.drive
        precision = sp.kron(sp.diags_array(1 / scales), self.noise.sparse_precision(), "csr")
        noise = Noise(self.noise.what, residual.size, precision=precision)
        noise.log_constant = np.sum(self.noise.log_constant - 0.5 * self.dim * np.log(scales))
        return GaussianTerm(self.factor, residual.reshape(1, -1), noise)

    def predict(self, t: Any, x: Any) -> Any:
        """The mean of x[t+1], given x[t] and known parameters, in JAX."""
        if self.f is not None:
            return self.f(t, x)
        drive = namespace(x)[0].asarray(self.drive)[t] if self.drive.any() else 0.0
        return dense(self.A) @ x + drive

    def log_density(self, x: Any, *unknown: Any) -> Any:
        """Of each step, given values of the states and then of the `unknown` parameters."""
        xp, _ = namespace(x, *unknown)
        value = dict(zip(self.unknown, unknown, strict=True))
        x = x.reshape(self.steps, self.dim)
        if self.gaps is not None:
            decay, scales = (part[:, None] for part in time_course(self.A[0, 0], self.gaps))
            residual = (x[1:] - decay * x[:-1] - self.drive) / np.sqrt(scales)
            return self.noise.log_density(residual) - 0.5 * self.dim * np.log(scales[:, 0])
        if self.f is None:
            residual = x[1:] - _rows_times(xp, x[:-1], self.A, value.get("A")) - self.drive
        else:
            import jax

            with float64():
                residual = x[1:] - xp.asarray(jax.vmap(self.f)(np.arange(self.steps - 1), x[:-1]))
        if "B" in value:
            residual -= _rows_times(xp, self.inputs, self.B, value["B"])
        if "noise_precision" not in value:
            return self.noise.log_density(residual)
        precision = value["noise_precision"]
        return 0.5 * (xp.log(precision) - LOG_2PI - precision * residual**2).sum(axis=1)


def scalar_of(matrix: Matrix) -> float | None:
    """The number, if a square matrix is a multiple of the identity."""
    diagonal, matrix = matrix.diagonal(), sp.csr_array(matrix)
    is_diagonal = matrix.count_nonzero() == np.count_nonzero(diagonal)
    return float(diagonal[0]) if is_diagonal and (diagonal == diagonal[0]).all() else None


def time_course(decay: float, gaps: Array) -> tuple[Array, Array]:
    """For steps of these lengths: the transition, and the noise variance over that of length 1."""
    if abs(decay) in (0.0, 1.0):
        return decay**gaps, gaps.copy()
    rate = 2 * np.log(abs(decay))
    return decay**gaps, np.expm1(rate * gaps) / np.expm1(rate)


def side_by_side(chains: Sequence[Transition]) -> Transition:
    """Independent chains of one length, with known parameters, as one. It has the first's name."""
    if len(chains) == 1:
        return chains[0]
    first, ends = chains[0], np.cumsum([chain.dim for chain in chains])
    states = concatenate([chain.states.T for chain in chains]).reshape(ends[-1], first.steps).T
    noise = _independent([chain.noise for chain in chains])
    if all(chain.is_gaussian for chain in chains):
        A = sp.block_diag([sp.csr_array(chain.A) for chain in chains], format="csr")
        return Transition(
            first.factor, states, noise, A=A, drive=np.hstack([c.drive for c in chains])
        )

    def f(t: Any, x: Any) -> Any:
        import jax.numpy as jnp

        parts = zip(chains, jnp.split(x, ends[:-1]), strict=True)
        return jnp.concatenate([chain.predict(t, part) for chain, part in parts])

    return Transition(first.factor, states, noise, f=f)


def _independent(noises: list[Noise]) -> Noise:
    what, size = noises[0].what, sum(noise.size for noise in noises)
    if any(noise.is_singular for noise in noises):
        return Noise(what, size, cov=la.block_diag(*(n.root @ n.root.T for n in noises)))
    return Noise(what, size, precision=sp.block_diag([n.sparse_precision() for n in noises], "csr"))


def as_rows(factor: Factor, x: View) -> View:
    """The states with a row for each step."""
    if x.ndim not in (1, 2):
        raise ModelError(f"{factor.label}: x must have shape (T, n), not {x.shape}")
    return x.reshape(len(x), -1)


def require_shape(factor: Factor, matrix: Matrix, name: str, shape: tuple[int, int]) -> Matrix:
    found = matrix.pattern.shape if isinstance(matrix, SparseVariable) else matrix.shape
    if found != shape:
        raise ModelError(f"{factor.label}: {name} has shape {found}, but must be {shape}")
    return matrix


def _rows_times(xp: Any, rows: Any, matrix: Matrix, value: Any) -> Any:
    """`rows @ matrix.T`, where `value` holds the entries of a matrix that is a variable."""
    if isinstance(matrix, SparseVariable):
        entries = matrix.pattern.tocoo()
    elif isinstance(matrix, View):
        return rows @ value.reshape(matrix.shape).T
    elif sp.issparse(matrix) and matrix.shape[0] > _DENSE_PRODUCT_UP_TO:
        entries = matrix.tocoo()
        value = entries.data
    else:
        return rows @ dense(matrix).T
    if xp is np:
        return rows @ sp.coo_array((value, (entries.row, entries.col)), entries.shape).T
    products = value * xp.asarray(rows)[:, entries.col]
    return xp.zeros((len(rows), entries.shape[0])).at[:, entries.row].add(products)
