"""A run of slices as a unit, which knows the rest of time only by a message at each end.

Neighbouring blocks share one slice, whose factors belong to the earlier block. A boundary message
is a Gaussian on that slice and the static variables. Unlike the messages within a block it carries
a mean, since no one solve spans two blocks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.assembly import Assembly
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.belief import SlicedBelief
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import SlicedModel, moved
from epgraph.backbones.sliced.precision import SlicedPrecision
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

    def times(self, entries: Entries, z: Array) -> Array:
        """The whole precision times z."""
        x, statics = z[: entries.n], z[entries.n :]
        on_slice = entries.matrix(self.precision) @ x + statics @ self.cross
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
    return replace(model, slicing=slicing, drive=model.drive[first:last], parts=parts)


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


class BlockBackbone(SlicedBackbone):
    """Its log normaliser scales each boundary message to 1 at the mean, as it does the sites."""

    assembly: OpenAssembly

    def _assemble(self) -> Assembly:
        return OpenAssembly(self.model, entries_of(self.structure, self.model.transition))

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
        cross, whiten = -(messages.entries.matrix(own) @ response.T).T, np.linalg.inv(means.root)
        mean = np.r_[means.field[t], means.statics]
        whole = Boundary(own, cross, whiten.T @ whiten - cross @ response.T, mean)
        whole = whole._replace(linear=whole.times(messages.entries, mean))
        variance = np.r_[messages.variance[t], np.square(means.root).sum(axis=1)]
        return End(whole.without(incoming), mean, np.sqrt(variance))

    def share(self, is_first: bool) -> dict[str, Array]:
        """This block's part of the whole belief: its own slices, as if there were no boundary."""
        messages, precision, means = self.messages, self.assembly.precision, self.means
        (length, n), after = precision.shape, self.assembly.incoming[1].precision
        local = precision.local.copy()
        forward, backward = messages.forward.copy(), messages.backward.copy()
        local[self.assembly.places[1]] -= after
        backward[-1] = after
        if not messages.exact:  # the last pair saw the couplings of `after` as its own
            forward[-1] -= np.where(messages.entries.rows == messages.entries.columns, 0.0, after)
        t = 0 if is_first else 1
        coupled = precision.coupled(t).start
        states, couplings = slice(t * n, length * n), slice(length * n + coupled, None)
        return {
            "keys": precision.keys[coupled:],
            "diagonal": local[states],
            "couplings": local[couplings],
            "variances": messages.covariance[states],
            "covariances": messages.covariance[couplings],
            "forward": forward[t:],
            "backward": backward[t:],
            "field": means.field[t:],
            "response": means.response[:, states].T,
            "statics": means.statics,
            "root": means.root,
        }


def joined(
    model: SlicedModel, structure: Structure, tol: float, firsts: list[int], shares: list[dict]
) -> SlicedBelief:
    """The belief of the whole model, from the shares of the blocks that start at `firsts`."""

    def whole(*names: str) -> Array:
        return np.concatenate([share.pop(name) for name in names for share in shares])

    length, n = model.slicing.shape
    keys = [share["keys"] + first * n * n for first, share in zip(firsts, shares, strict=True)]
    precision = SlicedPrecision(model.transition, length, np.concatenate(keys))
    precision.local[:] = whole("diagonal", "couplings")
    messages = messages_of(structure, precision, tol)
    messages.forward, messages.backward = whole("forward"), whole("backward")
    messages.covariance[:] = whole("variances", "covariances")
    means = Means(ConjugateGradients(messages), model.slicing.statics.size)
    means.field[:], means.response[:] = whole("field"), whole("response").T
    means.statics[:], means.root = shares[0]["statics"], shares[0]["root"]
    return SlicedBelief(model.slicing, messages, means)
