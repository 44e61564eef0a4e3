import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import epgraph
from tests.engine.oracle import brute_force

SCRIPT = """
import epgraph as ep
from epgraph.factors import Normal, Poisson
g = ep.FactorGraph()
x = g.variable("x")
g.add(Normal(x, 0.0, sd=1.0))
g.add(Poisson(x, 2))
print(ep.__file__, ep.infer(g)["x"].mean)
"""


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    package = tmp_path / "epgraph"
    shutil.copytree(
        Path(epgraph.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True
    )
    source, mean = printed.split()
    assert source.startswith(str(package))
    assert float(mean) == pytest.approx(brute_force(lambda x: 2 * x - np.exp(x), 0.0, 1.0)[1])
