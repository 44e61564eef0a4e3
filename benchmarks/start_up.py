"""Starting up

Each time is that of a whole new Python process, the best of three. The first fit of a process loads
compiled kernels from the cache on disk, which an earlier process has filled. The fit is that of a
32 × 32 log-Gaussian Cox process, run to its end.
"""

import subprocess
import sys

from benchmarks.harness import Figure, best_time

FIT = """
import numpy, shapely
import epgraph as ep
from epgraph import lgcp

xy = numpy.random.default_rng(0).random((300, 2))
space = lgcp.Grid(shapely.box(0, 0, 1, 1), 32)
ep.infer(lgcp.spatial(xy, space, mean=5.0, variance=1.0, range=0.2))["log_intensity"].sd
"""


def process_time(code):
    return best_time(lambda: subprocess.run([sys.executable, "-c", code], check=True))


def run():
    yield Figure("`import epgraph`", process_time("import epgraph"), "s", at_most=1)
    yield Figure("import, build and fit", process_time(FIT), "s", at_most=2)
