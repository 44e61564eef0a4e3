"""Shapes written as WKT or GeoJSON, and their coordinate reference systems."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyproj
import shapely
from shapely.geometry import shape

from epgraph import limits
from epgraph.errors import DataError

CRSLike = pyproj.CRS | str | int | dict[str, Any]

DEGREES = "EPSG:4326"
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def parse_crs(crs: object) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise DataError(
            f"{str(crs)[:80]!r} is not a coordinate reference system: give one such as "
            "EPSG:4326 (longitude and latitude) or EPSG:32632 (UTM zone 32N)"
        ) from None


def reproject(xy: np.ndarray, source: CRSLike, target: CRSLike) -> np.ndarray:
    """Points of shape (n, 2) in another system, x or longitude first."""
    transformer = pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    return np.column_stack(transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist()))


def same_crs(first: CRSLike, second: CRSLike) -> bool:
    return parse_crs(first).equals(parse_crs(second), ignore_axis_order=True)


def _require_shallow(text: str, name: str) -> None:
    """Both parsers recurse, and GEOS has no limit of its own on how deep."""
    characters = np.frombuffer(text.encode(errors="replace"), np.uint8)
    steps = np.isin(characters, list(b"([{")).astype(np.int8) - np.isin(characters, list(b")]}"))
    depth = int(np.cumsum(steps[steps != 0]).max(initial=0))
    limits.require_input(depth, limits.MAX_NESTING, "levels of nesting", name, "flatten it")


def parse_wkt(texts: np.ndarray, name: str) -> np.ndarray:
    """One shape for each text, and None where the text is not WKT."""
    for text in texts:
        if text is not None and text.count("(") > limits.MAX_NESTING:
            _require_shallow(text, name)
    with np.errstate(invalid="ignore"):
        return shapely.from_wkt(texts, on_invalid="fix")


def parse_geojson(text: str, name: str) -> tuple[list[shapely.Geometry], str | None]:
    """The shapes of a GeoJSON document, and the reference system that it names, if any."""
    _require_shallow(_JSON_STRING.sub("", text), name)
    try:
        document = json.loads(text)
    except ValueError as error:
        raise DataError(f"{name} is not valid JSON: {error}") from None
    return geojson_shapes(document, name)


def geojson_shapes(document: Any, name: str) -> tuple[list[shapely.Geometry], str | None]:
    try:
        with np.errstate(invalid="ignore"):
            shapes = [shape(geometry) for geometry in _geometries(document)]
        return shapes, (document.get("crs") or {}).get("properties", {}).get("name")
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as e:
        raise DataError(
            f"{name} is not GeoJSON ({type(e).__name__}: {e}): a polygon has a 'type', and "
            "'coordinates' that list rings of [x, y] numbers"
        ) from None


def _geometries(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if node["type"] in ("FeatureCollection", "GeometryCollection"):
        for member in node["features" if node["type"] == "FeatureCollection" else "geometries"]:
            yield from _geometries(member)
    elif node["type"] != "Feature":
        yield node
    elif node["geometry"] is not None:
        yield from _geometries(node["geometry"])
