"""The posterior of a separable field."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced import covariances
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.separable.messages import SeparableMessages
from epgraph.backbones.sliced.separable.model import Lasting, SeparablePrecision
from epgraph.backbones.sliced.separable.prior import SeparablePrior
from epgraph.backbones.sliced.separable.solver import SeparableSolver
from epgraph.graph import FactorGraph, View
from epgraph.linalg.entries import Entries
from epgraph.numerics.colouring import members
from epgraph.posterior.beliefs.sparse import SparseBelief
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.structure.state_space import Slicing, spans

Reader = Callable[[SparseBelief, sparse.csr_array], Array]


class SeparableBelief(SlicesBelief):
    """Views within one slice, or two, are read from the messages. Others take a solve each."""

    kind = "separable"
    messages: SeparableMessages

    def __init__(
        self, slicing: Slicing, messages: SeparableMessages, means: Means, lasting: Lasting | None
    ) -> None:
        super().__init__(slicing, messages, means)
        self.lasting, self._prior = lasting, messages.precision.prior

    def marginal(self, view: View) -> GaussianMarginal:
        means, prior = self.means, self._prior
        if self.lasting is None:
            rows = self.slicing.rows(view)
            on_lasting = sparse.csr_array((view.size, prior.shape[1]))
            mean = rows.at(means.field, means.statics)
        else:
            rows, on_lasting = self.lasting.split(self.lasting.slicing.rows(view))
            on_lasting.eliminate_zeros()
            mean = rows.at(means.field, means.statics)
            mean += on_lasting @ prior.lasting_mean(means.field[None])[0]

        def loadings() -> Array:
            loads = means.loadings(rows)
            if on_lasting.nnz and len(means.statics):
                responses = prior.lasting_mean(means.response.reshape(-1, *prior.shape))
                loads += on_lasting @ (responses.T @ means.root)
            return loads

        def var() -> Array:
            return self._variances(rows.field, on_lasting) + np.square(loadings()).sum(axis=1)

        def cov() -> Array:
            covariances.require_room(view.size)
            given, loads = self._covariance(rows.field, on_lasting), loadings()
            return (
                covariances.rescaled(given, self._variances(rows.field, on_lasting))
                + loads @ loads.T
            )

        return GaussianMarginal(mean.reshape(view.shape), var, cov)

    def _variances(self, field: sparse.csr_array, on_lasting: sparse.csr_array) -> Array:
        messages, n = self.messages, self._prior.shape[1]
        result = covariances.of_single_states(messages, field)
        single = np.diff(field.indptr) <= 1
        rest = np.flatnonzero(~single | (np.diff(on_lasting.indptr) > 0))
        field, on_lasting, single = field[rest], on_lasting[rest], single[rest]
        first, last = spans(field, n)
        far = last - first > (self.lasting is None)
        covariances.require_few(int(far.sum()), field.shape[1])
        for row in np.flatnonzero(far):
            result[rest[row]] = self._by_solves(field[[row]], on_lasting[[row]]).item()
        near = np.flatnonzero(~far)
        responses = messages.responses() if self.lasting and len(near) else None
        for own in members((first + last)[near]) if len(near) else ():
            own, (t, stop) = near[own], (first[near[own[0]]], last[near[own[0]]] + 1)
            local = field[own][:, t * n : stop * n]
            if single[own].all():
                given = local.power(2) @ messages.given_lasting[t, messages.entries.diagonal]
            else:
                given = self._given_lasting(SparseBelief.variances, local, t)
            if responses:
                given += self._added(SparseBelief.variances, local, on_lasting[own], t, responses)
            result[rest[own]] = given
        return result

    def _given_lasting(self, read: Reader, local: sparse.csr_array, t: int) -> Array:
        """Of rows on slice t, or on it and the next."""
        messages, prior = self.messages, self._prior
        if local.shape[1] > prior.shape[1]:
            return read(SparseBelief.of_precision(messages.pair_matrix(t)), local)
        seen = min(t, messages.last_seen)
        kept, added = prior.carried(seen, t)
        known = kept * read(SparseBelief.of_precision(messages.slice_matrix(seen)), local)
        return known + added * read(SparseBelief.of_precision(prior.Q), local) if added else known

    def _added(
        self,
        read: Reader,
        local: sparse.csr_array,
        on_lasting: sparse.csr_array,
        t: int,
        responses: tuple[Array, Array],
    ) -> Array:
        (joint, alone), (alpha, beta) = self.messages.average.posteriors, responses
        on_average = sparse.csr_array(local * alpha[t])
        both = sparse.hstack([on_average, local * beta[t] + on_lasting], format="csr")
        return read(joint, both) - read(alone, on_average)

    def _covariance(self, field: sparse.csr_array, on_lasting: sparse.csr_array) -> Array:
        n, steps = self._prior.shape[1], field.indices // self._prior.shape[1]
        t, last = (steps.min(), steps.max()) if field.nnz else (0, 0)
        if last - t > (self.lasting is None):
            covariances.require_few(field.shape[0], field.shape[1])
            return self._by_solves(field, on_lasting)
        local, read = field[:, t * n : (last + 1) * n], SparseBelief.covariance
        given = self._given_lasting(read, local, t)
        if self.lasting is None:
            return given
        return given + self._added(read, local, on_lasting, t, self.messages.responses())

    def _by_solves(self, field: sparse.csr_array, on_lasting: sparse.csr_array) -> Array:
        prior, columns = self._prior, []
        for row in range(field.shape[0]):
            rhs, own = field[[row]].toarray().reshape(prior.shape), np.zeros(prior.shape[1])
            if on_lasting.nnz:
                own = prior.lasting_factors[1].solve(on_lasting[[row]].toarray()[0])
                rhs += np.outer(prior.row_sums, prior.Q @ own)
            solved = self.means.solver.solve(rhs) if rhs.any() else rhs
            if on_lasting.nnz:
                own += prior.lasting_mean(solved[None])[0]
            columns.append(field @ solved.ravel() + on_lasting @ own)
        return np.array(columns)

    def _values(self, states: Array, statics: Array, rng: np.random.Generator) -> dict[str, Array]:
        if self.lasting is None:
            return super()._values(states, statics, rng)
        prior, slicing = self._prior, self.lasting.slicing
        noise = rng.standard_normal((len(states), prior.shape[1]))
        lasting = prior.lasting_mean(states) + prior.lasting_factors[1].sample(noise.T).T
        place = slicing.statics.slices[self.lasting.name].start
        statics = np.hstack([statics[:, :place], lasting, statics[:, place:]])
        return slicing.values(states - lasting[:, None], statics)

    def to_arrays(self) -> dict[str, Any]:
        messages, means, prior = self.messages, self.means, self._prior
        return (self.lasting or self).slicing.to_arrays() | {
            "lasting": self.lasting and self.lasting.name,
            "prior": (prior.Q, prior.decay, prior.noise, float(prior.first), prior.lasting),
            "keys": messages.precision.keys,
            "local": messages.precision.local,
            "entries": (messages.entries.rows, messages.entries.columns),
            "messages": messages.state(),
            "means": (means.mean, means.response, means.root),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        prior = SeparablePrior(*arrays["prior"])
        precision = SeparablePrecision(prior, arrays["keys"])
        precision.local[:] = arrays["local"]
        messages = SeparableMessages(precision, Entries(prior.shape[1], *arrays["entries"]))
        messages.restore(arrays["messages"])
        slicing = Slicing.from_arrays(arrays, graph, prior.shape)
        if lasting := arrays["lasting"] and Lasting(arrays["lasting"], slicing):
            slicing = replace(slicing, statics=lasting.others)
        means = Means(SeparableSolver(messages), slicing.statics.size)
        means.mean[:], means.response, means.root = arrays["means"]
        return cls(slicing, messages, means, lasting)

    @property
    def _variables(self) -> tuple[Any, ...]:
        slicing = (self.lasting or self).slicing
        return *slicing.fields.variables, *slicing.statics.variables
