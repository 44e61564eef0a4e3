"""A seed gives the same draws on every BLAS, up to rounding."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_features__
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from epgraph.posterior.beliefs.roots import canonical_root, draws_from

pytestmark = pytest.mark.slow

# OpenBLAS's kernels, newest first, and the instructions that each needs.
KERNELS = {"SkylakeX": "AVX512_SKX", "Haswell": "AVX2", "Sandybridge": "AVX", "Nehalem": "SSE42"}


def draws_under(kernel, module, folder):
    file = folder / f"{kernel}.npz"
    subprocess.run(
        [sys.executable, "-m", module, file],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_CORETYPE": kernel},
        check=True,
    )
    with np.load(file) as saved:
        draws = dict(saved)
    if list(draws.pop("kernels")) != [kernel]:
        pytest.skip(f"NumPy and SciPy do not use an OpenBLAS that can switch to {kernel}")
    return draws


@pytest.mark.parametrize("module", ["tests.release.draws", "tests.samplers.particle_draws"])
def test_draws_agree_between_blas_kernels(module, tmp_path):
    supported = [kernel for kernel, needs in KERNELS.items() if __cpu_features__.get(needs)]
    if len(supported) < 2:
        pytest.skip("this processor does not run two of OpenBLAS's x86 kernels")
    newest, oldest = (draws_under(k, module, tmp_path) for k in (supported[0], supported[-1]))
    # Rounding shows as its square root near a singular covariance, and a learned mixture's finite
    # differences magnify it. A draw from another root differs by about 1.
    differing = [
        name
        for name, values in newest.items()
        if values.shape != oldest[name].shape or not np.allclose(values, oldest[name], 0, 1e-4)
    ]
    assert not differing


@pytest.mark.parametrize("shape", [(6, 6), (9, 3), (3, 5), (4, 6, 2)])
def test_the_canonical_root_is_a_root_and_ignores_rotation_and_units(shape):
    root = np.random.default_rng(0).normal(size=shape)
    canonical = canonical_root(root)
    assert_allclose(canonical @ canonical.mT, root @ root.mT, atol=1e-12)
    rotated = root @ ortho_group.rvs(shape[-1], random_state=0)
    assert_allclose(canonical_root(rotated), canonical, atol=1e-12)
    units = np.logspace(-2, 2, shape[-2])[:, None]
    assert_allclose(canonical_root(units * rotated) / units, canonical, atol=1e-12)


def test_a_negligible_column_changes_neither_the_draws_nor_those_that_follow():
    root = np.random.default_rng(0).normal(size=(7, 4)) * [1e-9, 1, 1, 1]
    rngs = np.random.default_rng(1), np.random.default_rng(1)
    with_it = draws_from(canonical_root(root), 5, rngs[0])
    assert_allclose(draws_from(canonical_root(root[:, 1:]), 5, rngs[1]), with_it, atol=1e-7)
    assert rngs[0].random() == rngs[1].random()
