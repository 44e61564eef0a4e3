"""The ways in which the sites of a product mislead, though each of them is matched exactly.

A multiplier that is not real is held independent of what it multiplies. Linear response gives the
variance that this loses (Welling and Teh, 2004). A real one keeps its correlations, but the sites
that share it may bend the posterior together. Given it and the mean of what it multiplies, they
are nearly independent, which corrects the marginal of those two (Cseke and Heskes, 2011).
All multipliers may also share a scale that the data leave free, which makes a funnel. And priors
that favour one sign only weakly leave a second mode, with both signs changed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax

from epgraph.arrays import Array
from epgraph.errors import InferenceError, ModelError
from epgraph.families import GaussianNatural
from epgraph.graph import Variable, View, concatenate
from epgraph.graph.factor import listed
from epgraph.graph.unknown import Assignment
from epgraph.sites.base import SiteGroup
from epgraph.sites.product.multiplied import MultipliedSites, ScaledViewSites
from epgraph.sites.product.multiplier_rule import Given

MarginalOf = Callable[[View], Any]

_POOR = 0.22  # a little below a quarter, as the estimates are rough
_FALSE_PRECISION = 3.0  # 2 to leading order; against a sampler, the product's bend adds the rest
_LEAST_TRUE = 0.45  # of a scale's precision: the same numbers truly give it about as much
_MOST_ENTRIES = 1000  # the most strongly tied ones; their covariance is dense
_MULTIPLIERS, _MOST_SITES = 3, 200  # the least certain ones, and a sample of the sites of each
_FEWEST_SITES = 5  # with fewer, the mean of what they multiply all but fixes each of them
_CERTAIN = 0.08  # a multiplier with this relative sd leaves the product as good as linear
_MATTERS = 0.25  # another mode's share × its squared distance: it widens an sd by over a tenth
_LINE = np.linspace(-6.6, 6.6, 23)
_GRID = np.stack(np.meshgrid(_LINE, _LINE)).reshape(2, -1)


def product_doubts(
    groups: Sequence[SiteGroup], sites: Sequence[Any], marginal: MarginalOf
) -> list[str]:
    """A doubt for each batch of products whose answer is poor."""
    doubts = []
    for group, natural in zip(groups, sites, strict=True):
        if isinstance(group, ScaledViewSites):
            doubts += _lost_dependence(group, marginal)
        elif isinstance(group, MultipliedSites):
            doubts += _mirrored(group, marginal) or _bent(group, natural, marginal)
    return doubts


def _lost_dependence(group: ScaledViewSites, marginal: MarginalOf) -> list[str]:
    (entry,), view = group.arguments.entries, group.arguments.real_view()
    nodes, which = np.unique(entry.port.nodes[:, 0], return_inverse=True)
    places = np.repeat(which, group.coupling.shape[1]), np.arange(view.size)
    pulls = sp.csr_array((np.nan_to_num(group.coupling).ravel(), places)) @ view
    # Each site has already allowed for its own tie, though one that is strong spoils the product.
    explained, strongest = np.nan_to_num(group.explained), np.zeros(len(nodes))
    np.maximum.at(strongest, which, explained)
    allowed = np.bincount(which, explained) - strongest
    if len(nodes) > _MOST_ENTRIES:
        chosen = np.argsort(-marginal(pulls).var)[:_MOST_ENTRIES]
        nodes, pulls, allowed = nodes[chosen], pulls[chosen], allowed[chosen]
    shares, directions = np.linalg.eigh(marginal(pulls).cov - np.diag(allowed))
    growth = directions**2 @ (1 / np.maximum(1 - shares, 1e-6))
    if growth.max() ** -0.5 > 1 - _POOR:
        return []
    assert entry.port.store is not None
    name = entry.port.store.layout.describe(int(nodes[growth.argmax()]))
    return [
        f"in {group.factor.label}, {name} depends strongly on what it multiplies, but only real "
        "variables keep their correlations, so the sds of both and of their product are wrong: "
        "use HMC, or declare a real variable in its place and multiply by np.exp of that"
    ]


def _mirrored(group: MultipliedSites, marginal: MarginalOf) -> list[str]:
    """The two modes have one shape, so their odds are those of the density at their centres."""
    every, views = np.arange(group.count), group.factor.views
    with np.errstate(all="ignore"):
        plus, minus = (group.form.coefficients(every, 0 * every + a)[1:] for a in (1.0, -1.0))
    if not len(odd := group.others[(plus == -minus).all(axis=1)]):
        return []
    turned = dict.fromkeys(v for k in (group.form.multiplier, *odd) for v in views[k].variables)
    factors = [f for f in group.factor.graph.factors if turned.keys() & {*f.variables}]
    variables = {v for factor in factors for v in factor.variables}
    if not all(isinstance(v, Variable) and not v.is_discrete for v in variables) or not all(
        factor.has_log_density for factor in factors
    ):
        return []
    fit = {v: marginal(v) for v in variables}
    points = Assignment(
        {
            v.name: np.array([own.mean, -own.mean if v in turned else own.mean])
            for v, own in fit.items()
        }
    )
    try:
        terms = np.hstack([f.log_density_at_each(points).reshape(2, -1) for f in factors])
    except (ModelError, InferenceError):  # as for a singular prior
        return []
    here, there = terms.sum(axis=1)
    gap = max(np.max(2 * np.abs(fit[v].mean) / np.maximum(fit[v].sd, 1e-300)) for v in turned)
    if not (gap > 2 and (share := expit(there - here)) > _MATTERS / gap / gap):
        return []
    names = listed([variable.name for variable in turned], 4)
    return [
        f"the posterior has several modes, and one with the signs of {names} changed holds about "
        f"{100 * share:.3g}% of the mass. Fit it with start={{name: value}}, or rule it out with a "
        "prior"
    ]


def _bent(group: MultipliedSites, sites: GaussianNatural, marginal: MarginalOf) -> list[str]:
    multiplier, rng = group.factor.views[group.form.multiplier], np.random.default_rng(0)
    keys = multiplier.evaluate({v.name: rng.random(v.shape) for v in multiplier.variables})
    _, first, which, counts = np.unique(keys, True, True, True)
    if not len(shared := np.flatnonzero(counts >= _FEWEST_SITES)):
        return []
    own = marginal(multipliers := multiplier[first[shared]])
    with np.errstate(all="ignore"):
        low, high = (
            group.form.coefficients(first[shared], own.mean + k * own.sd)[1:] for k in (-1, 1)
        )
        slopes, changes = (high + low) / 2, (high - low) / 2
        spread = np.nan_to_num(np.abs(changes / slopes)).max(axis=0)
        weights = (slopes * changes).sum(axis=0) / own.sd / (slopes**2 * (changes != 0)).sum()
    for k in np.argsort(-spread)[:_MULTIPLIERS]:
        block = np.flatnonzero(which == shared[k])
        if spread[k] > _CERTAIN and _error(group, block, sites, marginal, rng) > _POOR:
            return [
                f"the multiplier in {group.factor.describe(block[0])} is so uncertain that the "
                "posterior is far from Gaussian, and the sds of it and of what it multiplies are "
                "too small: give it a narrower prior, or use HMC"
            ]
    ratio = _sd_ratio(group.fitted.sum(), multipliers, np.nan_to_num(weights), marginal)
    if ratio > 1 - _POOR:
        return []
    return [
        f"in {group.factor.label} the data fix the products far better than the scale that the "
        f"multipliers share, so their sds are only about {ratio:.2f} of the true ones: fix one "
        "multiplier with a narrow prior, or use HMC"
    ]


def _sd_ratio(fitted: float, multipliers: View, weights: Array, marginal: MarginalOf) -> float:
    """The least, of a multiplier's sd to its true one. `weights` give their common log scale.

    As that scale grows, the spread of each number that the data fix shrinks in step. A Gaussian
    cannot follow, and takes each of those `fitted` numbers for knowledge of the scale.
    """
    scale = (multipliers * weights).sum()
    if not (var := float(marginal(scale).var)) > 0:
        return 1.0
    own = marginal(multipliers).var
    shared = (marginal(multipliers + scale).var - own - var) / 2
    growth = 1 / max(1 - _FALSE_PRECISION * fitted * var, _LEAST_TRUE) - 1
    return float(1 + growth * np.max(shared**2 / var / np.maximum(own, 1e-300))) ** -0.5


def _error(
    group: MultipliedSites,
    block: Array,
    sites: GaussianNatural,
    marginal: MarginalOf,
    rng: np.random.Generator,
) -> float:
    """The largest, in mean or sd, of the multiplier of these sites and of what it multiplies."""
    form, views = group.form, group.view.reshape(group.count, -1)
    own, others = views[block[:1], form.multiplier], views[block][:, group.others]
    slopes = form.coefficients(block, np.full(len(block), marginal(own).mean[0]))[1:]
    some = rng.permutation(block)[:_MOST_SITES]
    joint = marginal(concatenate([own, slopes.T.reshape(1, -1) @ others.ravel(), views[some]]))
    sd = joint.sd[:2]
    if not (sd.all() and abs(joint.cov[0, 1]) < (1 - 1e-9) * sd.prod()):
        return 0.0  # the model fixes one of them
    root = np.linalg.cholesky(joint.cov[:2, :2])
    lean = np.linalg.solve(root, joint.cov[:2, 2:]).T.reshape(len(some), -1, 2)
    places = 2 + np.arange(lean.size // 2).reshape(len(some), -1)
    cov = joint.cov[places[:, :, None], places[:, None]] - lean @ lean.mT
    logs = _log_corrections(group, some, sites[some], joint.mean[places], lean @ _GRID, cov)
    p = softmax(len(block) * logs.mean(axis=0) - 0.5 * (_GRID**2).sum(axis=0))
    points = root @ _GRID / sd[:, None]
    shift = points @ p
    true_sd = np.sqrt(np.maximum(points**2 @ p - shift**2, 1e-2))
    return float(np.abs([shift / true_sd, 1 / true_sd - 1]).max())


def _log_corrections(
    group: MultipliedSites,
    some: Array,
    sites: GaussianNatural,
    mean: Array,
    moves: Array,
    cov: Array,
) -> Array:
    """log E[factor / site] up to a constant, for views N(mean + moves, cov) on the grid."""
    gradient = (sites.shift - np.einsum("nij,nj->ni", sites.precision, mean))[:, :, None]
    pull = gradient - sites.precision @ moves
    cov = np.linalg.solve(np.eye(group.width) - cov @ sites.precision, cov)
    back = cov @ pull
    centres = np.moveaxis(mean[:, :, None] + moves - back, 1, 0).reshape(group.width, -1)
    at, others = np.repeat(np.arange(len(some)), moves.shape[2]), group.others
    given = (
        centres[group.form.multiplier],
        centres[others],
        cov[:, others[:, None], others].T[..., at],
    )
    log_z = Given.of(group.form, some[at], *given).tilted(1.0)[0].reshape(len(some), -1)
    return log_z + 0.5 * (pull * back - (gradient + pull) * moves).sum(axis=1)
