import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from epgraph import lgcp
from epgraph.errors import ModelError
from epgraph.factors import MultivariateNormal, Poisson
from epgraph.io import datasets
from epgraph.lgcp.fitting import pair_correlation as pairs
from epgraph.lgcp.models.events import bin_in_space
from epgraph.solvers import EP
from tests.seeds import generator, seeded

SQUARE = (0, 0, 1, 1)


def solved(graph):
    return lgcp.Intensity(graph, ep.infer(graph))


def test_bramble_canes_match_a_long_hmc_run(data):
    counts, mean, sd = np.loadtxt(data / "lattice/brambles_hmc.csv", delimiter=",", skiprows=1).T
    graph = lgcp.spatial(datasets.brambles(), lgcp.Grid(SQUARE, 64), 5.0, 3.2, 0.045)
    field = ep.infer(graph)["log_intensity"]
    assert np.array_equal(graph.counts, counts)
    assert np.sqrt(np.mean(((field.mean - mean) / sd) ** 2)) < 0.03
    assert np.mean(np.abs(field.sd / sd - 1)) < 0.03


def hamiltonian_draws(counts, area, mean, precision, rng, chains=200, length=60):
    """Draws of a field under Poisson counts, by HMC that is whitened at the mode."""

    def energy_and_gradient(x):
        rate, slope = area * np.exp(x), (x - mean) @ precision
        return (0.5 * (x - mean) * slope + rate - counts * x).sum(-1), slope + rate - counts

    mode = np.log((counts + 1) / area)
    for _ in range(30):
        hessian = precision + np.diag(area * np.exp(mode))
        mode = mode - np.linalg.solve(hessian, energy_and_gradient(mode)[1])
    root = np.linalg.cholesky(np.linalg.inv(hessian))
    x, draws = mode + 0.8 * rng.normal(size=(chains, len(mode))) @ root.T, []
    for _ in range(length):
        new, momentum, (energy, gradient) = x, rng.normal(size=x.shape), energy_and_gradient(x)
        before = energy + 0.5 * (momentum**2).sum(1)
        for _ in range(7):
            momentum = momentum - 0.1 * gradient @ root
            new = new + 0.2 * momentum @ root.T
            energy, gradient = energy_and_gradient(new)
            momentum = momentum - 0.1 * gradient @ root
        accepted = rng.exponential(size=chains) > energy + 0.5 * (momentum**2).sum(1) - before
        draws.append(x := np.where(accepted[:, None], new, x))
    return np.concatenate(draws[10:])


def test_bramble_canes_on_a_coarse_grid_match_hmc_run_here():
    canes, grid = datasets.brambles()[::4], lgcp.Grid(SQUARE, 12)
    graph = lgcp.spatial(canes, grid, 4.0, 3.2, 0.15)
    field = ep.infer(graph)["log_intensity"]
    counts = np.histogram2d(*canes.T, 12, [(0, 1), (0, 1)])[0].ravel()
    assert np.array_equal(graph.counts, counts)
    draws = hamiltonian_draws(counts, 1 / 144, 4.0, grid.matern(3.2, 0.15).toarray(), generator())
    assert np.sqrt(np.mean(((field.mean - draws.mean(0)) / draws.std(0)) ** 2)) < 0.03
    assert np.mean(np.abs(field.sd / draws.std(0) - 1)) < 0.03


def test_unknown_mean_and_effects_equal_their_dense_marginalisation():
    mesh = lgcp.Mesh(SQUARE, 120, margin=0.2)
    covariates = {"east": lambda xy: 100 + xy[:, 0], "wave": lambda xy: np.sin(9 * xy[:, 1])}
    graph = lgcp.spatial(datasets.brambles(), mesh, None, 0.7, 0.3, covariates=covariates)
    post = ep.infer(graph, EP(tol=1e-8))
    assert post.diagnostics.backbone == "sparse"

    X, prior = graph.covariates.values, (10 / graph.covariates.sds) ** 2
    cov = np.linalg.inv(mesh.matern(0.7, 0.3).toarray()) + 100 + (X * prior) @ X.T
    dense = ep.FactorGraph()
    x = dense.variable("x", mesh.size)
    dense.add(MultivariateNormal(x, np.log(823), cov))
    dense.add(Poisson(x, graph.counts, mesh.weights))
    exact = ep.infer(dense, EP(tol=1e-8))
    assert post["log_intensity"].mean == pytest.approx(exact["x"].mean, abs=1e-6)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=1e-6)
    effects = prior * (X.T @ np.linalg.solve(cov, exact["x"].mean - np.log(823)))
    assert post["effects"].mean == pytest.approx(effects, abs=1e-5)


def test_known_effects_are_part_of_the_mean():
    grid, xy = lgcp.Grid(SQUARE, 6), datasets.brambles()
    east = grid.points[:, 0]
    named = solved(lgcp.spatial(xy, grid, 5, covariates={"east": east}, effects={"east": 2}))
    by_hand = solved(lgcp.spatial(xy, grid, 5 + 2 * (east - 0.5)))
    assert named.at().mean == pytest.approx(by_hand.at().mean)
    with pytest.raises(ModelError, match="effects names 'west'"):
        lgcp.spatial(xy, grid, covariates={"east": east}, effects={"west": 2})


def test_means_and_counts_match_importance_sampling():
    grid = lgcp.Grid(SQUARE, 3)
    graph = lgcp.spatial([[0.1, 0.1], [0.2, 0.2], [0.5, 0.1]], grid, 1.0, 3.0, 0.5)
    intensity = solved(graph)
    cov = np.linalg.inv(grid.matern(3.0, 0.5).toarray())
    rates = np.exp(generator().multivariate_normal(np.ones(9), cov, 400_000))
    weights = np.exp(np.log(rates) @ graph.counts - rates @ grid.weights)
    weights /= weights.sum()

    cells = intensity.at()
    assert cells.mean == pytest.approx(weights @ rates, rel=0.04)
    assert np.max(np.exp(cells.log_mean + cells.log_sd**2 / 2) / (weights @ rates)) > 1.3
    assert cells.exceedance(2.0) == pytest.approx(weights @ (rates > 2), abs=0.06)
    assert cells.exceedance(cells.interval(0.9)[1]) == pytest.approx(np.full(9, 0.05))

    region = (0, 0, 0.5, 1)
    totals = rates @ grid.weights_in(region)
    count = intensity.count(region, draws=4000, seed=seeded())
    assert count.mean == pytest.approx(weights @ totals, rel=0.02)
    assert count.mean == pytest.approx(intensity.expected(region))
    assert count.exceedance(3) == pytest.approx(weights @ stats.poisson.sf(3, totals), abs=0.03)
    assert count.exceedance(count.quantile(0.9)) <= 0.1 < count.exceedance(count.quantile(0.9) - 1)


def test_the_intensity_between_nodes():
    mesh = lgcp.Mesh(SQUARE, 100)
    graph = lgcp.spatial(datasets.brambles(), mesh)
    post = ep.infer(graph)
    intensity, field = lgcp.Intensity(graph, post), post["log_intensity"]
    xy = np.array([[1, 0.5], [0.31, 0.62]])
    basis = mesh.basis(xy).toarray()
    assert intensity.at(xy).log_sd ** 2 == pytest.approx(np.diag(basis @ field.cov @ basis.T))
    assert intensity.at(xy[1]).median == pytest.approx(np.exp(basis[1] @ field.mean))
    assert intensity.at(mesh.points).mean == pytest.approx(intensity.at().mean)
    assert intensity.expected() == pytest.approx(823, rel=0.005)
    assert np.array_equal(intensity.simulate(seed=3), intensity.simulate(seed=3))
    for call in (intensity.forecast, lambda: intensity.at(step=0)):
        with pytest.raises(ModelError, match="no time steps"):
            call()


def test_a_saved_posterior_gives_the_same_answers(tmp_path):
    graph = lgcp.spatial(datasets.brambles(), lgcp.Grid(SQUARE, 12))
    post = ep.infer(graph)
    post.save(tmp_path / "fit.nc")
    loaded = lgcp.Intensity(graph, ep.load(tmp_path / "fit.nc"))
    assert loaded.at().mean == pytest.approx(lgcp.Intensity(graph, post).at().mean)


def test_the_l_function_of_a_poisson_process_is_the_distance():
    grid = lgcp.Grid([(0, 0), (3, 0), (0, 1)], 8)
    r = np.linspace(0.05, 0.4, 8)
    patterns = [lgcp.simulate(grid, np.full(grid.size, 6.5), seeded(seed)) for seed in range(10)]
    estimates = [pairs.l_function(xy, grid.window, r) for xy in patterns]
    assert np.mean(estimates, axis=0) == pytest.approx(r, rel=0.015)


def test_the_check_tells_a_field_that_fits_from_one_that_does_not():
    grid = lgcp.Grid(SQUARE, 20)
    xy = lgcp.simulate(grid, 5.5 + grid.sample_matern(1.0, 0.2, seed=seeded()), seed=seeded())
    assert (
        not solved(lgcp.spatial(xy, grid, None, 1.0, 0.2))
        .check(draws=39, seed=seeded(1))
        .outside.any()
    )
    assert (
        solved(lgcp.spatial(xy, grid, None, 0.01, 0.2))
        .check(draws=39, seed=seeded(1))
        .outside[:5]
        .all()
    )


@pytest.mark.parametrize("smoothness", [1, 2])
def test_minimum_contrast_is_near_the_truth(smoothness):
    grid = lgcp.Grid(SQUARE, 64, margin=0.15)  # so that the field is stationary in the window
    fields = (7 + grid.sample_matern(1.0, 0.1, smoothness, seeded(seed)) for seed in range(15))
    binned = (bin_in_space(lgcp.simulate(grid, field, seeded(99)), grid) for field in fields)
    starts = [pairs.minimum_contrast(pattern, smoothness) for pattern in binned]
    assert np.median(starts, axis=0) == pytest.approx([1.0, 0.1], rel=0.3)
