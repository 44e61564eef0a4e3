"""Graphs and results go through plain `pickle`, as a process pool sends them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import epgraph as ep
from epgraph import factors as f
from epgraph import kinetics, lgcp
from epgraph import solvers as s
from tests.combined import models


def copied(value):
    return pickle.loads(pickle.dumps(value))


def bowl(x):
    return -(x**2).sum()


def pull(t, x):
    return -x


def cost(t, x):
    return (x**2).sum()


def spread(t, x):
    return (1 + x**2)[None]


def counts(x, y):
    return f.Poisson(x, y)


def every_factor():
    g = ep.FactorGraph()
    x, z = g.variable("x", 4), g.variable("z", (3, 4))
    path, amount = g.process("path", 1, 0, 1), g.process("amount", 1, "2020-01-01", "2020-01-09")
    network = kinetics.Network({"-> X": "3 / (1 + X)", "X ->": 0.5})
    for factor in (
        f.Bernoulli(x, 1),
        f.Beta(g.variable("p", domain="unit"), 2, 2),
        f.Binomial(x, 1, 3),
        f.Diffusion(path, pull, spread),
        f.Gamma(tau := g.variable("tau", domain="positive"), 2, 2),
        f.GMRF(x, sp.eye_array(4)),
        f.InnerProduct(z[:1], z[1:2], [1.0], sd=1.0),
        f.Interval(x, -1, 1),
        f.JointPotential(bowl, x),
        f.Laplace(x, 0.0, 1.0),
        f.LinearDynamics(z, A := g.sparse_variable("A", sp.eye_array(4)), 0.1),
        f.LogNormal(tau, 1.0, variance=1.0),
        f.MultivariateNormal(x, 0.0, np.eye(4)),
        f.NegativeBinomial(x, 2, 3.0),
        f.NonlinearDynamics(z, pull, 0.1),
        f.Normal(x, 0.0, precision=tau),
        f.PathLoss(path.during(0, 1), cost),
        f.Poisson(x, 2),
        f.Potential(bowl, x),
        f.Reactions(amount, network),
        f.Shards(x, counts, [1, 2]),
        f.SpikeAndSlab(A, 0.5, 0.2),
        f.StationaryField(z, variance=1.0, range=1.0),
        f.StudentT(x, 0.0, 3.0, 1.0),
        f.Table([0.0, 1.0], g.variable("k", domain=2)),
    ):
        g.add(factor)
    return g


def test_a_graph_of_every_kind_of_factor():
    g = every_factor()
    copy = copied(g)
    assert [factor.label for factor in copy.factors] == [factor.label for factor in g.factors]
    assert all(v.graph is copy for factor in copy.factors for v in factor.variables)


def sharded():
    g = models.regression()
    g.add(f.Shards(g["x"], counts, [1, 2]))
    return g


def with_potentials():
    g = models.regression()
    g.add(f.Potential(bowl, g["x"]))
    g.add(f.JointPotential(bowl, g["x"]))
    return g


def diffusion():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 4)
    g.add(f.Normal(x.at(0), 0.0, sd=1.0))
    g.add(f.Diffusion(x, pull, 2.0))
    g.add(f.Normal(x.at(1), 2.0, sd=1.0))
    return g


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (models.field, s.EP()),
        (models.field, s.Variational(mean_field=True)),
        (models.chain_with_intercept, s.EP()),
        (models.chain, s.ADF(smooth=True)),
        (models.chain, s.ParticleSmoother(100)),
        (models.regression, s.LaplaceApproximation("simplified")),
        (models.dynamic_field, s.EP(messages="diag")),
        (models.dynamic_field, s.ADF(messages="diag", smooth=True)),
        (models.learned_dynamics, s.EP()),
        (models.unknown_precision, s.EP()),
        (models.discrete, s.EP()),
        (sharded, s.EP()),
        (with_potentials, s.EP()),
        (diffusion, s.EP()),
        slow(diffusion, s.ParticleSmoother(100)),
        slow(models.nonlinear_chain, s.EP()),
        slow(models.reaction_network, s.EP()),
        slow(models.reaction_network, s.ADF(smooth=True)),
        slow(models.regression, s.HMC(50, warmup=50)),
        slow(models.chain, s.EPBP(30)),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_a_used_graph_and_its_posterior_give_the_same_answers_afterwards(model, solver):
    g = model()
    post = ep.infer(g, solver)
    sd, draws = post["x"].sd, post.sample(2, seed=0)["x"]  # these fill caches, which travel too
    for copy in copied(post), ep.infer(copied(g), copied(solver)):
        assert_array_equal(copy["x"].sd, sd)
        assert_array_equal(copy.sample(2, seed=0)["x"], draws)


def test_warnings_keep_their_category():
    with pytest.warns(ep.ConvergenceWarning):
        post = ep.infer(models.field(), s.EP(max_sweeps=1))
    kept = copied(post).warnings
    assert kept == post.warnings and kept[0].category is ep.ConvergenceWarning


def test_a_fit_of_a_point_pattern():
    xy = np.random.default_rng(0).random((200, 2)) ** 2
    fit = lgcp.fit(xy, lgcp.Grid((0, 0, 1, 1), 6))
    mean = fit.intensity.at().mean
    assert_array_equal(copied(fit).intensity.at().mean, mean)
