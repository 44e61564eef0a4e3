import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import epgraph as ep
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.precision import StepPrecision
from epgraph.factors import Normal, Poisson
from epgraph.graph import concatenate
from epgraph.solvers import EP, Banded
from epgraph.structure.parts import Parts
from tests.seeds import seeded
from tests.sliced.models import counts, dense, field, fit, ring


@pytest.fixture(scope="module")
def model():
    g, x = field(steps=5, n=6)
    beta = g.variable("beta")
    g.add(Normal(beta, 0.0, sd=1.0))
    g.add(Poisson(x + beta, counts(x.shape)))
    return g, dense(g)


def views(g):
    x, beta = g["x"], g["beta"]
    basis = sparse.random_array((40, 6), density=0.4, rng=0)
    across = [x[1:] - x[:-1], x.sum(axis=0), x[::2, 1], x]
    return [x[2], basis @ x[0], x @ basis.T + beta, x.sum(axis=1), 0 * x[1] + beta, *across]


@pytest.mark.parametrize("messages", ["full", Banded(5)], ids=str)
def test_any_view_is_answered(model, messages):
    g, exact = model
    post = fit(g, messages)
    for view in views(g):
        for moment in ("mean", "var", "cov"):
            assert_allclose(getattr(post[view], moment), getattr(exact[view], moment), atol=1e-7)


def test_diagonal_messages_still_know_that_neighbours_covary(model):
    g, exact = model
    post = fit(g, "diag")
    for view in views(g):
        assert_allclose(np.diag(post[view].cov), np.ravel(post[view].var), rtol=1e-9)
    truth = exact[g["x"][1:].sum(axis=1)].sd
    error = post[g["x"][1:].sum(axis=1)].sd - truth
    as_if_independent = np.sqrt(exact["x"].var[1:].sum(axis=1)) - truth
    assert (np.abs(error) < 0.5 * np.abs(as_if_independent)).all()


@pytest.mark.parametrize("messages", ["diag", "full"])
def test_samples_have_the_joint_distribution(model, messages):
    g, exact = model
    draws = fit(g, messages).sample(150_000, seed=seeded())
    flat = np.c_[draws["x"].reshape(150_000, -1), draws["beta"]]
    joint = exact[concatenate([g["x"], g["beta"]])]
    assert_allclose(flat.mean(axis=0), joint.mean, atol=0.015)
    assert_allclose(np.cov(flat.T), joint.cov, atol=0.012)


@pytest.mark.parametrize("messages", ["diag", "chordal", "full"])
def test_saving_and_pickling_keep_every_answer(model, messages, tmp_path):
    g, _ = model
    post = fit(g, messages)
    post.save(tmp_path / "fit.nc")
    loaded, copied = ep.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post.belief))
    for view in views(g)[:7]:
        assert_allclose(loaded[view].var, post[view].var, rtol=1e-9)
        assert_allclose(copied.marginal(view).mean, post[view].mean, rtol=1e-12)
    assert_allclose(loaded.sample(2, seed=1)["x"], post.sample(2, seed=1)["x"], atol=1e-9)


def test_a_run_resumes(model):
    g, _ = model
    with pytest.warns(ep.ConvergenceWarning):
        early = ep.infer(g, EP(messages="tree", tol=1e-8, max_sweeps=3))
    resumed = ep.infer(g, EP(messages="tree", tol=1e-8), start=early)
    whole = ep.infer(g, EP(messages="tree", tol=1e-8))
    assert resumed.diagnostics.sweeps <= whole.diagnostics.sweeps + 1
    assert_allclose(resumed["x"].mean, whole["x"].mean, atol=1e-7)
    assert ep.infer(g, EP(messages="tree", tol=1e-6), start=whole).diagnostics.sweeps == 1


def test_two_slice_moments_after_a_new_transition():
    def graph(A):
        g, x = field(steps=5, n=6, A=A)
        g.add(Normal(x + g.variable("beta"), counts(x.shape), sd=1.0))
        return g

    backbone = SlicedBackbone(SlicedModel.of(Parts.of(graph(ring(6)))), "full")
    backbone.begin()
    backbone.set_transition(StepPrecision(ring(6, 0.2, -0.5), 2 * sparse.eye_array(6)))
    backbone.refresh([])
    means, summed = backbone.two_slice_moments()
    exact = dense(g := graph(ring(6, 0.2, -0.5)))
    total = sum(exact[g["x"][t : t + 2]].cov for t in range(4))
    assert_allclose(means, exact["x"].mean, atol=1e-9)
    assert_allclose(summed.data, total[summed.tocoo().coords], atol=1e-9)
