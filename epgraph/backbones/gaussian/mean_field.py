"""The mean-field backbone: independent Gaussians, for the variational method.

At its optimum the means solve the same linear system as the full Gaussian's, and each variance is
one over a diagonal entry of the precision. So nothing is factorised: conjugate gradients give the
means.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Patch, State
from epgraph.backbones.gaussian.base import StackedBackbone, site_precision
from epgraph.backbones.gaussian.local import Visit
from epgraph.errors import Improper, ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianNatural
from epgraph.graph import Layout
from epgraph.linalg.conjugate_gradients import CGIteration
from epgraph.posterior.beliefs.diagonal import DiagonalBelief
from epgraph.sites.base import GaussianSites

_MOST_ITERATIONS = 2000
_REDUCTION = 1e-3
_SOLVED = 1e-10


class MeanFieldBackbone(StackedBackbone):
    name = "mean field"
    threaded_blas = True

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        super().__init__(layout, terms, groups)
        self._diagonal = sum((precision_diagonal(term, layout) for term in terms), self._mean)

    def _solve(self, sites: list[GaussianNatural]) -> tuple[DiagonalBelief, float]:
        weights = list(map(site_precision, sites))
        pairs = list(zip(self.matrices, weights, strict=True))
        diagonal = sum(((b * (w @ b)).sum(axis=0) for b, w in pairs), self._diagonal)
        if not (diagonal > 0).all():
            raise Improper(f"'{self.layout.describe(int(np.argmin(diagonal > 0)))}'")

        def times(x: Array) -> Array:
            out = sum((b.T @ (w @ (b @ x)) for b, w in pairs), np.zeros_like(x))
            for _, b, _, noise in self._linear:
                rows = noise.times_precision((b @ x).reshape(-1, noise.size))
                out += b.T @ rows.reshape(-1)
            return out

        slope = self._gradient(sites, self._mean)
        step = self._conjugate_gradients(times, slope, diagonal)
        self.residual = float(np.abs(step * np.sqrt(diagonal)).max())
        self._mean = self._mean + step
        log_volume = 0.5 * (self.layout.size * LOG_2PI - np.log(diagonal).sum())
        log_density = self._exact_part(self._mean)[1]
        return DiagonalBelief(self.layout, self._mean, 1 / diagonal), log_density + log_volume

    def _conjugate_gradients(self, times: Any, gradient: Array, diagonal: Array) -> Array:
        """Most of the Newton step; the next sweep starts where this one ends."""
        step, rounding = np.zeros_like(gradient), 1e-15 * diagonal
        run = CGIteration(lambda x, _: times(x), lambda r, _: r / diagonal, step, gradient.copy())
        enough = max(_REDUCTION**2 * run.norms[0], _SOLVED**2)
        while len(run.lengths) < _MOST_ITERATIONS and not run.norms[-1] <= enough:
            if not run.step(rounding):
                raise Improper(f"'{self.layout.describe(int(np.abs(run.direction).argmax()))}'")
        return step

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if not self.groups:
            self.refresh([])
        yield from super().stages(schedule)

    def state(self) -> State:
        return {"mean": self._mean}

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self._mean = (state or {}).get("mean", self._mean)
        super().begin(sites)

    def _visits(self, schedule: str) -> Iterator[Visit]:
        raise ModelError("the mean-field backbone has only the parallel schedule")


def precision_diagonal(term: GaussianTerm, layout: Layout) -> Array:
    """The diagonal of the precision that a term adds."""
    matrix, precision = sp.csr_array(layout.matrix(term.residual)), term.noise.precision
    if sp.issparse(precision) or precision.ndim == 1 or term.residual.shape[0] > 1:
        return (matrix * (term.precision() @ matrix)).sum(axis=0)
    return matrix.multiply((matrix.T @ precision).T).sum(axis=0)
