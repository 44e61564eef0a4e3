"""The report of a point pattern."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from epgraph import plot
from epgraph.cli.report import page
from epgraph.cli.report.atlas import MOST_FRAMES, MOST_MARKS, Layer, atlas
from epgraph.cli.results import Summary, pretty
from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.lgcp import Estimate, ProcessFit
from epgraph.lgcp.models.graph import PointProcess
from epgraph.lgcp.models.steps import Steps
from epgraph.lgcp.results.intensity import MOST_DRAWN
from epgraph.plot.axes import BLUE, FAINT, INK
from epgraph.times import coarsest

_PARAMETERS = (
    "The log intensity is a Matérn field about its mean. Its variance says how patchy the pattern "
    "is, and places more than a range apart are nearly independent."
)
_OF_PARTS = {
    "changing": " The timescale says for how many steps a patch persists.",
    "lasting": " The lasting variance and range are those of a second field, which never changes.",
    "trend": " The trend's sd is that of its change over the whole record.",
    "season": " The season's sd is that of its highs and lows.",
}
_EFFECTS = " A covariate's value is the change in log intensity for one unit of it."


def describe(title: str, fit: ProcessFit, nodes: Estimate, summary: Summary) -> page.Report:
    graph = fit.graph
    over_time = graph.steps is not None
    meaning = _PARAMETERS + _EFFECTS * bool(graph.covariates.names)
    meaning += "".join(text for name, text in _OF_PARTS.items() if name in fit.part_names)
    sections = [
        _maps(fit, nodes),
        *([_over_time(fit, graph.steps)] if graph.steps is not None else []),
        *_parts(fit),
        page.parameter_section(summary, meaning),
        _accounting(summary),
        _check(fit),
        page.convergence_section(fit.posterior, summary),
    ]
    facts = [
        ("events used", f"{summary['events_used']:,}"),
        ("events expected", pretty(summary["expected_events"], 4)),
        ("area", f"{pretty(summary['area'], 4)} {summary['area_unit'] or ''}"),
        ("nodes", f"{summary['nodes']:,}"),
        *([("steps", f"{summary['steps']:,}")] if over_time else []),
    ]
    kind = f"Log-Gaussian Cox process in space{' and time' if over_time else ''}"
    return page.Report(title, kind, facts, sections)


def unit(graph: PointProcess) -> str:
    area = "km²" if graph.space.window.geographic else "unit of area"
    return f"events per {area}{'' if graph.steps is None else ' and step'}"


def step_names(steps: Steps) -> list[str]:
    """When each step starts."""
    starts = steps.edges[:-1]
    if starts.dtype.kind != "M":
        return [f"{start:.12g}" for start in starts]
    return [name.replace("T", " ") for name in coarsest(starts, ("D", "m", "s")).astype(str)]


def _maps(fit: ProcessFit, nodes: Estimate) -> page.Section:
    graph, events = fit.graph, fit.graph.events
    text = (
        "The posterior mean, and how well it is known: a log sd of 0.35 puts the truth within "
        "a factor of two, 95 times in 100."
    )
    if graph.steps is None:
        captions = [""]
    else:
        names = step_names(graph.steps)
        rows = zip(names, _seen(graph), fit.intensity.expected(), strict=True)
        captions = [f"From {t}: {seen:,} seen, {pretty(mean)} expected" for t, seen, mean in rows]
        if len(names) > MOST_FRAMES:
            text += f" The slider visits {MOST_FRAMES:,} of the {len(names):,} steps."
    if events.used > MOST_MARKS:
        text += f" At most {MOST_MARKS:,} events are drawn."
    log_mean, log_sd = np.atleast_2d(np.log(nodes.mean), nodes.log_sd)
    layers = [
        Layer("Intensity", unit(graph), log_mean, "magma", log=True),
        Layer("Uncertainty", "sd of the log intensity", log_sd, "YlGnBu_r"),
    ]
    step_of_event = np.zeros(events.used, int) if events.step is None else events.step
    maps = atlas(graph.space, layers, events.xy, step_of_event, captions)
    return page.Section("Where events are expected", text, atlas=maps, wide=True)


def _seen(graph: PointProcess) -> np.ndarray:
    return graph.counts.sum(axis=1).round().astype(int)


def _over_time(fit: ProcessFit, steps: Steps) -> page.Section:
    edges, ax = steps.edges, page.new_chart(11.0, 2.6)
    ax.stairs(_seen(fit.graph), edges, fill=True, color=FAINT, alpha=0.6, label="seen")
    ax.plot(edges[:-1] + np.diff(edges) / 2, fit.intensity.expected(), color=BLUE, label="expected")
    ax.set(ylabel="events in a step", xlim=(edges[0], edges[-1]))
    _label_dates(ax, edges)
    ax.legend(frameon=False)
    text = "Events in the whole window, step by step."
    return page.Section("Over time", text, [page.chart(text, ax)], wide=True)


def _parts(fit: ProcessFit) -> list[page.Section]:
    graph, charts = fit.graph, []
    count = len({"lasting", "trend", "season"} & set(fit.part_names))
    size = (11.0, 3.6) if count == 1 else (5.4, 3.0)  # a lone chart fills the page's width
    if "lasting" in fit.part_names:
        ax = page.new_chart(*size)
        plot.field(graph.space, fit.part("lasting").mean, label="lasting field", ax=ax)
        ax.set_axis_off()
        charts.append(page.chart("The field that lasts", ax))
    for name in ("trend", "season"):
        if graph.steps is not None and name in fit.part_names:
            ax, part, edges = page.new_chart(*size), fit.part(name), graph.steps.edges
            middles, band = edges[:-1] + np.diff(edges) / 2, map(part.quantile, (0.025, 0.975))
            ax.fill_between(middles, *band, color=BLUE, alpha=0.25, linewidth=0)
            ax.plot(middles, part.mean, color=BLUE)
            ax.set(ylabel=name)
            _label_dates(ax, edges)
            charts.append(page.chart(f"The {name}", ax))
    text = "What each part adds to the log intensity: 0.7 doubles the rate. Bands hold 95%."
    return [page.Section("Parts", text, charts, wide=True)] if charts else []


def _label_dates(ax: Axes, edges: np.ndarray) -> None:
    if edges.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _accounting(summary: Summary) -> page.Section:
    counts = {"used": summary["events_used"], **summary["dropped"], "read": summary["events_read"]}
    rows = [(outcome, f"{count:,}") for outcome, count in counts.items()]
    return page.Section("Rows", "What became of each row.", table=[("rows", "count"), *rows])


def _check(fit: ProcessFit) -> page.Section:
    try:
        check = fit.intensity.check(level=0.95)
    except (DataError, InferenceError, ModelError) as error:  # the fit is still worth having
        return page.Section("Predictive check", f"It could not be made: {error}.")
    r, ax = check.r, page.new_chart()
    ax.fill_between(r, check.low - r, check.high - r, color=BLUE, alpha=0.25, label="simulated")
    ax.plot(r, check.observed - r, color=INK, label="observed")
    ax.set(xlabel="distance r", ylabel="L(r) − r")
    ax.legend(frameon=False)
    outside = np.count_nonzero(check.outside)
    large = fit.graph.steps is not None and fit.graph.counts.size > MOST_DRAWN
    source = "posterior mean" if large else "posterior"
    text = (
        "Clustering at each distance (Besag's L), in the 95% band of patterns "
        f"drawn from the {source}. The data lie outside it at {outside} of {len(r)} distances."
    )
    if check.observed[0] > check.high[0]:
        text += " Events cluster more tightly than the fit does: a finer --grid or --mesh may help."
    return page.Section("Predictive check", text, [page.chart("The L function", ax)])
