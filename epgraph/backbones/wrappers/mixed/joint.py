"""The real variables of a mixed graph, kept together in a Gaussian backbone of their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.base import Changes, Patch
from epgraph.backbones.choose import gaussian_backbone
from epgraph.errors import ModelError
from epgraph.families import GaussianNatural
from epgraph.graph import Factor, Layout
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.scalar import ScalarSites


class _Messages(ScalarSites):
    """How the Gaussian backbone sees a mixed factor: as a site on each of its real views."""

    def __init__(self, group: NumericalSites) -> None:
        self.factor, self.view = group.factor, group.arguments.real_view()
        self.count, self._group = self.view.size, group

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        sites = self._group.first_sites().split()[0]
        if proper:
            sites.precision[sites.precision <= 0] = 1.0
        return sites


class JointPart:
    """`groups` are the Gaussian backbone's own and then the mixed ones, numbered alike in both."""

    def __init__(self, layout: Layout, batches: list[Factor], mixed: list[Any]) -> None:
        self.backbone = gaussian_backbone(layout, batches, [_Messages(group) for group in mixed])
        self.own = len(self.backbone.groups) - len(mixed)
        self.groups: list[Any] = [*self.backbone.groups[: self.own], *mixed]

    def share(self, sites: list[Any]) -> list[Any]:
        """The Gaussian part of every group's sites."""
        return [self._gaussian(k, sites[k]).copy() for k in range(len(self.groups))]

    def _gaussian(self, group: int, natural: Any) -> Any:
        return natural if group < self.own else natural.split()[0]

    def _inner(self, patch: Patch) -> Patch:
        if patch.group < self.own or self.groups[patch.group].ports[0].nodes.shape[1] == 1:
            return patch
        index: Index = self.groups[patch.group].ports[0].nodes[patch.index].ravel()
        return Patch(patch.group, index)

    def marginal(self, patch: Patch) -> Any:
        return self.backbone.marginal(self._inner(patch))

    def update(self, changes: Changes) -> None:
        ours = [(p, new) for p, new in changes if p.group < len(self.groups)]
        if ours:
            self.backbone.update(
                [(self._inner(p), self._gaussian(p.group, new)) for p, new in ours]
            )

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        widths: Array = np.array([g.ports[0].nodes.shape[1] for g in self.groups[self.own :]])
        if schedule not in ("auto", "parallel") and (widths > 1).any():
            label = self.groups[self.own + int(np.argmax(widths))].factor.label
            raise ModelError(f"{label} has several real views, and needs the parallel schedule")
        return self.backbone.stages(schedule)
