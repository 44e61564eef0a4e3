"""The integral over a product's multiplier, with the other views integrated out at each point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.partly_affine import PartlyAffine
from epgraph.sites.product.integration import Weighted
from epgraph.sites.product.ladder import rule_with_values
from epgraph.sites.scalar import checked_moments

_REACH = 9.0  # sds of both the cavity and the marginal, beyond which the multiplier has no mass
_GENTLE = 0.35  # the most that one sd of the multiplier changes the product's sd by, for few nodes
_SMALLEST, _LARGEST = 1e-200, 1e200  # of the product's variance


class Given(NamedTuple):
    """The product's moments at some values of the multiplier, which run along the last axis."""

    likelihood: Likelihood
    members: Array
    mean: Array
    var: Array
    shared: Array
    """Its covariance with each of the other views."""

    @classmethod
    def of(
        cls, form: PartlyAffine, members: Array, value: Array, mean: Array, cov: Array
    ) -> "Given":
        """`mean` and `cov` are those of the other views."""
        with np.errstate(all="ignore"):
            terms = form.coefficients(members, value)
            shared = (cov * terms[1:]).sum(axis=1)
            centre = terms[0] + (mean * terms[1:]).sum(axis=0)
            least = np.maximum((1e-12 * centre) ** 2, _SMALLEST)
            var = np.maximum((shared * terms[1:]).sum(axis=0), least)
        return cls(form.likelihood, members, centre, var, shared)

    def tilted(self, power: float, wanted: Array | bool = True) -> Array:
        """log Z, and its first two derivatives in the product's mean. Overflow has no mass."""
        out, usable = np.zeros((3, len(self.var))), wanted & (self.var < _LARGEST)
        rows = slice(None) if usable.all() else np.flatnonzero(usable)
        out[0, ~usable], mean, var = -np.inf, self.mean[rows], self.var[rows]
        if len(var):
            part = self.likelihood.take(self.members[rows])
            log_z, new_mean, new_var = checked_moments(part, mean, var, power)
            out[:, rows] = log_z, (new_mean - mean) / var, (new_var / var - 1) / var
        return out


def multiplier_rule(
    given: Callable[[Array, Array], tuple[Given, Array]],
    power: float,
    marginal: tuple[Array, Array],
    cavity: tuple[Array, Array],
) -> Weighted:
    """`given(sites, points)` also returns the log of the multiplier's cavity.

    `marginal` and `cavity` are its centre and sd; NaN for a cavity that is improper.
    """
    (centre, sd), every = marginal, np.arange(len(marginal[0]))
    low = np.fmin(centre - _REACH * sd, cavity[0] - _REACH * cavity[1])
    high = np.fmax(centre + _REACH * sd, cavity[0] + _REACH * cavity[1])

    def evaluate(at: Array, points: Array) -> Array:
        inside = (points > low[at]) & (points < high[at])
        product, log_cavity = given(at, np.where(inside, points, centre[at]))
        values = np.vstack([product.tilted(power, inside), product.shared])
        values[0] += log_cavity
        return values

    below, middle, above = (given(every, centre + k * sd)[0].var for k in (-1, 0, 1))
    with np.errstate(all="ignore"):
        gentle = np.abs(np.sqrt([below / middle, above / middle]) - 1).max(axis=0) < _GENTLE
    return rule_with_values(evaluate, marginal, gentle, cavity)


def one_point(product: Given, power: float, point: Array) -> Weighted:
    """The rule for a multiplier that is known."""
    log_z, *derivatives = product.tilted(power)
    values = np.vstack([point, *derivatives, product.shared])
    return Weighted(np.arange(len(point)), values.T, np.ones(len(point)), log_z)


def changes(rule: Weighted) -> tuple[Array, Array]:
    """Of the other views: in their mean at each point, and in their covariance on average."""
    _, slope, bend, *shared = rule.points.T
    within = np.array([[rule.expect(bend * a * b) for a in shared] for b in shared])
    return (np.array(shared) * slope).T, within.T
