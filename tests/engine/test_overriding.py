"""One graph is one model: a subclass's own `log_density` wins over all that it inherits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP, LaplaceApproximation, Variational

GRID = np.linspace(-12, 12, 48_001)


def on_grid(log_density, grid=GRID):
    weights = np.exp(log_density - logsumexp(log_density))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


class ZeroTruncated(f.Poisson):
    def log_density(self, x):
        return super().log_density(x) - jnp.log(-jnp.expm1(-jnp.exp(x)))


def test_a_zero_truncated_poisson():
    y = np.array([1, 1, 1, 1, 2])
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=2.0))
    g.add(ZeroTruncated(x, y))
    rate = np.exp(GRID)
    mean, sd = on_grid(-(GRID**2) / 8 + y.sum() * GRID - 5 * (rate + np.log(-np.expm1(-rate))))
    post = ep.infer(g)
    assert (mean, sd) == pytest.approx((-1.107, 0.877), abs=1e-3)
    assert post[x].mean == pytest.approx(mean, abs=0.02 * sd)

    # EP has an error of its own in the sd, which is that of the same density as a Potential.
    twin = ep.FactorGraph()
    twin.add(f.Normal(twin.variable("x"), 0.0, sd=2.0))
    truncated = lambda x, y: y * x - jnp.exp(x) - jnp.log(-jnp.expm1(-jnp.exp(x)))  # noqa: E731
    twin.add(f.Potential(truncated, twin["x"], data=(y,)))
    ours, theirs = (ep.infer(graph, EP(tol=1e-9))["x"].sd for graph in (g, twin))
    assert ours == pytest.approx(theirs, rel=1e-6)


class Tilt:
    """Multiplies a factor by exp(x), which moves a N(0, 1) prior to N(1, 1)."""

    def log_density(self, *values):
        return jnp.sum(super().log_density(*values)) + jnp.sum(values[0])


class TiltEach:
    def log_density(self, *values):
        return super().log_density(*values) + values[0]


def square(x):
    return -jnp.sum((x - 0.5) ** 2)


# Each makes a factor on a vector of two, from the class that it is given.
BUILT_IN = {
    f.Normal: (TiltEach, lambda cls, x: cls(x, 0.3, sd=0.8)),
    f.Poisson: (TiltEach, lambda cls, x: cls(x, [2, 0])),
    f.NegativeBinomial: (TiltEach, lambda cls, x: cls(x, [2, 0], 3.0)),
    f.Bernoulli: (TiltEach, lambda cls, x: cls(x, [1, 0], "probit")),
    f.Binomial: (TiltEach, lambda cls, x: cls(x, [1, 3], 4)),
    f.Laplace: (TiltEach, lambda cls, x: cls(x, 0.2, 0.7)),
    f.Interval: (TiltEach, lambda cls, x: cls(x, -1.0, 0.8)),
    f.Potential: (TiltEach, lambda cls, x: cls(square, x)),
    f.JointPotential: (Tilt, lambda cls, x: cls(square, x)),
    f.MultivariateNormal: (Tilt, lambda cls, x: cls(x, 0.2, [[1.0, 0.5], [0.5, 1.0]])),
    f.GMRF: (Tilt, lambda cls, x: cls(x, [[2.0, -0.5], [-0.5, 1.0]])),
    f.LinearDynamics: (Tilt, lambda cls, x: cls(x, 0.7, 0.5)),
    f.NonlinearDynamics: (Tilt, lambda cls, x: cls(x, lambda t, x: 0.7 * x, 0.5)),
    f.StationaryField: (Tilt, lambda cls, x: cls(x, range=2.0)),
}


@pytest.mark.parametrize(
    ("base", "solver"),
    [(base, EP) for base in BUILT_IN]
    + [(b, s) for b in BUILT_IN for s in (Variational, LaplaceApproximation) if b.is_smooth],
)
def test_a_tilted_factor_is_the_plain_one_under_a_moved_prior(base, solver):
    mixin, make = BUILT_IN[base]

    def fit(cls, prior_mean):
        g = ep.FactorGraph()
        x = g.variable("x", 2)
        g.add(f.Normal(x, prior_mean, sd=1.0))
        g.add(make(cls, x))
        return ep.infer(g, solver(tol=1e-6))

    tilted, plain = fit(type("Tilted", (mixin, base), {}), 0.0), fit(base, 1.0)
    np.testing.assert_allclose(tilted["x"].mean, plain["x"].mean, atol=1e-3)
    np.testing.assert_allclose(tilted["x"].sd, plain["x"].sd, atol=1e-3)
    assert tilted.log_evidence == pytest.approx(plain.log_evidence + 1.0, abs=1e-3)


def test_an_overridden_gamma_is_no_longer_conjugate():
    g = ep.FactorGraph()
    x = g.variable("x", domain="positive")
    g.add(type("Tilted", (TiltEach, f.Gamma), {})(x, 3.0, 2.5))
    assert ep.infer(g, EP(integrate=False))[x].mean == pytest.approx(3.0 / 1.5, rel=1e-4)


def test_a_subclass_keeps_the_closed_forms_that_it_writes_or_leaves_valid():
    class Renamed(f.Poisson):
        pass

    class Both(f.Poisson):
        def log_density(self, x):
            return super().log_density(x) + np.log(2.0)

        def moments(self, mean, var):
            log_z, mean, var = super().moments(mean, var)
            return log_z + np.log(2.0), mean, var

    evidences = []
    for cls in Renamed, Both:
        g = ep.FactorGraph()
        x = g.variable("x")
        g.add(f.Normal(x, 0.0, sd=1.0))
        factor = g.add(cls(x, 3))
        evidences.append(ep.infer(g).log_evidence)
        assert (factor.as_energy() is None) == (cls is Both)
    assert evidences[1] - evidences[0] == pytest.approx(np.log(2.0))


@pytest.mark.parametrize(
    "name",
    ["inclusion", "smooth", "bounds", "energy", "transition", "estimator", "noise", "shapes"],
)
def test_a_datum_may_have_any_ordinary_name(name):
    class Squared(f.Likelihood):
        def log_density(self, x):
            return -((x - getattr(self, name)) ** 2) / 2

    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(Squared(x, **{name: 3.0}))
    for solver in EP(), LaplaceApproximation(), Variational():
        assert ep.infer(g, solver)[x].mean == pytest.approx(1.5, abs=1e-3)
