"""`epgraph lgcp` and `epgraph demo`: fit a survey, and write what was found."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epgraph import io, lgcp, plot
from epgraph.cli import results
from epgraph.cli.console import Console
from epgraph.cli.lgcp.inputs import Survey
from epgraph.cli.report import intensity, page
from epgraph.cli.results import Summary, pretty
from epgraph.lgcp import Estimate, Grid, Mesh, ProcessFit, Window
from epgraph.lgcp.fitting.spaces import default_margin
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.graph import PointProcess
from epgraph.plot.spaces import Pixels
from epgraph.solvers import EP

_SPREADSHEET_ROWS = 1_048_575  # Excel's 2²⁰, less the headings
_MOST_BANDS = 65_535  # TIFF counts them in 16 bits


def run(
    console: Console,
    survey: Survey,
    out: Path,
    solver: EP,
    grid: int | None,
    mesh: int | None,
    **parts: bool,
) -> None:
    with results.staged(out, survey.files) as scratch:
        with console.stage("Learning the field"):
            fit = _fit(console, survey, _space(survey.window, grid, mesh), solver, parts)
        with console.stage(f"Writing to {out}"):
            nodes = fit.intensity.at()
            summary = _summary(fit, survey)
            fit.posterior.save(scratch / "posterior.nc")
            _write_table(scratch / "intensity.csv", fit.graph, nodes, console)
            _write_parts(scratch, fit)
            _write_rasters(scratch, fit.graph, nodes)
            _write_map(scratch / "intensity.png", fit.graph, nodes, survey.title)
            found = intensity.describe(survey.title, fit, nodes, summary)
            page.write(scratch / "report.html", found, summary["converged"], console)
            results.write_summary(scratch, summary, console)
    dropped = "".join(f"; {reason}" for reason in fit.graph.events.reasons)
    lines = [
        ("events", f"{summary['events_used']:,} used of {summary['events_read']:,}{dropped}"),
        ("expected events", pretty(summary["expected_events"], 4)),
        ("area", f"{pretty(summary['area'], 4)} {summary['area_unit'] or ''}".strip()),
        *results.closing_lines(summary, out),
        ("map", str(out / "intensity.png")),
    ]
    console.conclude(lines, summary["converged"])


def _space(window: Window, grid: int | None, mesh: int | None) -> Space | Window:
    margin = default_margin(window)
    if grid:
        return Grid(window, grid, margin=margin)
    return Mesh(window, nodes=mesh, margin=margin) if mesh else window


def _fit(
    console: Console, survey: Survey, space: Space | Window, solver: EP, parts: dict[str, Any]
) -> ProcessFit:
    warnings.filterwarnings("ignore", ".* events used")  # said below, with the file's own rows
    in_time: dict[str, Any] = {"times": survey.times, "step": survey.step, "season": survey.season}
    fit = lgcp.fit(survey.xy, space, survey.covariates, solver=solver, **in_time | parts)
    console.note(_describe(fit.graph))
    if survey.step is None:
        fit.posterior = results.from_scratch(fit, solver)
    _warn_of_dropped_rows(console, fit.graph, survey)
    return fit


def _describe(graph: PointProcess) -> str:
    space = graph.space
    if isinstance(space, Grid):
        used = space.weights.reshape(space.shape) > 0
        where = f"a grid of {used.any(axis=1).sum()} × {used.any(axis=0).sum()} cells and a margin"
    else:
        where = f"a mesh of {space.size:,} nodes, margin included"
    when = "" if graph.steps is None else f", over {len(graph.steps):,} steps"
    return f"the field is on {where}{when}; nodes are {pretty(space.spacing)} apart"


def _warn_of_dropped_rows(console: Console, graph: PointProcess, survey: Survey) -> None:
    events, reasons = graph.events, "; ".join(graph.events.reasons)
    if len(dropped := np.flatnonzero(~events.kept)):
        rows = ", ".join(str(survey.rows[i]) for i in dropped[:5]) + ", ..." * (len(dropped) > 5)
        console.warn(f"{len(dropped):,} of {events.read:,} rows left out ({reasons}): row {rows}")


def _summary(fit: ProcessFit, survey: Survey) -> Summary:
    graph, window = fit.graph, survey.window
    return {
        "events_read": graph.events.read,
        "events_used": graph.events.used,
        "dropped": graph.events.dropped,
        "area": window.area,
        "area_unit": "km²" if window.geographic else None,
        "crs": None if window.crs is None else window.crs.to_string(),
        "nodes": np.count_nonzero(graph.space.weights),
        "step": survey.step,
        "steps": None if graph.steps is None else len(graph.steps),
        "expected_events": np.sum(fit.intensity.expected()),
        **results.estimates(fit),
        **results.outcome(fit.posterior, fit.converged),
    }


def _statistics(nodes: Estimate) -> dict[str, np.ndarray]:
    lower, upper = nodes.interval(0.95)
    return {
        "intensity": nodes.mean,
        "sd": nodes.sd,
        "lower": lower,
        "upper": upper,
        "log_mean": nodes.log_mean,
        "log_sd": nodes.log_sd,
    }


def _write_table(path: Path, graph: PointProcess, nodes: Estimate, console: Console) -> None:
    space, steps = graph.space, graph.steps
    used, repeats = space.weights > 0, 1 if steps is None else len(steps)
    places = {"x": space.points[used, 0], "y": space.points[used, 1], "area": space.weights[used]}
    columns = {} if steps is None else {"time": np.repeat(steps.edges[:-1], used.sum())}
    columns |= {name: np.tile(values, repeats) for name, values in places.items()}
    for name, values in {"events": graph.counts, **_statistics(nodes)}.items():
        columns[name] = values[..., used].ravel().astype(np.float32)
    io.write_csv(path, columns)
    if (rows := len(columns["x"])) > _SPREADSHEET_ROWS:
        console.note(f"{path.name} has {rows:,} rows, which is more than a spreadsheet opens")


def _write_parts(folder: Path, fit: ProcessFit) -> None:
    """Those that stay in space, and those that the window shares in time."""
    graph = fit.graph
    if graph.steps is None:
        return
    used = graph.space.weights > 0
    if "lasting" in fit.part_names:
        (x, y), part = graph.space.points[used].T, fit.part("lasting")
        columns = {"x": x, "y": y, "mean": part.mean[used], "sd": part.sd[used]}
        io.write_csv(folder / "lasting.csv", columns)
    for name in {"trend", "season"} & set(fit.part_names):
        columns = {"time": graph.steps.edges[:-1], "mean": (part := fit.part(name)).mean}
        io.write_csv(folder / f"{name}.csv", columns | {"sd": part.sd})


def _write_rasters(folder: Path, graph: PointProcess, nodes: Estimate) -> None:
    space = graph.space
    is_lattice = isinstance(space, Grid) and not space.window.geographic
    pixels = Pixels(space, 1 if is_lattice else round(2 * space.window.extent / space.spacing))
    if graph.steps is None:
        files = {"intensity.tif": _statistics(nodes)}
    else:
        starts = intensity.step_names(graph.steps)[:_MOST_BANDS]
        files = {
            "intensity.tif": dict(zip(starts, nodes.mean, strict=False)),
            "intensity_sd.tif": dict(zip(starts, nodes.sd, strict=False)),
        }
    for name, fields in files.items():
        bands = {band: pixels.image(values).astype(np.float32) for band, values in fields.items()}
        io.write_geotiff(folder / name, bands, pixels.bounds, space.window.crs)


def _write_map(path: Path, graph: PointProcess, nodes: Estimate, title: str) -> None:
    space, over_time = graph.space, graph.steps is not None
    mean, log_sd = (np.atleast_2d(values).mean(axis=0) for values in (nodes.mean, nodes.log_sd))
    west, south, east, north = space.window.planar.bounds
    height = float(np.clip(4.4 * (north - south) / (east - west), 1.5, 6.5))
    picture = Figure((11.5, height + 1.1), layout="constrained")
    left, right = picture.subplots(1, 2)
    events = None if over_time else graph.events.xy
    plot.field(space, mean, log=True, events=events, label=intensity.unit(graph), ax=left)
    plot.field(space, log_sd, cmap="YlGnBu_r", label="sd of the log intensity", ax=right)
    suffix = ", averaged over time" if over_time else ""
    left.set_title(f"Intensity{suffix}")
    right.set_title(f"Uncertainty{suffix}")
    for ax in (left, right):
        ax.locator_params(nbins=5)
    picture.suptitle(title, fontweight="bold", parse_math=False)
    picture.savefig(path, dpi=130)
