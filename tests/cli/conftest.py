import numpy as np
import pytest

from epgraph import io
from tests.cli.running import MARKUP, epgraph


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """In a 10 × 5 plot, a cluster that moves from west to east; three rows cannot be used."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    day = np.arange(300) % 28
    xy = rng.uniform((0, 0), (10, 5), (300, 2))
    xy[:200] = np.column_stack([2 + 6 * day[:200] / 27, np.full(200, 3.7)])
    xy[:200] += rng.uniform(-0.9, 0.9, (200, 2))
    xy[-3:] = [(np.nan, 1), (11, 1), (-1, 1)]
    dates = np.datetime64("2021-03-01") + day
    io.write_csv(folder / "events.csv", {"x": xy[:, 0], "y": xy[:, 1], "date": dates})
    (folder / "plot.wkt").write_text("POLYGON ((0 0, 10 0, 10 5, 0 5, 0 0))")
    x, y = np.indices((11, 6)).reshape(2, -1)
    io.write_csv(folder / "soil.csv", {"x": x, "y": y, MARKUP: y})
    return folder


@pytest.fixture(scope="session")
def in_space(inputs):
    options = "--window plot.wkt --covariates soil.csv --grid 12 --crs EPSG:32632"
    return epgraph(inputs, f"lgcp events.csv {options} --out space")


@pytest.fixture(scope="session")
def in_time(inputs):
    return epgraph(inputs, "lgcp events.csv --window plot.wkt --mesh 50 --step 7D --out time")
