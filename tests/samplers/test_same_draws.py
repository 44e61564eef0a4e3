import subprocess
import sys

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_features__
from scipy.stats import ortho_group

from epgraph.solvers.mcmc.coordinates import principal_axes
from tests.release.test_same_draws import KERNELS

pytestmark = pytest.mark.slow


def test_short_runs_agree_between_blas_kernels(tmp_path, monkeypatch, request):
    supported = [kernel for kernel, needs in KERNELS.items() if __cpu_features__.get(needs)]
    if len(supported) < 2:
        pytest.skip("this processor does not run two of OpenBLAS's x86 kernels")
    results = []
    for kernel in (supported[0], supported[-1]):
        monkeypatch.setenv("OPENBLAS_CORETYPE", kernel)
        command = [sys.executable, "-m", "tests.samplers.short_runs", tmp_path / "draws.npz"]
        subprocess.run(command, cwd=request.config.rootpath, check=True)
        with np.load(command[-1]) as saved:
            results.append(dict(saved))
        if list(results[-1].pop("kernels")) != [kernel]:
            pytest.skip(f"NumPy and SciPy do not use an OpenBLAS that can switch to {kernel}")
    for name, draws in results[0].items():
        assert draws.std(axis=1).mean() > 0.01, f"{name} did not move"
        np.testing.assert_allclose(results[1][name], draws, atol=1e-5, err_msg=name)


def test_principal_axes_ignore_rotation_even_with_repeated_singular_values():
    root = ortho_group.rvs(7, random_state=0)[:, :4] * [1, 1, 1, 3]
    axes = principal_axes(root)
    np.testing.assert_allclose(axes @ axes.T, root @ root.T, atol=1e-12)
    rotated = root @ ortho_group.rvs(4, random_state=1)
    np.testing.assert_allclose(principal_axes(rotated), axes, atol=1e-10)
