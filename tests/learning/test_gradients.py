"""The evidence's gradient, against differences of whole runs from scratch."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers
from epgraph.solvers import EP
from epgraph.solvers.learning.evidence import Evidence, Problem
from epgraph.solvers.learning.parameters import ParameterVector
from tests.engine.oracle import probit_classifier

COUNTS = np.random.default_rng(0).poisson(2.0, (8, 5)).astype(float)
RING = sparse.csr_array(np.roll(np.eye(5), 1, axis=1) + np.roll(np.eye(5), -1, axis=1))


def evidence(build, solver, a, b):
    parameters = ParameterVector({"a": a, "b": b}, ["a", "b"], {}, {})
    return Evidence(Problem(build, parameters, solver, np.ones(2)), parameters.start)


def field(a, b):
    """Parameters in a precision, in a mean, and in a likelihood."""
    g = ep.FactorGraph()
    x = g.variable("x", 40)
    precision = sparse.diags_array([-1.0, 2 + a, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    g.add(f.GMRF(x, precision / b, mean=a))
    g.add(f.NegativeBinomial(x, COUNTS.ravel(), dispersion=3 * b))
    g.add(f.Poisson(x[:5] - x[9:14], COUNTS[0]))
    return g


def moving_views(a, b):
    g = field(0.5, 1.0)
    g.add(f.Bernoulli(a * g["x"][:20] + b, COUNTS.ravel()[20:] > 1, link="probit"))
    return g


def intrinsic(a, b):
    g = ep.FactorGraph()
    x, steps = g.variable("x", 40), sparse.csr_array(np.diff(np.eye(40), axis=0))
    g.add(f.GMRF(x, steps.T @ steps / a, rank=39))
    g.add(f.Potential(lambda x, y: y * x - b * jnp.exp(x), x, data=(COUNTS.ravel(),)))
    return g


def wide_row(a, b):
    g = ep.FactorGraph()
    x = g.variable("x", 240)
    g.add(f.Normal(x, 0.0, sd=a))
    g.add(f.Normal(x.sum(), 50.0, sd=b))
    g.add(f.Poisson(x[:40], COUNTS.ravel()))
    return g


def dynamics(a, b):
    g = ep.FactorGraph()
    x = g.variable("x", COUNTS.shape)
    g.add(f.GMRF(x[0], 2 * sparse.eye_array(5) - a * RING, mean=b))
    g.add(
        f.LinearDynamics(
            x,
            a * (sparse.eye_array(5) + 0.3 * RING),
            noise_cov=0.3 * b,
            inputs=np.full((7, 5), b / 4),
        )
    )
    g.add(f.Poisson(x, COUNTS, exposure=1 + a))
    return g


def smooth_noise(a, b):
    g = ep.FactorGraph()
    x = g.variable("x", (2, 70))
    precision = sparse.diags_array([-1.0, 2 + b, -1.0], offsets=[-1, 0, 1], shape=(70, 70))
    g.add(f.GMRF(x[0], precision))
    g.add(f.LinearDynamics(x, a, noise_precision=precision / (1 - a**2)))
    g.add(f.Poisson(x[:, :20], COUNTS.reshape(2, 20)))
    return g


def singular_noise(a, b):
    g = ep.FactorGraph()
    x = g.variable("x", (8, 2))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, [[1, a], [0, 0.5]], noise_cov=b * np.outer([a, 1], [a, 1])))
    g.add(f.Poisson(x[:, 0], COUNTS[:, 0]))
    return g


def unknown_precision(a, b):
    g = ep.FactorGraph()
    mean, precision = g.variable("mean"), g.variable("precision", domain="positive")
    g.add(f.Normal(mean, 0.0, sd=3 * a))
    g.add(f.Gamma(precision, 3.0, b))
    g.add(f.Normal(mean, COUNTS[:, 0], precision=precision))
    return g


def unknown_dynamics(a, b):
    g = ep.FactorGraph()
    x, A = g.variable("x", COUNTS.shape), g.sparse_variable("A", RING + sparse.eye_array(5))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.SpikeAndSlab(A, 0.5, 0.2 * a))
    g.add(f.LinearDynamics(x, A, noise_cov=0.3 * b))
    g.add(f.Poisson(x, COUNTS))
    return g


def shards(a, b):
    g = ep.FactorGraph()
    w = g.variable("w", 5)
    g.add(f.Normal(w, 0.0, sd=a))
    g.add(f.Shards(w, lambda w, y: f.Poisson(w, y, exposure=b), list(COUNTS[:3])))
    return g


def diffusion(cubic):
    def build(a, b):
        g = ep.FactorGraph()
        x = g.process("x", 1, 0.0, 2.0)
        g.add(f.Normal(x.at(0.0), 0.5, sd=0.5))
        g.add(f.Diffusion(x, lambda t, x: -a * (x**3 if cubic else x), lambda t, x: b * jnp.eye(1)))
        g.add(f.Poisson(x.at([0.5, 1.0, 1.7]), COUNTS[:3, :1]))
        return g

    return build


def nonlinear_chain(a, b):
    g = ep.FactorGraph()
    x = g.variable("x", (8, 1))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.NonlinearDynamics(x, lambda t, x: a * jnp.sin(x), 0.3 * b))
    g.add(f.Poisson(x, COUNTS[:, :1]))
    return g


CASES = {
    "dense": (field, EP(backbone="dense")),
    "sparse": (field, EP(backbone="sparse")),
    "sparse, power EP": (field, EP(backbone="sparse", power=0.5)),
    "sparse, views that move": (moving_views, EP(backbone="sparse")),
    "sparse, intrinsic": (intrinsic, EP(backbone="sparse")),
    "sparse, a wide row": (wide_row, EP(backbone="sparse")),
    "sparse, dynamics": (dynamics, EP(backbone="sparse")),
    "chain": (dynamics, EP(backbone="chain")),
    "chain, singular noise": (singular_noise, EP(backbone="chain")),
    "sliced, full": (smooth_noise, EP()),
    "sliced, diag": (dynamics, EP(messages="diag")),
    "sliced, tree": (dynamics, EP(messages="tree")),
    "sliced, chordal": (dynamics, EP(messages="chordal")),
    "factorised": (field, EP(messages="diag")),
    "factorised, Gamma": (unknown_precision, EP(integrate=False)),
    "unknown dynamics": (unknown_dynamics, EP()),
    "shards": (shards, EP()),
    "linear diffusion": (diffusion(cubic=False), EP()),
    "nonlinear diffusion": (diffusion(cubic=True), EP()),
    "nonlinear chain": (nonlinear_chain, EP()),
    "Laplace": (field, "LaplaceApproximation"),
    "variational": (field, "Variational"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_matches_finite_differences(case):
    build, solver = CASES[case]
    solver = getattr(solvers, solver)() if isinstance(solver, str) else solver
    solver = dataclasses.replace(solver, tol=1e-8)
    start, h = np.array([0.6, 0.9]), 5e-4

    def from_scratch(logs):
        return ep.infer(build(*start * np.exp(logs)), solver).log_evidence

    expected = [(from_scratch(step) - from_scratch(-step)) / (2 * h) for step in h * np.eye(2)]
    assert_allclose(evidence(build, solver, *start).gradient, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("case", [name for name in CASES if name == "sparse" or "sliced" in name])
def test_a_large_models_gradient_needs_no_new_posterior(monkeypatch, case):
    point = evidence(*CASES[case], 0.6, 0.9)
    monkeypatch.setattr(EP, "begin", None)
    assert np.isfinite(point.gradient).all()


def classifier_evidence(points, labels):
    def classifier(a, b):
        g = ep.FactorGraph()
        x = g.variable("x", len(points))
        g.add(f.MultivariateNormal(x, 0.0, kernel(points, a, b)))
        g.add(f.Bernoulli(x, labels, link="probit"))
        return g

    return evidence(classifier, EP(tol=1e-7), 2.0, 1.5)


def kernel(points, length, sd):
    return sd**2 * np.exp(-0.5 * cdist(points, points, "sqeuclidean") / length**2)


def test_a_classifier_s_gradient_is_that_of_textbook_ep():
    points, labels = np.random.default_rng(0).normal(size=(7, 2)), np.arange(7) % 3 == 0

    def log_z(step):
        return probit_classifier(kernel(points, *np.exp(step) * [2.0, 1.5]), labels)[2]

    point = classifier_evidence(points, labels)
    assert_allclose(point.value, log_z(np.zeros(2)), atol=1e-6)
    assert_allclose(point.gradient, [(log_z(h) - log_z(-h)) / 2e-4 for h in 1e-4 * np.eye(2)], 1e-5)


def test_gpmls_toy_case(data):
    table = np.loadtxt(data / "classification" / "gpml_toy_ep.csv", delimiter=",", skiprows=1)
    point = classifier_evidence(table[:, :2], table[:, 2] > 0)
    assert_allclose(-point.value, 3.38359489, atol=1e-6)
    assert_allclose(-point.gradient, [-0.05521, -0.05380], atol=1e-5)
