"""Any factor with a log density, on any mix of families, by numerical integration.

Each combination of its discrete arguments is a separate integral over the continuous ones.
"""

import itertools
import math
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.integrand import Integrand
from epgraph.factors.likelihood import Likelihood
from epgraph.families import Parameters
from epgraph.families.categorical import Probabilities, log_sum
from epgraph.numerics.standardising import Landmarks, checked
from epgraph.numerics.transforms import constrained, unconstrained
from epgraph.sites.product import integration
from epgraph.sites.product.arguments import Arguments, Entry
from epgraph.sites.product.base import Integral, ProductSites
from epgraph.sites.product.projection import Projection, Together
from epgraph.sites.product.stores import Port

# The work grows exponentially with both; six is also as far as Gauss–Hermite products go.
_MOST_CONTINUOUS, _MOST_COMBINATIONS = 6, 4096
_LOG_RANGE = 30.0  # on the log or logit scale; further out, NaN is overflow or rounding to an end
_RULED_OUT = -1e5  # the log probability of a forbidden state: finite, so that messages divide
# An improper cavity has no moments if this share of the mass is within a tenth of overflowing.
_ESCAPED, _MARGIN, _HUGE = 1e-6, 1.1, 1e15


class NumericalSites(ProductSites):
    """The ports are the real views' one, if any, and then one for each other argument."""

    factor: Integrand

    def __init__(
        self, arguments: Arguments, real: tuple[Port, Projection | Together] | None
    ) -> None:
        arguments.require_distinct()
        ports = [entry.port for entry in arguments.entries]
        super().__init__(arguments.batch, [real[0], *ports] if real else ports, real and real[1])
        self.arguments, entries = arguments, arguments.entries
        self.discrete = [k for k, entry in enumerate(entries) if entry.is_discrete]
        self.smooth = [k for k, entry in enumerate(entries) if not entry.is_discrete]
        self.states = tuple(entries[k].port.family.states for k in self.discrete)
        self.gaussians = len(arguments.real)
        """How many real arguments are integrated numerically."""
        continuous, combinations = self.gaussians + len(self.smooth), math.prod(self.states)
        if continuous > _MOST_CONTINUOUS or combinations > _MOST_COMBINATIONS:
            raise ModelError(
                f"{self.factor.label} is on {continuous} continuous numbers and {combinations:,} "
                f"combinations of states; EP takes at most {_MOST_CONTINUOUS} and "
                f"{_MOST_COMBINATIONS:,}: split it, or pass sums as single views"
            )

    def integrate(
        self, members: Array, real: Any, cavities: list[Any], marginals: list[Any], power: float
    ) -> Integral:
        pieces = []
        dimension = self.gaussians + len(self.smooth)
        for rows in chunks(len(members), integration.problems_at_once(dimension)):
            part = real and type(real)(*(field[rows] for field in real))
            problem = members[rows], part, [c[rows] for c in cavities], [m[rows] for m in marginals]
            given = [
                self._given(s, *problem, power) for s in itertools.product(*map(range, self.states))
            ]
            pieces.append(self._mixed(members[rows], given, problem[2]))
        log_z, moments, mean, cov = zip(*pieces, strict=True)
        joined = [
            type(parts[0])(*map(np.concatenate, zip(*(p.parts for p in parts), strict=True)))
            for parts in zip(*moments, strict=True)
        ]
        return Integral(np.concatenate(log_z), joined, np.concatenate(mean), np.concatenate(cov))

    def log_factor(
        self, members: Array, values: dict[int, Array], real: Any, power: float
    ) -> Array:
        """The log of factor^power. `real` is the (mean, cov) of the real views' cavities."""
        return power * self.arguments.evaluate(members, values)

    def log_prior(self, members: Array, x: Array, sds_away: Array) -> Array | float:
        """Of other factors on a continuous entry, if these sites stand for them too."""
        return 0.0

    def real_moments(
        self, members: Array, rule: integration.Weighted, real: Any, power: float
    ) -> tuple[Array, Array]:
        return rule.mean_and_cov(rule.points[:, : self.gaussians])

    def joint_moments(
        self, members: Array, rule: integration.Weighted, real: Any
    ) -> tuple[Array, Array]:
        """Of the real views, and then the other continuous entries on their free scale."""
        mean, cov = rule.mean_and_cov(rule.points)
        if real and not self.gaussians:  # its view is integrated out, and counts as uncorrelated
            view_mean, view_cov = self.real_moments(members, rule, real, 1.0)
            mean, cov = np.hstack([view_mean, mean]), np.pad(cov, [(0, 0), (1, 0), (1, 0)])
            cov[:, :1, :1] = view_cov
        return mean, cov

    def _given(
        self,
        states: tuple[int, ...],
        members: Array,
        real: Any,
        cavities: list[Any],
        marginals: list[Any],
        power: float,
    ) -> Integral:
        """The integral over the continuous arguments, with the discrete ones at `states`."""
        rule = self.tilted_rule(states, members, real, cavities, marginals, power)
        moments = [
            _expected(rule, axis, self.arguments.entries[k], cavities[k])
            for axis, k in enumerate(self.smooth, self.gaussians)
        ]
        return Integral(rule.log_z, moments, *self.real_moments(members, rule, real, power))

    def tilted_rule(
        self,
        states: tuple[int, ...],
        members: Array,
        real: Any,
        cavities: list[Any],
        marginals: list[Any],
        power: float,
    ) -> integration.Weighted:
        """The weighted points of that integral, on the unconstrained scale."""
        entries, first = self.arguments.entries, self.gaussians
        whiten = np.linalg.inv(np.linalg.cholesky(real.cov)) if first else None
        centre, cov, landmarks = self._guide(members, real, marginals)

        def log_density(points: Array, which: Array) -> Array:
            at, total = members[which], np.zeros(points.shape[:2])
            values = dict(zip(self.arguments.real, np.moveaxis(points, 2, 0)[:first], strict=False))
            sds_away = np.zeros(total.shape)
            if whiten is not None:
                gaps = points[:, :, :first] - real.mean[which]
                squares = (np.einsum("nij,knj->kni", whiten[which], gaps) ** 2).sum(axis=2)
                total += np.log(np.einsum("nii->ni", whiten[which])).sum(axis=1)
                total -= 0.5 * (squares + first * LOG_2PI)
                sds_away = np.sqrt(squares)
            for k, state in zip(self.discrete, states, strict=True):
                values[entries[k].position] = entries[k].value(at, state)
            for axis, k in enumerate(self.smooth, first):
                family = entries[k].port.family
                x, log_jacobian = constrained(points[:, :, axis], family.domain)
                values[entries[k].position] = entries[k].value(at, x)
                total += family.log_kernel(cavities[k][which], x) + log_jacobian
                gap = np.abs(points[:, :, axis] - centre[which, axis])
                sds_away = np.maximum(sds_away, gap / np.sqrt(cov[which, axis, axis]))
                sds_away[np.abs(points[:, :, axis]) >= _LOG_RANGE] = np.inf
                total += power * self.log_prior(at, x, sds_away)
            cavity = real and (real.mean[which], real.cov[which])
            log_factor = self.log_factor(at, values, cavity, power)
            arguments = [values[position] for position in sorted(values)]
            total += checked(log_factor, arguments, at, self.factor.describe, sds_away)
            return np.where(total < np.inf, total, -np.inf)

        with np.errstate(over="ignore", invalid="ignore"):
            return integration.weighted_points(log_density, centre, cov, landmarks)

    def _guide(
        self, members: Array, real: Any, marginals: list[Any]
    ) -> tuple[Array, Array, Landmarks]:
        """Where to look: the marginal's centre and covariance, and any landmarks."""
        first, dimension = self.gaussians, self.gaussians + len(self.smooth)
        centre = np.zeros((len(members), dimension))
        cov = np.zeros((len(members), dimension, dimension))
        landmarks: Landmarks = []
        if first:
            centre[:, :first], cov[:, :first, :first] = real.marginal.mean, real.marginal.cov
            landmarks.append((real.mean[:, 0], np.sqrt(real.cov[:, 0, 0])))
        for axis, k in enumerate(self.smooth, first):
            entry = self.arguments.entries[k]
            centre[:, axis], sd = entry.port.family.bulk(marginals[k])
            cov[:, axis, axis] = sd**2
            alone = len(self.ports) == len(self.factor.views) == 1
            if alone and isinstance(self.factor, Likelihood):
                landmarks += landmarks_of(self.factor.take(members), entry, members)
        return centre, cov, landmarks

    def _mixed(self, members: Array, given: list[Integral], cavities: list[Any]) -> Integral:
        """Weigh the combinations of states by their integrals and their cavities."""
        log_z = np.array([part.log_z for part in given])
        peak = log_z.max(axis=0)
        if np.isneginf(peak).any():
            raise InferenceError(
                f"{self.factor.describe(members[np.argmin(peak)])} is zero wherever it was tried: "
                "check it against the rest of the model"
            )
        if not self.discrete:
            return given[0]
        joint = np.maximum(log_z, peak + _RULED_OUT).reshape(*self.states, -1)
        for axis, k in enumerate(self.discrete):
            others = [j for j in range(len(self.states)) if j != axis]
            joint = joint + np.expand_dims(cavities[k].parts[0].T, others)
        flat = joint.reshape(len(given), -1)
        total = log_sum(flat, 0)
        shares = np.exp(flat - total)

        moments: dict[int, Any] = {}
        for axis, k in enumerate(self.discrete):
            by_state = np.moveaxis(joint, axis, 0).reshape(self.states[axis], -1, len(members))
            moments[k] = Probabilities.from_logs(log_sum(by_state, 1).T)
        for place, k in enumerate(self.smooth):
            parts = np.array([part.moments[place].parts for part in given])
            moments[k] = Parameters(*np.einsum("sn,spn->pn", shares, parts))
        means = np.array([part.mean for part in given])
        covs = np.array([part.cov for part in given])
        mean = np.einsum("sn,sni->ni", shares, means)
        gaps = means - mean
        cov = np.einsum("sn,snij->nij", shares, covs + gaps[..., None] * gaps[..., None, :])
        return Integral(total, [moments[k] for k in sorted(moments)], mean, cov)


def _expected(rule: integration.Weighted, axis: int, entry: Entry, cavity: Any) -> Parameters:
    """The mean parameters; NaN if an improper cavity has carried the mass out of reach."""
    family, free = entry.port.family, rule.points[:, axis]
    x = constrained(free, family.domain)[0]
    with np.errstate(over="ignore", invalid="ignore"):
        moments = np.array([rule.expect(statistic) for statistic in family.statistics(x)])
    improper = ~family.is_proper(cavity)
    if improper.any():
        escaped = np.isneginf(constrained(_MARGIN * free, family.domain)[1]) | (abs(free) > _HUGE)
        moments[:, improper & (rule.expect(escaped) > _ESCAPED)] = np.nan
    return Parameters(*moments)


def landmarks_of(factor: Likelihood, entry: Entry, members: Array) -> Landmarks:
    """A factor's landmarks, on the unconstrained scale of its one argument."""
    domain, scale = entry.port.family.domain, entry.slope[members]
    marks: Landmarks = []
    for location, width in factor.landmarks():
        with np.errstate(invalid="ignore"):
            free = unconstrained((location - entry.offset[members]) / scale, domain)
            marks.append((free, np.abs(width / scale) * np.exp(-constrained(free, domain)[1])))
    return marks
