"""All that filtering keeps of the past: the newest slice, with the static variables."""

from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.messages import PairMessages
from epgraph.backbones.sliced.model import Term
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph, View
from epgraph.limits import require_memory
from epgraph.linalg.cholesky import cholesky
from epgraph.numerics.colouring import members
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.sparse import SparseBelief
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.structure.state_space import Rows, Slicing, spans


@dataclass(frozen=True)
class FilterState:
    """The statics β are N(static_mean, root rootᵀ).

    Given them, the slice is N(mean + responseᵀ(β − static_mean), precision⁻¹).
    """

    mean: Array
    precision: sparse.csr_array
    response: Array
    static_mean: Array
    root: Array

    @classmethod
    def of(cls, belief: SlicesBelief, t: int) -> Self:
        """Slice t, which must be the last that has any factor on it."""
        messages, means = belief.messages, belief.means
        if t == 0 and isinstance(messages, PairMessages):  # they may not carry its couplings
            precision = messages.precision.coupling_matrix(0)
            precision = precision + sparse.diags_array(messages.precision.diagonal[0])
        else:
            precision = messages.slice_matrix(t)
        response = means.response_at(t).copy()
        return cls(means.field[t].copy(), precision, response, means.statics.copy(), means.root)

    @classmethod
    def from_moments(cls, mean: Array, cov: Array, n: int) -> Self:
        """From the joint moments of the n states and then the statics."""
        response = np.linalg.solve(cov[n:, n:], cov[n:, :n])
        precision = linalg.inv(cov[:n, :n] - cov[:n, n:] @ response)
        precision = sparse.csr_array((precision + precision.T) / 2)
        return cls(mean[:n], precision, response, mean[n:], np.linalg.cholesky(cov[n:, n:]))

    def given_statics(self) -> SparseBelief:
        return SparseBelief.of_precision(self.precision)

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


class FilteredSlices(Belief):
    """Each slice given the data up to it. A static variable alone is read at the last slice."""

    kind = "filtered slices"

    def __init__(self, slicing: Slicing, states: list[FilterState]) -> None:
        self.slicing, self.states = slicing, states

    def marginal(self, view: View) -> GaussianMarginal:
        rows, (length, n) = self.slicing.rows(view), self.slicing.shape
        first, last = spans(rows.field, n, idle=length - 1)
        if (first != last).any():
            raise self._no_joint()
        mean, pieces = np.empty(view.size), []
        for own in members(last):
            t = last[own[0]]
            state, static = self.states[t], rows.static[own]
            field = rows.field[own][:, t * n : (t + 1) * n]
            mean[own] = field @ state.mean + static @ state.static_mean + rows.offset[own]
            pieces.append((own, state, field, (field @ state.response.T + static) @ state.root))

        def var() -> Array:
            out = np.empty(view.size)
            for own, state, field, loadings in pieces:
                out[own] = state.given_statics().variances(field) + np.square(loadings).sum(axis=1)
            return out

        def cov() -> Array:
            if len(pieces) > 1:
                raise self._no_joint()
            require_memory(16.0 * view.size**2, f"the covariance of {view!r}", "ask for a part")
            _, state, field, loadings = pieces[0]
            return state.given_statics().covariance(field) + loadings @ loadings.T

        return GaussianMarginal(mean.reshape(view.shape), var, cov)

    def _no_joint(self) -> ModelError:
        return ModelError(
            f"filtered marginals of '{self.slicing.name}' say nothing across time steps: "
            "use ADF(smooth=True) or EP()"
        )

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        raise self._no_joint()

    def to_arrays(self) -> dict[str, Any]:
        return self.slicing.to_arrays() | {"states": list(map(astuple, self.states))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        states = [FilterState(*state) for state in arrays["states"]]
        return cls(Slicing.from_arrays(arrays, graph, (len(states), len(states[0].mean))), states)


def _gaussian(rows: Rows, precision: sparse.csr_array) -> Term:
    diagonal = precision.nnz == len(rows)
    logdet = np.log(precision.diagonal()).sum() if diagonal else cholesky(precision).logdet
    constant = 0.5 * (logdet - len(rows) * LOG_2PI)
    return Term("the past", rows, len(rows), precision, np.array([constant]))
