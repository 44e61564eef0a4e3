"""A graph's energy, U(x) = −log density = Σ U_f(rows_f x + offset_f), as SciPy and NumPy hold it.

It is read from the forms that the factors declare, and can be stacked, shifted, split and
minimised. `terms.py` has each kind of U_f.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.factors.forms import interleaved
from epgraph.graph import Factor, Layout, View
from epgraph.solvers.mcmc.bouncy.motion import total_gradient
from epgraph.solvers.mcmc.bouncy.terms import KINDS, PRODUCT, SQUARE, WALL, Terms, rough_curvatures
from epgraph.solvers.mcmc.coordinates import tie_breakers

_DESCENT = {"maxiter": 100, "gtol": 0.01, "ftol": 1e-12}  # rough: the warm-up does the rest
_CLEARANCE = 0.1  # sds: how far inside the walls a start is sought


@dataclass(frozen=True)
class TotalEnergy:
    """Term f, of kind[f], reads the next lengths[f] rows of `rows @ x + offset`."""

    kind: Array
    parameters: Array
    lengths: Array
    rows: sp.csr_array
    offset: Array

    @classmethod
    def of(cls, factor: Factor, layout: Layout) -> "TotalEnergy | None":
        """The terms of one batch of factors, or None if the kernels do not know them."""

        def terms(kind: int, view: View, p: ArrayLike, q: ArrayLike, length: int) -> TotalEnergy:
            count, rows = view.size // length, sp.csr_array(layout.matrix(view))
            parameters = np.empty((count, 2))
            parameters[:, 0], parameters[:, 1] = np.ravel(p), np.ravel(q)
            kinds, lengths = np.full(count, kind, np.int8), np.full(count, length)
            return cls(kinds, parameters, lengths, rows, view.offset)

        if any(variable.domain != "real" for variable in factor.variables):
            return None
        if form := factor.as_energy():
            return terms(KINDS[form.kind], *form[1:])
        if (term := factor.gaussian()) is None or term.noise.is_singular:
            return None
        if term.noise.is_diagonal:
            return terms(SQUARE, term.residual * np.sqrt(term.noise.precision), 0, 0, 1)
        # ½ r·Q r is a sum of products, each as local as a row of Q.
        pairs = interleaved(term.residual, term.precision() @ term.residual.ravel())
        return terms(PRODUCT, pairs, 0, 0, 2)

    @classmethod
    def stack(cls, parts: list["TotalEnergy"]) -> "TotalEnergy":
        return cls(
            np.concatenate([part.kind for part in parts]),
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.lengths for part in parts]),
            sp.vstack([part.rows for part in parts], format="csr"),
            np.concatenate([part.offset for part in parts]),
        )

    @cached_property
    def first_row(self) -> Array:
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

    def take(self, index: Array) -> "TotalEnergy":
        lengths = self.lengths[index]
        shift = self.first_row[index] - (np.cumsum(lengths) - lengths)
        rows = np.arange(lengths.sum()) + np.repeat(shift, lengths)
        return TotalEnergy(
            self.kind[index], self.parameters[index], lengths, self.rows[rows], self.offset[rows]
        )

    def standardised(self, centre: Array, scale: Array) -> "TotalEnergy":
        """The same energy of y, where x = centre + scale · y."""
        rows = self.rows
        scaled = sp.csr_array(
            (rows.data * scale[rows.indices], rows.indices, rows.indptr), rows.shape
        )
        return replace(self, rows=scaled, offset=rows @ centre + self.offset)

    def scales(self, x: Array) -> Array:
        """Roughly each coordinate's sd near x, given all the others."""
        kind = np.repeat(self.kind, self.lengths)
        p, q = np.repeat(self.parameters, self.lengths, axis=0).T
        z = self.rows @ x + self.offset
        precision = self.rows.power(2).T @ rough_curvatures(kind, p, q, z)
        halves = np.flatnonzero(kind == PRODUCT)
        precision += self.rows[halves[::2]].multiply(self.rows[halves[1::2]]).sum(axis=0)
        return 1 / np.sqrt(np.where(precision > 0, precision, 1.0))

    def descend(self, x: Array) -> Array:
        """A point of low energy, walls apart: travelling there would waste many events."""
        for _ in range(2):  # the scales at the first point may have been far out
            scale = self.scales(x)
            terms = self.standardised(x, scale).terms

            def objective(y: Array, terms: Terms = terms) -> tuple[float, Array]:
                gradient = np.empty(len(y))
                state = np.column_stack([y, np.zeros(len(y))])
                value = total_gradient(terms, state, 0.0, gradient)
                # An overflow becomes a huge value, from which the line search can back off.
                return min(value, 1e300), np.nan_to_num(gradient, posinf=1e150, neginf=-1e150)

            found = scipy.optimize.minimize(
                objective, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=_DESCENT
            )
            x = x + scale * found.x
        return x

    def inside_walls(self) -> Array | None:
        """A point near the origin that is strictly inside every wall, if there is one."""
        walls, size = self.take(np.flatnonzero(self.kind == WALL)), self.rows.shape[1]
        if np.all(walls.offset > 0):
            return np.zeros(size)
        norms = np.sqrt(walls.rows.power(2).sum(axis=1))[:, None]
        # Unknowns: the point's positive and negative parts, and a margin that is worth far more.
        found = scipy.optimize.linprog(
            np.append(tie_breakers(2 * size), -1e3 * size),
            A_ub=sp.hstack([-walls.rows, walls.rows, sp.csr_array(norms)]),
            b_ub=walls.offset,
            bounds=[(0, None)] * (2 * size) + [(0, _CLEARANCE)],
        )
        if not found.success or found.x[-1] <= 0:
            return None
        return found.x[:size] - found.x[size:-1]
