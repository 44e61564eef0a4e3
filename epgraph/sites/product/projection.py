"""From independent Gaussian entries to the affine views that a factor sees, and back."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.families.gaussian import MultivariateGaussian, choleskys
from epgraph.graph import View
from epgraph.limits import require_memory
from epgraph.sites.base import FLAT
from epgraph.sites.product.stores import Port, Store
from epgraph.sites.vector import widened

# A flat cavity stands in as a Gaussian with this share of the marginal's precision.
_WIDEST = 10 * FLAT


class ViewCavity(NamedTuple):
    """The cavity of each site's views, and of the entries behind them."""

    mean: Array  # (sites, views)
    cov: Array  # (sites, views, views)
    marginal: GaussianMoments
    log_ratio: Array
    """log (marginal / cavity) of the entries, at the marginal's mean."""
    slopes: Array
    entry_mean: Array
    entry_var: Array

    def entry_moments(self, mean: Array, cov: Array) -> GaussianMoments:
        """The entries' moments, by regression on the views, once those have `mean` and `cov`."""
        shared = self.slopes * self.entry_var[:, None]
        gain = shared / self.cov if mean.shape[1] == 1 else np.linalg.solve(self.cov, shared)
        unexplained = self.entry_var - np.einsum("nkw,nkw->nw", gain, shared)
        unexplained[unexplained < 1e-14 * self.entry_var] = 0.0  # no more than rounding
        new_mean = self.entry_mean + np.einsum("nkw,nk->nw", gain, mean - self.mean)
        new_var = unexplained + np.einsum("nkw,nkw->nw", gain, cov @ gain)
        return GaussianMoments.of(new_mean.ravel(), new_var.ravel())


class Projection(NamedTuple):
    """Site i's views are `slopes[i] @ entries + offsets[i]`."""

    slopes: Array  # (sites, views, entries)
    offsets: Array  # (sites, views)

    def usable(self, cavity: GaussianNatural, marginal: GaussianMoments) -> Array:
        """Which sites have no improper cavity."""
        share = (cavity.precision * marginal.var).reshape(-1, self.slopes.shape[2])
        return share.min(axis=1) > -FLAT

    def cavity(
        self, members: Array, cavity: GaussianNatural, marginal: GaussianMoments
    ) -> ViewCavity:
        precision, shift, centre, spread = (
            part.reshape(len(members), -1) for part in (*cavity.parts, marginal.mean, marginal.var)
        )
        var = 1 / np.maximum(precision, _WIDEST / spread)
        gap = var * (shift - precision * centre)
        slopes = self.slopes[members]

        def through(mean: Array, var: Array) -> tuple[Array, Array]:
            cov = (slopes * var[:, None]) @ slopes.swapaxes(1, 2)
            # A view of no entry at all is a constant: it gets a width that nothing can notice.
            np.einsum("nkk->nk", cov)[~slopes.any(axis=2)] = 1e-18
            return np.einsum("nkw,nw->nk", slopes, mean) + self.offsets[members], cov

        log_ratio = 0.5 * (gap**2 / var + np.log(var / spread)).sum(axis=1)
        views = GaussianMoments.of(*through(centre, spread))
        return ViewCavity(*through(centre + gap, var), views, log_ratio, slopes, centre + gap, var)


def project(store: Store, view: View, width: int, label: str) -> tuple[Port, Projection]:
    """The entries behind each `width` consecutive rows of a flat view."""
    rows, columns, values = sp.find(store.layout.matrix(view))
    count = view.size // width
    keys, place = np.unique(rows // width * np.int64(store.spare) + columns, return_inverse=True)
    site, node = np.divmod(keys, store.spare)
    slot = np.arange(len(keys)) - np.searchsorted(site, site)
    entries = int(slot.max(initial=0)) + 1
    require_memory(
        8.0 * count * entries * (4 * width + 40),
        f"a message from each of {count:,} factors of {label} to {entries:,} entries",
        "use messages='full'",
    )
    nodes, slopes = np.full((count, entries), store.spare), np.zeros((count, width, entries))
    nodes[site, slot] = node
    slopes[rows // width, rows % width, slot[place]] = values
    return Port(store, nodes), Projection(slopes, view.offset.reshape(count, width))


def unchanged(count: int, width: int) -> tuple[Port, Projection]:
    """For views on which the joint Gaussian holds a site each."""
    identity = np.broadcast_to(np.eye(width), (count, width, width))
    nodes = np.arange(count * width).reshape(count, width)
    return Port(None, nodes), Projection(identity, np.zeros((count, width)))


class JointCavity(NamedTuple):
    """A `ViewCavity` whose views keep their correlations."""

    mean: Array
    cov: Array
    marginal: GaussianMoments
    log_ratio: Array

    def entry_moments(self, mean: Array, cov: Array) -> GaussianMoments:
        return GaussianMoments.of(mean, cov)


class Together:
    """In place of a `Projection`, where the joint Gaussian holds one site on all of the views."""

    def usable(self, cavity: GaussianNatural, marginal: GaussianMoments) -> Array:
        return widened(cavity, marginal, choleskys(marginal.cov)).is_finite()

    def cavity(
        self, members: Array, cavity: GaussianNatural, marginal: GaussianMoments
    ) -> JointCavity:
        base, family = (
            widened(cavity, marginal, choleskys(marginal.cov)),
            MultivariateGaussian(marginal.mean.shape[1]),
        )
        log_ratio = family.log_density(marginal, marginal.mean) - family.log_density(
            base, marginal.mean
        )
        return JointCavity(base.mean, base.cov, marginal, log_ratio)


def together(view: View, width: int) -> tuple[Port, Together] | None:
    """For each `width` consecutive entries of `view`. None if some are functions of the others."""
    count = view.size // width
    matrix = sp.hstack([sp.csr_array(term) for term in view.terms.values()], format="csr")
    rows = [matrix[np.arange(count) * width + k] for k in range(width)]
    gram = np.array([[(a * b).sum(axis=1) for a in rows] for b in rows]).T
    norms = np.sqrt(np.maximum(np.einsum("nii->ni", gram), 1e-300))
    if width == 1 or not (np.linalg.det(gram / norms[:, None] / norms[:, :, None]) > 1e-10).all():
        return None
    return Port(None, np.arange(count)[:, None], width), Together()
