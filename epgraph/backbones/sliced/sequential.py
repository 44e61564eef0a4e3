"""The sequential schedule: forward through the slices, updating each one's sites on arrival.

The means come from one solve a sweep. Until the next, the forward messages carry how far this
sweep's updates have moved them, so that each slice's sites see those of the past.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.base import Changes, Patch
from epgraph.backbones.gaussian.base import site_gradient
from epgraph.backbones.sliced.assembly import Assembly
from epgraph.backbones.sliced.messages import RIGHT
from epgraph.backbones.sliced.model import by_slice, rows_of
from epgraph.backbones.sliced.passing import BOTH, Passing
from epgraph.backbones.sliced.precision import Indefinite, Indices
from epgraph.families import GaussianNatural


class SliceSites(NamedTuple):
    """One group's sites in one slice: their rows, on that slice's states, and their reader."""

    members: Indices
    field: sparse.csr_array
    reader: sparse.csr_array


class Walk:
    """Goes through the slices, and answers for the one that it has reached."""

    def __init__(self, assembly: Assembly, passing: Passing) -> None:
        self._assembly, self._passing = assembly, passing
        length, n = shape = assembly.precision.shape
        self._slices: list[dict[int, SliceSites]] = [{} for _ in range(length)]
        for k, (sites, reader) in enumerate(zip(assembly.sites, assembly.readers, strict=True)):
            for t, members in enumerate(by_slice(sites, shape)):
                if len(members):
                    field = sites.rows.field[rows_of(members, sites.width)][:, t * n : (t + 1) * n]
                    own = reader[rows_of(members, sites.width**2)]
                    self._slices[t][k] = SliceSites(members, field, own)
        self._t, self._shift = 0, np.zeros(n)

    def stages(self, naturals: list[GaussianNatural], means: list[Array]) -> Iterator[list[Patch]]:
        """One pass each way. `means` are those of each group's sites, from the last solve."""
        messages = self._passing.messages
        self._shift = gradient = np.zeros(messages.entries.n)
        for t, groups in enumerate(self._slices):
            self._t = t
            if t:
                self._shift = np.asarray(self._passing.visit(t - 1, (RIGHT,), gradient).shift)
                gradient = messages.entries.matrix(messages.slice_precision(t)) @ self._shift
            before = {k: naturals[k][own.members] for k, own in groups.items()}
            yield [Patch(k, own.members) for k, own in groups.items()]
            for k, own in groups.items():
                change = naturals[k][own.members] - before[k]
                at_mean = site_gradient(change, means[k][own.members].ravel())
                gradient = gradient + own.field.T @ at_mean
        self._passing.visit(messages.pairs - 1, BOTH)
        self._passing.run(range(messages.pairs - 2, -1, -1))

    def marginal(self, patch: Patch) -> tuple[Array, Array]:
        """How far these sites' means have moved, and their covariances given the statics."""
        own = self._slices[self._t][patch.group]
        which, count = np.searchsorted(own.members, np.asarray(patch.index)), len(own.members)
        blocks = own.reader @ self._passing.messages.covariance
        return (own.field @ self._shift).reshape(count, -1)[which], blocks.reshape(count, -1)[which]

    def update(self, naturals: list[GaussianNatural], changes: Changes) -> None:
        """Take new sites for this slice, or raise `Indefinite` and take none."""
        old = [(patch, naturals[patch.group][patch.index]) for patch, _ in changes]
        self._write(naturals, changes)
        groups = self._assembly.sites
        if any(groups[patch.group].group.family.is_negative(new).any() for patch, new in changes):
            try:
                self._passing.visit(max(self._t - 1, 0), BOTH)
            except Indefinite:
                self._write(naturals, old)
                self._passing.visit(max(self._t - 1, 0), BOTH)
                raise

    def _write(self, naturals: list[GaussianNatural], changes: Changes) -> None:
        groups = self._slices[self._t]
        before = {k: naturals[k].precision[own.members] for k, own in groups.items()}
        for patch, new in changes:
            naturals[patch.group][patch.index] = new
        for k, own in groups.items():
            self._assembly.add_precision(own.reader, naturals[k].precision[own.members] - before[k])
