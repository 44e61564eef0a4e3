"""Invented event tables and windows with the troubles of real ones. No epgraph code makes them."""

import json

import numpy as np
import pandas as pd
import shapely
from matplotlib.path import Path

# In degrees: a border that is not convex, with an enclave, and an island.
BORDER = [(62, 30), (68, 30), (68, 34), (66.5, 34), (66.5, 33), (63.5, 33), (62, 35), (62, 30)]
ENCLAVE = [(66.5, 30.5), (66.5, 31.5), (67.5, 31.5), (67.5, 30.5), (66.5, 30.5)]
ISLAND = [(64, 34), (66, 34), (65, 35), (64, 34)]
AREA = 18 + 1.5 + 1.5 - 1 + 1
ROWS, BLANK, DAYS = 3000, 25, 200


def inside(xy):
    border, enclave, island = (Path(ring).contains_points(xy) for ring in (BORDER, ENCLAVE, ISLAND))
    return (border & ~enclave) | island


def clustered(rng, count, clusters, sd):
    """A Thomas process on the unit torus."""
    return rng.normal(rng.random((clusters, 2))[rng.integers(clusters, size=count)], sd) % 1


def write_diary(folder):
    """Writes diary.csv and diary_window.geojson. Returns how many rows lie in the window."""
    rng = np.random.default_rng(0)
    xy = np.vstack([clustered(rng, ROWS - 1000, 25, 0.02), rng.random((1000, 2))])
    xy = rng.permutation(xy * (6.4, 5.4) + (61.8, 29.8)).round(5)
    xy[rng.choice(ROWS, BLANK, replace=False)] = np.nan
    dates = np.datetime64("2009-05-01") + rng.permutation(ROWS) % DAYS
    table = pd.DataFrame({"date": dates, "longitude": xy[:, 0], "latitude": xy[:, 1]})
    table.to_csv(folder / "diary.csv", index=False)
    window = {"type": "MultiPolygon", "coordinates": [[BORDER, ENCLAVE], [ISLAND]]}
    (folder / "diary_window.geojson").write_text(json.dumps(window))
    return int(inside(xy).sum())


def awkward_pattern(name):
    """Locations, and their window."""
    rng, window = np.random.default_rng(0), shapely.box(0, 0, 1, 1)
    if name == "tight clusters":
        return clustered(rng, 2000, 12, 0.01), window
    if name == "no clusters":
        return rng.random((800, 2)), window
    if name == "regular":
        return (
            np.indices((11, 11)).reshape(2, -1).T + rng.uniform(0.3, 0.7, (121, 2))
        ) / 11, window
    if name == "repeated places":
        return (0.01 + 0.98 * clustered(rng, 600, 8, 0.05)).round(2), window
    if name == "long and far away":
        corner, size = np.array([5.8e5, 6.7e6]), np.array([6000, 1500])
        return corner + size * clustered(rng, 600, 6, 0.06), shapely.box(*corner, *corner + size)
    assert name == "few, among holes"
    xy = clustered(rng, 150, 20, 0.03) * (6, 5) + (62, 30)
    return xy[inside(xy)], shapely.MultiPolygon([(BORDER, [ENCLAVE]), (ISLAND, [])])
