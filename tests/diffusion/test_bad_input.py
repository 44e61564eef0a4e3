import jax.numpy as jnp
import numpy as np
import pytest

import epgraph as ep
from epgraph import kinetics
from epgraph.factors import Diffusion, MultivariateNormal, Normal, PathLoss, Poisson, Reactions
from epgraph.solvers import HMC, Cumulants
from tests.diffusion.references import linear_graph


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda x: x.at([1, 6.5, 7]), ep.DataError, r"6\.5 \(entry 1; 2 in all\) is outside 'x'"),
        (lambda x: x.at([1, np.nan]), ep.DataError, "must not be NaN"),
        (lambda x: x.at("2020-01-01"), ep.DataError, "must be numbers"),
        (lambda x: x.at(np.timedelta64(1, "D")), ep.DataError, "durations"),
        (lambda x: x.during(3, 2), ep.ModelError, "the earlier first"),
        (lambda x: x.graph.process("y", 1, 2, 2), ep.ModelError, "must end after"),
        (lambda x: x.graph.process("y", 1, 0, "2020-01-01"), ep.ModelError, "two dates"),
        (lambda x: x.graph.process("y", 1, "1/2/20", "3/4/20"), ep.DataError, "'1/2/20'"),
        (lambda x: Diffusion(x.at(0), None, 1.0), ep.ModelError, "a whole process"),
        (lambda x: Diffusion(x, lambda t, x: x[0], 1.0), ep.ModelError, r"shape \(2,\)"),
        (lambda x: Diffusion(x, lambda x: -x, 1.0), ep.ModelError, "but takes"),
        (lambda x: x.at([]), ep.DataError, "at least one time"),
        (lambda x: Diffusion(x, lambda t, x: np.sin(x), 1.0), ep.ModelError, "jax.numpy"),
        (lambda x: Diffusion(x, lambda t, x: x if t > 1 else -x, 1.0), ep.ModelError, "where"),
        (lambda x: Diffusion(x, lambda t, x: x * x[2], 1.0), ep.ModelError, "past the end"),
        (lambda x: Diffusion(x, lambda t, x: x, -1.0), ep.ModelError, "not positive"),
        (lambda x: PathLoss(x.at(1), lambda t, x: 0.0), ep.ModelError, "during"),
        (lambda x: PathLoss(x, lambda t, x: x), ep.ModelError, r"shape \(\)"),
        (lambda x: Reactions(x, {"X ->": 1}), ep.ModelError, "kinetics.Network"),
        (lambda x: Reactions(x, kinetics.Network({"X ->": 1})), ep.ModelError, "1 species"),
        (lambda x: Cumulants(1), ep.ModelError, "at least 2"),
    ],
)
def test_mistakes_are_named_as_they_are_made(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake(linear_graph()[1])


def without_prior(g, x):
    y = g.process("y", 2, 0, 1)
    g.add(Normal(y.at(0)[0], 0.0, sd=1.0))
    return Diffusion(y, lambda t, y: -y, 1.0)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (lambda g, x: Poisson(x.at(1) - x.at(2), [1, 2]), r"Poisson#2\(x\).*different times"),
        (lambda g, x: Normal(x.at([1, 2]).sum(), 0.0, sd=1.0), "different times"),
        (lambda g, x: MultivariateNormal(x.at(1), [0, 0], 0.0), "only at t0"),
        (lambda g, x: Diffusion(x, lambda t, x: x, 1.0), "exactly one"),
        (lambda g, x: Normal(g.process("y", 1, 0, 1).at(0), 0.0, sd=1.0), "'y' needs exactly one"),
        (lambda g, x: Normal(g.variable("big", 200), 0.0, sd=1.0), "at most 100"),
        (without_prior, r"no Gaussian prior on where y\[1\] starts"),
    ],
)
def test_graphs_that_the_backbone_cannot_hold_are_refused(factor, message):
    g, x = linear_graph()
    g.add(factor(g, x))
    with pytest.raises(ep.ModelError, match=message):
        ep.infer(g)


def test_a_covariance_that_turns_negative_is_named_with_its_time():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 4)
    g.add(Normal(x.at(0), 0.0, sd=1.0))
    g.add(Diffusion(x, lambda t, x: -x, lambda t, x: jnp.cos(t)))
    with pytest.raises(ep.InferenceError, match=r"semi-definite at t = 1\.[56].*x\[0\]"):
        ep.infer(g)


def test_a_solver_without_processes_says_so():
    with pytest.raises(ep.ModelError, match="continuous time"):
        ep.infer(linear_graph()[0], HMC(100, 0))
