import os
from pathlib import Path

import hypothesis.core
import pytest
from hypothesis import HealthCheck, settings

from tests.seeds import seeded

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("EPGRAPH_PROGRESS", "off")  # or a slow machine would change what is printed

settings.register_profile(
    "seeded",
    derandomize=not seeded(),
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
if seeded():
    hypothesis.core.global_force_seed = seeded()  # as --hypothesis-seed does


@pytest.fixture(scope="session")
def data():
    """The folder of real data and published answers."""
    folder = os.environ.get("EPGRAPH_DATA")
    if not folder:
        pytest.skip("EPGRAPH_DATA does not name the folder of reference data")
    return Path(folder)
