"""Messages on a finite set of states. With these, EP is sum-product belief propagation."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.families.family import Family, Parameters, per_member


class Probabilities(Parameters):
    """Mean parameters, held as weight · exp(log_scale), each shaped (members, states).

    They combine as probabilities do. But a state at e⁻²⁰⁰⁰ keeps its value, which a cavity needs.
    """

    @classmethod
    def from_logs(cls, log_values: Array) -> Self:
        """The distributions proportional to exp(log_values)."""
        log_values = log_values - log_sum(log_values, 1)[:, None]
        return cls(log_values, np.ones(log_values.shape))

    @property
    def values(self) -> Array:
        return self.parts[1] * np.exp(self.parts[0])

    def __add__(self, other: Self) -> Self:
        scale = np.maximum(self.parts[0], other.parts[0])
        first, second = (p.parts[1] * np.exp(p.parts[0] - scale) for p in (self, other))
        return type(self)(scale, first + second)

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __mul__(self, scale: Any) -> Self:
        log_scale, weight = self.parts
        # A member scaled by zero must not set the scale of a sum.
        factor = per_member(scale, weight)
        return type(self)(np.where(factor == 0, -1e300, log_scale), factor * weight)


class Categorical(Family[Parameters, Probabilities]):
    """Distributions on some `states`. Natural parameters are centred log probabilities."""

    def __init__(self, states: int) -> None:
        self.states = states

    @staticmethod
    def natural(log_values: Array) -> Parameters:
        """Natural parameters from unnormalised log probabilities, shaped (members, states)."""
        centre = np.einsum("ns->n", log_values) / log_values.shape[1]
        return Parameters(log_values - centre[:, None])

    def flat(self, count: int) -> Parameters:
        return Parameters(np.zeros((count, self.states)))

    def to_natural(self, moments: Probabilities) -> Parameters:
        log_scale, weight = moments.parts
        return self.natural(log_scale + np.log(np.where(weight > 0, weight, np.nan)))

    def to_mean(self, natural: Parameters) -> Probabilities:
        return Probabilities.from_logs(natural.parts[0])

    def is_proper(self, natural: Parameters) -> Array:
        return natural.is_finite()

    def log_partition(self, natural: Parameters) -> Array:
        """The log normaliser of each member."""
        return log_sum(natural.parts[0], 1)

    def difference(self, moments: Probabilities, reference: Probabilities) -> Array:
        # For small gaps this is the gap in standard deviations, and it stays finite at zero.
        with np.errstate(invalid="ignore"):
            return 2 * (np.sqrt(moments.values) - np.sqrt(reference.values)).T


def log_sum(log_values: Array, axis: int) -> Array:
    """log Σ exp along a short axis, where NumPy's own reductions are slow."""
    terms = np.ascontiguousarray(np.moveaxis(log_values, axis, 0))
    top = terms.max(axis=0)
    top = np.where(top > -np.inf, top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))
