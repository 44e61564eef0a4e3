"""A run of slices as a unit, which knows the rest of time only by a message at each end.

Neighbouring blocks share one slice, whose factors belong to the earlier block. A boundary message
is a Gaussian on that slice and the static variables. Unlike the messages within a block it carries
a mean, since no one solve spans two blocks.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.assembly import Assembly
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.belief import SlicedBelief
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import SlicedModel, moved
from epgraph.backbones.sliced.structures import Structure, entries_of, messages_of
from epgraph.families import GaussianNatural
from epgraph.linalg.entries import Entries
from epgraph.structure.state_space import spans


class Boundary(NamedTuple):
    """exp(linear·z − zᵀ [[precision, crossᵀ], [cross, corner]] z / 2), for z = (slice, statics)."""

    precision: Array
    """On the messages' entries."""
    cross: Array
    corner: Array
    linear: Array

    @classmethod
    def flat(cls, entries: Entries, statics: int) -> "Boundary":
        n = entries.n
        shapes = (len(entries),), (statics, n), (statics, statics), (n + statics,)
        return cls(*(np.zeros(shape) for shape in shapes))

    def without(self, other: "Boundary") -> "Boundary":
        return Boundary(*(a - b for a, b in zip(self, other, strict=True)))

    def times(self, matrix: sparse.csr_array, z: Array) -> Array:
        """The whole precision times z, given its block on the slice as a matrix."""
        x, statics = np.split(z, [matrix.shape[0]])
        on_slice = matrix @ x + statics @ self.cross
        return np.r_[on_slice, self.cross @ x + self.corner @ statics]


class End(NamedTuple):
    """One of a block's end slices: its message outward, and the marginal there."""

    message: Boundary
    mean: Array
    sd: Array


def block_of(model: SlicedModel, first: int, last: int) -> SlicedModel:
    """Slices `first` to `last`, with the factors that belong to them."""
    n, parts = model.slicing.shape[1], []
    for part in model.parts:
        slices = spans(part.rows.field, n, part.width)[0]
        members = np.flatnonzero((slices >= (first + 1 if first else 0)) & (slices <= last))
        if len(members):
            parts.append(moved(part.take(members), -first * n, (last - first + 1) * n))
    slicing = replace(model.slicing, shape=(last - first + 1, n), inverse=None)
    return replace(model.between(first, last), slicing=slicing, parts=parts)


class OpenAssembly(Assembly):
    """An assembly that adds the two messages in `incoming`, on its first and last slice."""

    def __init__(self, model: SlicedModel, entries: Entries) -> None:
        length, n = model.slicing.shape
        ends = [(t * n + entries.rows, t * n + entries.columns) for t in (0, length - 1)]
        super().__init__(model, [(i[i != j], j[i != j]) for i, j in ends])
        self.places = [self._places(i, j) for i, j in ends]
        self._states = slice(0, n), slice((length - 1) * n, length * n)
        self.incoming = [Boundary.flat(entries, model.slicing.statics.size)] * 2

    def fill(self, means: Means, naturals: list[GaussianNatural]) -> None:
        super().fill(means, naturals)
        for message, places, states in zip(self.incoming, self.places, self._states, strict=True):
            self.precision.local[places] += message.precision
            means.cross[:, states] += message.cross
            means.corner += message.corner
            means.linear[states] += message.linear[: self._n]
            means.linear[means.field.size :] += message.linear[self._n :]


class OpenEnds(SlicesBackbone):
    """Its log normaliser scales each boundary message to 1 at the mean, as it does the sites."""

    assembly: OpenAssembly

    def receive(self, before: Boundary, after: Boundary) -> None:
        """Take new boundary messages, which count from the next sweep."""
        self.assembly.incoming = [before, after]
        # A parallel sweep refreshes after its site updates in any case.
        self._current = bool(self.groups) and self._schedule != "sequential"

    def ends(self) -> tuple[End, End]:
        before, after = self.assembly.incoming
        return self._end(0, before), self._end(self.messages.pairs, after)

    def _end(self, t: int, incoming: Boundary) -> End:
        messages, means = self.messages, self.means
        own, response = messages.slice_precision(t), means.response_at(t)
        matrix, whiten = messages.slice_matrix(t), np.linalg.inv(means.root)
        cross = -(matrix @ response.T).T
        mean = np.r_[means.field[t], means.statics]
        whole = Boundary(own, cross, whiten.T @ whiten - cross @ response.T, mean)
        whole = whole._replace(linear=whole.times(matrix, mean))
        variance = np.r_[self._variance_at(t), np.square(means.root).sum(axis=1)]
        return End(whole.without(incoming), mean, np.sqrt(variance))

    def _variance_at(self, t: int) -> Array:
        return self.messages.variance[t]

    def share(self, is_first: bool) -> dict[str, Array]:
        """This block's part of the whole belief: its own slices, as if there were no boundary."""
        precision, means, t = self.assembly.precision, self.means, 0 if is_first else 1
        local = precision.local.copy()
        local[self.assembly.places[1]] -= self.assembly.incoming[1].precision
        states, couplings = self._own_from(t)
        return self._shared_messages(t) | {
            "keys": precision.keys[precision.coupled(t).start :],
            "diagonal": local[states],
            "couplings": local[couplings],
            "field": means.field[t:],
            "response": means.response[:, states].T,
            "statics": means.statics,
            "root": means.root,
        }

    def _own_from(self, t: int) -> tuple[slice, slice]:
        """Where the states and the couplings of slices t and later lie in the local terms."""
        precision = self.assembly.precision
        length, n = precision.shape
        return slice(t * n, length * n), slice(length * n + precision.coupled(t).start, None)

    @abstractmethod
    def _shared_messages(self, t: int) -> dict[str, Array]: ...


class BlockBackbone(OpenEnds, SlicedBackbone):
    def _assemble(self) -> Assembly:
        return OpenAssembly(self.model, entries_of(self.structure, self.model.transition))

    def _shared_messages(self, t: int) -> dict[str, Array]:
        messages, after = self.messages, self.assembly.incoming[1].precision
        forward, backward = messages.forward.copy(), messages.backward.copy()
        backward[-1] = after
        if not messages.exact:  # the last pair saw the couplings of `after` as its own
            forward[-1] -= np.where(messages.entries.rows == messages.entries.columns, 0.0, after)
        states, couplings = self._own_from(t)
        return {
            "variances": messages.covariance[states],
            "covariances": messages.covariance[couplings],
            "forward": forward[t:],
            "backward": backward[t:],
        }


def _whole(shares: list[dict], *names: str) -> Array:
    return np.concatenate([share.pop(name) for name in names for share in shares])


def joined_precision(model: SlicedModel, firsts: list[int], shares: list[dict]) -> Any:
    n = model.slicing.shape[1]
    keys = [share["keys"] + first * n * n for first, share in zip(firsts, shares, strict=True)]
    precision = model.precision(np.concatenate(keys))
    precision.local[:] = _whole(shares, "diagonal", "couplings")
    return precision


def joined_means(means: Means, shares: list[dict]) -> Means:
    means.field[:], means.response[:] = _whole(shares, "field"), _whole(shares, "response").T
    means.statics[:], means.root = shares[0]["statics"], shares[0]["root"]
    return means


def joined(
    model: SlicedModel, structure: Structure, tol: float, firsts: list[int], shares: list[dict]
) -> SlicedBelief:
    """The belief of the whole model, from the shares of the blocks that start at `firsts`."""
    messages = messages_of(structure, joined_precision(model, firsts, shares), tol)
    messages.forward, messages.backward = _whole(shares, "forward"), _whole(shares, "backward")
    messages.covariance[:] = _whole(shares, "variances", "covariances")
    means = Means(ConjugateGradients(messages), model.slicing.statics.size)
    return SlicedBelief(model.slicing, messages, joined_means(means, shares))
