"""Seeds for the tests whose verdict depends on random draws.

Such a test writes `seeded(0)` for a seed and `generator(0)` for a NumPy generator. Setting
`EPGRAPH_TEST_SEED` to 1, 2, … moves them all, and

    python -m tests.seeds 1 20 tests/kinetics -k gillespie

runs pytest under each of the settings 1 to 20, in one process so that code compiles once.
"""

import os
import sys

import numpy as np
import pytest

VARIABLE = "EPGRAPH_TEST_SEED"
STRIDE = 1000  # beyond any seed that a test names, so no two settings share a stream


def seeded(seed=0):
    return seed + STRIDE * int(os.environ.get(VARIABLE) or 0)


def generator(seed=0):
    return np.random.default_rng(seeded(seed))


def failing_settings(settings, arguments):
    failed = []
    for setting in settings:
        os.environ[VARIABLE] = str(setting)
        print(f"{VARIABLE}={setting}", flush=True)
        if pytest.main(["-q", "--no-header", *arguments]) != 0:
            failed.append(setting)
        # Test modules may draw their data on import.
        for name in [name for name in sys.modules if name.startswith("tests.")]:
            del sys.modules[name]
    return failed


if __name__ == "__main__":
    first, last, *arguments = sys.argv[1:]
    failed = failing_settings(range(int(first), int(last) + 1), arguments)
    sys.exit(f"Failed under {VARIABLE} = {failed}" if failed else 0)
