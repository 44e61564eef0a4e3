"""A subclass that overrides `log_density` is sampled from that, and not from inherited forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from epgraph.factors import Interval, LinearDynamics, Normal, Poisson, StationaryField
from epgraph.solvers import HMC, BouncyParticle
from tests.samplers.models import assert_close, on_a_mesh
from tests.seeds import seeded

pytestmark = pytest.mark.slow


class ZeroTruncated(Poisson):
    def log_density(self, x):
        return super().log_density(x) - jnp.log(-jnp.expm1(-jnp.exp(x)))


class SoftInterval(Interval):
    def log_density(self, x):
        return -jnp.logaddexp(0, self.low - x)


class TiltedField(StationaryField):
    def log_density(self, x):
        return super().log_density(x) + 2 * x[0]


class TiltedNormal(Normal):
    def log_density(self, x):
        return super().log_density(x) + 2 * x


class TiltedDynamics(LinearDynamics):
    def log_density(self, x):
        return super().log_density(x) + 2 * x[0]


FIELD = stats.multivariate_normal(cov=[[1, np.exp(-1)], [np.exp(-1), 1]])
CASES = {
    "poisson": (lambda x: ZeroTruncated(x[0], 1), lambda a, b: a - np.log(np.expm1(np.exp(a)))),
    "interval": (lambda x: SoftInterval(x[0], 1.0), lambda a, b: -np.logaddexp(0, 1 - a)),
    "field": (
        lambda x: TiltedField(x, decay=1.0),
        lambda a, b: FIELD.logpdf(np.dstack([a, b])) + 2 * a,
    ),
    "normal": (lambda x: TiltedNormal(x[0], 0.0, 1.0), lambda a, b: 2 * a - a**2 / 2),
    "dynamics": (lambda x: TiltedDynamics(x, 0.5, 1.0), lambda a, b: 2 * a - (b - a / 2) ** 2 / 2),
}


@pytest.mark.parametrize("solver", ["HMC", "BouncyParticle"])
@pytest.mark.parametrize("case", CASES)
def test_a_subclass_is_sampled_from_its_own_density(case, solver):
    factor, log_factor = CASES[case]
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(factor(x))
    mean, sd, _ = on_a_mesh(lambda a, b: log_factor(a, b) - (a**2 + b**2) / 2, (-6, 6), (-6, 6))
    if solver == "HMC":
        post = ep.infer(g, HMC(4000, seeded(), warmup=200, whiten="prior"))
    else:
        post = ep.infer(g, BouncyParticle(20_000, seed=seeded()))
    assert_close(post["x"], mean, sd, 0.1)


@pytest.mark.parametrize(
    "factor", [lambda x: Poisson(x, [1, 3]), lambda x: Interval(x[0] - x[1], 0.0)]
)
def test_a_subclass_that_keeps_the_density_keeps_its_exact_event_times(factor):
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, 0.0, sd=1.0))
    renamed = factor(x)
    renamed.__class__ = type("Renamed", (type(renamed),), {})
    g.add(renamed)
    post = ep.infer(g, BouncyParticle(200_000, seed=seeded(), draws=5000))
    assert post.diagnostics.backbone == "local bouncy particle"
