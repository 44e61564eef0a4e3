"""The report of a reaction network."""

import re
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from epgraph import plot
from epgraph.arrays import Array
from epgraph.cli.kinetics.experiment import Experiment, quantity
from epgraph.cli.report import page
from epgraph.cli.results import Summary, pretty
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.kinetics import Network
from epgraph.plot.axes import BLUE, FAINT, INK, literal
from epgraph.posterior import Posterior

_MOST_PANELS = 24  # each is an SVG inside the page
_MOST_VECTOR_DOTS = 999  # more are drawn as pixels, which keeps the SVG small
_Z_95 = 1.96  # the standard normal's central 95% lies within this
_METHODS = {
    "ode": "Followed by their rate equations, with no noise.",
    "exact": "Followed by their master equation.",
    None: "Followed by their chemical Langevin equation.",
}


def describe(experiment: Experiment, posterior: Posterior, summary: Summary) -> page.Report:
    network = experiment.at(summary["parameters"])
    reactions = [("reaction",), *((label,) for label in network.reactions)]
    sections = [
        _paths(experiment, posterior, network),
        page.parameter_section(summary, "Those that were not learned are as the model states."),
        page.Section(
            "Reactions",
            _METHODS.get(posterior.diagnostics.details.get("closure"), _METHODS[None]),
            table=reactions,
        ),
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


def _paths(experiment: Experiment, posterior: Posterior, network: Network) -> page.Section:
    measured, x = [series.formula for series in experiment.series], posterior.graph["x"]
    panels = list(dict.fromkeys([*measured, *network.species, *network.equations.outputs]))
    times, charts = np.linspace(0, x.t1, 301), []
    for formula in panels[:_MOST_PANELS]:
        name = re.sub(r"\s*\+\s*", " + ", formula)
        ax = page.new_chart(11.0, 3.6) if len(panels) == 1 else page.new_chart()
        plot.bands(times, posterior[quantity(network, formula, x, times)], ax=ax, color=BLUE)
        for series in (own for own in experiment.series if own.formula == formula):
            _dots(ax, series.times, series.values, INK)
        ax.set_title(literal(name), loc="left", fontweight="bold")
        ax.set(xlabel="time", ylabel="amount")
        charts.append(page.chart(name, ax))
    text = "The mean amount, inside its 95% band." + " Dots are measurements." * bool(measured)
    if len(panels) > _MOST_PANELS:
        text += f" These are the first {_MOST_PANELS}; moments.csv has every species."
    return page.Section("Paths", text, charts, wide=True)


def _check(experiment: Experiment, posterior: Posterior, summary: Summary) -> page.Section:
    ax, by_series, left_out = page.new_chart(), [], True
    ax.axhspan(-_Z_95, _Z_95, color=FAINT, alpha=0.2, linewidth=0)
    factors = cast(list[Likelihood], posterior.graph.factors[-len(experiment.series) :])
    for series, factor in zip(experiment.series, factors, strict=True):
        scatter = summary["parameters"].get(experiment.noise_name(series), experiment.noise_sd)
        try:
            mean, var = posterior.cavity(factor)
        except ModelError:  # it has no Gaussian site
            network, x = experiment.at(summary["parameters"]), posterior.graph["x"]
            mean = posterior[quantity(network, series.formula, x, series.times)].mean
            var, left_out = 0 * mean, False
        noise = experiment.noise_variance(mean, scatter)
        by_series.append((series.values - mean) / np.sqrt(np.where(var >= 0, var, np.nan) + noise))
        _dots(ax, series.times, by_series[-1])
    names = [literal(series.heading[:20]) for series in experiment.series[:8]]
    ax.figure.legend(ax.lines[:8], names, loc="outside upper right", ncols=4, frameon=False)
    ax.set(xlabel="time", ylabel="error (predictive sds)")
    errors = np.concatenate(by_series)
    expected = "what all the others predict for it" if left_out else "its fitted value"
    text = (
        f"Each measurement, less {expected}. In a model that fits, about "
        f"95% lie in the band; here {np.count_nonzero(np.abs(errors) < _Z_95):,} of "
        f"{len(errors):,} do."
    )
    return page.Section(
        "Predictive check", text, [page.chart("Leave-one-out errors" if left_out else "Errors", ax)]
    )


def _dots(ax: Axes, times: Array, values: Array, colour: str | None = None) -> None:
    ax.plot(times, values, ".", color=colour, rasterized=len(times) > _MOST_VECTOR_DOTS)
