import subprocess
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import special

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP, Natural

INDEFINITE = np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])
WALK = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
FAULTS = [
    (lambda x: f.Poisson(x, [1, 2]), ep.ModelError, r"Poisson\(x\).*shapes"),
    (lambda x: f.Poisson(x, np.ones((3, 1))), ep.ModelError, "shapes"),
    (lambda x: f.Poisson(np.ones((2, 4)) @ x, 1), ep.ModelError, "'x'.*do not match"),
    (lambda x: f.Poisson(x, [1, -2, 0]), ep.DataError, "entry 1 is -2"),
    (lambda x: f.Poisson(x, [1, 0, np.inf]), ep.DataError, "finite, but entry 2"),
    (lambda x: f.Poisson(x, 1, exposure=[1, 0, 1]), ep.DataError, "exposure is 0"),
    (lambda x: f.Poisson(x, 1, exposure=np.nan), ep.DataError, "exposure"),
    (lambda x: f.Poisson(x, ["a", "b", "c"]), ep.DataError, "real numbers"),
    (lambda x: f.Poisson(np.ones(3), 2), ep.ModelError, "attaches to a variable"),
    (lambda x: pd.DataFrame(np.eye(3)) @ x, ep.ModelError, "to_numpy"),
    (lambda x: f.Bernoulli(x, [1, -1, 1]), ep.DataError, "0 or 1, but entry 1"),
    (lambda x: f.Bernoulli(x, 1, link="cloglog"), ep.ModelError, "link"),
    (lambda x: f.Binomial(x, [1, 2, 6], 5), ep.DataError, "entry 2"),
    (lambda x: f.LogNormal(x, [1, 0, 1], 1), ep.DataError, "positive"),
    (lambda x: f.StudentT(x, 1, df=0, scale=1), ep.DataError, "df"),
    (lambda x: f.Interval(x, 1, 1), ep.DataError, "below high"),
    (lambda x: f.Normal(x, 0, sd=0), ep.DataError, "sd"),
    (lambda x: f.Normal(x, 0), ep.ModelError, "exactly one"),
    (lambda x: f.Normal(x * [1, np.nan, 1], 0, sd=1), ep.DataError, "'x'.*NaN"),
    (lambda x: f.Normal(x * x[:2], 0, sd=1), ep.ModelError, "expression of x.*do not match"),
    (lambda x: f.Normal(x[7], 0, sd=1), ep.ModelError, "cannot index.*'x'"),
    (lambda x: f.MultivariateNormal(x, 0, np.triu(np.ones((3, 3)))), ep.ModelError, "symmetric"),
    (lambda x: f.MultivariateNormal(x, 0, INDEFINITE), ep.ModelError, "cov is not positive"),
    (lambda x: f.MultivariateNormal(x, 0, np.eye(2)), ep.ModelError, "3 by 3"),
    (lambda x: f.GMRF(x, sp.csr_array(INDEFINITE)), ep.ModelError, r"GMRF\(x\).*not positive"),
    (lambda x: f.GMRF(x, 0.1 * WALK), ep.ModelError, "rank="),
    (lambda x: f.GMRF(x, WALK, rank=1), ep.ModelError, "rank 2"),
    (lambda x: f.LinearDynamics(x, np.eye(2), 1.0), ep.ModelError, "A has shape"),
    (lambda x: f.Normal(ep.FactorGraph().variable("z"), 0, sd=1), ep.ModelError, "'z'.*another"),
    (lambda x: f.Normal(x + ep.FactorGraph().variable("z"), 0, sd=1), ep.ModelError, "'z'"),
    (lambda x: x.graph.variable("x"), ep.ModelError, "already has.*'x'"),
    (lambda x: x.graph.factors[0], ep.ModelError, "twice"),
    (lambda x: f.Normal(x.graph.variable("z", 2)[0], 0, sd=1), ep.ModelError, r"constrains 'z\[1"),
    (lambda x: f.Normal(x.graph.variable("z"), np.nan, sd=1), ep.ModelError, "constrains 'z'"),
    (lambda x: f.Potential(jnp.log, x), ep.ModelError, r"Potential#1\(x\) returns NaN"),
    (lambda x: f.Potential(np.sin, x), ep.ModelError, "jax.numpy"),
    (lambda x: f.Potential(lambda v: v * np.ones(3), x), ep.ModelError, "data="),
    (lambda x: f.Potential(lambda v: v * 0 - jnp.inf, x), ep.InferenceError, "zero wherever"),
    (lambda x: f.JointPotential(lambda v: jnp.log(v[0]), x), ep.ModelError, "NaN"),
    (lambda x: f.JointPotential(lambda a, b: a * b, x[0], x[0]), ep.ModelError, "exact functions"),
]


@pytest.mark.parametrize(("make", "error", "message"), FAULTS)
def test_a_fault_names_its_culprit(make, error, message):
    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(f.Normal(x, 0.0, sd=1.0))
    with pytest.raises(error, match=message):
        g.add(make(x))
        ep.infer(g)


@pytest.mark.parametrize("backbone", ["dense", "sparse", "chain"])
def test_every_backbone_names_what_nothing_constrains(backbone):
    g = ep.FactorGraph()
    x = g.variable("x", (5, 2))
    g.add(f.LinearDynamics(x, 1.0, noise_cov=0.3))
    g.add(f.Poisson(x[:, 0], 2))
    with pytest.raises(ep.ModelError, match=r"nothing constrains 'x\["):
        ep.infer(g, EP(backbone=backbone))


@pytest.mark.parametrize(
    "options",
    [{"schedule": "fast"}, {"power": 0}, {"tol": -1}, {"rule": Natural}, {"max_sweeps": 0}],
)
def test_bad_settings_are_refused_at_once(options):
    with pytest.raises(ep.ModelError, match=next(iter(options))):
        EP(**options)


def test_a_dense_problem_too_large_is_refused_before_it_is_allocated():
    g = ep.FactorGraph()
    x = g.variable("x", 300_000)
    g.add(f.Normal(x, 0.0, sd=1.0))
    tracemalloc.start()
    with pytest.raises(ep.ModelError, match=r"300,000 numbers \(x\)"):
        ep.infer(g, EP(backbone="dense"))
    with pytest.raises(ep.ModelError, match="memory"):
        f.MultivariateNormal(x, 0.0, np.broadcast_to(1.0, (x.size, x.size)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


class Exponential(f.Likelihood):
    """exp(−rate·x), whose tilted density is a shifted Gaussian."""

    def __init__(self, view, rate, slip=0.0):
        super().__init__(view, rate=rate)
        self.slip = slip

    def log_density(self, x):
        return -self.rate * x

    def moments(self, mean, var):
        log_z = -self.rate * mean + 0.5 * self.rate**2 * var
        return log_z, mean - self.rate * var, var * (1 + self.slip)


class NaiveProbit(f.Bernoulli):
    def moments(self, mean, var):
        z = mean / np.sqrt(1 + var)
        ratio = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) / special.ndtr(z)
        shrink = var * ratio * (z + ratio) / (1 + var)
        return np.log(special.ndtr(z)), mean + var * ratio / np.sqrt(1 + var), var * (1 - shrink)


class Tilt(f.JointPotential):
    slip = 0.0

    def moments(self, mean, cov):
        return mean.sum() + 0.5 * cov.sum(), mean + cov.sum(axis=1) + self.slip, cov


def test_check_factor_tells_right_from_wrong():
    x = ep.FactorGraph().variable("x", 2)
    for right in (
        Exponential(x, [0.5, 2.0]),
        f.Poisson(x, [0, 9]),
        f.Interval(x, 0),
        Tilt(jnp.sum, x),
    ):
        assert ep.check_factor(right).worst < 1e-6
    with pytest.raises(ep.ModelError, match=r"the sd of entry 0 of Exponential\(x\)"):
        ep.check_factor(Exponential(x, 1.0, slip=1e-4))
    with pytest.raises(ep.ModelError, match=r"mean -149\.3.* and sd 3"):
        ep.check_factor(NaiveProbit(x, 1, "probit"))
    wrong = Tilt(jnp.sum, x)
    wrong.slip = 1e-3
    with pytest.raises(ep.ModelError, match="the mean of Tilt"):
        ep.check_factor(wrong)


def test_importing_and_fitting_load_no_heavy_library():
    script = (
        "import sys, epgraph as ep; from epgraph.factors import Normal, Poisson\n"
        "g = ep.FactorGraph(); x = g.variable('x'); g.add(Normal(x, 0, sd=1))\n"
        "g.add(Poisson(x, 2))\n"
        "ep.infer(g); print(sorted({'jax', 'matplotlib', 'pandas', 'xarray'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
