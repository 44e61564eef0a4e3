"""All that filtering keeps of the past: the newest slice, with the static variables."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.sliced.belief import SlicedBelief
from epgraph.backbones.sliced.model import Term
from epgraph.backbones.sliced.slicing import Rows
from epgraph.linalg.cholesky import cholesky


@dataclass(frozen=True)
class Present:
    """The statics β are N(static_mean, root rootᵀ).

    Given them, the slice is N(mean + responseᵀ(β − static_mean), precision⁻¹).
    """

    mean: Array
    precision: sparse.csr_array
    response: Array
    static_mean: Array
    root: Array

    @classmethod
    def of(cls, belief: SlicedBelief, t: int) -> Self:
        """Slice t, which must be the last that has any factor on it."""
        messages, means = belief.messages, belief.means
        if t == 0:
            precision = messages.precision.coupling_matrix(0)
            precision = precision + sparse.diags_array(messages.precision.diagonal[0])
        else:
            precision = messages.entries.matrix(messages.heard(t))
        response = means.response.reshape(-1, *means.field.shape)[:, t]
        return cls(
            means.field[t].copy(), precision, response.copy(), means.statics.copy(), means.root
        )

    @classmethod
    def from_moments(cls, mean: Array, cov: Array, n: int) -> Self:
        """From the joint moments of the n states and then the statics."""
        response = np.linalg.solve(cov[n:, n:], cov[n:, :n])
        precision = linalg.inv(cov[:n, :n] - cov[:n, n:] @ response)
        precision = sparse.csr_array((precision + precision.T) / 2)
        return cls(mean[:n], precision, response, mean[n:], np.linalg.cholesky(cov[n:, n:]))

    def as_prior(self, length: int) -> list[Term]:
        """The same distribution, as factors on the first of `length` slices."""
        count, n = self.response.shape
        first = sparse.eye_array(n, length * n, format="csr")
        offset = self.static_mean @ self.response - self.mean
        terms = [_gaussian(Rows(first, sparse.csr_array(-self.response.T), offset), self.precision)]
        if count:
            whiten = np.linalg.inv(self.root)
            none = sparse.csr_array((count, length * n))
            rows = Rows(none, sparse.eye_array(count, format="csr"), -self.static_mean)
            terms.append(_gaussian(rows, sparse.csr_array(whiten.T @ whiten)))
        return terms


def _gaussian(rows: Rows, precision: sparse.csr_array) -> Term:
    diagonal = precision.nnz == len(rows)
    logdet = np.log(precision.diagonal()).sum() if diagonal else cholesky(precision).logdet
    constant = 0.5 * (logdet - len(rows) * LOG_2PI)
    return Term("the past", rows, len(rows), precision, np.array([constant]))
