from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP


def model():
    g = ep.FactorGraph()
    x = g.variable("a/b", (4, 2), labels=["p", ("q", 1), 3, "é"])
    g.add(f.LinearDynamics(x, 0.8, noise_cov=0.5))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    return g, x, g.add(f.Poisson(x[:, 0], [1, np.nan, 4, 0]))


@pytest.mark.parametrize("backbone", ["dense", "sparse", "chain"])
def test_a_saved_posterior_opens_whole(backbone, tmp_path):
    g, x, counts = model()
    post = ep.infer(g, EP(backbone=backbone))
    post.save(tmp_path / "post.nc")
    loaded, (_, rebuilt, recounts) = ep.load(tmp_path / "post.nc"), model()
    assert_allclose(loaded[rebuilt[1:] - rebuilt[:-1]].cov, post[x[1:] - x[:-1]].cov, atol=1e-14)
    assert_allclose(loaded.sample(3, seed=1)["a/b"], post.sample(3, seed=1)["a/b"], atol=1e-14)
    assert_allclose(loaded.loo(recounts), post.loo(counts))
    assert_allclose(loaded["a/b", ("q", 1)].mean, post[x[1]].mean)
    assert (loaded.log_evidence, loaded.diagnostics) == (post.log_evidence, post.diagnostics)
    xr.testing.assert_identical(loaded.to_xarray(), post.to_xarray())
    with xr.open_dataset(tmp_path / "post.nc") as summary:
        assert_allclose(summary["a_b_sd"], post[x].sd)
    with pytest.raises(ep.ModelError, match="another graph"):
        post[rebuilt]


def test_damaged_newer_and_foreign_files_are_named(tmp_path):
    path = tmp_path / "post.nc"
    post = ep.infer(model()[0])
    post.save(path)
    whole = path.read_bytes()
    at = whole.index(post.belief.covs.tobytes()[:32])
    for damaged in (b"", whole[: len(whole) // 2], whole[:at] + b"\x01" * 8 + whole[at + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(ep.DataError, match=r"post\.nc is truncated, damaged"):
            ep.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["epgraph_format_version"] = 99
    with pytest.raises(ep.DataError, match="version 99"):
        ep.load(path)
    post.to_xarray().rename(
        {"a/b_mean": "m", "a/b_sd": "s", "a/b_dim_0": "i", "a/b_dim_1": "j"}
    ).to_netcdf(path)
    with pytest.raises(ep.DataError, match="not written by"):
        ep.load(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file(failure, tmp_path, monkeypatch):
    post, write = ep.infer(model()[0]), Path.write_bytes
    post.save(tmp_path / "post.nc")

    def half(path, content):
        write(path, content[:100])
        raise failure

    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(failure):
        post.save(tmp_path / "post.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["post.nc"]
    assert ep.load(tmp_path / "post.nc").log_evidence == post.log_evidence
