"""What `epgraph kinetics` was given, read and reconciled."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epgraph import io
from epgraph.cli.console import Console
from epgraph.cli.kinetics.experiment import Experiment, Observed
from epgraph.errors import DataError
from epgraph.io.tables import headings
from epgraph.kinetics import Network

_FAR_START = 10  # data that begin this many of their spans after 0 are probably in calendar years


def read_experiment(
    console: Console,
    dialect: dict[str, Any],
    model: Path,
    data: Path | None,
    until: float | None,
    values: Sequence[tuple[str, float]],
    initial_sd: float,
    observe: Sequence[tuple[str, str]],
    incidence: Sequence[tuple[str, str]],
    size: float | None,
    noise: str,
    noise_sd: float | None,
    time: str | None,
    start: str | None,
) -> Experiment:
    with console.stage(f"Reading {model}" + (f" and {data}" if data else "")):
        network = Network.from_file(model)
        amounts = {name: value for name, value in values if name in network.species}
        network = network.with_parameters(**{n: v for n, v in values if n not in amounts})
        network = network if size is None else network.with_size(size)
        console.note(f"species: {len(network.species)}; reactions: {len(network.reactions)}")
        series = []
        if data is not None:
            table = io.read_measurements(data, time=time, **dialect)
            console.note(*table.notes)
            times = _model_times(console, table, start, dialect)
            pairs = list(observe or ([] if incidence else _matched(console, network, table)))
            for reaction, heading in incidence:
                network = _counting(network, reaction, heading, times, table[heading])
                pairs.append((network.species[-1], heading))
            for species, heading in pairs:
                series.append(_measured(network, species, heading, times, table[heading]))
                _warn_of_resets(console, network, series[-1])
                rows = f"{len(series[-1].times):,} of {len(times):,} rows"
                console.note(f"{heading!r} measures {species}, in {rows}")
                _require_support(series[-1], noise)
            until = until or max(float(one.times.max()) for one in series)
            if until == 0:
                raise DataError("the data end at time 0: give the last time with --until")
        network, sds = _initial(console, network, amounts, initial_sd, series)
    files = tuple(path for path in (model, data) if path)
    return Experiment(model.name, network, until or 0, sds, noise, noise_sd, series, files)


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
        names = *network.species, *network.equations.outputs
        alike = [name for name in names if headings.key(name) == headings.key(heading)]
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
    if species.isidentifier() and species not in network.equations.outputs:
        network.index(species)
    if not network.equations.formula(species).names & {*network.species}:
        raise DataError(f"--observe {species}={heading} reads no species")
    known = ~np.isnan(times + values)
    if not known.any():
        raise DataError(f"the column {heading!r} is empty: delete it, or choose with --observe")
    return Observed(heading, species, times[known], values[known])


def _counting(
    network: Network, reaction: str, heading: str, times: np.ndarray, values: np.ndarray
) -> Network:
    """Each row counts the firings since the row before it, even if that has no value."""
    if (~np.isnan(values) & (times == 0)).any():
        raise DataError(
            f"{heading!r} has a count at time 0, for which no time has passed: give --start, the "
            "time at which its first interval began"
        )
    name = "new_" + re.sub(r"\W", "_", heading, flags=re.ASCII)
    return network.counting(reaction, name, reset_after=times[times > 0])


def _warn_of_resets(console: Console, network: Network, series: Observed) -> None:
    read = [
        network.index(name)
        for name in network.equations.formula(series.formula).names & {*network.species}
    ]
    clashes = [
        e.time for e in network.events if e.time in series.times and not e.matrix[read].any()
    ]
    if clashes:
        console.warn(
            f"an event resets {series.formula} at time {clashes[0]:g}, so {series.heading!r} meets "
            "it after the reset: for counts in each interval, drop the events and use --incidence "
            f"REACTION={series.heading}"
        )


def _require_support(series: Observed, noise: str) -> None:
    values = series.values
    if noise in ("lognormal", "relative"):
        bad, rule = values <= 0, "positive values"
    else:
        bad, rule = (values < 0) | (values % 1 != 0), "whole counts"
    if noise != "normal" and bad.any():
        raise DataError(
            f"the column {series.heading!r} has {values[bad][0]:g} at time "
            f"{series.times[bad][0]:g}, and {noise} noise needs {rule}: try --noise normal"
        )


def _initial(
    console: Console,
    network: Network,
    given: dict[str, float],
    sd: float,
    series: Sequence[Observed],
) -> tuple[Network, np.ndarray]:
    """Stated amounts, and for a measured species without one, a wide guess from the data.

    Its sd is half the first measurement, so that zero is two sds away, and at least one molecule.
    """
    means = np.array(
        [given.get(*own) for own in zip(network.species, network.initial, strict=True)]
    )
    sds = np.full(len(means), sd)
    for one in series:
        if one.formula in network.species and np.isnan(means[i := network.index(one.formula)]):
            means[i] = max(one.values[np.argmin(one.times)], 0)
            sds[i] = sd or max(means[i] / 2, 1)
            console.note(
                f"{network.species[i]} has no initial amount, so it starts at its first "
                f"measurement, {means[i]:g}, with an sd of {sds[i]:g}"
            )
    is_new = means != network.initial
    if (is_bad := is_new & ~(means >= 0)).any():
        name = network.species[is_bad.argmax()]
        raise DataError(f"{name} needs an initial amount of 0 or more: give --set {name}=AMOUNT")
    return network.with_initial(
        **{network.species[i]: means[i] for i in np.flatnonzero(is_new)}
    ), sds
