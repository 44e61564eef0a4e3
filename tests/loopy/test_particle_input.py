"""Awkward graphs and bad input for the particle solvers; and their results on disk."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from benchmarks import fields
from epgraph import mrf
from epgraph.factors import Interval, Normal, Potential, Table
from epgraph.solvers import EPBP, NBP, PBP, MeshBP
from tests.seeds import seeded

MESH = np.linspace(-8, 8, 161)
SOLVERS = [
    EPBP(60, sweeps=4),
    EPBP(60, 8, sweeps=4),
    MeshBP(MESH),
    PBP(60, sweeps=4),
    NBP(30, sweeps=4),
]


def gaussian_field(size, edges):
    g = mrf.MarkovField(size, edges)
    g.add(Normal(g.x, np.linspace(-1, 1, size), sd=1.0))
    if len(edges):
        g.add(Normal(g.ends[0] - g.ends[1], 0.5, sd=1.0))
    return g


@pytest.mark.parametrize("solver", [EPBP(60, sweeps=4, seed=seeded(0)), MeshBP(MESH)])
@pytest.mark.parametrize("edges", [[], [(0, 1), (1, 0), (0, 1), (1, 2), (4, 5), (5, 5)]])
def test_isolated_nodes_components_and_repeated_edges(solver, edges):
    g = gaussian_field(6, edges)
    post, exact = ep.infer(g, solver), ep.infer(g)
    assert post["x"].mean == pytest.approx(exact["x"].mean, abs=0.01)
    assert post["x"].sd == pytest.approx(exact["x"].sd, abs=0.01)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=0.01)


@pytest.mark.parametrize("components", [None, 4])
def test_potentials_that_are_zero_on_part_of_their_range(components):
    g = mrf.chain(2, edge=lambda a, b: jnp.where(abs(a - b) < 0.5, 0.0, -jnp.inf))
    g.add(Interval(g.x, [20.0, 21.0], [21.0, 22.0]))
    post = ep.infer(g, EPBP(200, components, sweeps=5, seed=seeded(0)))
    # The pairs that are allowed form a right-angled triangle.
    assert post["x"].mean == pytest.approx([21 - 1 / 6, 21 + 1 / 6], abs=0.03)
    assert post[g.x[0]].pdf([20.4, 21.01]).tolist() == [0, 0]
    assert post[g.x[0]].pdf(20.9) == pytest.approx(3.2, rel=0.15)


@pytest.mark.parametrize("solver", [EPBP(20, seed=seeded(0)), MeshBP(MESH)])
@pytest.mark.parametrize(
    ("node", "edge", "error", "message"),
    [
        (np.nan, 0.0, ep.ModelError, r"on the node x\['c'\] is NaN"),
        (-np.inf, 0.0, ep.InferenceError, r"node x\['c'\] is zero at every particle"),
        (0.0, np.nan, ep.ModelError, r"edge between x\['b'\] and x\['c'\] is NaN"),
        (0.0, -np.inf, ep.InferenceError, r"between x\['b'\] and x\['c'\] is zero at every"),
    ],
)
def test_a_broken_potential_is_named(solver, node, edge, error, message):
    g = mrf.chain(
        3,
        lambda x, broken: jnp.where(broken, node, -(x**2)),
        lambda a, b, broken: jnp.where(broken, edge, -((a - b) ** 2)),
        node_data=([0, 0, 1],),
        edge_data=([0, 1],),
        labels="abc",
    )
    with pytest.raises(error, match=message):
        ep.infer(g, solver)


def test_graphs_that_do_not_fit_are_refused():
    g = gaussian_field(6, [])
    g.add(Potential(lambda a, b, c: a * b * c, g.x[0], g.x[1], g.x[5]))
    with pytest.raises(ep.ModelError, match=r"Potential#1\(x\) joins 3 nodes"):
        ep.infer(g, EPBP(10))
    g = mrf.chain(2, domain=2)
    g.add(Table([0.0, 1.0], g.x))
    with pytest.raises(ep.ModelError, match="has states: use EP"):
        ep.infer(g, EPBP(10))
    g = mrf.chain(2, lambda x: -(x**2), lambda a, b: -jnp.minimum(abs(a - b), 1))
    with pytest.raises(ep.ModelError, match=r"finite, positive integral.*use EPBP"):
        ep.infer(g, NBP(10))
    with pytest.raises(ep.ModelError, match=r"jax\.numpy"):
        ep.infer(mrf.chain(2, lambda x: -np.abs(x)), EPBP(10))
    with pytest.raises(ep.ModelError, match="GB of memory"):
        ep.infer(g, EPBP(10**7))
    with pytest.raises(ep.ModelError, match=r"nothing constrains x\[1\]"):
        g = mrf.MarkovField(2, [])
        g.add(Normal(g.x[0], 0.0, sd=1.0))
        ep.infer(g, EPBP(10))


@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
def test_beliefs_with_no_finite_integral_are_not_passed_off():
    def rising(x):
        return -jnp.logaddexp(0, -x)

    with pytest.raises(ep.ModelError, match=r"nothing constrains x\[0\]"):
        ep.infer(mrf.chain(1, rising), EPBP(30, seed=seeded(0)))
    with pytest.warns(ep.AccuracyWarning) as caught:
        ep.infer(mrf.chain(2, rising, fields.laplace), EPBP(30, seed=seeded(0)))
    assert "improper" in str([warning.message for warning in caught])
    held_by_its_edge = mrf.chain(2, edge=lambda a, b: -0.5 * ((a - 50) ** 2 + (b - a) ** 2))
    assert ep.infer(held_by_its_edge, EPBP(60, seed=seeded(0)))["x"].mean == pytest.approx(
        [50, 50], abs=0.02
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: EPBP(1),
        lambda: EPBP(10, components=0),
        lambda: EPBP(10, rule=0.5),
        lambda: EPBP(10, projection="other"),
        lambda: PBP(10, proposal="other"),
        lambda: MeshBP(200),
        lambda: MeshBP([0.0, 1.0, 1.0]),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ep.ModelError):
        make()


def test_poor_points_and_early_stops_warn():
    g = gaussian_field(3, [(0, 1), (1, 2), (0, 2)])
    with pytest.warns(ep.AccuracyWarning, match="runs off the mesh"):
        ep.infer(g, MeshBP(np.linspace(-1, 1, 30)))
    with pytest.warns(ep.AccuracyWarning, match="narrower than a cell"):
        ep.infer(g, MeshBP(np.linspace(-40, 40, 9)))
    with pytest.warns(ep.ConvergenceWarning):
        assert not ep.infer(g, MeshBP(MESH, sweeps=2)).converged


@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
@pytest.mark.parametrize("solver", SOLVERS)
def test_results_save_and_resume(solver, tmp_path):
    from dataclasses import replace

    g = gaussian_field(3, [(0, 1), (1, 2), (0, 2)])
    early = ep.infer(g, replace(solver, sweeps=2))
    early.save(tmp_path / "early.nc")
    loaded = ep.load(tmp_path / "early.nc")
    for copy in (loaded, pickle.loads(pickle.dumps(loaded.belief))):
        found = copy["x"] if copy is loaded else copy.marginal(g.x)
        assert found.pdf(0.2).tolist() == early["x"].pdf(0.2).tolist()
        assert found.quantile(0.3).tolist() == early["x"].quantile(0.3).tolist()
    assert loaded.sample(5, 1)["x"].tolist() == early.sample(5, 1)["x"].tolist()
    resumed = ep.infer(g, replace(solver, sweeps=2), start=loaded)
    assert resumed["x"].mean == pytest.approx(ep.infer(g, replace(solver, sweeps=4))["x"].mean)
    with pytest.raises(ep.ModelError, match="another graph"):
        ep.infer(gaussian_field(4, [(0, 1)]), solver, start=loaded)


def test_samples_sizes_and_seeds():
    g = gaussian_field(3, [(0, 1), (1, 2)])
    post, exact = ep.infer(g, EPBP(60, sweeps=2, seed=seeded(0))), ep.infer(g)["x"]
    sizes = post.diagnostics.effective_sizes["x"]
    assert ((sizes > 30) & (sizes <= 60)).all()
    draws = post.sample(2000, seed=seeded(0))["x"]
    assert stats.kstest(draws[:, 2], "norm", (exact.mean[2], exact.sd[2])).statistic < 0.05
    assert ep.infer(g, EPBP(60, sweeps=2, seed=seeded(1)))["x"].mean[0] != post["x"].mean[0]
