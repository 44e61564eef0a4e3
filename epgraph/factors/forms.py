"""The small forms that a factor may declare. `GaussianTerm` and `Transition` have own modules."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit

from epgraph.arrays import Array
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import View, concatenate


class ScaledTerm(NamedTuple):
    """`unit`, with its precision multiplied by scale^power.

    `scale` is one positive number for the whole term, or one for each number of a diagonal term.
    """

    unit: GaussianTerm
    scale: View
    power: float


class ScaledNoise(NamedTuple):
    """N(y; the first view, 1 / precision(members, values of the second view))."""

    y: Array
    precision: Callable[[Array, Array], Array]


class Conjugate(NamedTuple):
    """For each entry u of `view`, the log density is `log_constant` plus:

    (a − 1) log u − b u on the domain "positive"; (a − 1) log u + (b − 1) log (1 − u) on "unit".
    """

    view: View
    a: Array
    b: Array
    log_constant: Array


class Spike(NamedTuple):
    """Each entry is N(0, variance) with probability `p`, and exactly zero otherwise."""

    p: Array
    variance: Array

    def log_odds(self, precision: Array, shift: Array) -> Array:
        """Of the slab against the spike, under the message exp(shift·x − precision·x² / 2)."""
        gain = self.variance * precision
        with np.errstate(divide="ignore", invalid="ignore"):
            evidence = shift**2 * self.variance / (1 + gain) - np.log1p(gain)
            prior = np.log(self.p) - np.log1p(-self.p)
        return np.where(gain > -1, prior + 0.5 * evidence, np.inf)

    def inclusion(self, precision: Array, shift: Array) -> Array:
        """The probability of the slab, given a cavity in natural parameters."""
        return expit(self.log_odds(precision, shift))


class Energy(NamedTuple):
    """A term of one `kind` on each `length` consecutive entries of `view`, with parameters p, q.

    `solvers/mcmc/bouncy/terms.py` gives the formula of each kind.
    """

    kind: Literal["poisson", "logistic", "probit", "absolute", "student", "wall", "rating"]
    view: View
    p: Array | float = 0.0
    q: Array | float = 0.0
    length: int = 1


class Sharded(NamedTuple):
    """Shard k is the factors `build(shared, parts[k])`, on row k of each of `views`.

    `shared` has this `shape`. `estimator` finds the moments; None is EP inside the shard.
    """

    views: list[View]
    shape: tuple[int, ...]
    build: Callable[[View, Any], Any]
    parts: Sequence[Any]
    estimator: Any


def interleaved(first: View, second: View) -> View:
    """The entries of two views of one size, alternating."""
    return concatenate([first, second]).reshape(2, -1).T
