"""Files saved by a release must open in every later one.

`tests/fixtures/` holds one for each kind of belief. They are never rewritten: run this file as a
script to add those that are missing, as after a new kind.
"""

import importlib
import json
import pkgutil
import re
import warnings
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from epgraph.posterior import Belief
from epgraph.posterior.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent.parent / "fixtures"
FILES = sorted(FOLDER.glob("v*-*.nc"))


def chain(noise=0.4):
    g = ep.FactorGraph()
    x = g.variable("x", 3, labels=["a", "b", "c"])
    g.add(f.Normal(x[0], 1.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.9, noise_cov=noise))
    g.add(f.Poisson(x, [2, 30, 4]))
    return g


def field(learned=False):
    g, A = ep.FactorGraph(), sp.diags_array([0.2, 0.5, 0.2], offsets=[-1, 0, 1], shape=(3, 3))
    x = g.variable("x", (5, 3))
    if learned:
        A = g.sparse_variable("A", A)
        g.add(f.SpikeAndSlab(A, 0.5, 0.2))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, A, noise_cov=0.3))
    g.add(f.Poisson(x, np.arange(15).reshape(5, 3) % 4))
    return g


def with_intercept():
    g = field()
    level = g.variable("level")
    g.add(f.Normal(level, 0.0, sd=1.0))
    g.add(f.Normal(g["x"][:, 0] + level, 1.0, sd=0.5))
    return g


def with_a_lasting_field():
    g, Q = ep.FactorGraph(), 3 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    x, u, level = g.variable("x", (5, 4)), g.variable("u", 4), g.variable("level")
    g.add(f.Normal(level, 0.0, sd=1.0))
    g.add(f.GMRF(u, Q))
    g.add(f.GMRF(x[0], Q))
    g.add(f.LinearDynamics(x, 0.7, noise_precision=2 * Q, times=[0, 1, 3, 4, 4.5]))
    g.add(f.Poisson(x + u + level, np.arange(20).reshape(5, 4) % 3))
    return g


def other_domains():
    g = ep.FactorGraph()
    x, tau = g.variable("x"), g.variable("tau", domain="positive")
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(f.Gamma(tau, 3.0, 2.0))
    g.add(f.Normal(x, [0.3, 1.1], precision=tau))
    return g


def states():
    g = ep.FactorGraph()
    g.add(f.Table([0.0, 1.0, 0.5], g.variable("k", domain=3)))
    g.add(f.Beta(g.variable("p", domain="unit"), 2.0, 3.0))
    return g


def path():
    g = ep.FactorGraph()
    x = g.process("x", 1, "2020-01-01", "2020-01-04")
    g.add(f.Normal(x.at("2020-01-01"), 0.0, sd=1.0))
    g.add(f.Diffusion(x, lambda t, x: -0.5 * x, lambda t, x: jnp.eye(1)))
    g.add(f.Poisson(x.at("2020-01-03"), 3))
    return g


def few_molecules():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 3)
    rates = {"-> X": "2 + sin(t)", "X ->": 0.5}
    g.add(f.Reactions(x, ep.kinetics.Network(rates, initial=[1], events={2: {"X": "X + 3"}})))
    g.add(f.Normal(x.at(1.0), 3.0, sd=1.0))
    return g


def sparse_regression():
    g = ep.FactorGraph()
    w = g.variable("w", 2)
    g.add(f.SpikeAndSlab(w, 0.5, 1.0))
    g.add(f.Normal(np.array([[1.0, 0.2], [0.1, 1.0]]) @ w, [2.0, 0.1], sd=0.3))
    return g


def hidden_chain():
    g, y = ep.FactorGraph(), np.repeat([[0.0, 0.0], [6.0, 5.0]], 6, axis=0)
    A, mu = g.variable("A", (2, 2), "simplex"), g.variable("mu", (2, 2))
    precision, z = g.variable("precision", (2, 2), "covariance"), g.variable("z", 12, domain=2)
    g.add(f.Normal(mu, 0.0, sd=5.0))
    g.add(f.Wishart(precision, 5, 0.2))
    g.add(f.Categorical(z[1:], A[z[:-1]]))
    g.add(
        f.MultivariateNormal(mu[z], y + np.sin(np.arange(24)).reshape(12, 2), precision=precision)
    )
    return g


def ratings():
    g, (user, item) = ep.FactorGraph(), np.divmod(np.arange(12), 3)
    U, V = g.variable("U", (4, 2)), g.variable("V", (3, 2))
    g.add(f.Normal(U, 0.0, sd=1.0))
    g.add(f.Normal(V, 0.0, sd=1.0))
    g.add(f.InnerProduct(U[user], V[item], 2 * np.sin(user + item), 0.3))
    return g


def two_models():
    g = ep.FactorGraph()
    z, x = g.variable("z", domain=2), g.variable("x")
    g.add(f.Gate(z, 0, f.Normal(x, 0.0, sd=1.0)))
    g.add(f.Gate(z, 1, f.Normal(x, 3.0, sd=1.0)))
    g.add(f.Normal(x, 1.0, sd=1.0))
    return g


def rate_equations():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 4)
    g.add(f.Reactions(x, ep.kinetics.Network({"X ->": 0.5}, initial=[10], events={2: {"X": 8}})))
    return g


RESULTS = {
    "path": lambda: ep.infer(rate_equations(), s.EP(closure="ode")),
    "dense": lambda: ep.infer(chain(), s.EP(backbone="dense")),
    "sparse": lambda: ep.infer(chain(), s.EP(backbone="sparse")),
    "chain": lambda: ep.infer(chain()),
    "unfinished": lambda: ep.infer(chain(), s.EP(max_sweeps=1)),
    "augmented-chain": lambda: ep.infer(with_intercept(), s.EP(backbone="chain")),
    "filtered-slices": lambda: ep.infer(with_intercept(), s.ADF(messages="diag")),
    "filtered": lambda: ep.infer(chain(), s.ADF()),
    "sliced": lambda: ep.infer(field(), s.EP(messages="diag")),
    "sliced-chordal": lambda: ep.infer(field(), s.EP(messages="chordal")),
    "separable": lambda: ep.infer(with_a_lasting_field(), s.EP(messages="separable")),
    "learned-dynamics": lambda: ep.infer(field(learned=True)),
    "inclusion": lambda: ep.infer(sparse_regression()),
    "diffusion": lambda: ep.infer(path()),
    "master-equation": lambda: ep.infer(few_molecules(), s.EP(closure="exact")),
    "factorised": lambda: ep.infer(other_domains(), s.EP(messages="diag")),
    "states": lambda: ep.infer(states()),
    "variational": lambda: ep.infer(other_domains(), s.Variational(mean_field=True)),
    "simplified-laplace": lambda: ep.infer(chain(), s.LaplaceApproximation("simplified")),
    "full-laplace": lambda: ep.infer(chain(), s.LaplaceApproximation("full")),
    "integrated": lambda: ep.infer(other_domains()),
    "fit": lambda: ep.learn(chain, {"noise": 1.0}, ["noise"]),
    "point-pattern": lambda: ep.lgcp.fit(
        np.random.default_rng(0).beta(2, 5, (80, 2)), ep.lgcp.Grid((0, 0, 1, 1), 4)
    ),
    "particle-bp": lambda: ep.infer(chain(), s.EPBP(20)),
    "samples": lambda: ep.infer(chain(), s.HMC(50, 0)),
    "labelled-samples": lambda: ep.infer(hidden_chain(), s.HMC(50, 0)),
    "hidden-chain": lambda: ep.infer(hidden_chain(), s.EP(integrate=False)),
    "ratings": lambda: ep.infer(ratings()),
    "switched": lambda: ep.infer(two_models()),
    "particles": lambda: ep.infer(chain(), s.ParticleSmoother(100, "ffbs")),
}


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_saved_file_gives_the_answers_that_it_gave_when_written(file, tmp_path):
    result = ep.load(file)
    post = getattr(result, "posterior", result)
    with xr.open_dataset(file) as written:
        xr.testing.assert_allclose(post.to_xarray(), written, rtol=1e-7)
        assert post.log_evidence == written.attrs.get("log_evidence")
        post.save(tmp_path / "again.nc")
        xr.testing.assert_allclose(ep.load(tmp_path / "again.nc").to_xarray(), written, rtol=1e-7)


def test_a_saved_fit_still_has_its_parameters_and_its_map():
    fit, pattern = (ep.load(FOLDER / f"v2-{name}.nc") for name in ("fit", "point-pattern"))
    assert_allclose(fit.interval("noise"), RESULTS["fit"]().interval("noise"), rtol=0.02)
    assert pattern.intensity.at().mean @ pattern.graph.space.weights == pytest.approx(80, rel=0.02)


def test_a_saved_run_still_resumes():
    post = ep.infer(chain(), start=ep.load(FOLDER / "v1-unfinished.nc"))
    assert_allclose(post["x"].mean, ep.infer(chain())["x"].mean, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "graph", "solver"),
    [
        ("variational", other_domains, s.Variational(mean_field=True)),
        ("learned-dynamics", lambda: field(learned=True), s.EP()),
        ("factorised", other_domains, s.EP(messages="diag")),
        ("sliced", field, s.EP(messages="diag")),
        ("diffusion", path, s.EP()),
    ],
)
def test_a_saved_fit_is_still_a_start(name, graph, solver):
    saved = ep.load(FOLDER / f"v1-{name}.nc")
    post = ep.infer(graph(), solver, start=saved)
    assert post.diagnostics.sweeps <= 3
    xr.testing.assert_allclose(post.to_xarray(), saved.to_xarray(), atol=2e-3)


def test_every_kind_of_belief_has_a_file():
    for module in pkgutil.walk_packages(ep.__path__, "epgraph."):
        if re.match(r"epgraph\.(posterior|backbones|solvers)", module.name):
            importlib.import_module(module.name)
    saved = set()
    for file in FILES:
        with h5py.File(file) as opened:
            document = json.dumps(json.loads(opened["epgraph/document"][:].tobytes()))
        saved.update(re.findall(r'\{"belief": \["([^"]+)"', document))
    assert {
        kind for kind, cls in Belief.kinds.items() if cls.__module__.startswith("epgraph")
    } <= saved


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, result in RESULTS.items():
        if not any(FOLDER.glob(f"v?-{name}.nc")):
            result().save(FOLDER / f"v{FORMAT_VERSION}-{name}.nc")
