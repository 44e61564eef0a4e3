import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse.linalg as spla
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from shapely import affinity

from epgraph import lgcp
from epgraph.errors import DataError, ModelError

SQUARE = shapely.box(0, 0, 1, 1)
SPACES = {
    "grid": lambda w, **k: lgcp.Grid(w, 15, **k),
    "mesh": lambda w, **k: lgcp.Mesh(w, 200, **k),
    "cells": lambda w, **k: lgcp.Mesh(w, 200, **k).cells(),
}
either = pytest.mark.parametrize("make", SPACES.values(), ids=SPACES)


def blob(seed):
    """A ragged star with a hole, and an island."""
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, rng.integers(5, 60), endpoint=False)
    star = shapely.Polygon((rng.uniform(0.5, 1, len(angles)) * [np.cos(angles), np.sin(angles)]).T)
    return (star - shapely.Point(0, 0).buffer(rng.uniform(0.01, 0.3))) | shapely.box(
        1.2, 0, 1.5, 0.2
    )


def angles(mesh):
    sides = np.roll(mesh.planar[mesh.triangles], -1, axis=1) - mesh.planar[mesh.triangles]
    unit = sides / np.linalg.norm(sides, axis=2, keepdims=True)
    return np.degrees(np.arccos(-(unit * np.roll(unit, 1, axis=1)).sum(axis=2)))


@given(st.integers(0, 10**6), st.integers(60, 400), st.sampled_from([0, 0.3]))
def test_a_mesh_of_any_polygon_is_good_and_integrates_linear_functions(seed, nodes, margin):
    window = blob(seed)
    mesh = lgcp.Mesh(window, nodes, margin=margin)
    assert mesh.size == pytest.approx(nodes, rel=0.15)
    assert angles(mesh).min() > 18
    assert mesh.weights.min() >= 0
    assert mesh.weights.sum() == pytest.approx(window.area, rel=1e-8)
    centre = mesh.weights @ mesh.points / window.area
    assert centre == pytest.approx(window.centroid.coords[0], abs=1e-8)
    vertices = shapely.get_coordinates(window)
    assert mesh.basis(vertices) @ mesh.points == pytest.approx(vertices, abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 7.0, 1e4]), st.sampled_from([0, 0.2]))
def test_the_mesh_does_not_depend_on_unit_origin_or_winding(seed, scale, margin):
    window = blob(seed) if seed % 4 else SQUARE
    moved = shapely.transform(window, lambda xy: scale * (xy + np.array([583, -67.6]))).reverse()
    mesh, other = (
        lgcp.Mesh(window, 150, margin=margin),
        lgcp.Mesh(moved, 150, margin=margin * scale),
    )
    assert np.array_equal(mesh.triangles, other.triangles)
    assert other.weights / scale**2 == pytest.approx(mesh.weights, abs=1e-7)


def test_edge_length_grading_and_margin():
    mesh = lgcp.Mesh(SQUARE, edge=0.05)
    sides = np.diff(mesh.points[mesh.triangles], axis=1)
    assert np.median(np.linalg.norm(sides, axis=2)) == pytest.approx(0.05, rel=0.05)
    graded = lgcp.Mesh(SQUARE, 1500, density=lambda xy: np.where(xy[:, 0] < 0.5, 4.0, 1.0))
    assert np.mean(graded.points[:, 0] < 0.5) == pytest.approx(0.8, abs=0.03)
    assert angles(graded).min() > 20
    wide = lgcp.Mesh(SQUARE, 400, margin=0.3)
    assert wide.basis([-0.2, 0.5]).sum() == pytest.approx(1)
    assert np.all(wide.weights[wide.points[:, 0] < -0.1] == 0)


def test_small_plots_far_apart():
    plots = shapely.box(0, 0, 0.01, 0.01) | shapely.box(100, 100, 100.01, 100.01)
    mesh = lgcp.Mesh(plots, 60, margin=0.001)
    assert mesh.size == pytest.approx(60, rel=0.2)
    assert mesh.weights[mesh.points[:, 0] < 1].sum() == pytest.approx(1e-4)
    assert mesh.basis([[0, 0], [100.005, 100.002]]).sum() == pytest.approx(2)


def test_partial_cells_are_weighted_by_area():
    grid = lgcp.Grid([(0, 0), (1, 0), (0, 1)], 2)
    assert grid.points.tolist() == [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]
    assert grid.weights == pytest.approx([0.25, 0.125, 0.125, 0])
    assert grid.basis([0.5, 0.5]) @ grid.weights > 0
    assert lgcp.Grid((0, 0, 2, 1), 8, margin=0.5).shape == (12, 8)


@either
def test_points_off_the_space_are_counted_and_the_bounds_given(make):
    space = make(SQUARE)
    assert space.basis([1, 0.5]).sum() == pytest.approx(1)
    with pytest.raises(DataError, match=r"2 of 3 points .* x from 0 to 1, y from 0 to 1"):
        space.basis([[1, 0.5], [500, 500], [np.nan, np.inf]])


@either
def test_a_hole_in_every_winding(make):
    outer, hole = SQUARE.exterior.coords[:], shapely.box(0.25, 0.25, 0.75, 0.75).exterior.coords[:]
    for a, b in itertools.product([1, -1], repeat=2):
        space = make(shapely.Polygon(outer[::a], [hole[::b]]))
        assert space.weights.sum() == pytest.approx(0.75)
        assert space.window.contains([[0.5, 0.5], [0.25, 0.5]]).tolist() == [False, True]


@either
@pytest.mark.parametrize(("south", "area"), [(0, 12_364), (60, 6_088)])
def test_degrees_get_true_areas(make, south, area):
    space = make((0, south, 1, south + 1), crs="EPSG:4326")
    assert space.weights.sum() == pytest.approx(area, abs=1)
    assert np.abs(space.points - [0.5, south + 0.5]).max() < 0.7
    assert space.basis([[0.3, south], [1, south + 0.77]]).sum() == pytest.approx(2)


@either
def test_the_whole_globe_and_the_date_line(make):
    world = make((-180, -90, 180, 90), crs="lonlat")
    assert world.weights.sum() == pytest.approx(4 * np.pi * 6371.007**2, rel=1e-4)
    assert np.isfinite(world.points).all()
    assert world.basis([[-180, 3], [180, 3], [20, 90]]).sum() == pytest.approx(3)
    fiji = lgcp.Window.around([[178, -17], [-179, -16], [179, -19]], "lonlat")
    assert fiji.area < 2e5
    assert fiji.contains([[-179.5, -16.5], [180.5, -16.5], [0, -17]]).tolist() == [
        True,
        True,
        False,
    ]


def test_a_sliver_and_a_window_over_half_the_mesh():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 1e-14]]
    triangles = [[0, 1, 4], [0, 3, 4], [4, 2, 3], [4, 1, 2]]
    for window, area in [(None, 1), (shapely.box(0, 0, 0.5, 1), 0.5)]:
        mesh = lgcp.Mesh.from_triangles(points, triangles, window)
        assert mesh.weights.min() >= 0
        assert mesh.weights.sum() == pytest.approx(area, abs=1e-12)
        assert np.linalg.eigvalsh(mesh.matern(1, 0.5).toarray()).min() > 0
        assert mesh.diffusion(0.1).min() >= 0


@pytest.mark.parametrize("smoothness", [1, 2])
def test_the_log_determinant_of_the_precision(smoothness):
    for space in lgcp.Grid(SQUARE, (7, 4), margin=0.2), lgcp.Mesh(blob(1), 80):
        exact = np.linalg.slogdet(space.matern(2.5, 0.4, smoothness).toarray())[1]
        assert space.matern_log_determinant(2.5, 0.4, smoothness) == pytest.approx(exact)


def test_the_grid_prior_is_the_lattice_formula():
    path = np.diag([1, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1)
    k = 8 / (0.3 * 5) ** 2
    root = k * np.eye(25) + np.kron(path, np.eye(5)) + np.kron(np.eye(5), path)
    precision = lgcp.Grid(SQUARE, 5).matern(3.2, 0.3).toarray()
    assert precision == pytest.approx(root @ root / (4 * np.pi * k * 3.2))


@pytest.mark.parametrize("smoothness", [1, 2])
@pytest.mark.parametrize(
    "make", [lambda: lgcp.Grid(SQUARE, (80, 60)), lambda: lgcp.Mesh(SQUARE, 4000)]
)
def test_the_covariance_is_materns(make, smoothness):
    space = make()
    centre = np.argmin(np.linalg.norm(space.points - 0.5, axis=1))
    precision = space.matern(2.0, 0.25, smoothness).tocsc()
    covariance = spla.spsolve(precision, np.arange(space.size) == centre)
    distance = np.linalg.norm(space.points - space.points[centre], axis=1) + 1e-12
    z = np.sqrt(8 * smoothness) * distance / 0.25
    exact = 2.0 * 2.0 ** (1 - smoothness) * z**smoothness * special.kv(smoothness, z)
    assert covariance[distance < 0.3] == pytest.approx(exact[distance < 0.3], abs=0.06)


@either
@pytest.mark.parametrize("D", [0, 1e-5, 1e-2, 1e6])
def test_diffusion_is_stable_and_conservative_for_any_step(make, D):
    space = make(SQUARE)
    A = space.diffusion(D).toarray()
    assert A.min() >= 0
    assert A.sum(axis=1) == pytest.approx(1)
    assert space.mass @ A == pytest.approx(space.mass)
    ripple = np.cos(np.pi * space.points[:, 0])
    assert A @ ripple == pytest.approx(np.exp(-D * np.pi**2) * ripple, abs=5e-3)


@either
@pytest.mark.parametrize("D", [0, 1e-3])
def test_advection_carries_a_bump_along(make, D):
    space = make((-1, -1, 1, 1))
    A = space.diffusion(D, velocity=[0.2, -0.1])
    moved = space.mass * (A @ np.exp(-20 * (space.points**2).sum(axis=1)))
    assert moved @ space.points / moved.sum() == pytest.approx([0.2, -0.1], abs=0.01)
    assert np.abs(la.eigvals(A.toarray())).max() <= 1 + 1e-9


@either
def test_weights_in_a_region(make):
    space = make(SQUARE)
    assert space.weights_in(affinity.translate(SQUARE, 0.7, 0.4)).sum() == pytest.approx(0.18)
    with pytest.raises(DataError, match="does not overlap"):
        space.weights_in((2, 2, 3, 3))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: lgcp.Grid([(0, 0), (1, 1), (1, 0), (0, 1)]), DataError, "crosses itself"),
        (lambda: lgcp.Mesh([(0, 0), (1, 1), (2, 2)]), DataError, "no area"),
        (lambda: lgcp.Mesh(shapely.Polygon()), DataError, "no area"),
        (lambda: lgcp.Mesh(shapely.Point(0, 0)), DataError, "not a Point"),
        (lambda: lgcp.Grid((0, 0, np.nan, 1)), DataError, "missing"),
        (lambda: lgcp.Grid("window.json"), DataError, "cannot be read"),
        (lambda: lgcp.Grid((30, 100, 40, 120), crs="lonlat"), DataError, "x is the longitude"),
        (lambda: lgcp.Grid(SQUARE, crs="nowhere"), DataError, "unknown coordinate system"),
        (lambda: lgcp.Grid(SQUARE, 0), ModelError, "cells"),
        (lambda: lgcp.Grid(SQUARE, 10**6), ModelError, "limit is 5,000,000"),
        (lambda: lgcp.Mesh(SQUARE, 10**9), ModelError, "limit is"),
        (lambda: lgcp.Mesh(SQUARE, edge=1e-9), ModelError, "longer edge"),
        (lambda: lgcp.Mesh(SQUARE, 10, 0.1), ModelError, "not both"),
        (lambda: lgcp.Mesh(SQUARE, density=lambda xy: -xy[:, 0]), DataError, "non-negative"),
        (lambda: lgcp.Grid(SQUARE, 4).matern(1, -1), ModelError, "range"),
        (lambda: lgcp.Grid(SQUARE, 4).matern(1, 1, 1.5), ModelError, "smoothness"),
        (lambda: lgcp.Grid(SQUARE, 4).diffusion(-1), ModelError, "D must"),
        (lambda: lgcp.Mesh.from_triangles(np.eye(3, 2), [[1, 2, 3]]), DataError, "triangle 0"),
        (lambda: lgcp.Mesh.from_triangles(np.eye(3, 2), [[0, 1, 2]] * 2), DataError, "overlap"),
        (lambda: lgcp.Mesh.from_triangles(np.eye(3, 2), [[0, 1, 2]], SQUARE), DataError, "50%"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def two_plots(apart):
    return SQUARE | affinity.translate(SQUARE, apart, apart)


@pytest.mark.parametrize("margin", [0, 100, 2000])
def test_tiny_distant_plots_get_the_nodes_asked_for_whatever_the_margin(margin):
    mesh = lgcp.Mesh(two_plots(1000), 300, margin=margin)
    assert (mesh.size, mesh.weights.sum()) == (pytest.approx(300, rel=0.1), pytest.approx(2))


def test_a_mesh_that_is_out_of_reach_is_refused_at_once():
    with pytest.raises(DataError, match="distant plots"):
        lgcp.Mesh(two_plots(1e9), 300)
    with pytest.raises(ModelError, match="longer edge"):
        lgcp.Mesh(SQUARE, edge=0.01, margin=1000)
