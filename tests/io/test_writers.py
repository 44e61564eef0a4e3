import csv
import subprocess
import sys

import numpy as np
import pyarrow.csv
import pytest
import tifffile

from epgraph import io


def test_text_never_becomes_a_formula(tmp_path):
    names = ["=1+1", " @SUM(A1)", "a;-2", 'plain, "quoted"', "Größe"]
    io.write_csv(tmp_path / "t.csv", {"+name": names, "value": [-1.5, np.nan, 1 / 3, 0, 1e-300]})
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        text, values = zip(*csv.reader(file), strict=True)
    assert text == ("'+name", "'=1+1", "' @SUM(A1)", "a;'-2", *names[3:])
    assert values[1:4] == ("-1.5", "", repr(1 / 3))


def test_a_full_disk_leaves_the_earlier_table(tmp_path, monkeypatch):
    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    io.write_csv(tmp_path / "t.csv", {"day": np.array(["2020-01-01"], "M8[ns]")})
    monkeypatch.setattr(pyarrow.csv, "write_csv", fill_the_disk)
    with pytest.raises(OSError):
        io.write_csv(tmp_path / "t.csv", {"b": [2]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["day\n2020-01-01\n"]


def test_a_raster_has_north_up_and_its_place_on_the_map(tmp_path):
    band = np.arange(6.0).reshape(3, 2)
    io.write_geotiff(tmp_path / "r.tif", {"a": band, "b": -band}, (10, 20, 16, 22), "EPSG:32632")
    with tifffile.TiffFile(tmp_path / "r.tif") as file:
        assert file.asarray()[0].tolist() == [[1, 3, 5], [0, 2, 4]]
        place = file.geotiff_metadata
    assert place["ProjectedCSTypeGeoKey"] == 32632
    assert place["ModelTiepoint"][3:5] == [10, 22] and place["ModelPixelScale"][:2] == [2, 1]


def test_importing_the_package_loads_no_table_library():
    code = "import sys, epgraph.io; sys.exit('pandas' in sys.modules or 'pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
