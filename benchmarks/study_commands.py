"""The command line on real tables

Every table of events that has a window is run as `epgraph lgcp TABLE --window WINDOW`, and those
with times again with `--step` and nothing else. A run passes if its exit status is 0, its summary
accounts for every row, and the events that it expects are within 10% of those it used.
"""

import json
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Figure, data_folder
from epgraph.cli import main

STEPS = {
    "afghan_war_diary": "6M",
    "burkitt": "1Y",
    "clmfires": "1Y",
    "fmd": "14D",
    "gorillas": "6M",
    "imdepi": "365D",
}


def run():
    for window in sorted(data_folder().glob("spa*/*_window.geojson")):
        name = window.name.removesuffix("_window.geojson")
        table = window.with_name(f"{name}.csv")
        rows = len(table.read_text().splitlines()) - 1
        for options in [[], *([["--step", STEPS[name]]] if name in STEPS else [])]:
            label = " ".join([name, *options])
            summary, seconds = command(table, "--window", window, *options)
            if summary is None:
                yield Figure(f"{label}: runs that failed", 1, at_most=0)
                continue
            accounted = summary["events_used"] + sum(summary["dropped"].values())
            assert accounted == summary["events_read"] == rows, f"{name}: rows were lost"
            ratio = summary["expected_events"] / summary["events_used"]
            what = f"{label}: expected over used, of {rows:,} rows"
            yield Figure(what, ratio, at_least=0.9, at_most=1.1)
            yield Figure(f"{label}: processor time", seconds, "s")


def command(*arguments):
    before = time.process_time()
    with tempfile.TemporaryDirectory() as out:
        line = ["lgcp", *map(str, arguments), "--quiet", "--out", out]
        status = main(line, standalone_mode=False)
        summary = None if status else json.loads(Path(out, "summary.json").read_text())
    return summary, time.process_time() - before
