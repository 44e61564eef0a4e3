"""The posterior that the sliced backbone leaves."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced import covariances
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.messages import Messages, PairMessages
from epgraph.backbones.sliced.pairs import Pair
from epgraph.backbones.sliced.precision import SlicedPrecision, StepPrecision
from epgraph.backbones.sliced.restricted import RestrictedMessages
from epgraph.backbones.sliced.structures import messages_of
from epgraph.compiling.kernels import chunks
from epgraph.graph import FactorGraph, View
from epgraph.linalg.entries import Entries
from epgraph.posterior import Belief
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.structure.state_space import Slicing

_STATES_AT_ONCE = 2**22  # 32 MB for each of the sampler's work arrays


class SlicesBelief(Belief):
    """Exact means, with covariances from the messages.

    Samples are of the whole Gaussian, dynamics times sites, with no message between.
    """

    def __init__(self, slicing: Slicing, messages: Messages, means: Means) -> None:
        self.slicing, self.messages, self.means = slicing, messages, means

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        means, draw = self.means, self.means.solver.sampler()
        statics = rng.standard_normal((n, len(means.statics))) @ means.root.T
        states = np.empty((n, *means.field.shape))
        for part in chunks(n, max(1, _STATES_AT_ONCE // means.field.size)):
            shape = states[part].shape
            moved = (statics[part] @ means.response).reshape(shape)
            noise = rng.standard_normal((shape[0], *means.solver.preconditioner.noise_shape))
            states[part] = means.field + moved + draw(noise)
        return self._values(states, means.statics + statics, rng)

    def _values(self, states: Array, statics: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self.slicing.values(states, statics)

    @property
    def _variables(self) -> tuple[Any, ...]:
        return *self.slicing.fields.variables, *self.slicing.statics.variables

    def __reduce__(self) -> tuple[Any, ...]:
        # Several arrays are windows on others, which pickling would part.
        return self.from_arrays, (self.to_arrays(), {v.name: v for v in self._variables})


class SlicedBelief(SlicesBelief):
    """Its covariances come from the two-slice marginals."""

    kind = "sliced"
    messages: PairMessages

    def pair(self, t: int) -> Pair:
        """The marginal of slices t and t + 1, given the static variables."""
        return self.messages.exact_pair(t)

    def marginal(self, view: View) -> GaussianMarginal:
        rows, messages, means = self.slicing.rows(view), self.messages, self.means

        def var() -> Array:
            given = covariances.variances(messages, means.solver, rows.field)
            return given + np.square(means.loadings(rows)).sum(axis=1)

        def cov() -> Array:
            given = covariances.covariance(messages, means.solver, rows.field)
            loads = means.loadings(rows)
            return given + loads @ loads.T

        return GaussianMarginal(rows.at(means.field, means.statics).reshape(view.shape), var, cov)

    def to_arrays(self) -> dict[str, Any]:
        slicing, messages, means = self.slicing, self.messages, self.means
        precision, entries = messages.precision, messages.entries
        step = precision.transition
        return slicing.to_arrays() | {
            "transition": (step.A, step.Q, step.spread),
            "keys": precision.keys,
            "local": precision.local,
            "entries": None if messages.exact else (entries.rows, entries.columns),
            "tol": messages.tol,
            "messages": (messages.forward, messages.backward, messages.covariance),
            "means": (means.mean, means.response, means.root),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        forward, backward, covariance = arrays["messages"]
        step, entries = StepPrecision(*arrays["transition"]), arrays["entries"]
        precision = SlicedPrecision(step, len(forward), arrays["keys"])
        precision.local[:] = arrays["local"]
        if entries is None:
            messages = messages_of("full", precision, 0.0)
        else:
            messages = RestrictedMessages(precision, Entries(step.n, *entries), tol=arrays["tol"])
        messages.forward, messages.backward, messages.covariance[:] = forward, backward, covariance
        slicing = Slicing.from_arrays(arrays, graph, precision.shape)
        means = Means(ConjugateGradients(messages), slicing.statics.size)
        means.mean[:], means.response, means.root = arrays["means"]
        return cls(slicing, messages, means)
