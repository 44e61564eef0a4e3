"""The report of a reaction network."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes

from epgraph import plot
from epgraph.arrays import Array
from epgraph.cli.kinetics.inputs import Experiment
from epgraph.cli.report import page
from epgraph.cli.results import Summary, pretty
from epgraph.factors.likelihood import Likelihood
from epgraph.plot.axes import BLUE, FAINT, INK, literal
from epgraph.posterior import Posterior

_MOST_PANELS = 24  # each is an SVG inside the page
_MOST_VECTOR_DOTS = 999  # more are drawn as pixels, which keeps the SVG small
_Z_95 = 1.96  # the standard normal's central 95% lies within this


def describe(experiment: Experiment, posterior: Posterior, summary: Summary) -> page.Report:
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
        facts.append(("log evidence", pretty(summary["log_evidence"], 5)))
    kind = f"Reaction network: {'posterior' if experiment.series else 'prior'} moments"
    return page.Report(experiment.title, kind, facts, sections)


def _paths(experiment: Experiment, posterior: Posterior) -> page.Section:
    species = experiment.network.species
    measured = [series.species for series in experiment.series]
    panels = list(dict.fromkeys(map(tuple, [*measured, *([i] for i in range(len(species)))])))
    times = np.linspace(0, posterior.graph["x"].t1, 301)
    path, charts = posterior.graph["x"].at(times), []
    for panel in panels[:_MOST_PANELS]:
        name = " + ".join(species[i] for i in panel)
        ax = page.new_chart(11.0, 3.6) if len(panels) == 1 else page.new_chart()
        plot.bands(times, posterior[path[:, list(panel)].sum(axis=1)], ax=ax, color=BLUE)
        for series in (s for s in experiment.series if tuple(s.species) == panel):
            _dots(ax, series.times, series.values, INK)
        ax.set_title(literal(name), loc="left", fontweight="bold")
        ax.set(xlabel="time", ylabel="amount")
        charts.append(page.chart(name, ax))
    text = "The mean amount, inside its 95% band." + " Dots are measurements." * bool(measured)
    if len(panels) > _MOST_PANELS:
        text += f" These are the first {_MOST_PANELS}; moments.csv has every species."
    return page.Section("Paths", text, charts, wide=True)


def _check(experiment: Experiment, posterior: Posterior, summary: Summary) -> page.Section:
    ax, by_series = page.new_chart(), []
    ax.axhspan(-_Z_95, _Z_95, color=FAINT, alpha=0.2, linewidth=0)
    factors = cast(list[Likelihood], posterior.graph.factors[-len(experiment.series) :])
    for series, factor in zip(experiment.series, factors, strict=True):
        sd = summary["parameters"].get(series.noise_name, experiment.noise_sd)
        mean, var = posterior.cavity(factor)
        noise = np.maximum(mean, 1e-9) if sd is None else sd**2  # a Poisson's variance is its mean
        by_series.append((series.values - mean) / np.sqrt(np.where(var >= 0, var, np.nan) + noise))
        _dots(ax, series.times, by_series[-1])
    names = [literal(series.heading[:20]) for series in experiment.series[:8]]
    ax.figure.legend(ax.lines[:8], names, loc="outside upper right", ncols=4, frameon=False)
    ax.set(xlabel="time", ylabel="error (predictive sds)")
    errors = np.concatenate(by_series)
    text = (
        "Each measurement, less what all the others predict for it. In a model that fits, about "
        f"95% lie in the band; here {np.count_nonzero(np.abs(errors) < _Z_95):,} of "
        f"{len(errors):,} do."
    )
    return page.Section("Predictive check", text, [page.chart("Leave-one-out errors", ax)])


def _dots(ax: Axes, times: Array, values: Array, colour: str | None = None) -> None:
    ax.plot(times, values, ".", color=colour, rasterized=len(times) > _MOST_VECTOR_DOTS)
