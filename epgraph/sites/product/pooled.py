"""A scale that belongs to one real view, as under a horseshoe prior or with an sd for each item.

No message can stand for a heavy-tailed prior beside so few observations: it leaves their cavities
improper. But all the factors on such a scale are together one factor, in which the observations
count only by their number, mean and scatter. Its one site sees the prior itself, and so is exact
given the view's cavity.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from epgraph.arrays import LOG_2PI, Array, Index
from epgraph.compiling.kernels import chunks
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.families.product import Joined
from epgraph.graph import Factor
from epgraph.numerics.standardising import Landmarks, checked
from epgraph.sites.base import Tilted
from epgraph.sites.product.integration import problems_at_once
from epgraph.sites.product.joint_beliefs import some_of
from epgraph.sites.product.numerical import NumericalSites, landmarks_of
from epgraph.sites.product.precision import PrecisionSites
from epgraph.sites.product.projection import Projection
from epgraph.sites.product.stores import Store

_TRIED_SCALES = np.geomspace(1e-6, 1e6, 25)[:, None]  # at which precisions must be in proportion
_FAR_LOGS = np.array([[-100.0], [100.0], [-50.0], [50.0]])  # a density must fall outward
_ROUNDING = 1e-14


class _Summary(NamedTuple):
    """Of observations whose precisions are `weights` times that of their pool's first."""

    number: Array
    weight: Array
    mean: Array
    scatter: Array
    log_weights: Array


class PooledSites(PrecisionSites):
    """One site for each scale of `each`. `pool` numbers the scale of each observation.

    Each prior comes with its member for each scale, or −1.
    """

    def __init__(
        self,
        make: Callable[[Factor], Any],
        each: PrecisionSites,
        pool: Array,
        weights: Array,
        priors: list[tuple[NumericalSites, Array]],
    ) -> None:
        firsts = make(each.factor.take(np.unique(pool, return_index=True)[1]))
        vars(self).update(vars(firsts))
        self._firsts, self._priors, self._make = firsts, priors, make
        order = np.argsort(pool, kind="stable")
        self._observations, self._pool = cast(Likelihood, each.factor).take(order), pool[order]
        self._weights = weights[order]
        self._values = (each.y - each.arguments.real[0].offset)[order]
        self._values += firsts.arguments.real[0].offset[self._pool]

        def total(values: Array) -> Array:
            return np.bincount(self._pool, values)

        weight = total(self._weights)
        self.y = total(self._weights * self._values) / weight
        scatter = total(self._weights * (self._values - self.y[self._pool]) ** 2)
        self._summary = _Summary(
            np.bincount(pool), weight, self.y, scatter, total(np.log(self._weights))
        )
        self._require_proper()

    def _require_proper(self) -> None:
        """Equal observations draw their scale to zero, unless a prior holds it."""
        number, weight, y, scatter, _ = self._summary
        scatter[scatter <= weight * (_ROUNDING * y) ** 2] = 0.0
        if not len(tied := np.flatnonzero((number > 1) & (scatter == 0))):
            return
        x = np.exp(_FAR_LOGS) * np.ones(len(tied))
        cavity = y[tied, None], np.ones((len(tied), 1, 1))
        with np.errstate(all="ignore"):
            logs = self.log_factor(tied, {1: self.precision.value(tied, x)}, cavity, 1.0)
            logs += self.log_prior(tied, x, np.full(x.shape, np.inf)) + _FAR_LOGS
        for site in tied[(logs[:2] > logs[2:] - 1).any(axis=0)]:
            store, nodes = cast(Store, self.ports[1].store), self.ports[1].nodes
            raise ModelError(
                f"the posterior of '{store.layout.describe(nodes[site, 0])}' is improper, as its "
                f"{number[site]} observations in {self.factor.label} are equal: give it a prior "
                "that rules out an sd of zero, such as scipy.stats.lognorm"
            )

    def sources(self) -> Array:
        return self._observations.source

    def entries(self) -> Array:
        return self._observations.entry

    def precision_at(self, members: Array, scale: Array) -> Array:
        return self._summary.weight[members] * self._firsts.precision_at(members, scale)

    def log_factor(
        self, members: Array, values: dict[int, Array], real: Any, power: float
    ) -> Array:
        (mean, cov), tau = real, self._firsts.precision_at(members, values[1])
        number, weight, y, scatter, log_weights = (part[members] for part in self._summary)
        shrink = 1 + power * weight * tau * cov[:, 0, 0]
        squares = tau * (scatter + weight * (y - mean[:, 0]) ** 2 / shrink)
        logs = number * (np.log(tau) - LOG_2PI) + log_weights - squares
        return 0.5 * (power * logs - np.log(shrink))

    def log_prior(self, members: Array, x: Array, sds_away: Array) -> Array:
        total = np.zeros(x.shape)
        for prior, places in self._priors:
            own = np.flatnonzero(places[members] >= 0)
            at = places[members[own]]
            value = prior.arguments.entries[0].value(at, x[:, own])
            logs = prior.arguments.evaluate(at, {0: value})
            total[:, own] += checked(logs, [value], at, prior.factor.describe, sds_away[:, own])
        return total

    def _guide(
        self, members: Array, real: Any, marginals: list[Any]
    ) -> tuple[Array, Array, Landmarks]:
        centre, cov, landmarks = super()._guide(members, real, marginals)
        for prior, places in self._priors:
            at, factor = places[members], cast(Likelihood, prior.factor)
            landmarks += landmarks_of(factor.take(at), prior.arguments.entries[0], at)
        return centre, cov, landmarks

    def leave_one_out(
        self, index: Index, cavity: Joined, marginal: Joined, tilted: Tilted
    ) -> Array:
        """For each observation: its pool's integral over that of the pool without it."""
        sites, projection = np.arange(self.count)[index], cast(Projection, self.projection)
        (to_view, to_scale), (of_view, of_scale) = cavity.split(), marginal.split()
        real = projection.cavity(sites, to_view, of_view)
        guide = self.ports[1].family.to_natural(of_scale)

        def log_z(group: PooledSites, members: Array, at: Array) -> Array:
            return np.concatenate(
                [
                    group.tilted_rule(
                        (), members[r], some_of(real, at[r]), [to_scale[at[r]]], [guide[at[r]]], 1.0
                    ).log_z
                    for r in chunks(len(at), problems_at_once(1))
                ]
            )

        rows = np.flatnonzero(np.isin(self._pool, sites))
        at = np.searchsorted(sites, self._pool[rows])
        logs = log_z(self, sites, np.arange(len(sites)))[at]
        logs -= log_z(self._without(rows), np.arange(len(rows)), at)
        return np.where(np.isfinite(tilted.log_site[at]), logs, np.nan)

    def _without(self, rows: Array) -> "PooledSites":
        """A site for each of these observations, on the others of its pool."""
        pool, own = self._pool[rows], self._weights[rows]
        number, weight, mean, scatter, log_weights = (part[pool] for part in self._summary)
        left, gap = np.where(number > 1, weight - own, 0.0), self._values[rows] - mean
        shift = gap * np.divide(own, left, np.zeros(len(rows)), where=left > 0)
        scatter = np.maximum(scatter - own * gap * (gap + shift), 0.0) * (number > 2)
        new = copy.copy(self)
        new._summary = _Summary(number - 1, left, mean - shift, scatter, log_weights - np.log(own))
        new._firsts = self._make(self.factor.take(pool))
        new.arguments, new.factor = new._firsts.arguments, new._firsts.factor
        new._priors = [(prior, places[pool]) for prior, places in self._priors]
        return new


def with_pooled_scales(groups: list[Any], make: Callable[[Factor], Any]) -> list[Any]:
    """`groups`, with a `PooledSites` for each that allows it. `make` gives a batch's sites."""
    for each in [g for g in groups if type(g) is PrecisionSites and g.factor.as_scaled_noise()]:
        store, nodes = each.ports[1].store, each.ports[1].nodes[:, 0]
        scales, first, pool = np.unique(nodes, return_index=True, return_inverse=True)
        others = [
            g
            for g in groups
            if g is not each
            and any(p.store is store and np.isin(p.nodes, scales).any() for p in g.ports)
        ]
        if not others or not all(map(_is_a_prior, others)):
            continue
        if (weights := _weights(each, first[pool])) is None:
            continue
        priors, rest = [], []
        for prior in others:
            own = prior.ports[0].nodes[:, 0]
            taken, places = np.isin(own, scales), np.full(len(scales), -1)
            places[np.searchsorted(scales, own[taken])] = np.flatnonzero(taken)
            priors.append((prior, places))
            rest += [] if taken.all() else [make(prior.factor.take(np.flatnonzero(~taken)))]
        pooled = PooledSites(make, each, pool, weights, priors)
        groups = [pooled if g is each else g for g in groups if g not in others] + rest
    return groups


def _is_a_prior(group: Any) -> bool:
    """Whether it is a likelihood on single entries, and on none twice."""
    alone = type(group) is NumericalSites and len(group.ports) == len(group.factor.views) == 1
    distinct = len(np.unique(group.ports[0].nodes)) == group.count
    return alone and distinct and isinstance(group.factor, Likelihood)


def _weights(each: PrecisionSites, first: Array) -> Array | None:
    """Each member's precision over that of member `first`; None unless they also share a view."""
    view, members = each.arguments.real[0], np.arange(each.count)
    if any(abs(matrix).max() for matrix in (view - view[first]).terms.values()):
        return None
    taus = each.precision_at(members, each.precision.value(members, _TRIED_SCALES))
    with np.errstate(all="ignore"):
        ratios = np.where(first == members, 1.0, taus / taus[:, first])
    steady = (ratios > 0).all() and np.allclose(ratios, ratios[0], 1e-10, 0.0)
    return ratios[0] if steady and np.isfinite(ratios[0]).all() else None
