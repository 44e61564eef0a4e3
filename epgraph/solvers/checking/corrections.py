"""The error of a Gaussian answer along a few directions, from corrections to its marginals.

The posterior is q(x) Πⱼ εⱼ(uⱼ), with εⱼ the ratio of a factor to its site. Given one linear
function s of x, take the uⱼ to be independent. Then

    p(s) ≈ q(s) Πⱼ E[εⱼ(uⱼ) | s],

and each average is a tilted normaliser (Cseke and Heskes, 2011). A lone site leaves the moments of
s as they are, and that is why EP is accurate. Many sites that say the same thing do not, as under
separation or rare events. A sample of the sites stands for all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.gaussian.chain import ChainBackbone
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.sites.scalar import ScalarSites

_GRID = np.linspace(-5, 5, 17)  # sds of s
_MOST_CORRELATED = 0.85  # of a squared correlation, so that the grid resolves a hard edge
_SITES = 48  # in each group and direction; each costs a tilt at every point of the grid


class Error(NamedTuple):
    """Of the reported moments, along the direction of some sites."""

    shift: float
    """Of the mean, in true sds."""
    ratio: float
    """The reported sd over the true one."""
    where: str

    @property
    def size(self) -> float:
        return max(abs(self.shift), abs(self.ratio - 1))


class _Group(NamedTuple):
    sites: ScalarSites
    natural: GaussianNatural
    marginal: GaussianMoments
    gradient: Array
    influence: Array
    """Roughly, how far each factor is from its site: its share of precision, and its pull."""


def largest_error(backbone: Backbone) -> Error | None:
    """None unless all sites are scalar, on one joint Gaussian that is cheap to solve with."""
    free = [k for k, group in enumerate(backbone.groups) if not group.fixed]
    if not free or not all(isinstance(backbone.groups[k], ScalarSites) for k in free):
        return None
    if any(backbone.groups[k].factor.as_spike_and_slab() for k in free):
        return None  # a point mass has no density for a ratio to its site
    if (covariances := _covariances(backbone, free)) is None:
        return None
    groups = [_read(backbone, k) for k in free]
    # The pull of all the data, which is the way to any separating plane; and the strongest site.
    strongest = max(groups, key=lambda group: group.influence.max())
    site = int(strongest.influence.argmax())
    directions = [np.column_stack([g.gradient, np.zeros(len(g.gradient))]) for g in groups]
    directions[[g is strongest for g in groups].index(True)][site, 1] = 1.0
    covs = covariances(directions)
    sds = np.sqrt(np.abs(sum((d * c).sum(axis=0) for d, c in zip(directions, covs, strict=True))))
    log_p = -0.5 * _GRID[:, None] ** 2 + sum(
        _log_corrections(group, cov / np.maximum(sds, 1e-300))
        for group, cov in zip(groups, covs, strict=True)
    )
    p = softmax(log_p, axis=0)
    mean = _GRID @ p
    sd = np.sqrt(np.maximum(_GRID**2 @ p - mean**2, 1e-2))
    places = strongest.sites.factor.label, strongest.sites.factor.describe(site)
    errors = [
        Error(float(m / s), float(1 / s), w) for m, s, w in zip(mean, sd, places, strict=True)
    ]
    return max(errors, key=lambda error: error.size)


def _read(backbone: Backbone, k: int) -> _Group:
    sites, natural, marginal = backbone.groups[k], backbone.sites[k], backbone.marginal(Patch(k))
    assert isinstance(sites, ScalarSites)
    gradient = natural.shift - natural.precision * marginal.mean
    influence = np.abs(natural.precision) * marginal.var
    return _Group(sites, natural, marginal, gradient, influence)


def _covariances(backbone: Backbone, free: list[int]) -> Callable[..., list[Array]] | None:
    """From weights on the sites' views, to each view's covariance with the weighted sums."""
    if isinstance(backbone, ChainBackbone):
        belief, matrices = backbone.joint, [backbone.matrices[k] for k in free]
    elif isinstance(belief := backbone.belief(), GaussianBelief):  # type: ignore[assignment]
        matrices = [belief.layout.matrix(backbone.groups[k].view) for k in free]  # type: ignore[attr-defined]
    else:
        return None

    def covariances(weights: list[Array]) -> list[Array]:
        sums = [(w.T @ m).T for m, w in zip(matrices, weights, strict=True)]
        solved = belief.solve(np.sum(sums, axis=0))
        return [matrix @ solved for matrix in matrices]

    return covariances


def _log_corrections(group: _Group, slopes: Array) -> Array:
    """Σⱼ log E[εⱼ | s] on the grid, for each direction; uⱼ rises by `slopes` for a unit of s."""
    marginal, samples = group.marginal, []
    for slope in slopes.T:
        samples.append(_sample(group.influence * slope**2 / marginal.var))
    index, weights = (np.concatenate(part) for part in zip(*samples, strict=True))
    direction = np.repeat(np.arange(len(samples)), [len(chosen) for chosen, _ in samples])
    if not len(index):
        return np.zeros((len(_GRID), len(samples)))
    var = marginal.var[index]
    limit = np.sqrt(_MOST_CORRELATED * var)
    slope = np.clip(slopes[index, direction], -limit, limit)
    shift, every = (_GRID[:, None] * slope).ravel(), np.tile(index, len(_GRID))
    given = GaussianMoments.of(marginal.mean[every] + shift, np.tile(var - slope**2, len(_GRID)))
    site = group.natural[every]
    cavity = group.sites.family.to_natural(given) - site
    log_site = shift * (group.gradient[every] - 0.5 * site.precision * shift)
    logs = (group.sites.tilt(every, cavity, given, 1.0).log_site - log_site).reshape(len(_GRID), -1)
    logs[:, ~np.isfinite(logs).all(axis=0)] = 0.0
    return (logs * weights) @ (direction[:, None] == np.arange(len(samples)))


def _sample(importance: Array) -> tuple[Array, Array]:
    """Sites by systematic sampling, and the inverse of each one's chance."""
    if len(importance) <= _SITES:
        return np.flatnonzero(importance > 0), np.ones(np.count_nonzero(importance > 0))
    totals = np.cumsum(importance)
    if not totals[-1] > 0:
        return np.zeros(0, int), np.zeros(0)
    spacing = totals[-1] / _SITES
    chosen = np.unique(np.searchsorted(totals, (np.arange(_SITES) + 0.5) * spacing))
    return chosen, np.maximum(spacing / importance[chosen], 1.0)
