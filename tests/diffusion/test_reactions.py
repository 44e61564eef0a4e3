"""Reaction networks against exact jump-process answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epgraph as ep
from benchmarks.study_diffusion_closures import (
    DIMERISATION,
    LINEAR_CASES,
    NETWORK,
    against_master_equation,
    against_test_suite,
    log_normal_counts,
    predator_prey,
)
from epgraph import kinetics
from epgraph.errors import AccuracyWarning
from epgraph.factors import Normal, Reactions
from epgraph.solvers import ADF, EP, Cumulants
from epgraph.solvers.learning.evidence import Evidence, Problem
from epgraph.solvers.learning.parameters import ParameterVector


def simulated(step=2.0, variance=750.0, seed=3):
    times = np.arange(step, 40.01, step)
    path = NETWORK.simulate(times, initial=[120, 50], seed=seed)
    return times, log_normal_counts(path, variance, np.random.default_rng(seed))


def reacting(network, end):
    g = ep.FactorGraph()
    x = g.process("x", len(network.species), 0, end)
    g.add(Reactions(x, network))
    return g, x


@pytest.mark.parametrize("constrained", [False, True])
def test_the_default_closure_is_near_the_master_equation(data, constrained):
    mean, sd, evidence, sweeps = against_master_equation(data, "auto", constrained)
    assert mean < 0.15 and sd < 0.1 and evidence < 0.3 and sweeps <= 25


@pytest.mark.parametrize(("closure", "bound"), [("gaussian", 0.5), (Cumulants(4), 0.05)])
def test_closed_moment_equations_are_near_the_master_equation(data, closure, bound):
    mean, sd, evidence, sweeps = against_master_equation(data, closure, constrained=False)
    assert mean < bound and sd < 0.15 and evidence < 0.4 and sweeps <= 25


@pytest.mark.parametrize("case", [*LINEAR_CASES, DIMERISATION])
def test_the_stochastic_test_suite(data, case):
    assert against_test_suite(data, case) < (0.01 if case == DIMERISATION else 0.001)


def test_a_closure_s_paths_have_its_own_marginals_and_survive_saving(tmp_path):
    g, x = predator_prey(*simulated())
    post = ep.infer(g, EP(closure="gaussian"))
    states = x.at([0.9, 1.4, 17.3])
    assert_allclose(post[states].cov.diagonal(), post[states].var.ravel(), rtol=1e-8)
    linearised = ep.infer(g)
    assert_allclose(post[states[1] - states[0]].sd, linearised[states[1] - states[0]].sd, rtol=0.1)
    post.save(tmp_path / "path.nc")
    loaded = ep.load(tmp_path / "path.nc")
    assert_allclose(loaded.sample(3, seed=0)["x"], post.sample(3, seed=0)["x"])
    assert list(loaded.to_xarray()["x_component"]) == ["X", "Y"]
    assert_allclose(loaded["x", "Y"].mean, post["x"].mean[:, 1])
    with pytest.raises(ep.ModelError, match="no species 'Z'; it has X, Y"):
        post["x", "Z"]


def test_adf_ends_where_its_smoother_does_and_is_wider_before():
    g, x = predator_prey(*simulated())
    filtered, smoothed = (ep.infer(g, ADF(smooth, closure="gaussian")) for smooth in (False, True))
    assert_allclose(filtered[x.at(40)].cov, smoothed[x.at(40)].cov, rtol=1e-6)
    assert filtered["x"].sd.mean() > 1.2 * smoothed["x"].sd.mean()
    assert filtered.log_evidence == pytest.approx(ep.infer(g).log_evidence, abs=1)
    with pytest.raises(ep.ModelError, match="across times"):
        filtered.sample(1)


def test_resuming_goes_on_where_the_run_stopped(tmp_path):
    g, _ = predator_prey(*simulated())
    with pytest.warns(ep.ConvergenceWarning):
        ep.infer(g, EP(tol=0, max_sweeps=2)).save(tmp_path / "half.nc")
        resumed = ep.infer(g, EP(tol=0, max_sweeps=2), start=ep.load(tmp_path / "half.nc"))
        whole = ep.infer(g, EP(tol=0, max_sweeps=4))
    assert_allclose(resumed["x"].mean, whole["x"].mean, rtol=1e-10)


def test_new_rates_and_more_observations_compile_nothing(caplog):
    ep.infer(predator_prey(*simulated())[0])["x"].sd  # noqa: B018
    with jax.log_compiles():
        ep.infer(predator_prey(*simulated(step=0.5), k1=4.5, k3=0.0041)[0])["x"].sd  # noqa: B018
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_robertson_s_stiff_rate_equations():
    # So many molecules that the means follow the rate equations.
    n = 1e15
    reactions = {"A -> B": 0.04, "2 B -> B + C": 6e7 / n, "B + C -> A + C": 1e4 / n}
    g, x = reacting(kinetics.Network(reactions, initial=[n, 0, 0]), 40)
    assert_allclose(ep.infer(g)[x.at(40)].mean / n, [0.71583, 9.186e-6, 0.28416], rtol=1e-4)


def test_a_conserved_total_stays_exact_under_observations():
    network = kinetics.Network({"2 P -> D": 0.001, "D -> 2 P": 0.01}, initial=[100, 0])
    g, x = reacting(network, 50)
    g.add(Normal(x.at([10, 30])[:, 1], [25, 24], sd=1.0))
    post = ep.infer(g)
    total = post[x.at(x.grid) @ np.array([1, 2])]
    assert_allclose(total.mean, 100, atol=1e-6)
    assert total.sd.max() < 1e-5
    assert_allclose(post.sample(5, seed=0)["x"] @ [1, 2], 100, atol=1e-5)


def test_a_rate_that_is_no_polynomial_recovers_a_hidden_species():
    laws = {"-> M": "20 / (1 + (P / 100)^2.5)", "M -> M + P": 4, "M ->": 1, "P ->": 0.2}
    network, times = kinetics.Network(laws, initial=[0, 0]), np.arange(1.0, 201)
    truth = network.simulate(times)
    g, x = reacting(network, 200)
    g.add(Normal(x.at(times)[:, 1], np.random.default_rng(0).normal(truth[:, 1], 3), sd=3.0))
    hidden = ep.infer(g)[x.at(times)[:, 0]]
    assert np.sqrt(np.mean(((hidden.mean - truth[:, 0]) / hidden.sd) ** 2)) == pytest.approx(
        1, abs=0.15
    )
    assert hidden.sd.mean() < 0.9 * truth[:, 0].std()


def test_observations_after_a_reset_say_nothing_of_the_time_before():
    network = kinetics.Network({"-> X": 1, "X ->": 0.1}, initial=[0], events={25: {"X": 50}})
    g, x = reacting(network, 50)
    g.add(Normal(x.at(26), 55.0, sd=1.0))
    post = ep.infer(g)
    poisson = 10 * (1 - np.exp(-2.49))
    assert_allclose(post[x.at([24.9, 25])].mean[:, 0], [poisson, 50], atol=1e-5)
    assert_allclose(post[x.at([24.9, 25])].var[:, 0], [poisson, 0], atol=1e-5)


def test_a_negative_count_is_never_a_plain_success():
    network = kinetics.Network({"-> X": 1, "X ->": 0.1}, initial=[5])
    g, x = reacting(network, 10)
    g.add(Normal(x.at(5), -0.5, sd=0.5))
    with pytest.warns(AccuracyWarning, match=r"negative at t = [45].*in X"):
        ep.infer(g)
    g.add(Normal(x.at(8), -30.0, sd=0.5))
    with pytest.raises(ep.InferenceError, match=r"below zero at t = [5-7].*in X"):
        ep.infer(g)


def test_an_epidemic_from_one_case_falls_back_on_the_rate_equations_with_a_warning():
    def rates(t, x):
        return np.array([-1.7 / 763 * x[0], 1.7 / 763 * x[0] - 0.5]) * x[1]

    network = kinetics.Network({"S + I -> 2 I": 1.7 / 763, "I ->": 0.5}, initial=[762, 1])
    g, x = reacting(network, 14)
    with pytest.warns(AccuracyWarning, match=r"after t = [56].*linear noise"):
        post = ep.infer(g)
    expected = solve_ivp(rates, (0, 14), [762, 1], rtol=1e-9, atol=1e-9).y[:, -1]
    assert_allclose(post[x.at(14)].mean, expected, rtol=1e-4)
    with pytest.raises(ep.InferenceError, match=r"after t = [56]"):
        ep.infer(g, EP(closure="linearised"))


def test_an_explosion_is_an_error_with_its_time_and_species():
    network = kinetics.Network({"-> Calm": 1, "2 Wild -> 3 Wild": 0.02}, initial=[0, 100])
    with pytest.raises(ep.InferenceError, match=r"after t = 0\.[89].*in Wild"):
        ep.infer(reacting(network, 5)[0])


def test_the_evidence_s_gradient_includes_the_move_of_the_fixed_point():
    times, counts = simulated()

    def build(k3):
        return predator_prey(times, counts, k3=k3)[0]

    start = {"k3": 0.0045}
    problem = Problem(build, ParameterVector(start, ("k3",), {}, {}), EP(), np.ones(1))
    found = Evidence(problem, np.log([0.0045])).gradient[0]
    ahead, behind = (ep.infer(build(0.0045 * np.exp(h)), EP(tol=1e-8)) for h in (1e-3, -1e-3))
    assert found == pytest.approx((ahead.log_evidence - behind.log_evidence) / 2e-3, rel=1e-4)


def test_the_four_rates_are_recovered_within_their_intervals():
    times = np.arange(2.0, 41, 2)
    path = NETWORK.simulate(times, initial=[120, 50], seed=3)
    counts, truth = np.random.default_rng(0).normal(path, 5.0), NETWORK.parameters

    def build(**rates):
        g, x = reacting(NETWORK.with_parameters(**rates), 40)
        g.add(Normal(x.at(0), [120, 50], sd=10.0))
        g.add(Normal(x.at(times), counts, sd=5.0))
        return g

    fit = ep.learn(build, {"k1": 4.0, "k2": 0.35, "k3": 0.0045, "k4": 0.5}, positive=tuple(truth))
    for name, value in truth.items():
        low, high = fit.interval(name)
        assert low < value < high
    assert all(fit.sd[name] < 0.15 * truth[name] for name in ("k2", "k3", "k4"))
