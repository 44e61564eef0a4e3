"""The terms of an energy as SciPy and NumPy hold them: to stack, shift, split and minimise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from epgraph.solvers.mcmc.bouncy.motion import total_gradient
from epgraph.solvers.mcmc.bouncy.terms import (
    ABSOLUTE,
    LOGISTIC,
    POISSON,
    PROBIT,
    PRODUCT,
    RATING,
    SQUARE,
    STUDENT,
    WALL,
    Terms,
)

_CLIMBING_STEPS = 200


@dataclass(frozen=True)
class Energy:
    """Term f, of kind[f], reads the next lengths[f] rows of `rows @ x + offset`."""

    kind: np.ndarray
    parameters: np.ndarray
    lengths: np.ndarray
    rows: sp.csr_array
    offset: np.ndarray

    @classmethod
    def of(
        cls,
        kind: int,
        rows: sp.csr_array,
        offset: np.ndarray,
        p: np.ndarray | float = 0.0,
        q: np.ndarray | float = 0.0,
        length: int = 1,
    ) -> "Energy":
        """Terms of one kind, each on `length` consecutive rows."""
        count = rows.shape[0] // length
        parameters = np.empty((count, 2))
        parameters[:, 0], parameters[:, 1] = p, q
        return cls(np.full(count, kind, np.int8), parameters, np.full(count, length), rows, offset)

    @classmethod
    def stack(cls, parts: list["Energy"]) -> "Energy":
        return cls(
            np.concatenate([part.kind for part in parts]),
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.lengths for part in parts]),
            sp.vstack([part.rows for part in parts], format="csr"),
            np.concatenate([part.offset for part in parts]),
        )

    @cached_property
    def first_row(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @cached_property
    def terms(self) -> Terms:
        """The form that the kernels read. Unsigned indices spare them a test for negative ones."""
        rows = self.rows
        indptr, indices = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32)
        return Terms(
            self.kind, self.parameters, self.first_row, indptr, indices, rows.data, self.offset
        )

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Row i lists the terms that coordinate i is in."""
        rows = self.rows
        pattern = (np.ones(rows.nnz, bool), rows.indices, rows.indptr[self.first_row])
        incidence = sp.csr_array(pattern, shape=(len(self.kind), rows.shape[1])).T.tocsr()
        incidence.sum_duplicates()
        return incidence

    def take(self, index: np.ndarray) -> "Energy":
        lengths = self.lengths[index]
        shift = self.first_row[index] - (np.cumsum(lengths) - lengths)
        rows = np.arange(lengths.sum()) + np.repeat(shift, lengths)
        return Energy(
            self.kind[index], self.parameters[index], lengths, self.rows[rows], self.offset[rows]
        )

    def standardised(self, centre: np.ndarray, scale: np.ndarray) -> "Energy":
        """The same energy of y, where x = centre + scale · y."""
        rows = self.rows
        scaled = sp.csr_array(
            (rows.data * scale[rows.indices], rows.indices, rows.indptr), rows.shape
        )
        return replace(self, rows=scaled, offset=rows @ centre + self.offset)

    def scales(self, x: np.ndarray) -> np.ndarray:
        """Roughly each coordinate's sd near x, given all the others."""
        kind = np.repeat(self.kind, self.lengths)
        p, q = np.repeat(self.parameters, self.lengths, axis=0).T
        z = self.rows @ x + self.offset
        paired = np.flatnonzero(kind >= PRODUCT)
        partner = np.arange(len(z))
        partner[paired] = paired.reshape(-1, 2)[:, ::-1].ravel()
        curvature = np.select(
            [np.isin(kind, (SQUARE, ABSOLUTE)), kind == STUDENT, kind == POISSON, kind == RATING],
            [1.0, p, np.maximum(np.exp(np.minimum(z, 20)), p), q * z[partner] ** 2],
            np.isin(kind, (LOGISTIC, PROBIT)) * (p + q) / 4,
        )
        precision = self.rows.power(2).T @ curvature
        halves = np.flatnonzero(kind == PRODUCT)
        precision += self.rows[halves[::2]].multiply(self.rows[halves[1::2]]).sum(axis=0)
        return 1 / np.sqrt(np.where(precision > 0, precision, 1.0))

    def walls(self) -> "Energy":
        return self.take(np.flatnonzero(self.kind == WALL))

    def descend(self, x: np.ndarray) -> np.ndarray:
        """A point of low energy, walls apart: travelling there would waste many events."""
        for _ in range(2):  # the scales at the first point may have been far out
            scale = self.scales(x)
            terms = self.standardised(x, scale).terms

            def objective(y: np.ndarray, terms: Terms = terms) -> tuple[float, np.ndarray]:
                gradient = np.empty(len(y))
                state = np.column_stack([y, np.zeros(len(y))])
                value = total_gradient(terms, state, 0.0, gradient)
                return min(value, 1e300), np.nan_to_num(gradient, posinf=1e150, neginf=-1e150)

            options = {"maxiter": _CLIMBING_STEPS // 2, "gtol": 0.01, "ftol": 1e-12}
            found = scipy.optimize.minimize(
                objective, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options
            )
            x = x + scale * found.x
        return x

    def inside_walls(self) -> np.ndarray | None:
        """A point near the origin that is strictly inside every wall, if there is one."""
        walls, size = self.walls(), self.rows.shape[1]
        if np.all(walls.offset > 0):
            return np.zeros(size)
        norms = np.sqrt(walls.rows.power(2).sum(axis=1))[:, None]
        # Unknowns: the point's positive and negative parts, and a margin that is worth far more.
        found = scipy.optimize.linprog(
            np.append(np.ones(2 * size), -1e3 * size),
            A_ub=sp.hstack([-walls.rows, walls.rows, sp.csr_array(norms)]),
            b_ub=walls.offset,
            bounds=[(0, None)] * (2 * size) + [(0, 0.1)],
        )
        if not found.success or found.x[-1] <= 0:
            return None
        return found.x[:size] - found.x[size:-1]
