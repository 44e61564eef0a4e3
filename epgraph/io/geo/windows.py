"""The window: the region in which events were looked for."""

import functools
import os
import re
from typing import Any

import numpy as np
import shapely

from epgraph import limits
from epgraph.errors import DataError
from epgraph.io.geo import geometry
from epgraph.io.geo.geometry import DEGREES, CRSLike
from epgraph.io.tables.columns import coordinate_columns, geometry_column, in_degrees, locations
from epgraph.io.tables.delimited import read_delimited
from epgraph.io.tables.sources import open_table, read_file
from epgraph.io.tables.table import Dialect, RawTable

_WKT = re.compile(
    r"\s*(?:SRID=(\d+);)?\s*((?:MULTI)?(?:POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION)"
    r"\s*(?:Z|M|ZM)?\s*(?:\(|EMPTY)",
    re.IGNORECASE,
)
_RING_HEADINGS = ("ring", "part", "piece", "polygon", "group", "hole", "l1", "l2", "l3")
_BOUNDARY_PIECES = 500  # a straight edge becomes a curve when it is reprojected

_Shapes = list[shapely.Geometry] | np.ndarray


def read_window(source: Any, *, crs: CRSLike | None = None, **dialect: Any) -> shapely.Geometry:
    """Read a window as one valid polygon or multipolygon. Several polygons are united.

    Args:
        source: A file of GeoJSON or WKT, or a table of vertices; WKT text; a GeoJSON dict; a
            shapely, pandas or GeoPandas object; or an array of vertices.
        crs: The reference system to answer in. A source that names another one is reprojected.
        **dialect: The settings of `Dialect`.
    """
    window, own_crs = window_and_crs(source, Dialect(**dialect))
    return window if crs is None or own_crs is None else reproject_window(window, own_crs, crs)


def window_and_crs(source: Any, dialect: Dialect) -> tuple[shapely.Geometry, CRSLike | None]:
    name = "the window"
    is_text = isinstance(source, str) and (_WKT.match(source) or source.lstrip().startswith("{"))
    if isinstance(source, str | os.PathLike) and not is_text:
        name, source = os.fspath(source), read_file(source, dialect)
    if isinstance(source, str):
        shapes, crs = _from_text(source, name, dialect)
    elif isinstance(source, shapely.Geometry):
        shapes, crs = [source], None
    elif isinstance(source, dict) and isinstance(source.get("type"), str):
        shapes, crs = geometry.geojson_shapes(source, name)
    else:
        table = source if isinstance(source, RawTable) else open_table(source, dialect)
        shapes, crs = _from_table(table)
    return _unite(shapes, name), crs


def reproject_window(
    window: shapely.Geometry, source: CRSLike, target: CRSLike
) -> shapely.Geometry:
    if geometry.same_crs(source, target):
        return window
    dense = shapely.segmentize(window, window.length / _BOUNDARY_PIECES)
    moved = shapely.transform(dense, lambda xy: geometry.reproject(xy, source, target))
    return _unite([moved], "the window, once reprojected,")


def _from_text(text: str, name: str, dialect: Dialect) -> tuple[_Shapes, CRSLike | None]:
    if text.lstrip().startswith(("{", "[", "//")):
        return geometry.parse_geojson(text, name)
    if not (start := _WKT.match(text)):
        return _from_table(read_delimited(text, name, dialect))
    pieces = re.split(r"(?<=\))\s*\n\s*(?=(?:MULTI)?POLYGON)", text[start.start(2) :].strip())
    shapes = geometry.parse_wkt(np.array(pieces, dtype=object), name)
    if shapely.is_missing(shapes).any():
        raise DataError(f"{name} is not valid WKT: write POLYGON ((0 0, 1 0, 1 1, 0 0))")
    return shapes, start[1] and f"EPSG:{start[1]}"


def _from_table(table: RawTable) -> tuple[_Shapes, CRSLike | None]:
    if table.geometry is not None or not coordinate_columns(table, None, None):
        if (shapes := geometry_column(table)) is not None:
            return shapes, table.crs
        raise DataError(
            f"{table.name} is not GeoJSON or WKT, and as a table of vertices it lacks the "
            f"columns x and y, or longitude and latitude: {table.listing()}"
        )
    xy, pair = locations(table, None, None)
    limits.require_input(len(xy), limits.MAX_VERTICES, "vertices", table.name, "simplify it")
    rings = [_ring(xy[rows], table, rows) for rows in _ring_rows(table, xy)]
    if not rings:
        raise DataError(f"{table.name} has no vertex with both coordinates")
    window = functools.reduce(_add_ring, sorted(rings, key=lambda ring: -ring.area))
    return [window], DEGREES if in_degrees(table, pair) else None


def _ring_rows(table: RawTable, xy: np.ndarray) -> list[np.ndarray]:
    """A ring ends where its label changes, at a row without coordinates, or when it closes."""
    gaps = np.isnan(xy)
    if (half := gaps[:, 0] != gaps[:, 1]).any():
        raise DataError(f"{table.name}, row {table.rows[half][0]}: the vertex lacks a coordinate")
    breaks = gaps[1:, 0] | gaps[:-1, 0]
    for heading in (*_RING_HEADINGS, "id"):
        if (column := table.find([heading])) is not None:
            labels = table.text(column).to_numpy(zero_copy_only=False)
            changes = labels[1:] != labels[:-1]
            if heading != "id" or not changes.all():  # an id may number the vertices instead
                breaks |= changes
    rings = []
    for rows in np.split(np.arange(len(xy)), np.flatnonzero(breaks) + 1):
        while len(rows) and not gaps[rows[0], 0]:
            closings = np.flatnonzero((xy[rows[3:]] == xy[rows[0]]).all(axis=1))
            end = closings[0] + 4 if len(closings) else len(rows)
            rings.append(rows[:end])
            rows = rows[end:]
    return rings


def _ring(xy: np.ndarray, table: RawTable, rows: np.ndarray) -> shapely.Geometry:
    name = f"{table.name}, rows {table.rows[rows[0]]} to {table.rows[rows[-1]]},"
    if len(xy) < 3:
        raise DataError(f"{name} has a ring of fewer than three vertices")
    return _unite([shapely.Polygon(xy)], name)


def _add_ring(window: shapely.Geometry, ring: shapely.Geometry) -> shapely.Geometry:
    """A ring inside the larger rings is a hole, whichever way it winds."""
    return window.difference(ring) if window.covers(ring) else window.union(ring)


def _unite(shapes: _Shapes, name: str) -> shapely.Geometry:
    parts = np.array(shapes, dtype=object)
    vertices = int(shapely.get_num_coordinates(parts).sum()) if len(parts) else 0
    limits.require_input(vertices, limits.MAX_VERTICES, "vertices", name, "simplify it")
    while len(parts) and (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    polygons = [p for p in parts if isinstance(p, shapely.Polygon) and not p.is_empty]
    if not polygons:
        raise DataError(f"{name} holds no polygon: a window is an area, not points or lines")
    with np.errstate(invalid="ignore"):
        for polygon in polygons:
            if not polygon.is_valid:
                raise DataError(
                    f"{name} is not a valid polygon ({shapely.is_valid_reason(polygon)}): its "
                    "boundary must not cross itself, so list the vertices in order around it"
                )
    return shapely.force_2d(polygons[0] if len(polygons) == 1 else shapely.union_all(polygons))
