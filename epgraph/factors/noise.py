"""Gaussian factors all say one thing: each row of a residual is a draw of zero-mean noise."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, as_matrix, dense, namespace
from epgraph.compiling.kernels import blas_threads_for
from epgraph.errors import ModelError
from epgraph.graph import Factor, Layout, View
from epgraph.limits import require_memory
from epgraph.linalg.semidefinite import log_pseudo_determinant, pivoted_root


class Noise:
    """A zero-mean Gaussian on `size` numbers, given by its covariance or by its precision.

    Either may be a number, a diagonal or a matrix. A covariance may be singular; a precision may
    be too, if its `rank` is stated. `what` names it in errors.
    """

    def __init__(
        self, what: str, size: int, *, cov: Any = None, precision: Any = None, rank: Any = None
    ) -> None:
        self.what, self.size = what, size
        self.by_covariance = cov is not None
        given = cov if self.by_covariance else precision
        single = getattr(given, "dtype", None) == np.float32
        self._epsilon = float(np.finfo(np.float32 if single else np.float64).eps)
        self.given = self._checked(given)
        """The covariance or precision: a vector if diagonal, else a dense or CSR matrix."""
        self.rank = size if rank is None else rank
        if self.by_covariance:
            self.rank = np.count_nonzero(self.given) if self.is_diagonal else self.root.shape[1]
        elif not sp.issparse(self.given):
            self.log_constant  # noqa: B018  (fails now if the matrix is not positive definite)

    def _checked(self, value: Any) -> Matrix:
        if self.by_covariance and len(getattr(value, "shape", ())) == 2 and not sp.issparse(value):
            require_memory(40.0 * self.size**2, self.what, "use a sparse precision (GMRF)")
        matrix, n = as_matrix(value, self.what), self.size
        if matrix.shape not in ((), (n,), (n, n)):
            raise ModelError(f"{self.what} has shape {matrix.shape}, but must be {n} by {n}")
        diagonal = matrix.diagonal() if matrix.ndim == 2 else np.broadcast_to(matrix, n)
        if (diagonal < 0).any():
            row = int(np.argmin(diagonal))
            raise ModelError(
                f"{self.what} is not positive definite: its diagonal is {diagonal[row]:g} "
                f"in row {row}"
            )
        stored = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
        if matrix.ndim < 2 or stored == np.count_nonzero(diagonal):
            return np.array(diagonal)
        if not _is_exactly_symmetric(matrix):
            asymmetry = abs(matrix - matrix.T)
            if asymmetry.max() > np.sqrt(self._epsilon) * diagonal.max():
                row, column = divmod(int(asymmetry.argmax()), n)
                raise ModelError(f"{self.what} is not symmetric: see entry ({row}, {column})")
            matrix = (matrix + matrix.T) / 2
        if self.by_covariance and sp.issparse(matrix):
            require_memory(40.0 * n**2, self.what, "give a sparse precision, not a covariance")
            return matrix.toarray()
        return matrix

    @property
    def is_diagonal(self) -> bool:
        return bool(self.given.ndim == 1)

    @property
    def is_singular(self) -> bool:
        """Whether the noise is exactly zero in some direction, so that it has no precision."""
        return self.by_covariance and self.rank < self.size

    @cached_property
    def root(self) -> Array:
        """A dense L, `size` by `rank`, with L Lᵀ the covariance."""
        if not self.by_covariance:
            return la.solve_triangular(self.whitener, np.eye(self.size))
        if self.is_diagonal:
            return np.diag(np.sqrt(self.given))[:, self.given > 0]
        with blas_threads_for(self.size):
            return pivoted_root(self.given, self._epsilon, self.what)

    @cached_property
    def whitener(self) -> Array:
        """A dense W, `rank` by `size`, with Wᵀ W the precision (on the support, if singular)."""
        if self.by_covariance:
            q, r = la.qr(self.root, mode="economic")
            return la.solve_triangular(r, q.T) if self.rank else q.T
        matrix = np.diag(self.given) if self.is_diagonal else dense(self.given)
        self.log_constant  # noqa: B018  (checks definiteness and rank)
        if self.rank == self.size:
            return la.cholesky(matrix)
        values, vectors = la.eigh(matrix, subset_by_index=(self.size - self.rank, self.size - 1))
        return (vectors * np.sqrt(values)).T

    @cached_property
    def precision(self) -> Matrix:
        """A vector if diagonal, else a dense or CSR matrix."""
        if self.is_singular:
            raise ModelError(
                f"{self.what} is singular, which only the dense and chain backbones can hold: "
                "make it positive definite, or use EP(backbone='dense')"
            )
        if not self.by_covariance:
            return self.given
        return 1 / self.given if self.is_diagonal else self.whitener.T @ self.whitener

    @cached_property
    def log_constant(self) -> float:
        """The log density at zero, on the support; intrinsic noise is flat on its null space."""
        if self.is_diagonal:
            positive = self.given > 0
            if positive.sum() != self.rank:
                raise ModelError(
                    f"{self.what} is not positive definite: its diagonal has {positive.sum()} "
                    f"positive entries, not {self.rank}"
                )
            log_det = np.log(self.given[positive]).sum()
        elif self.by_covariance:
            log_det = 2 * np.log(np.abs(la.qr(self.root, mode="r")[0].diagonal())).sum()
        else:
            log_det = log_pseudo_determinant(self.given, self.rank, self.what)
        return 0.5 * float((-log_det if self.by_covariance else log_det) - self.rank * LOG_2PI)

    def sparse_precision(self) -> Matrix:
        """The precision as a CSR matrix."""
        precision = self.precision
        return (
            sp.diags_array(precision, format="csr") if self.is_diagonal else sp.csr_array(precision)
        )

    def scaled(self, factor: float) -> "Noise":
        """This noise with its precision times `factor`. Nothing is factorised again."""
        new = copy.copy(self)
        new.given = self.given * (1 / factor if self.by_covariance else factor)
        new.log_constant = self.log_constant + 0.5 * self.rank * np.log(factor)
        for name, power in (("root", -0.5), ("whitener", 0.5), ("precision", 1.0)):
            if name in vars(self):
                setattr(new, name, vars(self)[name] * factor**power)
        return new

    def times_precision(self, rows: Any) -> Any:
        """Each row of a NumPy or JAX array times the precision."""
        xp, _ = namespace(rows)
        if self.is_diagonal:
            return rows * self.precision
        if xp is np or not sp.issparse(self.precision):
            return rows @ self.precision
        entries = self.precision.tocoo()
        return xp.zeros_like(rows).at[..., entries.row].add(entries.data * rows[..., entries.col])

    def log_density(self, rows: Any) -> Any:
        """The log density of each row of a NumPy or JAX array."""
        return self.log_constant - 0.5 * (rows * self.times_precision(rows)).sum(axis=-1)


@dataclass(frozen=True)
class GaussianTerm:
    """Each row of `residual`, a view shaped (rows, noise.size), is a draw of `noise`."""

    factor: Factor
    residual: View
    noise: Noise

    def __post_init__(self) -> None:
        if self.residual.shape[1:] != (self.noise.size,):
            raise ModelError(
                f"{self.factor.label}: the residual has shape {self.residual.shape}, but needs a "
                f"row of {self.noise.size} for each draw of the noise"
            )

    @property
    def log_constant(self) -> float:
        """The log density where the residual is zero."""
        return self.residual.shape[0] * self.noise.log_constant

    def precision(self) -> Matrix:
        """The sparse precision of the flattened residual."""
        rows = self.residual.shape[0]
        if self.noise.is_diagonal:
            return sp.diags_array(np.tile(self.noise.precision, rows), format="csr")
        block = self.noise.sparse_precision()
        return block if rows == 1 else sp.kron(sp.eye_array(rows), block, format="csr")

    def on(self, layout: Layout) -> "LinearTerm":
        """The term as a matrix on the layout's vector."""
        return LinearTerm(
            self.factor.label, layout.matrix(self.residual), self.residual.offset, self.noise
        )

    def information_form(self, layout: Layout) -> tuple[Matrix, Array, float]:
        """J, h and c such that the log density of the layout's vector is c + h·x − x·Jx / 2."""
        matrix, offset, precision = (
            layout.matrix(self.residual),
            self.residual.offset,
            self.precision(),
        )
        weighted = matrix.T @ precision
        constant = self.log_constant - 0.5 * offset @ (precision @ offset)
        return weighted @ matrix, -(weighted @ offset), float(constant)


class LinearTerm(NamedTuple):
    """Each `noise.size` consecutive entries of `matrix @ x + offset` are a draw of `noise`."""

    label: str
    matrix: Matrix
    offset: Array
    noise: Noise

    @property
    def draws(self) -> int:
        return len(self.offset) // self.noise.size

    def gradient_and_value(self, x: Array) -> tuple[Array, float]:
        """Of the log density."""
        residual = (self.matrix @ x + self.offset).reshape(self.draws, -1)
        weighted = self.noise.times_precision(residual)
        value = self.draws * self.noise.log_constant - 0.5 * float((weighted * residual).sum())
        return -(self.matrix.T @ weighted.reshape(-1)), value


def _is_exactly_symmetric(matrix: Matrix) -> bool:
    if not sp.issparse(matrix):
        return bool(la.issymmetric(matrix))
    mirror = matrix.T.tocsr()
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(matrix, part), getattr(mirror, part)) for part in parts)
