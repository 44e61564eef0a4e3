"""What `epgraph lgcp` was given, read and reconciled: events, window, step and covariates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from epgraph import io, lgcp
from epgraph.cli.console import Console, printable
from epgraph.errors import DataError
from epgraph.io.geo.geometry import DEGREES, parse_crs, same_crs
from epgraph.io.geo.windows import reproject_window, window_and_crs
from epgraph.io.tables.headings import seconds_per_unit
from epgraph.io.tables.table import Dialect
from epgraph.lgcp.geometry.window import LONGITUDE_LATITUDE, on_the_globe
from epgraph.times import duration, seconds_in

_UNIX_TIMES = 1e8, 1e10  # seconds since 1970 that fall in the years 1973 to 2286
_SPARSEST_LATTICE = 4  # lattice points for each row: more means scattered samples, not gaps
_LEAST_COVERED = 0.5  # of the window, by a covariate's samples: less is mostly extrapolation

_Covariate = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Survey:
    title: str
    xy: np.ndarray
    window: lgcp.Window
    times: np.ndarray | None = None
    step: str | float | None = None
    covariates: object = None
    files: tuple[Path, ...] = ()
    rows: Sequence[int] | np.ndarray = ()
    season: str | float | None = None


def bramble_canes() -> Survey:
    return Survey("Bramble canes", io.datasets.brambles(), lgcp.Window((0, 0, 1, 1)))


def read_survey(
    console: Console,
    dialect: dict[str, Any],
    events: Path,
    window: Path | None,
    covariates: Path | None,
    step: str | None,
    x: str | None,
    y: str | None,
    time: str | None,
    crs: str | None,
    season: str | None = None,
) -> Survey:
    with console.stage(f"Reading {events}"):
        system = DEGREES if crs and crs.lower() in LONGITUDE_LATITUDE else crs
        timed = time or step is not None
        table = io.read_events(events, x=x, y=y, time=timed, crs=system, **dialect)
        columns = ", ".join(f"{role} from {heading!r}" for role, heading in table.columns.items())
        console.note(*table.notes, f"{len(table):,} rows; {columns}")
        others: dict[str, Any] = {**dialect, "sheet": None}  # the named sheet is the events'
        region = _window(console, table, window, Dialect(**others))
        console.note(_units(region))
        times, length = (None, None) if step is None else _in_steps(console, table, step)
        period = None if season is None else _in_steps(console, table, season, "--season")[1]
        fields = covariates and _covariates(console, covariates, table, region, others)
    files = tuple(path for path in (events, window, covariates) if path)
    title = printable(events.name)
    return Survey(title, table.xy, region, times, length, fields, files, table.rows, period)


def _window(
    console: Console, events: io.Events, path: Path | None, dialect: Dialect
) -> lgcp.Window:
    if path is None:
        console.note(
            "no --window, so the events' convex hull, a little widened, is taken as the region "
            "that was searched"
        )
        return lgcp.Window.around(events.xy, events.crs)
    geometry, crs = window_and_crs(path, dialect)
    if events.crs is None:
        # GeoJSON writers label anything as degrees, so the coordinates must look like degrees too.
        fits = crs is not None and (not parse_crs(crs).is_geographic or _like_degrees(geometry))
        return lgcp.Window(geometry, parse_crs(crs) if fits else None)
    holds_events = shapely.intersects_xy(geometry, *events.xy[:10_000].T).any()
    if crs is None and not holds_events and _like_degrees(geometry):
        crs = DEGREES
    if crs is not None and not same_crs(crs, events.crs):
        console.note(f"the window was reprojected from {parse_crs(crs).name} to {events.crs.name}")
        geometry = reproject_window(geometry, crs, events.crs)
    return lgcp.Window(geometry, events.crs)


def _like_degrees(geometry: shapely.Geometry) -> bool:
    return bool(on_the_globe(np.reshape(geometry.bounds, (2, 2))).all())


def _units(window: lgcp.Window) -> str:
    if window.geographic:
        return "longitude and latitude are projected to equal areas: lengths in km, areas in km²"
    if window.crs is not None:
        return f"coordinates are in {window.crs.name}, and lengths and areas in its unit"
    hint = "; if they are degrees, give --crs lonlat" if _like_degrees(window.geometry) else ""
    return f"coordinates are taken as planar, and lengths and areas are in their unit{hint}"


def _in_steps(
    console: Console, events: io.Events, step: str, flag: str = "--step"
) -> tuple[np.ndarray, str | float]:
    """The times and the step in terms of each other: '7D' suits dates, and a column of days."""
    times, heading = np.asarray(events.times), events.columns["time"]
    parts = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([A-Za-z]*)\s*", step)
    count, unit = (float(parts[1] or 1), parts[2]) if parts and step.strip() else (0.0, "")
    dated = times.dtype.kind == "M"
    if count and not unit:
        if dated:
            console.note(f"the times are dates, so {flag} {step} is taken in days")
        return times, f"{count:f}D" if dated else count
    if dated:
        return times, step
    if not count or (seconds := seconds_in(unit)) is None:
        raise DataError(f"{flag} {step!r} is not a positive number or a length of time such as 7D")
    if per_unit := seconds_per_unit(heading):
        console.note(f"{flag} {step} is {count * seconds / per_unit:g} in the unit of {heading!r}")
        return times, count * seconds / per_unit
    if ((times > _UNIX_TIMES[0]) & (times < _UNIX_TIMES[1]) | np.isnan(times)).all():
        console.warn(f"the numbers in {heading!r} were taken as seconds since 1970")
        return np.datetime64(0, "us") + duration(times), step
    raise DataError(
        f"the column {heading!r} holds numbers in an unknown unit, so {flag} {step} cannot be "
        "measured in it: give the step as a plain number in that unit"
    )


def _covariates(
    console: Console, path: Path, events: io.Events, window: lgcp.Window, dialect: dict[str, Any]
) -> pd.DataFrame | dict[str, _Covariate]:
    try:
        frame = io.read_covariates(path, crs=window.crs, **dialect)
    except DataError as error:
        x, y = events.columns["x"], events.columns["y"]
        try:  # its coordinates may have the unfamiliar headings that the events' have
            frame = io.read_covariates(path, x=x, y=y, crs=window.crs, **dialect)
        except DataError:
            raise error from None
    names = list(frame.columns[2:])
    console.note(*frame.attrs["notes"], f"covariates: {', '.join(map(repr, names))}")
    if frame.x.nunique() * frame.y.nunique() <= _SPARSEST_LATTICE * len(frame):
        return frame
    console.note("the covariates are not on a lattice, so they are interpolated between their rows")
    return {name: _interpolated(name, frame[["x", "y", name]].dropna(), window) for name in names}


def _interpolated(name: str, rows: pd.DataFrame, window: lgcp.Window) -> _Covariate:
    """Linear between the samples, and the nearest one's value beyond them."""
    points, values = window.project(rows[["x", "y"]]), rows[name].to_numpy()
    covered = shapely.multipoints(points).convex_hull.intersection(window.planar).area / window.area
    if covered < _LEAST_COVERED:
        raise DataError(
            f"the samples of covariate {name!r} span {covered:.0%} of the window: check their "
            "coordinates, or cut the window down to them"
        )
    try:
        between = LinearNDInterpolator(points, values)
    except QhullError:
        raise DataError(f"the samples of covariate {name!r} lie on one line") from None

    def covariate(xy: np.ndarray) -> np.ndarray:
        planar = window.project(xy)
        linear = between(planar)
        return np.where(np.isnan(linear), values[KDTree(points).query(planar)[1]], linear)

    return covariate
