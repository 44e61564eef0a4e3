"""A likelihood on a product, such as `a * (theta - b)`.

Given the multiplier, the product is affine in the other views, and so Gaussian. The likelihood's
own moments then integrate those out, which leaves a rule over the multiplier alone. A real one
shares a Gaussian site with the other views; any other gets a message in its own family.
"""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, Index, variances
from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError
from epgraph.factors.partly_affine import PartlyAffine
from epgraph.families.gaussian import GaussianMoments, GaussianNatural
from epgraph.families.product import Joined
from epgraph.numerics.transforms import constrained
from epgraph.sites.base import Tilted
from epgraph.sites.narrow import NarrowSites
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.integration import Weighted
from epgraph.sites.product.multiplier_rule import Given, changes, multiplier_rule, one_point
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.projection import Projection, Together
from epgraph.sites.product.stores import Port
from epgraph.sites.vector import VectorMoments

_SITES_AT_ONCE = 4096
_MOVED = 0.95  # of a variance; a smaller change could pass for convergence
_STRIDE = 0.5  # on the log or logit scale: the most that many sites move a multiplier in a sweep


class MultipliedSites(NarrowSites):
    """All the views are real."""

    def __init__(self, factor: Any, form: PartlyAffine) -> None:
        super().__init__(factor)
        self.form, self.others = form, np.delete(np.arange(self.width), form.multiplier)
        self.fitted = np.zeros(self.count)
        """Each site's share of the effective number of parameters, when it was last tilted."""

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted:
        kept = np.einsum("nij,nij->n", cavity.precision, marginal.cov)
        self.fitted[index] = (self.width - kept) / power
        return super().tilt(index, cavity, marginal, power)

    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        """An entry that the model fixes, such as an anchor's, gets a width that nothing notices."""
        mean = mean.reshape(-1, self.width)
        if (fixed := variances(blocks) <= (1e-15 * mean) ** 2).any():
            noise = fixed * (1e-6 * np.where(mean == 0, 1.0, mean)) ** 2
            blocks = blocks + noise[:, :, None] * np.eye(self.width)
        return GaussianMoments.of(mean, blocks)

    def log_factor(self, points: Array, index: Index) -> Array:
        members = np.arange(self.count)[index]
        with np.errstate(all="ignore"):
            constant, *slopes = self.form.coefficients(members, points[..., self.form.multiplier])
            terms = (points[..., k] * slope for k, slope in zip(self.others, slopes, strict=True))
            return self.form.likelihood.take(members).evaluate(sum(terms, constant))

    def integrate(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        # Until the data have placed the other views, they would push the multiplier anywhere, even
        # to the wrong sign. So sites that are all flat first take it as known, if that moves them.
        is_start = len(members) == self.count > 1 and np.allclose(base.cov, marginal.cov, 1e-9, 0)
        for known in (True, False)[not is_start :]:
            pieces = [
                self._over_multiplier(members[rows], base[rows], marginal[rows], power, known)
                for rows in chunks(len(members), _SITES_AT_ONCE)
            ]
            log_z, mean, cov = map(np.concatenate, zip(*pieces, strict=True))
            if (variances(cov) < _MOVED * variances(base.cov)).any() and np.isfinite(log_z).all():
                break
        if np.isneginf(log_z).any():
            raise InferenceError(
                f"{self.factor.describe(members[np.argmin(log_z)])} is zero wherever it was tried: "
                "check it against the rest of the model"
            )
        return log_z, mean, cov

    def _over_multiplier(
        self,
        members: Array,
        base: GaussianMoments,
        marginal: GaussianMoments,
        power: float,
        known: bool,
    ) -> VectorMoments:
        own, others = self.form.multiplier, self.others
        centre, var = base.mean[:, own], base.cov[:, own, own]
        slopes = base.cov[:, own] / var[:, None]
        left = base.cov - slopes[:, :, None] * base.cov[:, None, own]
        mean, cov = base.mean[:, others].T, left[:, others[:, None], others].T
        lean, log_constant = slopes[:, others].T, -0.5 * (np.log(var) + LOG_2PI)

        def given(at: Array, value: Array) -> tuple[Given, Array]:
            gap = value - centre[at]
            moved = mean.take(at, axis=-1) + lean.take(at, axis=-1) * gap
            product = Given.of(self.form, members[at], value, moved, cov.take(at, axis=-1))
            return product, log_constant[at] - 0.5 * gap**2 / var[at]

        guess = marginal.mean[:, own], np.sqrt(marginal.cov[:, own, own])
        if known:
            rule = one_point(given(np.arange(len(members)), centre)[0], power, centre)
        else:
            rule = multiplier_rule(given, power, guess, (centre, np.sqrt(var)))
        pulls, within = changes(rule)
        moves = slopes[rule.problem] * (rule.points[:, :1] - centre[rule.problem, None])
        moves[:, others] += pulls
        move, between = rule.mean_and_cov(moves)
        between[:, others[:, None], others] += cov.T + within
        return rule.log_z, base.mean + move, between + known * (base.cov - left)


class ScaledViewSites(NumericalSites):
    """The multiplier is one entry of a variable that is not real."""

    def __init__(
        self, arguments: Arguments, real: tuple[Port, Projection | Together], form: PartlyAffine
    ) -> None:
        super().__init__(arguments, real)
        self.gaussians, self.form = 0, form
        self.coupling = np.zeros((self.count, len(arguments.real)))
        """What the messages leave out: the pull on each real view, for an sd of the multiplier."""
        self.explained = np.zeros(self.count)
        """The share of the multiplier's variance that each site alone ties to its real views."""

    def tilt(self, index: Index, cavity: Joined, marginal: Joined, power: float) -> Tilted:
        """Sites that share a multiplier all pull at once, so far from a fixed point they ease off.

        A likelihood is convex in the log of a multiplier that is too small, and would fling it.
        """
        tilted, family = super().tilt(index, cavity, marginal, power), self.ports[1].family
        moments, nodes = tilted.moments.split()[1], self.ports[1].nodes[index, 0]
        with np.errstate(all="ignore"):
            old, new = family.to_natural(marginal.split()[1]), family.to_natural(moments)
            (centre, sd), (new_centre, new_sd) = family.bulk(old), family.bulk(new)
            moves, gains = np.nan_to_num([new_centre - centre, (sd / new_sd) ** 2 - 1])
        together = np.bincount(nodes, moves * (1 + gains)) / (
            1 + np.maximum(np.bincount(nodes, gains), 0.0)
        )
        excess = np.abs(together[nodes]) / np.maximum(np.abs(moves), _STRIDE)
        if len(far := np.flatnonzero((excess > 1.01) & np.isfinite(new_sd))):
            moments[far] = family.to_mean(old[far] + (new[far] - old[far]) / excess[far])
        return tilted

    def tilted_rule(
        self,
        states: tuple[int, ...],
        members: Array,
        real: Any,
        cavities: list[Any],
        marginals: list[Any],
        power: float,
    ) -> Weighted:
        (entry,), (cavity,), family = self.arguments.entries, cavities, self.ports[1].family
        mean, cov = real.mean.T, real.cov.T

        def given(at: Array, free: Array) -> tuple[Given, Array]:
            x, log_jacobian = constrained(free, family.domain)
            others = mean.take(at, axis=-1), cov.take(at, axis=-1)
            product = Given.of(self.form, members[at], entry.value(members[at], x), *others)
            logs = family.log_kernel(cavity[at], x) + log_jacobian
            return product, np.where(logs < np.inf, logs, -np.inf)

        with np.errstate(all="ignore"):
            bulk = np.where(family.is_proper(cavity), family.bulk(cavity), np.nan)
            return multiplier_rule(given, power, family.bulk(marginals[0]), (bulk[0], bulk[1]))

    def joint_moments(self, members: Array, rule: Weighted, real: Any) -> tuple[Array, Array]:
        pulls, within = changes(rule)
        mean, cov = rule.mean_and_cov(np.column_stack([pulls, rule.points[:, 0]]))
        mean[:, :-1] += real.mean
        cov[:, :-1, :-1] += real.cov + within
        return mean, cov

    def real_moments(
        self, members: Array, rule: Weighted, real: Any, power: float
    ) -> tuple[Array, Array]:
        mean, cov = self.joint_moments(members, rule, real)
        shared = cov[:, :-1, -1:] / np.sqrt(np.maximum(cov[:, -1:, -1:], 1e-300))
        slopes = shared / real.cov if shared.shape[1] == 1 else np.linalg.solve(real.cov, shared)
        self.coupling[members] = slopes[..., 0] / power
        self.explained[members] = (slopes * shared).sum(axis=(1, 2)) / power**2
        return mean[:, :-1], cov[:, :-1, :-1]
