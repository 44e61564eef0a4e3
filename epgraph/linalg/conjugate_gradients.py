"""Preconditioned conjugate gradients for A x = b, one step at a time.

With the residual r = b − A x, and a preconditioner P that is close to A, each step is

    ρ = r·P⁻¹r,    d ← P⁻¹r + (ρ / previous ρ) d,    α = ρ / d·A d,    x ← x + α d,    r ← r − α A d

The caller decides when to stop. Unlike SciPy's, this reports a direction without curvature, which
is how an improper Gaussian shows, and the spectrum of P⁻¹A, which turns ρ into an error bound.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from epgraph.arrays import Array
from epgraph.linalg.vectors import add_scaled, dot

Operator = Callable[[Array, Array], Array]
"""Returns the image of its first argument, which it may write into its second."""


class CGIteration:
    """Updates `x` and its `residual` in place; both must be contiguous."""

    def __init__(self, times: Operator, precondition: Operator, x: Array, residual: Array) -> None:
        self._times, self._precondition, self._x, self._residual = times, precondition, x, residual
        self.direction = np.empty_like(residual)
        self.preconditioned = precondition(residual, np.empty_like(residual))
        self.norms = [dot(residual, self.preconditioned)]
        """ρ at the start, and after each step."""
        self.lengths: list[float] = []
        """Each step's α."""

    def step(self, rounding: Array | None = None) -> bool:
        """False if A has no curvature along `direction`, beyond the diagonal matrix `rounding`."""
        if self.lengths:
            add_scaled(self.preconditioned, self.norms[-1] / self.norms[-2], self.direction)
        self.direction, work = self.preconditioned, self.direction
        image = self._times(self.direction, work)
        curvature = dot(self.direction, image)
        if not curvature > (0 if rounding is None else dot(self.direction**2, rounding)):
            return False
        self.lengths.append(self.norms[-1] / curvature)
        add_scaled(self._x, self.lengths[-1], self.direction)
        add_scaled(self._residual, -self.lengths[-1], image)
        self.preconditioned = self._precondition(self._residual, work)
        self.norms.append(max(dot(self._residual, self.preconditioned), 0.0))
        return True

    def _lanczos_matrix(self) -> tuple[Array, Array]:
        lengths, norms = np.array(self.lengths), np.array(self.norms)
        ratios = norms[1:-1] / norms[:-2]
        diagonal = 1 / lengths
        diagonal[1:] += ratios / lengths[:-1]
        return diagonal, np.sqrt(ratios) / lengths[:-1]

    def ritz_range(self) -> tuple[float, float]:
        """The extreme eigenvalues of the steps' Lanczos matrix, which approach those of P⁻¹A."""
        values = linalg.eigvalsh_tridiagonal(*self._lanczos_matrix())
        return max(values[0], 1e-16 * values[-1]), values[-1]  # rounding may give one below zero

    def gauss_rule(self) -> tuple[Array, Array]:
        """Nodes and weights for r·f(P⁻¹A) P⁻¹r, with r the first residual and f any function."""
        values, vectors = linalg.eigh_tridiagonal(*self._lanczos_matrix())
        return values, self.norms[0] * vectors[0] ** 2
