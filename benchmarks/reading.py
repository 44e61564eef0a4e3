"""Reading a million events

A million rows of x, y and a time to the second are read by `io.read_events` and binned on a
256 × 256 grid. The baseline is `pandas.read_csv` on the clean file, told which column holds dates.
The European file has semicolons, decimal commas and day-first dates, none of them declared.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from benchmarks.harness import Figure, best_time
from epgraph import io, lgcp

ROWS = 1_000_000


def run():
    rng = np.random.default_rng(0)
    xy = rng.uniform(-700, 700, (ROWS, 2)).round(3)
    times = np.datetime64("2020-01-01") + rng.integers(0, 10**8, ROWS).astype("m8[s]")
    grid = lgcp.Grid(shapely.Point(0, 0).buffer(1000), 256)
    with tempfile.TemporaryDirectory() as folder:
        clean, european = Path(folder, "clean.csv"), Path(folder, "european.csv")
        io.write_csv(clean, {"x": xy[:, 0], "y": xy[:, 1], "time": times})
        rows = clean.read_text().translate(str.maketrans(",.", ";,")).splitlines()
        day_first = (f"{r[:-19]}{r[-11:-9]}.{r[-14:-12]}.{r[-19:-15]}{r[-9:]}" for r in rows[1:])
        european.write_text("\n".join([rows[0], *day_first]))

        def read_and_bin(path):
            events = io.read_events(path, time=True)
            assert np.array_equal(events.xy, xy) and np.array_equal(events.times, times)
            assert lgcp.spatial(events.xy, grid).counts.sum() == ROWS

        baseline = best_time(lambda: pd.read_csv(clean, parse_dates=["time"]), 1, warm_up=False)
        yield Figure("pandas.read_csv, clean file", baseline, "s")
        for name, path in [("clean", clean), ("European", european)]:
            seconds = best_time(lambda path=path: read_and_bin(path), 1, warm_up=False)
            yield Figure(f"read and bin, {name} file", seconds, "s", at_most=10)
            yield Figure(f"{name} file, over pandas", seconds / baseline, "×")
