"""The mean of all slices, and of the static variables that they share.

Static variables β, such as fixed effects, would join every slice to every other. Instead the
messages describe the field given β, which shifts the field's mean by Rβ and changes nothing
else. With one more solve for each column of R, the covariance of β is the exact Schur
complement, and R Cov(β) Rᵀ is what it adds to the field's:

    R = −J⁻¹ crossᵀ,    Cov(β)⁻¹ = corner + cross R
"""

import numpy as np
from scipy import linalg

from epgraph.arrays import Array
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.precision import Indefinite
from epgraph.structure.state_space import Rows

_REDUCTION = 0.1  # an inner solve need only stay ahead of the sites, which move again next sweep
_WORST = 5.0  # sds; a mean that is further off gives a cavity that can throw its site far out
_ROUNDS = 20  # each gains a digit, so this is more than a float holds
_CANCELLED = 1e-13  # a Schur complement below this share of its corner is rounding error


class Means:
    """Solves [[J, crossᵀ], [cross, corner]] (field, statics) = linear, from its last answer."""

    def __init__(self, solver: ConjugateGradients, count: int) -> None:
        self.solver = solver
        self._precision = precision = solver.messages.precision
        size = precision.diagonal.size
        self.linear, self.mean = np.zeros(size + count), np.zeros(size + count)
        self.field, self.statics = self.mean[:size].reshape(precision.shape), self.mean[size:]
        self.cross, self.response = np.zeros((count, size)), np.zeros((count, size))
        self.corner = np.zeros((count, count))
        self.root = np.eye(count)
        """The statics' covariance is root rootᵀ."""
        self.logdet = 0.0
        self.error = np.inf
        self.leeway = 0.0
        """An error in the responses that may stay, in sds. It enters the statics' own squared."""

    def solve(self, accuracy: float, fully: bool = False) -> None:
        """Gain a digit, or with `fully` reach `accuracy`, which is in sds."""
        shape, reduction = self._precision.shape, 0.0 if fully else _REDUCTION
        self.solver.refresh()
        rhs, self.error = self.linear[: self.field.size], 0.0
        if len(self.statics):
            own = accuracy if fully else max(accuracy, self.leeway)
            self._solve_responses(own, accuracy if fully else _REDUCTION)
            if not fully and self.error <= self.leeway:
                self.error = 0.0
            self._step_statics()
            rhs = rhs - self.statics @ self.cross
        error = self.solver.improve(self.field, rhs.reshape(shape), accuracy, reduction, _WORST)
        self.error = max(self.error, error)

    def response_at(self, t: int) -> Array:
        """Rᵀ, on slice t."""
        return self.response.reshape(-1, *self.field.shape)[:, t]

    def loadings(self, rows: Rows) -> Array:
        """L, with a row for each of `rows`: the statics add L Lᵀ to their covariance."""
        if not len(self.statics):
            return np.zeros((len(rows), 0))
        return (rows.field @ self.response.T + rows.static.toarray()) @ self.root

    def _times_precision(self, flat: Array) -> Array:
        return self._precision.multiply(flat.reshape(1, *self._precision.shape)).ravel()

    def _solve_responses(self, accuracy: float, enough: float) -> None:
        shape = self._precision.shape
        for _ in range(_ROUNDS):
            sds = np.linalg.norm(self.root, axis=1)
            errors = [
                self.solver.improve(r.reshape(shape), -c.reshape(shape), accuracy / sd, _REDUCTION)
                for r, c, sd in zip(self.response, self.cross, sds, strict=True)
            ]
            self._complement()
            self.error = float(np.max(errors * np.linalg.norm(self.root, axis=1)))
            if self.error <= max(accuracy, enough):
                return

    def _complement(self) -> None:
        # In this form an error in the responses enters only squared.
        mixed = self.cross @ self.response.T
        inner = np.array([self.response @ self._times_precision(r) for r in self.response])
        try:
            upper = linalg.cholesky(self.corner + mixed + mixed.T + inner)
        except np.linalg.LinAlgError:
            raise Indefinite(statics=True) from None
        if (np.diag(upper) ** 2 < _CANCELLED * np.diag(self.corner)).any():
            raise Indefinite(statics=True)
        self.root = linalg.solve_triangular(upper, np.eye(len(upper)))
        self.logdet = 2 * float(np.log(np.diag(upper)).sum())

    def _step_statics(self) -> None:
        field, size = self.field.ravel(), self.field.size
        on_field = self.linear[:size] - self._times_precision(field) - self.statics @ self.cross
        on_statics = self.linear[size:] - self.cross @ field - self.corner @ self.statics
        step = self.root @ ((on_statics + self.response @ on_field) @ self.root)
        self.statics += step
        field += step @ self.response
