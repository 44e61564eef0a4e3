"""What cannot be integrated is named, with the way out."""

import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP


@pytest.mark.parametrize("groups", [1, 2])
def test_a_scale_without_a_prior_that_the_data_do_not_bound(groups):
    g = ep.FactorGraph()
    mu, theta, tau = (
        g.variable("mu"),
        g.variable("theta", groups),
        g.variable("tau", domain="positive"),
    )
    g.add(f.Normal(theta, mu, sd=tau))
    g.add(f.Normal(theta, [1.0, 3.0][:groups], sd=1.0))
    with pytest.raises(ep.ModelError, match=r"posterior of 'tau' is improper.*Prior"):
        ep.infer(g)


def test_a_real_parameter_without_a_prior():
    g = ep.FactorGraph()
    g.add(f.Normal(np.tanh(g.variable("a")), [0.9, 1.1], sd=0.5))
    with pytest.raises(ep.ModelError, match="posterior of 'a' is improper"):
        ep.infer(g)


def test_a_prior_outside_the_domain():
    tau = ep.FactorGraph().variable("tau", domain="positive")
    with pytest.raises(ep.ModelError, match="outside the domain of 'tau'"):
        f.Prior(tau, stats.uniform(-2, 1))
    for wrong in stats.poisson(3), stats.norm, "normal":
        with pytest.raises(ep.ModelError, match="frozen continuous"):
            f.Prior(tau, wrong)


@pytest.mark.parametrize("expression", [lambda s: s, lambda s: np.sqrt(1 - s)])
def test_an_argument_that_leaves_its_range(expression):
    g = ep.FactorGraph()
    x, s = g.variable("x"), g.variable("s")
    g.add(f.Normal(s, 0.5, sd=1.0))
    g.add(f.Normal(x, 0.0, sd=expression(s)))
    g.add(f.Normal(x, 0.5, sd=1.0))
    with pytest.raises(ep.DataError, match=r"leaves its range.*Normal#1.*sd must be.*by a domain"):
        ep.infer(g)


def test_an_argument_that_is_never_in_range():
    g = ep.FactorGraph()
    x, s = g.variable("x"), g.variable("s", domain="positive")
    g.add(f.Gamma(s, 2.0, 2.0))
    g.add(f.Normal(x, 0.0, sd=-s))
    with pytest.raises(ep.DataError, match=r"s = 1.*sd must be positive.*start="):
        ep.infer(g)


def test_points_that_fail_are_counted_and_warned_of():
    def fragile(a):
        if a > 1:
            raise ArithmeticError("too stiff")
        return a

    g = ep.FactorGraph()
    a = g.variable("a")
    g.add(f.Normal(a, 0.0, sd=2.0))
    g.add(f.Normal(ep.apply(fragile, a), 0.0, sd=2.0))
    with pytest.warns(ep.AccuracyWarning, match=r"points of 'a' failed.*too stiff"):
        assert ep.infer(g).diagnostics.failed_points > 0


@pytest.mark.slow
def test_too_few_effective_points(monkeypatch):
    from epgraph.solvers.integration import sampling

    monkeypatch.setattr(sampling, "_CHEAP", sampling._CHEAP._replace(most=2048))
    g = ep.FactorGraph()
    x = g.variable("x", 6)
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(f.Normal((x**2).sum(), 6.0, sd=0.01))
    with pytest.warns(ep.AccuracyWarning, match=r"over 'x' rests on only \d+ effective points"):
        ep.infer(g)


def test_too_many_parameters():
    g = ep.FactorGraph()
    x, variances = g.variable("x", 30), g.variable("variances", 30, "positive")
    g.add(f.Gamma(variances, 2.0, 2.0))
    g.add(f.MultivariateNormal(x, 0.0, np.diag(variances)))
    with pytest.raises(ep.ModelError, match=r"30 numbers to integrate.*'variances'.*use HMC"):
        ep.infer(g)


def test_a_parameter_that_is_left_out():
    g = ep.FactorGraph()
    x, s = g.variable("x", 2), g.variable("s", domain="positive")
    g.add(f.MultivariateNormal(x, 0.0, s))
    with pytest.raises(ep.ModelError, match=r"'s' must be integrated, as MultivariateNormal#0"):
        ep.infer(g, EP(integrate=False))
    with pytest.raises(ep.ModelError, match="no variable named 't'"):
        ep.infer(g, EP(integrate=["t"]))
    with pytest.raises(ep.ModelError, match="a list of names"):
        EP(integrate="s")


@pytest.mark.parametrize(
    ("shape", "domain"), [((), (1, 0)), ((), "ordered"), (1, "simplex"), ((2, 3), "covariance")]
)
def test_a_domain_that_does_not_fit(shape, domain):
    with pytest.raises(ep.ModelError, match="'x'"):
        ep.FactorGraph().variable("x", shape, domain)


def test_data_that_are_fitted_exactly():
    g = ep.FactorGraph()
    sd = g.variable("sd", domain="positive")
    g.add(f.Prior(sd, stats.halfcauchy()))
    g.add(f.Normal(2.0, [2.0, 2.0, 2.0], sd=sd))
    with pytest.raises(ep.ModelError, match=r"'sd' is improper.*fitted exactly"):
        ep.infer(g)


def test_a_correlation_without_bounds():
    g = ep.FactorGraph()
    rho = g.variable("rho")
    g.add(f.Normal(rho, 0.5, sd=1.0))
    g.add(f.Normal(ep.effects.ar1(g, "x", 4, rho, 1.0), [1.0, 0.8, 1.1, 0.9], sd=1.0))
    with pytest.raises(ep.DataError, match=r"leaves its range.*rho = .*LinearDynamics"):
        ep.infer(g)


def test_a_function_that_returns_nothing():
    x = ep.FactorGraph().variable("x")
    with pytest.raises(ep.ModelError, match="returns nothing"):
        f.Normal(ep.apply(lambda x: None, x), 0.0, sd=1.0)
