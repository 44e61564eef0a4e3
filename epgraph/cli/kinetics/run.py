"""`epgraph kinetics`: fit an experiment, and write what was found."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import stats

import epgraph as ep
from epgraph import io
from epgraph.cli import results
from epgraph.cli.console import Console
from epgraph.cli.kinetics.experiment import Experiment, Observed, quantity
from epgraph.cli.report import moments, page
from epgraph.cli.results import Summary, pretty
from epgraph.errors import DataError
from epgraph.posterior import Posterior
from epgraph.solvers import EP

_FIRST_DISPERSION = 10.0
_FEWEST_TO_JUDGE = 8  # measurements


def run(
    console: Console, experiment: Experiment, out: Path, solver: EP, learn: list[str], points: int
) -> None:
    species, start = experiment.network.species, _starting_values(experiment, learn)
    with results.staged(out, experiment.files) as scratch:
        with console.stage(f"Learning {', '.join(start)}" if start else "Following the network"):
            posterior, summary = _fit(experiment, start, solver)
        with console.stage(f"Writing to {out}"):
            times = np.linspace(0, experiment.until, points)
            path = posterior[posterior.graph["x"].at(times)]
            columns = {"time": times}
            for name, mean, sd in zip(species, path.mean.T, path.sd.T, strict=True):
                columns |= {f"{name}_mean": mean, f"{name}_sd": sd}
            network, x = experiment.at(summary["parameters"]), posterior.graph["x"]
            for name in network.equations.outputs:
                own = posterior[quantity(network, name, x, times)]
                columns |= {f"{name}_mean": own.mean, f"{name}_sd": own.sd}
            for series in experiment.series if experiment.noise in ("normal", "lognormal") else ():
                fitted = posterior[quantity(network, series.formula, x, series.times)].mean
                _warn_of_relative_errors(console, series, fitted)
            io.write_csv(scratch / "moments.csv", columns)
            posterior.save(scratch / "posterior.nc")
            found = moments.describe(experiment, posterior, summary)
            page.write(scratch / "report.html", found, summary["converged"], console)
            results.write_summary(scratch, summary, console)
    lines = [
        (f"{name} at {experiment.until:g}", f"{pretty(mean, 4)} ± {pretty(sd)}")
        for name, mean, sd in zip(species[:12], path.mean[-1], path.sd[-1], strict=False)
    ]
    learned = {name: summary["parameters"][name] for name in start}
    lines += results.closing_lines({**summary, "parameters": learned}, out)
    console.conclude(lines, summary["converged"])


def _warn_of_relative_errors(console: Console, series: Observed, fitted: np.ndarray) -> None:
    """If the log of an error's size clearly grows with that of the amount."""
    errors = np.abs(series.values - fitted)
    usable = (errors > 0) & (series.values > 0) & (fitted > 0)
    if usable.sum() < _FEWEST_TO_JUDGE or np.ptp(levels := np.log(fitted[usable])) < np.log(10):
        return
    line = stats.linregress(levels, np.log(errors[usable]))
    if line.slope > max(0.4, 3 * line.stderr):
        console.warn(
            f"the errors of {series.heading!r} grow with its amount, so they look relative, and "
            "one sd for all lets the largest values decide: use --noise relative"
        )


def _starting_values(experiment: Experiment, learn: Sequence[str]) -> dict[str, float]:
    """Where the search starts: the model's own rates, and noise from each series' roughness."""
    rates, start = experiment.network.parameters, {}
    for name in (name.strip() for names in learn for name in names.split(",")):
        if name not in rates:
            raise DataError(f"cannot learn {name!r}: the parameters are {', '.join(rates)}")
        if not rates[name] > 0:
            raise DataError(f"learning {name} needs a positive first guess: --set {name}=VALUE")
        start[name] = rates[name]
    if experiment.noise != "poisson" and experiment.noise_sd is None:
        for series in experiment.series:
            if len(series.values) < 3:
                raise DataError(f"{series.heading!r} is too short to show its noise: --noise-sd")
            values = series.values[np.argsort(series.times)]
            second = np.diff(np.log(values) if experiment.noise == "relative" else values, 2)
            sd = float(np.sqrt(np.mean(second**2) / 6)) or 1.0  # a second difference has 6 sd²
            is_dispersion = experiment.noise == "negative-binomial"
            start[experiment.noise_name(series)] = _FIRST_DISPERSION if is_dispersion else sd
    return start


def _fit(experiment: Experiment, start: dict[str, float], solver: EP) -> tuple[Posterior, Summary]:
    if start:
        fit = ep.learn(experiment.graph, start, positive=tuple(start), solver=solver)
        posterior = results.from_scratch(fit, solver)
        converged, found = fit.converged, results.estimates(fit)
    else:
        posterior = ep.infer(experiment.graph(), solver)
        converged = posterior.converged
        found = {"parameters": {}, "parameter_sd": {}, "parameter_intervals": {}}
    summary = {
        "species": experiment.network.species,
        "until": experiment.until,
        "observations": sum(len(series.values) for series in experiment.series),
        "noise": experiment.noise if experiment.series else None,
        "noise_sd": experiment.noise_sd,
        **found,
        "parameters": experiment.network.parameters | found["parameters"],
        **results.outcome(posterior, converged),
    }
    return posterior, summary
