"""Gaussian sites on several numbers at once, for factors that couple them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array, Index, variances
from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.forms import Sharded
from epgraph.families.gaussian import (
    GaussianMoments,
    GaussianNatural,
    MultivariateGaussian,
    choleskys,
)
from epgraph.graph import Factor, View, concatenate
from epgraph.limits import require_memory
from epgraph.numerics import cubature, quadrature
from epgraph.numerics.standardising import Landmarks, checked, standardised
from epgraph.sites.base import FLAT, GaussianSites, Tilted

VectorMoments = tuple[Array, Array, Array]
"""log Z, means and covariances, with a first axis over the sites."""

_POINTS_AT_ONCE = 2**20


def widened(cavity: GaussianNatural, marginal: GaussianMoments, root: Array) -> GaussianMoments:
    """Cavities as distributions, very wide where flat. `root` is that of the marginals."""
    shares, directions = np.linalg.eigh(root.swapaxes(1, 2) @ cavity.precision @ root)
    directions = np.linalg.solve(root.swapaxes(1, 2), directions)
    lacking = np.where(np.abs(shares) <= FLAT, FLAT - shares, 0.0)
    added = (directions * lacking[:, None, :]) @ directions.swapaxes(1, 2)
    widest = cavity + GaussianNatural(added, np.einsum("nij,nj->ni", added, marginal.mean))
    return MultivariateGaussian(root.shape[1]).to_mean(widest)


class VectorSites(GaussianSites):
    """One site for each member of a batch, on its entries of all the factor's views."""

    factor: Any
    family: MultivariateGaussian
    has_density = True

    def __init__(self, factor: Any, views: list[View] | None = None) -> None:
        """Each of `views`, by default the factor's own, has a first axis over the sites."""
        self.factor, views = factor, views or list(factor.views)
        self.count = len(views[0])
        self.shapes = [view.shape[1:] for view in views]
        starts = np.cumsum([0, *(view.size for view in views)])
        places = [
            np.arange(start, start + view.size).reshape(self.count, -1)
            for start, view in zip(starts, views, strict=False)
        ]
        self._splits = np.cumsum([place.shape[1] for place in places])
        self.width = int(self._splits[-1])
        require_memory(
            200.0 * self.count * self.width**2,
            f"the sites of {factor.label}, each on {self.width:,} numbers,",
            "split it into factors on fewer numbers",
        )
        self.view = concatenate(views)[np.hstack(places).reshape(-1)]
        self.family = MultivariateGaussian(self.width)

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        sites = self.family.flat(self.count)
        sites.precision[:] = proper * np.eye(self.width)
        return sites

    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        return GaussianMoments.of(mean.reshape(-1, self.width), blocks)

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted:
        members = np.arange(self.count)[index]
        base = self.base(members, cavity, marginal)
        usable = base.is_finite()
        log_z, tilted = np.full(len(members), np.nan), base.copy()
        if usable.any():
            log_z[usable], mean, cov = self.integrate(
                members[usable], base[usable], marginal[usable], power
            )
            tilted[usable] = GaussianMoments.of(mean, cov)
        return self.tilted(log_z, tilted, base, marginal, power)

    def base(
        self, members: Array, cavity: GaussianNatural, marginal: GaussianMoments
    ) -> GaussianMoments:
        """The cavities as distributions: very wide where flat, and NaN where improper."""
        root = choleskys(marginal.cov)
        pivots = np.diagonal(root, axis1=1, axis2=2) ** 2
        tied = ~(pivots > 1e-14 * np.diagonal(marginal.cov, axis1=1, axis2=2)).all(axis=1)
        if tied.any():
            raise ModelError(
                f"{self.labels(members[tied])[0]}: some of its views' entries are exact functions "
                "of the others, or nothing constrains them; give it only independent views"
            )
        return widened(cavity, marginal, root)

    def tilted(
        self,
        log_z: Array,
        moments: GaussianMoments,
        base: GaussianMoments,
        marginal: GaussianMoments,
        power: float,
    ) -> Tilted:
        """The record of cavity × factor. The site is Z × marginal / cavity."""
        at_mean = [self.family.log_density(part, marginal.mean) for part in (marginal, base)]
        return Tilted(moments, (log_z + at_mean[0] - at_mean[1]) / power, log_z)

    def integrate(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        """The moments of N(base) × factor^power, by cubature that starts on the marginal."""
        if self.width > cubature.MOST_DIMENSIONS:
            raise ModelError(
                f"{self.factor.label} is on {self.width} numbers, and cubature takes at most "
                f"{cubature.MOST_DIMENSIONS}: split it, or give it moments=MCMC(...)"
            )
        nodes = len(cubature.standard_rule(self.width)[0])
        pieces = [
            self._integrate_some(members[rows], base[rows], marginal[rows], power)
            for rows in chunks(len(members), max(1, _POINTS_AT_ONCE // nodes))
        ]
        log_z, mean, cov = map(np.concatenate, zip(*pieces, strict=True))
        if np.isnan(log_z).any():
            raise InferenceError(
                f"{self.labels(members[np.isnan(log_z)])[0]} is zero wherever it was tried, or too "
                "narrow for cubature: check it against the rest of the model"
            )
        return log_z, mean, cov

    def _integrate_some(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        def log_factor(points: Array, which: Array) -> Array:
            gaps = (points - marginal.mean[which]) / np.sqrt(variances(marginal.cov[which]))
            return power * self.checked_log_factor(points, members[which], np.abs(gaps).max(axis=2))

        if self.width > 1:
            guess = marginal.mean, marginal.cov
            return cubature.tilted_moments(log_factor, base.mean, base.cov, guess)
        mean, sd = base.mean[:, 0], np.sqrt(base.cov[:, 0, 0])

        def on_a_line(x: Array, which: Array) -> Array:
            return power * self.log_factor(x[:, :, None], members[which])

        landmarks: Landmarks = [(marginal.mean[:, 0], np.sqrt(marginal.cov[:, 0, 0]))]
        problem = standardised(on_a_line, mean, sd, landmarks, self.factor.take(members).describe)
        log_z, shift, var = quadrature.tilted_moments(*problem)
        log_z[np.isneginf(log_z)] = np.nan
        return log_z, (mean + sd * shift)[:, None], (sd**2 * var)[:, None, None]

    def checked_log_factor(
        self, points: Array, members: Array, sds_away: Array | float = 0.0
    ) -> Array:
        """The log factor at `points`, shaped (any, members, width). NaN is an error."""
        values = self.log_factor(points, members)
        return checked(
            values, list(np.moveaxis(points, 2, 0)), members, self.factor.describe, sds_away
        )

    def log_factor(self, points: Array, index: Index) -> Array:
        parts = zip(np.split(points, self._splits[:-1], axis=2), self.shapes, strict=True)
        values = (part.reshape(*points.shape[:2], *shape) for part, shape in parts)
        return self.factor.take(index).evaluate(*values)


class ClosedFormSites(VectorSites):
    """A `JointPotential` whose subclass writes `moments`."""

    def integrate(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        if power != 1:
            return super().integrate(members, base, marginal, power)
        with float64_if_loaded():
            log_z, mean, cov = self.factor.moments(base.mean[0], base.cov[0])
        return np.reshape(log_z, 1), np.reshape(mean, (1, -1)), np.reshape(cov, base.cov.shape)


class DelegatedSites(VectorSites):
    """Sites whose moments come from shards. The loop that runs the shards sets `estimate`."""

    has_density = False
    estimate: Callable[[Array, GaussianMoments, GaussianMoments], VectorMoments] | None = None

    def __init__(self, factor: Factor, shards: Sharded) -> None:
        super().__init__(factor, shards.views)
        self.shards, self.delegated = shards, self

    def integrate(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        if self.estimate is None:
            raise ModelError(
                f"{self.factor.label} gives its moments only through repeated visits to its parts, "
                "which this solver does not make: use EP"
            )
        return self.estimate(members, base, marginal)
