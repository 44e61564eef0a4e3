"""A backbone, a solver and a dynamics factor, written from `epgraph.extend` alone."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from epgraph.extend import (
    Backbone,
    Belief,
    DenseBelief,
    Diagnostics,
    Factor,
    GaussianTerm,
    Improper,
    Marginal,
    Noise,
    Parts,
    Patch,
    SiteGroup,
    Tilted,
    Transition,
)
from epgraph.families import Gamma, Parameters
from tests.combined import models, references


class Inverting(Backbone):
    """The whole precision matrix, inverted afresh; it visits one group at a time."""

    name = "inverting"

    def __init__(self, parts):
        self.layout, self.groups = parts.layout, parts.groups
        self.exact = [term.information_form(self.layout) for term in parts.terms]

    def refresh(self, sites):
        identity = np.eye(self.layout.size)
        J, h = sum((J for J, _, _ in self.exact), 0 * identity), sum(h for _, h, _ in self.exact)
        for group, site in zip(self.groups, sites, strict=True):
            shape = group.count, group.width
            B = (self.layout.matrix(group.view) @ identity).reshape(*shape, -1)
            precision = site.precision.reshape(*shape, group.width)
            shift = site.shift.reshape(*shape, 1) - precision @ group.view.offset.reshape(*shape, 1)
            J, h = J + (B.mT @ precision @ B).sum(axis=0), h + (B.mT @ shift).sum(axis=(0, 2))
        if np.linalg.eigvalsh(J)[0] <= 0:
            raise Improper("the whole vector")
        self.sites, self.mean, self.cov = sites, np.linalg.solve(J, h), np.linalg.inv(J)

    def log_normaliser(self):
        x = self.mean
        log_density = sum(c + h @ x - x @ (J @ x) / 2 for J, h, c in self.exact)
        return log_density + np.linalg.slogdet(2 * np.pi * self.cov)[1] / 2

    def belief(self):
        return DenseBelief(self.layout, self.mean, np.linalg.cholesky(self.cov))


def coupled():
    g = models.regression()
    g.add(f.JointPotential(lambda x: -jnp.logaddexp(0, x[0] * x[1]), g["x"]))
    return g


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        *((model, s.EP) for model in (models.chain_with_intercept, models.shards, coupled)),
        (models.unknown_precision, functools.partial(s.EP, integrate=False)),
        (models.unknown_precision, s.Variational),
        (models.chain, s.LaplaceApproximation),
    ],
)
def test_a_backbone_gives_the_dense_answer_under_every_wrapper(model, solver, tmp_path):
    dense = ep.infer(model(), solver(backbone="dense", tol=1e-7))
    ep.infer(model(), solver(backbone=Inverting, tol=1e-7)).save(tmp_path / "fit.nc")
    post = ep.infer(model(), solver(backbone=Inverting), start=ep.load(tmp_path / "fit.nc"))
    assert "inverting" in repr(post.diagnostics) and post.diagnostics.sweeps == 1
    for name in post:
        assert_allclose(
            [post[name].mean, post[name].sd], [dense[name].mean, dense[name].sd], atol=1e-5
        )
    assert post.log_evidence == pytest.approx(dense.log_evidence, abs=1e-5)


def test_learning_runs_on_it():
    def build(sd):
        g = ep.FactorGraph()
        g.add(f.Normal(x := g.variable("x", 8), 0.0, sd=sd))
        g.add(f.Poisson(x, models.COUNTS))
        return g

    own, usual = (
        ep.learn(build, {"sd": 2.0}, ["sd"], solver=s.EP(backbone=b)) for b in (Inverting, "auto")
    )
    assert own.interval("sd") == pytest.approx(usual.interval("sd"), rel=1e-2)


@pytest.mark.parametrize(
    "model", [models.nonlinear_chain, models.learned_dynamics, models.diffusion]
)
def test_dynamics_that_it_cannot_see_are_refused_and_not_dropped(model):
    with pytest.raises(ep.ModelError, match=r"not linear with known|does not hold dynamics"):
        ep.infer(model(), s.EP(backbone=Inverting, integrate=False))


class RateSites(SiteGroup):
    """Gamma sites on exp(x), for Poisson counts of x: they are exact."""

    family = Gamma()

    def __init__(self, factor):
        self.factor, self.count = factor, factor.count

    def tilt(self, index, cavity, marginal, power):
        y = self.factor.y[index]
        moments = self.family.to_mean(cavity + Parameters(y, -np.ones(len(y))))
        return Tilted(moments, -special.gammaln(y + 1))


class OneRate(Backbone):
    """A backbone that is no Gaussian: exp(x) has a Gamma(2, 1) prior, whatever the graph says."""

    def __init__(self, parts):
        self.layout, self.groups = parts.layout, [RateSites(batch) for batch in parts.others]

    def refresh(self, sites):
        self.sites, (site,) = sites, sites
        self.natural = Gamma.natural(np.array([2.0]), np.array([1.0])) + Parameters(
            *(p.sum(keepdims=True) for p in site.parts)
        )

    def stages(self, schedule):
        return [[Patch(0, slice(0, 3))], [Patch(0, slice(3, 8))]]

    def marginal(self, patch):
        return Gamma().to_mean(self.natural)[np.zeros(8, int)[patch.index]]

    def log_normaliser(self):
        return Gamma().log_partition(self.natural).item()

    def belief(self):
        shape, rate = Gamma.shape_and_rate(self.natural)
        return DenseBelief(
            self.layout,
            special.digamma(shape) - np.log(rate),
            special.polygamma(1, shape)[None] ** 0.5,
        )


def test_a_backbone_may_bring_its_own_sites():
    g = ep.FactorGraph()
    g.add(f.Poisson(g.variable("x"), models.COUNTS))
    post = ep.infer(g, s.EP(backbone=OneRate, tol=1e-9))
    assert post["x"].mean == pytest.approx(special.digamma(24) - np.log(9))
    log_z = special.gammaln(24) - 24 * np.log(9) - special.gammaln(models.COUNTS + 1).sum()
    assert post.log_evidence == pytest.approx(log_z)


class Draws(Marginal):
    def __init__(self, values, weights):
        self.values, self.weights = values, weights

    mean = property(lambda self: np.average(self.values, 0, self.weights))
    var = property(lambda self: np.average((self.values - self.mean) ** 2, 0, self.weights))
    cov = property(lambda self: np.cov(self.values.T, aweights=self.weights, ddof=0))

    def quantile(self, q):
        return np.quantile(self.values, q, 0, weights=self.weights, method="inverted_cdf")

    def pdf(self, x):
        return stats.gaussian_kde(self.values, weights=self.weights)(x)


class OnAGrid(Belief):
    kind = "tests: on a grid"

    def __init__(self, layout, points, weights):
        self.layout, self.points, self.weights = layout, points, weights

    def marginal(self, view):
        values = self.points @ self.layout.matrix(view).T + view.offset
        return Draws(values.reshape(-1, *view.shape), self.weights)

    def sample(self, n, rng):
        return self.layout.split(rng.choice(self.points, n, p=self.weights))

    def to_arrays(self):
        return {"points": self.points, "weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays, graph):
        return cls(ep.extend.Layout(graph.variables.values()), **arrays)


class Grid:
    def solve(self, graph, start=None):
        parts, axis = Parts.of(graph), np.linspace(-2, 3, 51)
        points = np.stack(np.meshgrid(*[axis] * parts.layout.size), -1).reshape(
            -1, parts.layout.size
        )
        log_p = 0.0
        for term in parts.all_terms:
            J, h, c = term.information_form(parts.layout)
            log_p += c + points @ h - ((points @ J) * points).sum(axis=1) / 2
        for group in parts.groups:
            values = points @ parts.layout.matrix(group.view).T + group.view.offset
            log_p += group.factor.log_density(values).sum(axis=1)
        belief = OnAGrid(parts.layout, points, special.softmax(log_p))
        log_evidence = special.logsumexp(log_p) + parts.layout.size * np.log(0.1)
        return ep.Posterior(
            graph, belief, log_evidence=log_evidence, diagnostics=Diagnostics("grid")
        )


def test_a_solver_with_a_belief_of_its_own_compares_and_saves(tmp_path):
    g = models.regression()
    mean, sd, log_evidence = references.regression(np.random.default_rng(0))
    ep.infer(g, Grid()).save(tmp_path / "grid.nc")
    post = ep.load(tmp_path / "grid.nc")
    assert_allclose([post["x"].mean, post["x"].sd], [mean, sd], atol=0.01)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.03)
    assert post.sample(3, seed=0)["x"].shape == (3, 2)
    assert "Grid" in str(ep.compare(g, [s.EP(), Grid()]))


@pytest.mark.parametrize("kind", ["dense", "particle_bp", OnAGrid.kind])
def test_a_kind_of_belief_cannot_be_taken_over(kind):
    with pytest.raises(ep.ModelError, match="is taken"):
        type("Other", (OnAGrid,), {"kind": kind})


class Decay(Factor):
    """The dynamics of `models.chain`, or with `f` those of `models.nonlinear_chain`."""

    def __init__(self, x, **mean):
        self.views = (x,)
        self.steps = Transition(self, x, Noise(self.label, 1, cov=0.15), **mean)

    def as_transition(self):
        return self.steps

    def log_density(self, x):
        return self.steps.log_density(x)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    "solver",
    [
        s.EP(),
        s.ADF(),
        s.Variational(),
        s.LaplaceApproximation(),
        s.ParticleSmoother(200, seed=0),
        s.MeshBP(np.linspace(-2, 3, 40)),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_a_dynamics_factor_is_as_good_as_a_built_in_one(solver, nonlinear):
    mean = {"f": models.bending} if nonlinear else {"A": 0.9}
    post = ep.infer(models.series(lambda x: Decay(x, **mean)), solver)
    built_in = ep.infer((models.nonlinear_chain if nonlinear else models.chain)(), solver)
    assert post.diagnostics.backbone == built_in.diagnostics.backbone
    assert_allclose([post["x"].mean, post["x"].sd], [built_in["x"].mean, built_in["x"].sd])


def test_a_dynamics_factor_reaches_the_samplers_and_the_slices():
    own, built_in = models.series(lambda x: Decay(x, A=0.9)), models.chain()
    position = np.linspace(0, 1, 8)
    assert ep.joint_density(own).log_density(position) == pytest.approx(
        ep.joint_density(built_in).log_density(position)
    )
    assert ep.infer(own, s.EP(messages="diag")).diagnostics.backbone.startswith("sliced")


def test_a_gaussian_factor_is_exact():
    class Smooth(Factor):
        def __init__(self, x):
            self.views = (x,)

        def gaussian(self):
            (x,) = self.views
            return GaussianTerm(
                self, (x[1:] - 0.9 * x[:-1]).reshape(7, 1), Noise(self.label, 1, cov=0.15)
            )

    post, built_in = ep.infer(models.series(Smooth)), ep.infer(models.chain())
    assert post.log_evidence == pytest.approx(built_in.log_evidence)


def test_mean_field_is_not_lost_to_a_backbone_of_your_own():
    with pytest.warns(UserWarning, match="backbone=.* has no effect"):
        post = ep.infer(models.chain(), s.Variational(mean_field=True, backbone=Inverting))
    assert post.diagnostics.backbone == "mean field"
