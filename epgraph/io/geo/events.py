"""Tables of events: where, and perhaps when, each one happened."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from epgraph.errors import DataError
from epgraph.io.files import option
from epgraph.io.geo.geometry import DEGREES, CRSLike, parse_crs, reproject, same_crs
from epgraph.io.tables import columns
from epgraph.io.tables.sources import open_table
from epgraph.io.tables.table import Dialect, RawTable

_LEAST_VALID = 0.9  # of the rows, for degrees: a few mistyped ones are left to count as outside


@dataclass(frozen=True)
class Events:
    """One entry for every row of a table. No row is dropped: what is missing is NaN or NaT.

    Attributes:
        xy: Locations, of shape (rows, 2), with x or longitude first.
        times: Dates (datetime64, UTC) or numbers, or None if they were not asked for.
        crs: The reference system of `xy`, or None for plain planar coordinates.
        rows: The number of each row in its file, as a spreadsheet shows it.
        columns: The headings that were read, under "x", "y" and "time".
        notes: What the reader chose, in sentences.
    """

    xy: np.ndarray
    times: np.ndarray | None
    crs: pyproj.CRS | None
    rows: np.ndarray
    columns: dict[str, str]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.xy)


def read_events(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | bool = False,
    crs: CRSLike | None = None,
    **dialect: Any,
) -> Events:
    """Read a table with one row for each event.

    Args:
        source: A CSV, TSV, xlsx or Parquet file, or a pandas or GeoPandas object.
        x: The heading of the first coordinate, if it is not a familiar one.
        y: The heading of the second coordinate.
        time: The heading of the times, or True to find them.
        crs: The reference system of the coordinates. Headings such as longitude and latitude
            imply EPSG:4326. A source that names its own system is reprojected to this one.
        **dialect: The settings of `Dialect`.
    """
    table = open_table(source, Dialect(**dialect))
    xy, pair, crs = located(table, x, y, crs)
    found = dict(zip("xy", [table.labels[i] for i in pair] or ["geometry"] * 2, strict=True))
    times = None
    if time:
        times, used = columns.times(table, None if time is True else time)
        found["time"] = " + ".join(table.labels[i] for i in used)
    return Events(xy, times, crs, table.rows, found, tuple(table.notes))


def located(
    table: RawTable, x: str | None, y: str | None, crs: CRSLike | None
) -> tuple[np.ndarray, list[int], pyproj.CRS | None]:
    """Each row's location, the columns that gave it, and its reference system."""
    xy, pair = columns.locations(table, x, y)
    known = xy[~np.isnan(xy).any(axis=1)]
    if not len(known):
        raise DataError(f"{table.name} has no row with both coordinates")
    own = None if pair else table.crs
    if columns.in_degrees(table, pair):
        if _on_the_globe(known):
            own = crs if crs is not None and parse_crs(crs).is_geographic else DEGREES
        elif crs is None:
            crs = DEGREES  # refused below
    if own is not None and crs is not None and not same_crs(own, crs):
        xy = reproject(xy, own, crs)
        table.notes.append(f"{table.name}: reprojected to {parse_crs(crs).name}")
        return xy, pair, parse_crs(crs)
    if crs is None and own is None:
        return xy, pair, None
    system = parse_crs(own if crs is None else crs)
    if system.is_geographic and not _on_the_globe(known):
        raise DataError(
            f"{table.name}: the coordinates reach {tuple(np.abs(known).max(axis=0).tolist())}, "
            "which cannot be degrees of longitude and latitude. If they are swapped, use --x "
            f"and --y; if they are projected, say how, as in {option('crs', 'EPSG:32632')}"
        )
    return xy, pair, system


def _on_the_globe(xy: np.ndarray) -> bool:
    """Whether these are degrees of longitude and latitude."""
    return bool(np.mean((np.abs(xy) <= (360, 90)).all(axis=1)) >= _LEAST_VALID)
