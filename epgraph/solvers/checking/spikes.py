"""The error that spike-and-slab sites make where two entries explain the same thing.

One of the two is then needed, and either will do, which independent sites cannot say. Each entry is
paired with the one most correlated with it, and the four ways to include them are summed exactly,
under the pair's cavity.
"""

import itertools

import numpy as np
from scipy.special import softmax

from epgraph.arrays import Array, variances
from epgraph.backbones.base import Backbone
from epgraph.factors.forms import Spike
from epgraph.families import GaussianNatural
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.sites.scalar import ScalarSites

_MOST_ENTRIES = 1000  # the widest ones; their covariance is dense
_POOR = 0.22  # a little below a quarter, as larger sets of entries add to it


def competing_spikes(backbone: Backbone) -> list[str]:
    """A doubt for each batch of spike-and-slab factors in which a pair is poorly fitted."""
    doubts = []
    for group, sites in zip(backbone.groups, backbone.sites, strict=True):
        spike = group.factor.as_spike_and_slab() if isinstance(group, ScalarSites) else None
        if not (
            spike and group.count > 1 and isinstance(belief := backbone.belief(), GaussianBelief)
        ):
            continue
        assert isinstance(group, ScalarSites)
        chosen = np.argsort(-belief.marginal(group.view).var / spike.variance)[:_MOST_ENTRIES]
        marginal = belief.marginal(group.view[chosen])
        strength = np.abs(marginal.cov) / np.outer(marginal.sd, marginal.sd)
        np.fill_diagonal(strength, -1.0)
        pairs = np.column_stack([np.arange(len(chosen)), strength.argmax(axis=1)])
        mean, cov = marginal.mean[pairs], marginal.cov[pairs[:, :, None], pairs[:, None]]
        pairs = chosen[pairs]
        own = GaussianNatural(*(part[pairs] for part in sites.parts))
        true_mean, true_sd = _summed(mean, cov, own, Spike(spike.p[pairs], spike.variance[pairs]))
        errors = np.nan_to_num(
            np.abs([mean - true_mean, np.sqrt(variances(cov)) - true_sd]) / true_sd
        )
        # An entry that is nearly sure to be zero has a tiny sd, which nobody reads.
        errors = (errors * (true_sd**2 > 0.01 * spike.variance[pairs])).max(axis=(0, 2))
        if errors.max() > _POOR:
            first, second = map(group.factor.describe, pairs[errors.argmax()])
            doubts.append(
                f"{first} and {second} compete to explain the same data, so their moments are off "
                f"by about {errors.max():.2f} sd, and their inclusion probabilities are wrong too: "
                "keep one of them, or give them a Normal prior"
            )
    return doubts


def _summed(mean: Array, cov: Array, sites: GaussianNatural, spike: Spike) -> tuple[Array, Array]:
    """The means and sds of pairs, with their factors in place of their sites. NaN if improper."""
    inverse = np.linalg.inv(cov)
    precision = inverse - sites.precision[:, None] * np.eye(2)
    shift = np.einsum("nij,nj->ni", inverse, mean) - sites.shift
    terms = []
    for included in itertools.product((False, True), repeat=2):
        root = np.sqrt(spike.variance * included)
        whitened = np.eye(2) + root[:, :, None] * precision * root[:, None]
        spread = root[:, :, None] * np.linalg.inv(whitened) * root[:, None]
        centre = np.einsum("nij,nj->ni", spread, shift)
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = np.log(np.where(included, spike.p, 1 - spike.p)).sum(axis=1)
            log_z = prior + 0.5 * ((centre * shift).sum(axis=1) - np.log(np.linalg.det(whitened)))
        terms.append((log_z[:, None], centre, variances(spread)))
    log_zs, centres, spreads = map(np.array, zip(*terms, strict=True))
    weights = softmax(log_zs, axis=0)
    mean = (weights * centres).sum(axis=0)
    return mean, np.sqrt((weights * (spreads + (centres - mean) ** 2)).sum(axis=0) + 1e-300)
