"""The report of a reaction network."""

from pathlib import Path
from typing import Any

import numpy as np

from epgraph import plot
from epgraph.cli.console import Console
from epgraph.cli.kinetics.inputs import Experiment, Series
from epgraph.cli.report import page
from epgraph.cli.results import figure
from epgraph.plot.axes import BLUE, FAINT, INK, literal

_MOST_PANELS = 24


def write(
    path: Path, experiment: Experiment, posterior: Any, summary: dict[str, Any], console: Console
) -> None:
    network = experiment.network
    reactions = [("reaction",), *((label,) for label in network.reactions)]
    sections = [
        _paths(experiment, posterior),
        page.parameter_section(summary, "Those that were not learned are as the model states."),
        page.Section("Reactions", "Followed by their chemical Langevin equation.", table=reactions),
    ]
    facts = [
        ("species", f"{len(network.species):,}"),
        ("reactions", f"{len(network.reactions):,}"),
        ("measurements", f"{summary['observations']:,}"),
    ]
    if experiment.series:
        sections.append(_check(experiment, posterior, summary))
        sections.append(page.convergence_section(posterior, summary))
        facts.append(("log evidence", figure(summary["log_evidence"], 5)))
    kind = f"Reaction network: {'posterior' if experiment.series else 'prior'} moments"
    page.write_report(path, experiment.title, kind, facts, sections, summary["converged"], console)


def _paths(experiment: Experiment, posterior: Any) -> page.Section:
    species = experiment.network.species
    measured = [series.species for series in experiment.series]
    panels = list(dict.fromkeys(map(tuple, [*measured, *([i] for i in range(len(species)))])))
    times = np.linspace(0, posterior.graph["x"].t1, 301)
    path, charts = posterior.graph["x"].at(times), []
    for panel in panels[:_MOST_PANELS]:
        name, ax = " + ".join(species[i] for i in panel), page.new_chart()
        if len(panels) == 1:
            ax = page.new_chart(11.0, 3.6)
        plot.bands(times, posterior[path[:, list(panel)].sum(axis=1)], ax=ax, color=BLUE)
        for series in (s for s in experiment.series if tuple(s.species) == panel):
            ax.plot(series.times, series.values, ".", color=INK, rasterized=len(series.times) > 999)
        ax.set_title(literal(name), loc="left", fontweight="bold")
        ax.set(xlabel="time", ylabel="amount")
        charts.append(page.chart(name, ax))
    text = "The mean amount, inside its 95% band." + " Dots are measurements." * bool(measured)
    if len(panels) > _MOST_PANELS:
        text += f" These are the first {_MOST_PANELS}; moments.csv has every species."
    return page.Section("Paths", text, charts, wide=True)


def _check(experiment: Experiment, posterior: Any, summary: dict[str, Any]) -> page.Section:
    ax, everything = page.new_chart(), []
    ax.axhspan(-1.96, 1.96, color=FAINT, alpha=0.2, linewidth=0)
    factors = posterior.graph.factors[-len(experiment.series) :]
    for series, factor in zip(experiment.series, factors, strict=True):
        sd = summary["parameters"].get(series.noise_name, experiment.noise_sd)
        mean, var = posterior.cavity(factor)
        everything.append(_surprises(series, mean, var, sd))
        ax.plot(series.times, everything[-1], ".", rasterized=len(series.times) > 999)
    names = [literal(series.heading[:20]) for series in experiment.series[:8]]
    ax.figure.legend(ax.lines[:8], names, loc="outside upper right", ncols=4, frameon=False)
    ax.set(xlabel="time", ylabel="error (predictive sds)")
    errors = np.concatenate(everything)
    text = (
        "Each measurement, less what all the others predict for it. In a model that fits, about "
        f"95% lie in the band; here {np.count_nonzero(np.abs(errors) < 1.96):,} of "
        f"{len(errors):,} do."
    )
    return page.Section("Predictive check", text, [page.chart("Leave-one-out errors", ax)])


def _surprises(series: Series, mean: np.ndarray, var: np.ndarray, sd: float | None) -> np.ndarray:
    """Standardised errors. Without an sd the noise is Poisson, whose variance is its mean."""
    noise = np.maximum(mean, 1e-9) if sd is None else sd**2
    return (series.values - mean) / np.sqrt(np.where(var >= 0, var, np.nan) + noise)
