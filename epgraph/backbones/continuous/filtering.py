"""One sweep forwards in time, in which each site is made against the filter's marginal."""

from collections.abc import Iterator

import numpy as np

from epgraph.backbones.base import Changes, Patch
from epgraph.backbones.continuous.linear import roots
from epgraph.backbones.continuous.smoothers import ClosedSmoother
from epgraph.backbones.continuous.timeline import add_sites
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.families import GaussianMoments, GaussianNatural


class FilterSweep:
    """Visits the discrete sites one by one, and changes `sites` in place."""

    def __init__(self, smoother: ClosedSmoother, sites: list[GaussianNatural]) -> None:
        self.smoother, self.timeline, self.sites = smoother, smoother.timeline, sites
        anchor = np.zeros((len(self.timeline.mesh), smoother.model.state.dim))
        self._cells = self.timeline.cells(self.timeline.mesh, sites, anchor)

    def stages(self) -> Iterator[list[Patch]]:
        visits = sorted(
            (cell, group, site)
            for group, readings in enumerate(self.timeline.readings)
            for site, cell in enumerate(self.timeline.mesh.cell(readings.time).tolist())
        )
        passes, state, done, current = self.smoother.passes, self.smoother.start, 0, -1
        for cell, group, site in visits:
            if cell != current:
                # Go as far as the start of this cell. It is entered again once its sites are made.
                ahead = self._cells.take(np.arange(done, cell + 1))
                ahead.width[-1] = 0.0
                states = passes.forward(state, ahead, adf=True)
                state, done, current = states[-2, -1] if cell > done else state, cell, cell
                mean, cov = passes.equations.moments(states[-1, 0])
                local = LocalGaussian(mean, roots(cov))
            _, matrix, offset = self.timeline.readings[group].take(site)
            self._visit = Visit(Patch(group, slice(site, site + 1)), local, matrix, offset)
            yield [self._visit.patch]

    def marginal(self, patch: Patch) -> GaussianMoments:
        return self._visit.marginal(self.timeline.discrete[patch.group])

    def update(self, changes: Changes[GaussianNatural]) -> None:
        ((patch, natural),) = changes
        change = self._visit.replace(self.sites[patch.group], natural)
        reading = self.timeline.readings[patch.group].take(patch.index)
        add_sites(self._cells.site, self.timeline.mesh, reading, change.precision, change.shift)
