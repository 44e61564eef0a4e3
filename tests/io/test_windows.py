import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from epgraph import io
from epgraph.errors import DataError
from tests.lgcp import invented

OUTER = [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0)]
HOLE = [(1, 1), (3, 1), (3, 3), (1, 3), (1, 1)]
FRAME = shapely.Polygon(OUTER, [HOLE])
FEATURE = {"type": "Feature", "properties": {"name": "[" * 99}, "geometry": FRAME.__geo_interface__}


def rows(ring, label=""):
    return "".join(f"{x},{y}{label}\n" for x, y in ring)


@pytest.mark.parametrize(
    "text",
    [
        shapely.to_geojson(FRAME),
        json.dumps({"type": "FeatureCollection", "features": [FEATURE]}),
        FRAME.wkt.lower(),
        f'WKT,name\n"{FRAME.wkt}",park\n',
        "x,y\n" + rows(OUTER) + rows(HOLE),
        rows(OUTER[:-1]) + "NA,NA\n" + rows(HOLE[:0:-1]),
        "X,Y,ring\n" + rows(HOLE[:-1], ",b") + rows(OUTER[:-1], ",a"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_format_gives_the_same_window(tmp_path, text, encoding):
    (tmp_path / "window").write_text(text, encoding)
    assert io.read_window(tmp_path / "window").equals(FRAME)


def test_objects_are_windows_too():
    for source in (FRAME, FRAME.wkt, FEATURE, np.array(OUTER + HOLE)):
        assert io.read_window(source).equals(FRAME)
    numbered = pd.DataFrame(OUTER[:-1], columns=["x", "y"]).assign(id=range(4))
    assert io.read_window(numbered).area == 16


def test_geoparquet_keeps_its_reference_system(tmp_path):
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"}}}
    table = pa.table({"shape": [shapely.box(9, 0, 9.01, 0.01).wkb]})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "w.parquet")
    window = io.read_window(tmp_path / "w.parquet", crs="EPSG:32632")
    assert window.area == pytest.approx(1113.19 * 1105.74 * 0.9996**2, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", r"Self-intersection\[0.5 0.5\]"),
        ("POLYGON ((0 0, 1", "not valid WKT"),
        ("POINT (1 2)", "holds no polygon"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1, null], [1, 1]]]}', "not GeoJSON"),
        ('{"type": "Polygon",}', "not valid JSON"),
        ("x,y\n0,0\n1,1\n", "fewer than three"),
        ("x,y\n0,0\n1,\n1,1\n", "row 3: the vertex lacks"),
        pytest.param("[" * 100_000, "levels of nesting", id="deep JSON"),
        pytest.param("GEOMETRYCOLLECTION (" * 100_000, "levels of nesting", id="deep WKT"),
    ],
)
def test_a_bad_window_is_named(tmp_path, text, message):
    (tmp_path / "window").write_text(text)
    with pytest.raises(DataError, match=message):
        io.read_window(tmp_path / "window")


@pytest.mark.parametrize(
    ("name", "events", "area"),
    [("spatial/gordon", 99, 2163.8), ("spacetime/clmfires", 8488, 79_355)],
)
def test_real_windows_hold_their_events(data, name, events, area):
    window = io.read_window(data / f"{name}_window.geojson")
    assert window.area == pytest.approx(area, rel=1e-4)
    assert shapely.intersects_xy(window, io.read_events(data / f"{name}.csv").xy).sum() == events


def test_a_window_with_an_enclave_and_an_island_holds_its_events(tmp_path):
    events = invented.write_diary(tmp_path)
    window = io.read_window(tmp_path / "diary_window.geojson")
    assert window.area == pytest.approx(invented.AREA)
    assert shapely.intersects_xy(window, io.read_events(tmp_path / "diary.csv").xy).sum() == events
