"""Write rasters that GIS tools place on the map (OGC GeoTIFF 1.1, with GDAL's band names)."""

import re
from collections.abc import Mapping
from xml.sax.saxutils import escape

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.io.files import FilePath
from epgraph.io.geo.geometry import CRSLike, parse_crs
from epgraph.posterior.atomic import replacing

_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _GEO_TEXT = 33550, 33922, 34735, 34737
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_PIXEL_IS_AREA, _USER_DEFINED = 1, 32767

_Bounds = tuple[float, float, float, float]


def write_geotiff(
    path: FilePath, bands: Mapping[str, ArrayLike], bounds: _Bounds, crs: CRSLike | None = None
) -> None:
    """Write named bands as a float32 GeoTIFF, whole or not at all.

    Args:
        path: The file to write.
        bands: Arrays of shape (nx, ny), indexed from the lower left as `lgcp.Grid` is. NaN is
            "no data".
        bounds: The outer edges: (xmin, ymin, xmax, ymax).
        crs: The reference system of the bounds, if they have one.
    """
    shapes = {np.shape(band) for band in bands.values()}
    if len(shapes) != 1 or len(next(iter(shapes))) != 2:
        raise DataError(f"the bands for {path} must share one shape (nx, ny), not {sorted(shapes)}")
    (nx, ny), (left, bottom, right, top) = shapes.pop(), bounds
    if not (left < right and bottom < top):
        raise DataError(f"the bounds {bounds} are not (xmin, ymin, xmax, ymax)")
    image = np.array([np.asarray(band).T[::-1] for band in bands.values()], dtype=np.float32)
    tags = [
        (_PIXEL_SCALE, "d", 3, ((right - left) / nx, (top - bottom) / ny, 0.0)),
        (_TIE_POINT, "d", 6, (0.0, 0.0, 0.0, left, top, 0.0)),
        (_GDAL_METADATA, "s", 0, _band_names(list(bands))),
        (_GDAL_NO_DATA, "s", 0, "nan"),
        *([] if crs is None else _reference_system(crs)),
    ]
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary,
            image if len(image) > 1 else image[0],
            photometric="minisblack",
            planarconfig="separate" if len(image) > 1 else None,
            compression="zlib",
            metadata=None,
            extratags=tags,
        )


def _band_names(names: list[str]) -> bytes:
    # GDAL unescapes an item twice: once as XML, and once more as its own value.
    printable = (escape(escape(re.sub(r"[\x00-\x1f]", " ", str(name)))) for name in names)
    items = "".join(
        f'<Item name="DESCRIPTION" sample="{i}" role="description">{name}</Item>'
        for i, name in enumerate(printable)
    )
    return f"<GDALMetadata>{items}</GDALMetadata>".encode()


def _reference_system(crs: CRSLike) -> list[tuple]:
    """The system by its EPSG code or, lacking one, as the text that GDAL and ArcGIS both read."""
    system = parse_crs(crs)
    code = 4326 if system.equals("OGC:CRS84") else system.to_epsg(min_confidence=90)
    tags: list[tuple] = []
    if code is None:
        text = f"ESRI PE String = {system.to_wkt('WKT1_ESRI')}|".encode()
        model, key = _USER_DEFINED, (_CITATION, _GEO_TEXT, len(text), 0)
        tags.append((_GEO_TEXT, "s", 0, text))
    elif system.is_geographic:
        model, key = 2, (_GEOGRAPHIC, 0, 1, code)
    else:
        model, key = 1, (_PROJECTED, 0, 1, code)
    keys = (1, 1, 0, 3, _MODEL_TYPE, 0, 1, model, _RASTER_TYPE, 0, 1, _PIXEL_IS_AREA, *key)
    return [*tags, (_GEO_KEYS, "H", len(keys), keys)]
