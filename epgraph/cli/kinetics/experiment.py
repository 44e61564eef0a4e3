"""A network with its measurements, and the factor graph that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

import epgraph as ep
from epgraph import factors
from epgraph.graph import Factor
from epgraph.kinetics import Network


@dataclass(frozen=True)
class Observed:
    """One column of the data: measurements of a `formula`, such as a species or a sum of some."""

    heading: str
    formula: str
    times: np.ndarray
    values: np.ndarray


def quantity(network: Network, formula: str, x: Any, times: np.ndarray) -> Any:
    """The view or expression that a formula is, for the process `x` at these times."""
    amounts = x.at(times)
    values = network.parameters | {name: amounts[:, i] for i, name in enumerate(network.species)}
    return network.equations.formula(formula).evaluate(values, times) + 0 * amounts[:, 0]


@dataclass(frozen=True)
class Experiment:
    title: str
    network: Network
    until: float
    initial_sd: np.ndarray
    noise: str
    noise_sd: float | None
    series: Sequence[Observed] = ()
    files: tuple[Path, ...] = ()

    def noise_name(self, series: Observed) -> str:
        """Of the parameter of its scatter, where that is learned."""
        names = {"negative-binomial": "dispersion", "relative": "relative noise"}
        return f"{names.get(self.noise, 'noise sd')} of {series.heading}"

    def at(self, parameters: dict[str, float]) -> Network:
        """The network at those of these values that are its own."""
        return self.network.with_parameters(**{k: parameters[k] for k in self.network.parameters})

    def graph(self, **parameters: float) -> ep.FactorGraph:
        """The model at these values of rates and noise. Its last factors are the series."""
        scatters = [parameters.pop(self.noise_name(own), self.noise_sd) for own in self.series]
        g, network = ep.FactorGraph(), self.network.with_parameters(**parameters)
        end = max([self.until, *(series.times.max() for series in self.series)])
        x = g.process("x", len(network.species), 0.0, end)
        # A series that ends at time 0 would else be taken for the prior.
        if self.initial_sd.any() or any(not series.times.any() for series in self.series):
            spread = np.diag(self.initial_sd**2)
            g.add(factors.MultivariateNormal(x.at(0.0), network.initial, spread))
        g.add(factors.Reactions(x, network))
        for series, scatter in zip(self.series, scatters, strict=True):
            mean = quantity(network, series.formula, x, series.times)
            g.add(self._likelihood(mean, series.values, scatter))
        return g

    def _likelihood(self, mean: Any, values: np.ndarray, scatter: Any) -> Factor:
        match self.noise:
            case "normal":
                return factors.Normal(mean, values, sd=scatter)
            case "lognormal":
                return factors.LogNormal(mean, values, scatter**2)
            case "relative":
                return factors.LogNormal(mean, values, log_sd=scatter)
            case "negative-binomial":
                return factors.NegativeBinomial(mean, values, scatter, link="identity")
        return factors.Potential(_poisson, mean, data=(values,))

    def noise_variance(self, mean: np.ndarray, scatter: Any) -> np.ndarray:
        """Of a measurement of this amount."""
        mean = np.maximum(mean, 1e-9)
        match self.noise:
            case "poisson":
                return mean
            case "negative-binomial":
                return mean + mean**2 / scatter
        return (scatter * (mean if self.noise == "relative" else np.ones(len(mean)))) ** 2


def _poisson(mean: jnp.ndarray, count: jnp.ndarray) -> jnp.ndarray:
    rate = jnp.maximum(mean, 0.0)  # a Gaussian's negative tail stands for none
    return xlogy(count, rate) - rate - gammaln(count + 1)
