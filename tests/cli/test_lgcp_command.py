import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import epgraph as ep
from epgraph import io
from epgraph.cli.console import Console
from epgraph.cli.lgcp.inputs import read_survey
from tests.cli.running import MARKUP, epgraph
from tests.lgcp import invented


def test_the_summary_accounts_for_every_row(in_space):
    summary = in_space.summary
    assert (in_space.status, summary["converged"], summary["area"]) == (0, True, 50)
    assert (summary["events_read"], summary["events_used"]) == (300, 297)
    assert summary["dropped"] == {"no coordinates": 1, "outside the window": 2}
    assert summary["expected_events"] == pytest.approx(297, rel=0.05)
    assert summary["parameters"].keys() == {"mean", "variance", "range", MARKUP}
    assert summary["files"] == sorted(path.name for path in in_space.out.iterdir())
    assert summary["warnings"][0].endswith("row 299, 300, 301")
    assert "297 used of 300" in in_space.stdout and "Reading events.csv" in in_space.stderr


def test_table_raster_and_posterior_tell_one_story(in_space):
    table, raster = in_space.table("intensity.csv"), tifffile.imread(in_space.out / "intensity.tif")
    assert table.area @ table.intensity == pytest.approx(in_space.summary["expected_events"], 1e-5)
    row, column = ((5 - table.y) * 1.2).astype(int), (table.x * 1.2).astype(int)
    np.testing.assert_allclose(raster[0, row, column], table.intensity, rtol=1e-6)
    assert raster[0, :3].sum() > 3 * raster[0, 3:].sum()  # the cluster is in the north
    saved = ep.load(in_space.out / "posterior.nc")
    assert saved.log_evidence == in_space.summary["log_evidence"]


def test_a_step_follows_the_cluster(in_time):
    table = in_time.table("intensity.csv")
    peaks = table.loc[table.groupby("time").intensity.idxmax()]
    assert peaks.time.tolist() == ["2021-03-01", "2021-03-08", "2021-03-15", "2021-03-22"]
    np.testing.assert_allclose(peaks.x, [2.7, 4.2, 5.8, 7.3], atol=1)
    assert len(tifffile.imread(in_time.out / "intensity_sd.tif")) == in_time.summary["steps"] == 4


def test_the_parts_over_time_are_written_and_drawn(inputs):
    parts = "--no-changing --lasting --trend --season 7D"
    run = epgraph(inputs, f"lgcp events.csv --window plot.wkt --mesh 40 --step 2D {parts} --out p")
    assert list(run.summary["parameters"])[1::2] == ["lasting_variance", "trend_sd"]
    assert len(run.table("trend.csv")) == len(run.table("season.csv")) == run.summary["steps"]
    lasting = run.table("lasting.csv")
    assert lasting.loc[lasting["mean"].idxmax(), "y"] == pytest.approx(3.7, abs=1)
    page = (run.out / "report.html").read_text("utf-8")
    assert all(f"The {name}" in page for name in ("field that lasts", "trend", "season"))
    assert "--trend needs --step" in epgraph(inputs, "lgcp events.csv --trend --out p").stderr


def test_degrees_get_true_areas_and_earlier_files_make_way(in_time, tmp_path):
    lon, lat = np.random.default_rng(0).uniform((10, 60), (11, 61), (40, 2)).T
    io.write_csv(tmp_path / "e.csv", {"Lat": lat, "Lon": lon})
    (tmp_path / "w.csv").write_text("lon,lat\n10,60\n11,60\n11,61\n10,61\n")
    shutil.copytree(in_time.out, tmp_path / "o")
    (tmp_path / "o/mine.txt").write_text("kept")
    run = epgraph(tmp_path, "lgcp e.csv --window w.csv --grid 6 --quiet --out o")
    assert (run.status, run.stdout) == (0, "") and "Reading" not in run.stderr
    assert run.summary["area"] == pytest.approx(6088, rel=1e-3)
    assert {path.name for path in run.out.iterdir()} == {*run.summary["files"], "mine.txt"}


def test_no_convergence_is_status_3_and_marked(inputs):
    run = epgraph(inputs, "lgcp events.csv --grid 6 --max-sweeps 1 --out short")
    assert run.status == 3 and run.summary["converged"] is False
    assert "did not converge" in (run.out / "report.html").read_text()
    assert any("convex hull" in note for note in run.summary["notes"])


@pytest.mark.parametrize(
    ("mishap", "status"), [(OSError(28, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_mishap_leaves_earlier_results_whole(inputs, in_space, monkeypatch, mishap, status):
    def fail(*_):
        raise mishap

    before = {path: path.read_bytes() for path in in_space.out.iterdir()}
    monkeypatch.setattr(io, "write_geotiff", fail)
    assert epgraph(inputs, "lgcp events.csv --grid 4 --out space").status == status
    assert {path: path.read_bytes() for path in in_space.out.iterdir()} == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("absent.csv", "cannot read absent.csv"),
        ("events.csv --x east", "no column 'east'"),
        ("events.csv --grid 8 --mesh 50", "not both"),
        ("events.csv --grid 100000", "the limit is"),
        ("events.csv --mesh 1000000000", "the limit is"),
        ("events.csv --grid 4 --step 1s", "the limit is"),
        ("events.csv --grid 4 --step soon", "'soon'"),
        ("events.csv --time x --step 7D", "unknown unit"),
        ("events.csv --crs Mars", "not a coordinate reference system"),
        ("events.csv --window events.csv", "events.csv, row 299"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(inputs, options, message):
    run = epgraph(inputs, f"lgcp {options} --out never")
    assert run.status == 2 and message in run.stderr and not run.out.exists()


def survey(events, **options):
    absent = dict.fromkeys(["window", "covariates", "step", "x", "y", "time", "crs"])
    return read_survey(Console(quiet=True), {}, events, **absent | options)


@pytest.mark.parametrize(
    ("heading", "step", "length"), [("day", "2w", 14), ("time (h)", "1D", 24), ("t", "2.5", 2.5)]
)
def test_a_step_is_measured_in_the_columns_unit(tmp_path, heading, step, length):
    (tmp_path / "e.csv").write_text(f"x,y,{heading}\n0,0,1\n1,2,50\n")
    assert survey(tmp_path / "e.csv", step=step).step == length


def test_a_window_in_degrees_is_moved_to_projected_events(tmp_path):
    (tmp_path / "e.csv").write_text("x,y\n500100,100\n500900,900\n")
    (tmp_path / "w.wkt").write_text("POLYGON ((9 0, 9.01 0, 9.01 0.01, 9 0.01, 9 0))")
    found = survey(tmp_path / "e.csv", window=tmp_path / "w.wkt", crs="EPSG:32632")
    assert found.window.contains(found.xy).all()


def test_scattered_covariates_are_interpolated(inputs, tmp_path):
    x, y = np.random.default_rng(0).uniform((-1, -1), (11, 6), (80, 2)).T
    io.write_csv(tmp_path / "c.csv", {"x": x, "y": y, "slope": 2 * x - y})
    found = survey(inputs / "events.csv", covariates=tmp_path / "c.csv")
    assert found.covariates["slope"]([[5, 2]]) == pytest.approx(8)


def test_help_and_version_load_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "epgraph"]
    for option, expected in [("--help", "epgraph lgcp sightings.csv"), ("--version", "epgraph 0.")]:
        run = subprocess.run([*command, option], capture_output=True, text=True, check=True)
        assert expected in run.stdout and "pandas" not in run.stderr and "jax" not in run.stderr


def test_the_demo_maps_the_bramble_canes(tmp_path):
    run = epgraph(tmp_path, "demo")
    assert run.status == 0 and "823 used of 823" in run.stdout
    assert run.summary["expected_events"] == pytest.approx(823, rel=0.02)
    assert (tmp_path / "output/intensity.png").read_bytes().startswith(b"\x89PNG")


def test_every_row_of_an_invented_diary_is_accounted_for(tmp_path):
    used = invented.write_diary(tmp_path)
    summary = epgraph(
        tmp_path, "lgcp diary.csv --window diary_window.geojson --grid 8 --out o"
    ).summary
    outside = invented.ROWS - invented.BLANK - used
    assert summary["dropped"] == {"no coordinates": invented.BLANK, "outside the window": outside}
    assert (summary["events_read"], summary["events_used"]) == (invented.ROWS, used)


@pytest.mark.slow
def test_every_row_of_the_afghan_table_is_accounted_for(data, tmp_path):
    stem = data / "spacetime/afghan_war_diary"
    options = f"--window '{stem}_window.geojson' --grid 8 --out o"
    summary = epgraph(tmp_path, f"lgcp '{stem}.csv' {options}").summary
    assert summary["dropped"] == {"no coordinates": 664, "outside the window": 591}
    assert (summary["events_read"], summary["events_used"]) == (76_910, 76_910 - 664 - 591)
