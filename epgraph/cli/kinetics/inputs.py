"""What `epgraph kinetics` was given, read and reconciled, and the factor graph that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

import epgraph as ep
from epgraph import factors, io
from epgraph.cli.console import Console
from epgraph.errors import DataError
from epgraph.graph import Factor, View
from epgraph.io.tables import headings
from epgraph.kinetics import Network

_FAR_START = 10  # data that begin this many of their spans after 0 are probably in calendar years


@dataclass(frozen=True)
class Observed:
    """One column of the data: measurements of the sum of some species."""

    heading: str
    species: list[int]
    times: np.ndarray
    values: np.ndarray

    @property
    def noise_name(self) -> str:
        return f"noise sd of {self.heading}"


@dataclass(frozen=True)
class Experiment:
    title: str
    network: Network
    until: float
    initial: np.ndarray
    initial_sd: np.ndarray
    noise: str
    noise_sd: float | None
    series: Sequence[Observed] = ()
    files: tuple[Path, ...] = ()

    def graph(self, **parameters: float) -> ep.FactorGraph:
        """The model at these values of rates and noise. Its last factors are the series."""
        sds = [parameters.pop(series.noise_name, self.noise_sd) for series in self.series]
        g = ep.FactorGraph()
        end = max([self.until, *(series.times.max() for series in self.series)])
        x = g.process("x", len(self.network.species), 0.0, end)
        g.add(factors.MultivariateNormal(x.at(0.0), self.initial, np.diag(self.initial_sd**2)))
        g.add(factors.Reactions(x, self.network.with_parameters(**parameters)))
        for series, sd in zip(self.series, sds, strict=True):
            amount = x.at(series.times)[:, series.species].sum(axis=1)
            g.add(self._likelihood(amount, series.values, sd))
        return g

    def _likelihood(self, amount: View, values: np.ndarray, sd: Any) -> Factor:
        if self.noise == "normal":
            return factors.Normal(amount, values, sd=sd)
        if self.noise == "lognormal":
            return factors.LogNormal(amount, values, sd**2)
        return factors.Potential(_poisson, amount, data=(values,))


def _poisson(mean: jnp.ndarray, count: jnp.ndarray) -> jnp.ndarray:
    rate = jnp.maximum(mean, 0.0)  # a Gaussian's negative tail stands for none
    return xlogy(count, rate) - rate - gammaln(count + 1)


def read_experiment(
    console: Console,
    dialect: dict[str, Any],
    model: Path,
    data: Path | None,
    until: float | None,
    values: Sequence[tuple[str, float]],
    initial_sd: float,
    observe: Sequence[tuple[str, str]],
    noise: str,
    noise_sd: float | None,
    time: str | None,
    start: str | None,
) -> Experiment:
    with console.stage(f"Reading {model}" + (f" and {data}" if data else "")):
        network = Network.from_file(model)
        amounts = {name: value for name, value in values if name in network.species}
        network = network.with_parameters(**{n: v for n, v in values if n not in amounts})
        console.note(f"species: {len(network.species)}; reactions: {len(network.reactions)}")
        series = []
        if data is not None:
            table = io.read_measurements(data, time=time, **dialect)
            console.note(*table.notes)
            times = _model_times(console, table, start, dialect)
            for species, heading in observe or _matched(console, network, table):
                series.append(_measured(network, species, heading, times, table[heading]))
                rows = f"{len(series[-1].times):,} of {len(times):,} rows"
                console.note(f"{heading!r} measures {species}, in {rows}")
                _require_support(series[-1], noise)
            until = until or max(float(one.times.max()) for one in series)
            if until == 0:
                raise DataError("the data end at time 0: give the last time with --until")
        stated = [amounts.get(n, network.initial[i]) for i, n in enumerate(network.species)]
        initial, sds = _initial(console, network, np.array(stated), initial_sd, series)
    files = tuple(path for path in (model, data) if path)
    return Experiment(model.name, network, until or 0, initial, sds, noise, noise_sd, series, files)


def _model_times(
    console: Console, table: io.Measurements, start: str | None, dialect: dict[str, Any]
) -> np.ndarray:
    """The table's times on the model's clock, which starts at 0 and counts dates in days."""
    times, dated = table.times, table.times.dtype.kind == "M"
    if np.isnan(times).all():
        raise DataError(f"the column {table.time_heading!r} has no times: name another with --time")
    first, last = np.nanmin(times), np.nanmax(times)
    origin: Any = first if dated else 0.0
    if start is not None:
        given = io.read_measurements({"--start": [start]}, time="--start", dates=dialect["dates"])
        if given.times.dtype != times.dtype or np.isnan(origin := given.times[0]):
            raise DataError(f"--start must be a {'date' if dated else 'number'}, as the times are")
    elif not dated and first > _FAR_START * (last - first) > 0:
        console.warn(
            f"the model starts at 0, long before the data: did you mean --start {first:g}?"
        )
    if dated:
        console.note(f"time is in days since {np.datetime_as_string(origin, 'auto')}")
    if untimed := np.count_nonzero(np.isnan(times)):
        console.warn(f"{untimed:,} rows have no time, and were left out")
    elapsed = (times - origin) / (np.timedelta64(1, "D") if dated else 1)
    if np.nanmin(elapsed) < 0:
        raise DataError(f"the data begin at {first}, before the model: give --start")
    return elapsed


def _matched(console: Console, network: Network, table: io.Measurements) -> list[tuple[str, str]]:
    """Pair each column with the species of its name."""
    pairs = []
    for heading in table.headings:
        alike = [name for name in network.species if headings.key(name) == headings.key(heading)]
        if heading in alike or len(alike) == 1:
            pairs.append((heading if heading in alike else alike[0], heading))
    if not pairs:
        raise DataError(
            f"no column ({', '.join(map(repr, table.headings[:30]))}) is named after a species "
            f"({', '.join(network.species[:30])}): pair them with --observe SPECIES=COLUMN"
        )
    if unused := [h for h in table.headings if h not in {heading for _, heading in pairs}]:
        console.warn(
            f"columns left out, as no species has the name: {', '.join(map(repr, unused))}"
        )
    return pairs


def _measured(
    network: Network, species: str, heading: str, times: np.ndarray, values: np.ndarray
) -> Observed:
    indices = [network.index(name.strip()) for name in species.split("+")]
    known = ~np.isnan(times + values)
    if not known.any():
        raise DataError(f"the column {heading!r} is empty: delete it, or choose with --observe")
    return Observed(heading, indices, times[known], values[known])


def _require_support(series: Observed, noise: str) -> None:
    values = series.values
    if noise == "lognormal":
        bad, rule = values <= 0, "positive values"
    else:
        bad, rule = (values < 0) | (values % 1 != 0), "whole counts"
    if noise != "normal" and bad.any():
        raise DataError(
            f"the column {series.heading!r} has {values[bad][0]:g} at time "
            f"{series.times[bad][0]:g}, and {noise} noise needs {rule}: try --noise normal"
        )


def _initial(
    console: Console, network: Network, stated: np.ndarray, sd: float, series: Sequence[Observed]
) -> tuple[np.ndarray, np.ndarray]:
    """Stated amounts, and for a measured species without one, a wide guess from the data.

    Its sd is half the first measurement, so that zero is two sds away, and at least one molecule.
    """
    means, sds = stated.copy(), np.full(len(stated), sd)
    for one in series:
        if len(one.species) == 1 and np.isnan(means[i := one.species[0]]):
            means[i] = max(one.values[np.argmin(one.times)], 0)
            sds[i] = sd or max(means[i] / 2, 1)
            console.note(
                f"{network.species[i]} has no initial amount, so it starts at its first "
                f"measurement, {means[i]:g}, with an sd of {sds[i]:g}"
            )
    if not (means >= 0).all():
        name = network.species[np.argmin(means >= 0)]
        raise DataError(f"{name} needs an initial amount of 0 or more: give --set {name}=AMOUNT")
    return means, sds
