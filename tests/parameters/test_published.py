"""posteriordb's references, with the models as they read and as users wrote them before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import posteriordb_models as published
from epgraph import factors as f
from epgraph.solvers import LaplaceApproximation

SLOW = "garch-garch11", "hudson_lynx_hare-lotka_volterra"


def assert_agrees(data, name, model, solver=None):
    observed, reference = published.read(data, name)
    post, views = published.fitted(model, observed, solver)
    assert (np.array(published.errors(post, views, reference)) < [0.1, 0.1, 0.2]).all()
    assert not post.warnings
    return post


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in published.MODELS]
)
def test_a_posterior_with_no_settings(data, name):
    assert_agrees(data, name, published.MODELS[name])


def normal(residual, sd):
    return -jnp.log(sd) - 0.5 * (residual / sd) ** 2


def test_a_regression_as_a_potential_on_each_coefficient(data):
    def model(g, d):
        a, b, sigma = g.variable("alpha"), g.variable("beta"), g.variable("sigma", (), "positive")
        g.add(f.Normal(a, d["pmualpha"], sd=d["psalpha"]))
        g.add(f.Normal(b, d["pmubeta"], sd=d["psbeta"]))
        g.add(
            f.Potential(
                lambda a, b, s, x, y: normal(a + b * x - y, s), a, b, sigma, data=(d["x"], d["y"])
            )
        )

    assert_agrees(data, "kilpisjarvi_mod-kilpisjarvi", model)


def test_a_mixture_as_a_potential(data):
    def model(g, d):
        def mixture(theta, mu0, mu1, sd0, sd1, y):
            first, second = normal(y - mu0, sd0), normal(y - mu1, sd1)
            return jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second)

        mu, sigma = g.variable("mu", 2, "ordered"), g.variable("sigma", 2, "positive")
        theta = g.variable("theta", domain="unit")
        g.add(f.Normal(mu, 0.0, sd=2.0))
        g.add(f.Normal(sigma, 0.0, sd=2.0))
        g.add(f.Beta(theta, 5.0, 5.0))
        g.add(f.Potential(mixture, theta, *mu, *sigma, data=(d["y"],)))

    assert_agrees(data, "low_dim_gauss_mix-low_dim_gauss_mix", model)


def test_a_regression_as_one_joint_potential(data):
    def model(g, d):
        def log_density(w, sd):
            return normal(w[0] + w[1] * d["mom_iq"] - d["kid_score"], sd).sum() - jnp.log1p(
                (sd / 2.5) ** 2
            )

        g.add(
            f.JointPotential(
                log_density, g.variable("beta", 2), g.variable("sigma", (), "positive")
            )
        )

    post = assert_agrees(data, "kidiq-kidscore_momiq", model)
    assert post[np.array([1, 100]) @ post.graph["beta"]].sd == pytest.approx(0.88, abs=0.03)


@pytest.mark.slow
def test_laplace_s_method_on_a_moving_average(data):
    def model(g, d):
        def log_density(mu, phi, theta, sd):
            inputs = d["y"] - mu - phi * jnp.append(mu, d["y"][:-1])
            errors = jax.lax.scan(lambda e, u: (u - theta * e,) * 2, 0.0, inputs)[1]
            return normal(errors, sd).sum() - jnp.log1p((sd / 2.5) ** 2)

        real = [g.variable(name) for name in ("mu", "phi", "theta")]
        g.add(f.Normal(np.stack(real), 0.0, sd=[10.0, 2.0, 2.0]))
        g.add(f.JointPotential(log_density, *real, g.variable("sigma", (), "positive")))

    observed, _ = published.read(data, "arma-arma11")
    post = published.fitted(model, observed, LaplaceApproximation())[0]
    assert post["phi"].mean == pytest.approx(0.957, abs=0.005)
    assert_agrees(data, "arma-arma11", model)
