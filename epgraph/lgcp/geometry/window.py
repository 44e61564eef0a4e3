"""The region in which events were looked for, and the plane in which it is measured.

Points enter and leave in the user's own coordinates. Lengths and areas are taken in a plane:
the coordinates themselves or, for longitude and latitude, an equal-area projection in kilometres.
"""

from typing import Any, TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike

from epgraph.errors import DataError

EARTH_RADIUS_KM = 6371.007  # of the sphere that has the Earth's area
ROUNDING = 1e-9  # as a share of the window's size: a point this near the boundary is on it
LONGITUDE_LATITUDE = {"lonlat", "longlat", "wgs84", "epsg:4326"}
_EDGE_PIECES = 256  # to a side of the window: edges straight in degrees curve in the plane


class Window:
    """An observation window: a polygon, with any holes and islands.

    Args:
        geometry: a shapely polygon or multipolygon, bounds `(xmin, ymin, xmax, ymax)`, an array
            of vertices, a GeoJSON geometry, or anything with a `__geo_interface__`.
        crs: `"lonlat"` or any geographic system declares x and y to be longitude and latitude in
            degrees; lengths are then in km, and areas in km². Otherwise they are planar.

    Attributes:
        geometry: the window in the user's coordinates.
        planar: the window in the plane where lengths are measured.
        planar_crs: the coordinate system of that plane, if it has one.
        area: the true area.
        extent: the longer side of the bounding box in the plane.
    """

    def __init__(self, geometry: Any, crs: Any = None) -> None:
        self.geometry = _polygons(geometry)
        self.crs = self.planar_crs = crs
        self.geographic = _is_geographic(crs)
        if self.geographic:
            import pyproj

            self.planar_crs = _equal_area_crs(self.geometry)
            self._projection = pyproj.Proj(self.planar_crs)
        self.planar = self.project_geometry(self.geometry)
        self.area = float(self.planar.area)
        self.extent = _extent(self.planar)

    @classmethod
    def around(cls, xy: ArrayLike, crs: Any = None) -> "Window":
        """The convex hull of the events, widened by about the gap between neighbours."""
        points = as_points(xy)
        points = points[np.isfinite(points).all(axis=1)]
        geographic = _is_geographic(crs)
        if geographic:
            points = _on_one_side_of_the_date_line(points[on_the_globe(points)])
        if len(points) == 0 or not np.ptp(points, axis=0).any():
            raise DataError("a window cannot be drawn around fewer than two locations: give one")
        hull = shapely.linestrings(points).convex_hull
        spread = np.sqrt(hull.area) + 0.01 * _extent(hull)  # not zero for events along a line
        hull = hull.buffer(0.5 * spread / np.sqrt(len(points)), quad_segs=2)
        if geographic:
            middle = (hull.bounds[0] + hull.bounds[2]) / 2
            hull = hull & shapely.box(middle - 180, -90, middle + 180, 90)
        return cls(hull, crs)

    def contains(self, xy: ArrayLike) -> np.ndarray:
        """Which points lie in the window or on its boundary."""
        points = self._wrapped(as_points(xy))
        shapely.prepare(self.geometry)
        inside = shapely.intersects_xy(self.geometry, *points.T)
        slack = ROUNDING * _extent(self.geometry)
        low, high = np.reshape(self.geometry.bounds, (2, 2))
        borderline = ~inside & ((points >= low - slack) & (points <= high + slack)).all(axis=1)
        if borderline.any():
            rim = self.geometry.buffer(slack, quad_segs=1)
            inside[borderline] = shapely.intersects_xy(rim, *points[borderline].T)
        return inside

    def project(self, xy: ArrayLike) -> np.ndarray:
        """Points in the plane where lengths are measured."""
        points = as_points(xy)
        return self._forward(self._wrapped(points)) if self.geographic else points

    def unproject(self, planar: np.ndarray) -> np.ndarray:
        """Points of that plane in the user's coordinates."""
        if not self.geographic:
            return planar
        x, y = planar.T
        return self._wrapped(np.column_stack(self._projection(x, y, inverse=True)))

    def nearest(self, planar: np.ndarray) -> np.ndarray:
        """The point of the window nearest to each point, in the plane."""
        outside = ~shapely.intersects_xy(self.planar, *planar.T)
        lines = shapely.shortest_line(self.planar, shapely.points(planar[outside]))
        nearest = planar.copy()
        nearest[outside] = shapely.get_coordinates(lines)[::2]
        return nearest

    def project_geometry(self, region: "WindowLike") -> shapely.Geometry:
        """A region, given as a window is, in the plane."""
        region = _polygons(region.geometry if isinstance(region, Window) else region)
        if not self.geographic:
            return region
        dense = shapely.segmentize(region, _extent(region) / _EDGE_PIECES)
        planar = shapely.transform(dense, self._forward)
        return planar if planar.is_valid else planar.buffer(0)  # an edge along a pole collapses

    def _forward(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(self._projection(*points.T))

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        """Longitudes on the same turn of the globe as the window's."""
        if not self.geographic:
            return points
        west, _, east, _ = self.geometry.bounds
        turns = np.round((points[:, 0] - (west + east) / 2) / 360)
        return points - np.outer(np.where(on_the_globe(points), turns, 0), (360, 0))

    def __repr__(self) -> str:
        unit = " km²" if self.geographic else ""
        return f"Window({describe_bounds(self.geometry.bounds)}, area {self.area:,.6g}{unit})"


WindowLike: TypeAlias = Window | shapely.Geometry | ArrayLike | dict[str, Any]


def as_window(window: WindowLike, crs: Any = None) -> Window:
    """`window` itself if it is one already and `crs` adds nothing."""
    if not isinstance(window, Window):
        return Window(window, crs)
    return window if crs is None else Window(window.geometry, crs)


def as_points(xy: Any) -> np.ndarray:
    """Locations as an (N, 2) float array, with NaN where a coordinate is missing."""
    try:
        if hasattr(xy, "geometry"):  # GeoPandas
            xy = np.column_stack([xy.geometry.x, xy.geometry.y])
        elif hasattr(xy, "iloc"):
            xy = xy.to_numpy(dtype=float, na_value=np.nan)
        points = np.asarray(xy, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"locations must be numbers, in two columns x and y ({error})") from error
    if points.size == 0 or points.shape == (2,):
        return points.reshape(-1, 2)
    if points.ndim != 2 or points.shape[1] != 2:
        raise DataError(f"locations must have shape (N, 2), a row (x, y) each, not {points.shape}")
    return points


def describe_bounds(bounds: ArrayLike) -> str:
    """Bounds (xmin, ymin, xmax, ymax) in words."""
    west, south, east, north = np.ravel(bounds)
    return f"x from {west:.8g} to {east:.8g}, y from {south:.8g} to {north:.8g}"


def _polygons(geometry: Any) -> shapely.Geometry:
    shape = _as_geometry(geometry)
    if shape.geom_type not in ("Polygon", "MultiPolygon"):
        raise DataError(f"a window must be a polygon or a multipolygon, not a {shape.geom_type}")
    if shape.is_empty or not shape.convex_hull.area > 0:
        raise DataError("the window has no area: it needs three vertices that are not in line")
    if not shape.is_valid:
        reason = shapely.is_valid_reason(shape)
        fault = "crosses itself" if "intersection" in reason else "is not a valid polygon"
        raise DataError(
            f"the window {fault} ({reason}): list its vertices in order around the boundary, "
            "or repair it with shapely.make_valid"
        )
    return shapely.force_2d(shape)


def _as_geometry(geometry: Any) -> shapely.Geometry:
    if isinstance(geometry, shapely.Geometry):
        return geometry
    if hasattr(geometry, "union_all"):  # GeoPandas
        return geometry.union_all()
    try:
        if isinstance(geometry, dict) or hasattr(geometry, "__geo_interface__"):
            return shapely.geometry.shape(geometry)
        numbers = np.asarray(geometry, dtype=float)
        if not np.isfinite(numbers).all():
            raise ValueError("it has missing or infinite coordinates")
        return shapely.box(*numbers) if numbers.shape == (4,) else shapely.Polygon(numbers)
    except (TypeError, ValueError, AttributeError, KeyError, shapely.errors.ShapelyError) as error:
        raise DataError(
            "a window is a shapely polygon, bounds (xmin, ymin, xmax, ymax) or an array of "
            f"vertices; this {type(geometry).__name__} cannot be read as one ({error})"
        ) from error


def _extent(geometry: shapely.Geometry) -> float:
    west, south, east, north = geometry.bounds
    return float(max(east - west, north - south))


def _is_geographic(crs: Any) -> bool:
    if crs is None:
        return False
    if isinstance(crs, str) and crs.lower() in LONGITUDE_LATITUDE:
        return True
    import pyproj

    try:
        return bool(pyproj.CRS.from_user_input(crs).is_geographic)
    except pyproj.exceptions.CRSError as error:
        raise DataError(
            f'unknown coordinate system {crs!r}: give "lonlat" or a code such as "EPSG:3035"'
        ) from error


def on_the_globe(points: np.ndarray) -> np.ndarray:
    """Which points can be degrees of longitude and latitude."""
    return (np.abs(points) <= (360, 90)).all(axis=1)


def _on_one_side_of_the_date_line(points: np.ndarray) -> np.ndarray:
    shifted = np.column_stack([points[:, 0] % 360, points[:, 1]])
    straddles = len(points) > 0 and np.ptp(shifted[:, 0]) < min(180, np.ptp(points[:, 0]) - 1)
    return shifted if straddles else points


def _equal_area_crs(geometry: shapely.Geometry) -> str:
    west, south, east, north = geometry.bounds
    if not on_the_globe(np.reshape(geometry.bounds, (2, 2))).all() or east - west > 360 + 1e-9:
        raise DataError(
            f"the window ({describe_bounds(geometry.bounds)}) is declared as longitude and "
            "latitude but does not fit the globe: check that x is the longitude, or leave out crs"
        )
    # An azimuthal map keeps shapes best near its centre, but cannot hold the whole world.
    kind = f"laea +lat_0={(south + north) / 2!r}" if east - west <= 180 else "eqearth +over"
    return f"+proj={kind} +lon_0={(west + east) / 2!r} +R={EARTH_RADIUS_KM * 1000:.0f} +units=km"
