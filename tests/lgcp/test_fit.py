import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import softmax

import epgraph as ep
from benchmarks.simulated_fields import simulated
from epgraph import lgcp
from epgraph.errors import AccuracyWarning, DataWarning, ModelError
from epgraph.io import datasets
from epgraph.lgcp.fitting.diffusion_approximation import diffusion_like
from epgraph.lgcp.fitting.priors import penalised_complexity
from tests.lgcp.invented import awkward_pattern
from tests.lgcp.real import pattern
from tests.seeds import generator, seeded

SQUARE = (0, 0, 1, 1)


def holds(fit, truth):
    intervals = {name: fit.interval(name) for name in truth}
    return {name: low < truth[name] < high for name, (low, high) in intervals.items()}


def likeliest(mesh, log_intensity, effects, start, smoothness=1):
    """Maximum likelihood, given the hidden log intensity itself, shaped (steps, nodes).

    A 95% interval misses the truth one time in twenty. It has no such excuse for missing this, when
    the events are so many that they nearly reveal the field.
    """
    centred = (np.broadcast_to(v - v.mean(), log_intensity.shape) for v in effects.values())
    columns = np.array([log_intensity, np.ones(log_intensity.shape), *centred])

    def profile(logs):
        shape = dict(zip(start, np.exp(logs), strict=True))
        root = np.linalg.cholesky(mesh.matern(1.0, shape["range"], smoothness).toarray())
        rho, white = np.exp(-1 / shape.get("timescale", 1)), columns @ root
        white[:, 1:] = (white[:, 1:] - rho * white[:, :-1]) / np.sqrt(1 - rho**2)
        y, *X = white.reshape(len(white), -1)
        linear, (squares,) = np.linalg.lstsq(np.transpose(X), y)[:2]
        log_det = len(log_intensity) * np.log(root.diagonal()).sum()
        log_det -= 0.5 * log_intensity[1:].size * np.log(1 - rho**2)
        values = dict(zip(["mean", *effects], linear, strict=True))
        return 0.5 * y.size * np.log(squares) - log_det, values | shape | {
            "variance": squares / y.size
        }

    found = optimize.minimize(lambda logs: profile(logs)[0], np.log(list(start.values())), tol=1e-2)
    return profile(found.x)[1]


def decaying_field(mesh, steps, timescale, rng):
    rho = np.exp(-1 / timescale)
    field = np.array([mesh.sample_matern(0.6, 0.7, seed=rng) for _ in range(steps)])
    for t in range(1, steps):
        field[t] = rho * field[t - 1] + np.sqrt(1 - rho**2) * field[t]
    return field


def test_bramble_intervals_hold_the_published_values():
    fit = lgcp.fit(datasets.brambles(), lgcp.Grid(SQUARE, 64))
    for mean, precision in [(5.02, 0.272), (5.00, 0.309)]:  # by HMC, and by INLA
        assert all(holds(fit, {"mean": mean, "variance": 1 / precision}).values())
    assert fit.intensity.expected() == pytest.approx(823, rel=0.01)


@pytest.mark.parametrize(
    "name", ["bramblecanes", "bei", "gorillas", "chorley", "gordon", "finpines", "lansing"]
)
def test_every_pattern_fits_with_no_start_or_priors(data, name):
    xy, window, _ = pattern(data / "spatial", name)
    # The default space is slow for a test, so only the window with holes gets it.
    fit = lgcp.fit(xy, window if name == "gordon" else lgcp.Grid(window, 20))
    assert fit.converged
    assert fit.graph.events.used == len(xy)
    assert fit.intensity.expected() == pytest.approx(len(xy), rel=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "tight clusters",
        # Without clusters, the variance and the range are not identified, and it may say so.
        pytest.param("no clusters", marks=pytest.mark.filterwarnings("ignore:the data cannot")),
        "regular",
        "repeated places",
        "long and far away",
        "few, among holes",
    ],
)
def test_awkward_patterns_fit_with_no_start_or_priors(name):
    xy, window = awkward_pattern(name)
    fit = lgcp.fit(xy, window if "holes" in name else lgcp.Grid(window, 20))
    assert fit.converged
    assert fit.graph.events.used == len(xy)
    assert fit.intensity.expected() == pytest.approx(len(xy), rel=0.01)


def test_effects_from_a_table_of_terrain_are_those_of_a_poisson_regression():
    def terrain(x, y):
        return np.column_stack([140 + 12 * np.sin(x / 130), 0.1 + 0.08 * np.cos(y / 60)])

    rng, truth = generator(), np.array([0.05, 6.0])
    xy = rng.uniform(0, (1000, 500), (20_000, 2))
    xy = xy[np.log(rng.random(len(xy))) < (terrain(*xy.T) - [152, 0.18]) @ truth]  # thinning
    x, y = 5.0 * np.indices((201, 101)).reshape(2, -1)
    table = pd.DataFrame(np.c_[x, y, terrain(x, y)], columns=["x", "y", "elev", "grad"])
    fit = lgcp.fit(xy, lgcp.Grid((0, 0, 1000, 500), 40), table)

    everywhere, seen = terrain(*(np.indices((500, 250)).reshape(2, -1) * 2.0 + 1)), terrain(*xy.T)
    likeliest = optimize.fsolve(
        lambda b: softmax(everywhere @ b) @ everywhere - seen.mean(0), truth
    )
    for name, effect in zip(["elev", "grad"], likeliest, strict=True):
        low, high = fit.interval(name)
        assert 0 < low < effect < high


def test_trees_prefer_high_and_steep_ground(data):
    xy, window, _ = pattern(data / "spatial", "bei")
    fit = lgcp.fit(xy, lgcp.Grid(window, 50), pd.read_csv(data / "spatial/bei_covariates.csv"))
    assert fit.interval("elev")[0] > 0
    assert fit.interval("grad")[0] > 0


@pytest.mark.parametrize("smoothness", [1, 2])
def test_the_truth_is_recovered_in_any_unit_origin_and_order(smoothness):
    mesh = lgcp.Mesh(SQUARE, 500).cells()
    wave = np.sin(7 * mesh.points[:, 0])
    field = 11 + 0.8 * wave + mesh.sample_matern(1.0, 0.3, smoothness, seeded())
    xy = lgcp.simulate(mesh, field, seeded(1))
    fit = lgcp.fit(xy, mesh, {"wave": wave}, smoothness=smoothness)
    truth = likeliest(mesh, field[None], {"wave": wave}, {"range": 0.3}, smoothness)
    assert holds(fit, truth) == dict.fromkeys(truth, True)

    moved = lgcp.Mesh((5e5, 6e5, 5e5 + 100, 6e5 + 100), 500)
    other = lgcp.fit(
        100 * xy[::-1] + (5e5, 6e5), moved, {"wave": 5 + wave / 50}, smoothness=smoothness
    )
    factors = {"variance": 1, "range": 100, "wave": 50}
    for name, factor in factors.items():
        assert other.interval(name) == pytest.approx(
            factor * np.array(fit.interval(name)), rel=1e-3
        )
    assert other.parameters["mean"] == pytest.approx(fit.parameters["mean"] - np.log(1e4), abs=1e-3)


def test_the_fit_is_the_top_of_evidence_times_prior():
    xy, grid = datasets.brambles(), lgcp.Grid(SQUARE, 16)
    priors = {"mean": stats.norm(4, 0.2), "range": stats.lognorm(0.5, scale=0.3)}
    fit = lgcp.fit(xy, grid, priors=priors)
    priors["variance"] = penalised_complexity(grid.window)["variance"]

    def height(values):
        jacobian = np.log(values["variance"] * values["range"])
        prior = sum(priors[name].logpdf(value) for name, value in values.items())
        return ep.infer(lgcp.spatial(xy, grid, **values)).log_evidence + prior + jacobian

    top = height(fit.parameters)
    for name, value in fit.parameters.items():
        assert all(height(fit.parameters | {name: value * f}) < top for f in (0.98, 1.02))


@pytest.mark.slow
def test_integrating_over_the_parameters_widens_the_field_a_little():
    xy, grid = datasets.brambles()[::5], lgcp.Grid(SQUARE, 12)
    plain, mixed = (lgcp.fit(xy, grid, integrate=flag).intensity for flag in (False, True))
    assert 1 < np.mean(mixed.at().log_sd / plain.at().log_sd) < 1.2
    assert mixed.expected() == pytest.approx(len(xy), rel=0.02)


def test_the_truth_is_recovered_in_space_time():
    mesh, rng = lgcp.Mesh(SQUARE, 25).cells(), generator()
    season = np.sin(np.arange(30) * np.pi / 3)[:, None]
    field = 7 + 0.5 * season + decaying_field(mesh, 30, 4, rng)
    xy, times = lgcp.simulate(mesh, field, rng)
    fit = lgcp.fit(xy, mesh, {"season": season}, times=times, step=1, start=0, end=30)
    truth = likeliest(mesh, field, {"season": season}, {"range": 0.7, "timescale": 4})
    assert holds(fit, truth) == dict.fromkeys(truth, True)
    assert fit.intensity.forecast(1, {"season": [[0.0]]}).expected() > 0


def test_learning_on_a_coarse_space_then_fitting_a_fine_one():
    xy, coarse, fine = datasets.brambles(), lgcp.Grid(SQUARE, 10), lgcp.Grid(SQUARE, 30)
    east = {"east": lambda xy: xy[:, 0]}
    direct = lgcp.fit(xy, coarse, east)
    with pytest.warns(AccuracyWarning, match="another space, of 100 nodes, .* not to be trusted"):
        fit = lgcp.fit(xy, fine, east, learn_on=coarse)
    assert fit.parameters == pytest.approx(direct.parameters, rel=1e-4)
    assert fit.intensity.at().mean.shape == (900,)
    assert "learned on 100 nodes" in repr(fit)


def test_the_priors_have_their_stated_tails():
    priors = penalised_complexity(lgcp.Window((0, 0, 200, 50)))
    assert priors["variance"].sf(3**2) == pytest.approx(0.05)
    assert priors["range"].cdf(100 / 50) == pytest.approx(0.05)
    assert priors["timescale"].cdf(0.5) == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": 1}, "both times= and step="),
        ({"smoothness": 3}, "smoothness"),
        ({"covariates": {"range": lambda xy: xy[:, 0]}}, "'range' has the name of a parameter"),
        ({"priors": {"sigma": stats.norm()}}, "'sigma'"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(ModelError, match=words):
        lgcp.fit([[0.5, 0.5]], lgcp.Grid(SQUARE, 4), **options)


@pytest.mark.parametrize(("range_", "timescale"), [(0.1, 50), (0.2, 20), (0.3, 3)])
def test_the_matched_diffusion_has_the_variance_and_the_memory(range_, timescale):
    grid = lgcp.Grid(SQUARE, 21)
    A, noise, _ = (matrix.toarray() for matrix in diffusion_like(grid, 2.0, range_, timescale))
    settled, middle = solve_discrete_lyapunov(A, np.linalg.inv(noise)), grid.size // 2
    variance, lagged = settled[middle, middle], (A @ settled)[middle, middle]
    assert variance - lagged == pytest.approx(2.0 * -np.expm1(-1 / timescale), rel=0.01)
    # On these cells the Matérn field that it stands in for has more than its nominal variance.
    excess = np.linalg.inv(grid.matern(2.0, range_).toarray())[middle, middle] / 2.0
    assert 1 < excess < 1.12
    assert variance == pytest.approx(2.0 * excess, rel=0.1)
    assert -1 / np.log(lagged / variance) == pytest.approx(timescale * excess, rel=0.1)


def test_independent_noise_maps_a_matched_diffusion_and_warns():
    mesh = lgcp.Mesh(SQUARE, 40, margin=0.1).cells()
    xy, times = lgcp.simulate(mesh, 5 + decaying_field(mesh, 12, 6, np.random.default_rng(0)), 0)
    options = {"times": times, "step": 1, "start": 0, "end": 12}
    with pytest.warns(AccuracyWarning, match="only imitates .* not to be trusted"):
        fit = lgcp.fit(xy, mesh, noise="independent", **options)
    assert (fit.stride, fit.noise, fit.converged) == (1, "independent", True)
    assert fit.learned_on is mesh and "independent noise" in repr(fit)
    assert fit.intensity.expected().sum() == pytest.approx(len(xy), rel=0.02)


def test_a_field_too_large_for_one_factorisation_is_learned_on_its_own_grid():
    data = simulated(20, 15, 1.5, 0.25, 5.0, 1.0)
    fit = data.fit()
    assert fit.converged and fit.learned_on is data.space and not fit.posterior.warnings
    for name, value in data.truth.items():
        low, high = fit.interval(name, 0.999)
        assert low < value < high, name
    assert 0.93 < data.coverage(fit) < 0.97
    ahead, now = fit.intensity.forecast(2).at(), fit.part("changing").mean[-1]
    kept = np.exp(-2 / fit.parameters["timescale"])
    np.testing.assert_allclose(ahead.log_mean[1], fit.parameters["mean"] + kept * now, atol=1e-3)


def test_the_mean_is_as_uncertain_as_it_is_when_searched_for():
    xy, grid = datasets.brambles(), lgcp.Grid(SQUARE, 16)
    latent, searched = (lgcp.fit(xy, grid, priors=p) for p in ({}, {"mean": stats.norm(6, 10)}))
    assert "mean" in latent.graph.variables and "mean" not in searched.graph.variables
    assert list(latent.parameters) == list(searched.parameters) == ["mean", "variance", "range"]
    np.testing.assert_allclose(latent.covariance, searched.covariance, rtol=0.3, atol=1e-3)


def test_a_warning_about_rows_points_at_the_callers_line():
    xy = np.vstack([datasets.brambles(), [9, 9]])
    with pytest.warns(DataWarning, match="outside the window: 1") as caught:
        lgcp.fit(xy, lgcp.Grid(SQUARE, 8))
    assert caught.pop(DataWarning).filename == __file__
