"""Find the columns that say where and when."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from epgraph.errors import DataError
from epgraph.io.geo.geometry import parse_wkt
from epgraph.io.tables import headings
from epgraph.io.tables.dates import CLOCK, is_dated, parse_dates, read_times
from epgraph.io.tables.numbers import read_numbers, single_precision
from epgraph.io.tables.table import RawTable, matches
from epgraph.resolution import check_resolution, resolution

_MAP_CELLS = 64  # along a side, as in `lgcp.fit`: the reader cannot know the model's own


def coordinate_columns(table: RawTable, x: str | None, y: str | None) -> tuple[int, int] | None:
    """The pair that was asked for, or else the first pair with familiar headings."""
    asked = [None if heading is None else table.named(heading) for heading in (x, y)]
    for within in (False, True):
        for pair in headings.COORDINATE_PAIRS:
            first, second = (
                table.find(names, within) if column is None else column
                for column, names in zip(asked, pair, strict=True)
            )
            if first is not None and second is not None and first != second:
                return first, second
    return (0, 1) if table.labels in (["1", "2"], ["0", "1"]) else None


def geometry_column(table: RawTable) -> np.ndarray | None:
    """The shapes of a GeoPandas or GeoParquet table, or of a column of WKT."""
    if table.geometry is not None or (column := table.find(headings.GEOMETRY)) is None:
        return table.geometry
    cells = table.text(column).to_numpy(zero_copy_only=False)
    shapes = parse_wkt(cells, table.describe(column))
    if (unread := shapely.is_missing(shapes) & np.not_equal(cells, np.array(None))).any():
        raise table.fault(column, unread, "is not well-known text (WKT)")
    return shapes


def locations(table: RawTable, x: str | None, y: str | None) -> tuple[np.ndarray, list[int]]:
    """One location for each row, and the columns that gave them (none for a geometry)."""
    asked = x is not None or y is not None
    if (asked or table.geometry is None) and (pair := coordinate_columns(table, x, y)):
        for column in pair:
            if (stored := single_precision(table, column)).size and (span := float(np.ptp(stored))):
                what, of = f"the coordinates in {table.describe(column)}", "a cell of a coarse map"
                check_resolution(resolution(stored), what, span / _MAP_CELLS, of)
        return np.column_stack([read_numbers(table, column) for column in pair]), list(pair)
    shapes = None if asked else geometry_column(table)
    if shapes is None:
        raise DataError(
            f"{table.name} has no pair of columns that look like coordinates: {table.listing()}. "
            "Name them with --x and --y (in Python, x= and y=)"
        )
    if (others := shapely.get_type_id(shapes) > 0).any():
        row, kind = table.rows[others][0], shapes[others][0].geom_type
        raise DataError(f"{table.name}, row {row}: a {kind} is not a point; take its centroid")
    return shapely.bounds(shapes)[:, :2], []


def in_degrees(table: RawTable, pair: list[int]) -> bool:
    """Whether the headings declare longitude and latitude."""
    if not pair:
        return False
    x, y = ({headings.key(table.labels[i]), *headings.words(table.labels[i])} for i in pair)
    if x & set(headings.LATITUDE) and y & set(headings.LONGITUDE):
        raise DataError(f"{table.name}: x must be the longitude and y the latitude; swap them")
    return bool(x & set(headings.LONGITUDE) and y & set(headings.LATITUDE))


def times(table: RawTable, heading: str | None) -> tuple[np.ndarray, list[int]]:
    """One time for each row, and the columns that gave them."""
    if heading is not None:
        column = table.named(heading)
        return read_times(table, column), [column]
    date, clock = table.find(("date", "eventdate")), table.find(("time", "eventtime"))
    if date is not None and clock is not None and matches(table.text(clock), f"(?i){CLOCK}").any():
        return _date_and_clock(table, date, clock), [date, clock]
    split = [i for unit in ("year", "month", "day") if (i := table.find([unit])) is not None]
    if date is None and [headings.key(table.labels[i]) for i in split[:2]] == ["year", "month"]:
        return _year_month_day(table, split), split
    column = _time_column(table)
    return read_times(table, column), [column]


def _time_column(table: RawTable) -> int:
    if (column := table.find(headings.TIME)) is not None:
        return column
    dated = [i for i in range(len(table.labels)) if is_dated(table, i)]
    column = dated[0] if len(dated) == 1 else table.find(headings.TIME, within=True)
    if column is None:
        raise DataError(
            f"{table.name} has no column that is plainly the time: {table.listing()}. "
            "Name it with --time (in Python, time=)"
        )
    return column


def _date_and_clock(table: RawTable, date: int, clock: int) -> np.ndarray:
    days = read_times(table, date)
    if days.dtype.kind != "M":
        raise DataError(f"{table.describe(date)} holds numbers, not dates: name one with --time")
    cells = table.text(clock)
    on_day_zero = pc.utf8_replace_slice(cells, 0, 0, "1970-01-01 ")
    since_midnight = parse_dates(on_day_zero, table, clock) - np.datetime64(0, "us")
    if (untimed := np.isnat(since_midnight) & ~np.isnat(days)).any():
        table.warn(clock, f"{untimed.sum():,} rows have only a date, and were put at midnight")
    return days.astype("datetime64[D]") + np.where(untimed, np.timedelta64(0), since_midnight)


def _year_month_day(table: RawTable, split: list[int]) -> np.ndarray:
    parts = [table.text(column) for column in split]
    parts = [pc.replace_substring_regex(part, r"\.0*$", "") for part in parts]
    joined = pc.binary_join_element_wise(*parts, pa.scalar("-", pa.large_string()))
    label = ", ".join(table.labels[column] for column in split)
    return parse_dates(joined, replace(table, labels=[label], columns=[joined]), 0)
