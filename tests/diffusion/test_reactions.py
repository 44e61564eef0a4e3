"""Reaction networks against exact jump-process answers."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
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
from epgraph.solvers import ADF, EP, Cumulants, ParticleSmoother
from epgraph.solvers.learning.evidence import Evidence, Problem
from epgraph.solvers.learning.parameters import ParameterVector
from tests.diffusion import master_equation
from tests.kinetics import suite
from tests.seeds import generator, seeded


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
@pytest.mark.slow
def test_closed_moment_equations_are_near_the_master_equation(data, closure, bound):
    mean, sd, evidence, sweeps = against_master_equation(data, closure, constrained=False)
    assert mean < bound and sd < 0.15 and evidence < 0.4 and sweeps <= 25


@pytest.mark.parametrize("case", [*LINEAR_CASES, DIMERISATION])
def test_the_stochastic_test_suite(data, case):
    assert against_test_suite(data, case) < (0.01 if case == DIMERISATION else 0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("closure", "constrained", "bounds"),
    [
        ("auto", False, (0.1, 0.05, 0.2)),
        ("auto", True, (0.1, 0.05, 0.3)),
        ("gaussian", False, (0.15, 0.1, 0.1)),
        (Cumulants(4), False, (0.05, 0.15, 0.02)),
    ],
)
def test_closures_are_near_a_master_equation_solved_here(closure, constrained, bounds):
    g, x = master_equation.graph(constrained)
    mean, sd, evidence = master_equation.exact(constrained)
    post = ep.infer(g, EP(closure=closure))
    path = post[x.at(master_equation.TIMES)]
    assert np.abs((path.mean - mean) / sd).max() < bounds[0]
    assert np.abs(path.sd / sd - 1).max() < bounds[1]
    assert post.log_evidence == pytest.approx(evidence, abs=bounds[2])
    assert post.diagnostics.sweeps <= 25


def test_particles_are_near_a_master_equation_solved_here():
    (g, x), (mean, sd, evidence) = master_equation.graph(), master_equation.exact(False)
    post = ep.infer(g, ParticleSmoother(6000, "ffbs-subquadratic", seed=seeded(), step=0.25))
    path = post[x.at(master_equation.TIMES)]
    assert np.abs([(path.mean - mean) / sd, path.sd / sd - 1]).max() < 0.3
    assert post.log_evidence == pytest.approx(evidence, abs=0.3)


@pytest.mark.parametrize("case", suite.CASES)
def test_sbml_models_have_the_master_equation_s_moments(case, tmp_path):
    g, x = reacting(kinetics.Network.from_sbml(suite.written(case, tmp_path)), suite.TIMES[-1])
    path = ep.infer(g)[x.at(suite.TIMES)[:, 0]]
    within = 0.01 if case == "dimerisation" else 0.001  # the others are linear
    assert_allclose([path.mean, path.sd], suite.moments(case), rtol=within, atol=1e-6)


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


def assumed_density_filter(times, counts, density, start, start_sd, k1, k2, k3, k4):
    """The last mean and covariance of predators and prey, and the evidence, by Gaussian closure."""
    S = np.array([[1, 1, -1, 0], [0, 0, 1, -1]])

    def moment_equations(t, moments):
        (x, y), cov = moments[:2], moments[2:].reshape(2, 2)
        rates = np.array([k1, k2 * x, k3 * (x * y + cov[0, 1]), k4 * y])
        jacobian = S @ [[0, 0], [k2, 0], [k3 * y, k3 * x], [0, k4]]
        return np.r_[S @ rates, (jacobian @ cov + cov @ jacobian.T + S * rates @ S.T).ravel()]

    mean, cov, evidence, z = start, start_sd**2 * np.eye(2), 0.0, np.linspace(-9, 9, 2001)
    for gap, row in zip(np.diff(times, prepend=0), counts, strict=True):
        moments = solve_ivp(moment_equations, (0, gap), np.r_[mean, cov.ravel()], rtol=1e-9).y
        mean, cov = moments[:2, -1], moments[2:, -1].reshape(2, 2)
        for i, count in enumerate(row):
            sd = np.sqrt(cov[i, i])
            p = stats.norm.pdf(z) * density(count, mean[i] + sd * z) * (z[1] - z[0])
            evidence, p, gain = evidence + np.log(p.sum()), p / p.sum(), cov[i] / sd
            mean = mean + gain * (p @ z)
            cov = cov + np.outer(gain, gain) * (p @ z**2 - (p @ z) ** 2 - 1)
    return mean, cov, evidence


def log_normal_density(count, mean):
    mean = np.maximum(mean, 1e-9)
    spread = np.log1p(750 / mean**2)
    return stats.lognorm.pdf(count, np.sqrt(spread), scale=mean * np.exp(-spread / 2))


def test_adf_ends_where_its_smoother_does_and_is_wider_before():
    g, x = predator_prey(*simulated())
    filtered, smoothed = (ep.infer(g, ADF(smooth, closure="gaussian")) for smooth in (False, True))
    assert_allclose(filtered[x.at(40)].cov, smoothed[x.at(40)].cov, rtol=1e-6)
    assert filtered["x"].sd.mean() > 1.2 * smoothed["x"].sd.mean()
    mean, cov, evidence = assumed_density_filter(
        *simulated(), log_normal_density, [120, 50], 10, **NETWORK.parameters
    )
    assert filtered.log_evidence == pytest.approx(evidence, abs=1e-5)
    assert_allclose(filtered[x.at(40)].mean, mean, rtol=1e-6)
    assert_allclose(filtered[x.at(40)].cov, cov, rtol=1e-6)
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


@pytest.mark.slow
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
    truth = network.simulate(times, seed=seeded())
    g, x = reacting(network, 200)
    g.add(Normal(x.at(times)[:, 1], generator().normal(truth[:, 1], 3), sd=3.0))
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


@pytest.mark.slow
def test_the_four_rates_are_recovered_with_the_likelihood_s_own_intervals():
    # A hundred times the usual numbers, so that no species dies out and the errors are small.
    network, times = NETWORK.with_parameters(k1=500, k3=4e-5), np.arange(1.0, 17)
    start, truth = [12_000, 5000], network.parameters
    counts = generator().normal(network.simulate(times, initial=start, seed=seeded()), 50.0)

    def build(**rates):
        g, x = reacting(network.with_parameters(**rates), 16)
        g.add(Normal(x.at(0), start, sd=100.0))
        g.add(Normal(x.at(times), counts, sd=50.0))
        return g

    def log_likelihood(logs):
        density = functools.partial(stats.norm.pdf, scale=50.0)
        return assumed_density_filter(times, counts, density, start, 100.0, *np.exp(logs))[2]

    fit = ep.learn(build, {"k1": 400.0, "k2": 0.35, "k3": 4.5e-5, "k4": 0.5}, positive=tuple(truth))
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < 4 * fit.sd[name]
    assert all(fit.sd[name] < 0.04 * truth[name] for name in ("k2", "k3", "k4"))
    # Along each principal axis, in the fit's sds, the likelihood has no slope and unit curvature.
    best, (variances, axes) = np.log(list(fit.parameters.values())), np.linalg.eigh(fit.covariance)
    steps = 0.2 * (axes * np.sqrt(variances)).T
    ahead, behind = np.array([[log_likelihood(best + h) for h in hs] for hs in (steps, -steps)])
    assert_allclose((ahead - behind) / 0.4, 0, atol=0.25)
    assert_allclose((2 * log_likelihood(best) - ahead - behind) / 0.04, 1, atol=0.25)
