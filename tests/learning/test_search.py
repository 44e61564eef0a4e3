"""The search, on functions whose tops are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epgraph.solvers.learning.point import Failed
from epgraph.solvers.learning.search import Search


class Analytic:
    def __init__(self, function, position):
        self.function, self.position = function, np.array(position, float)
        self.value = function(self.position)
        nudges = 1e-30j * np.eye(len(position))
        self.gradient = np.array([function(self.position + h).imag / 1e-30 for h in nudges])

    def moved(self, step):
        return Analytic(self.function, self.position + step)


def maximise(function, start, logs=False):
    longest, widest = (2.0, 5.0) if logs else (np.inf, 1e4)
    return Search(
        Analytic(function, start), *np.outer([longest, widest], np.ones(len(start)))
    ).run()


@given(st.integers(1, 7), st.integers(0, 1000))
def test_a_gaussian_gives_its_mean_and_covariance(size, seed):
    rng = np.random.default_rng(seed)
    whiten = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(-2, 2, (size, 1))
    top = rng.normal(size=size) * 100
    optimum = maximise(lambda x: -0.5 * ((whiten @ (x - top)) ** 2).sum(), np.zeros(size))
    assert optimum.converged and not optimum.curvature.flat.any()
    assert np.linalg.norm(whiten @ (optimum.point.position - top)) < 5e-3
    assert_allclose(whiten @ optimum.curvature.covariance @ whiten.T, np.eye(size), atol=1e-4)


def test_a_curved_valley_is_followed_to_its_end():
    optimum = maximise(
        lambda x: -100 * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), [-1.2, 1]
    )
    assert optimum.converged and not optimum.curvature.flat.any()
    assert_allclose(optimum.point.position, 1, atol=1e-3)


@pytest.mark.parametrize("start", [[1, 1, 0], [0.3, 7, 5], [-2, -1, 1], [5, 4, 3], [2, 3, 1]])
@pytest.mark.parametrize("combined", [np.add, np.multiply])
def test_a_ridge_is_flat_whether_straight_or_curved(combined, start):
    optimum = maximise(lambda x: -20 * (combined(x[0], x[1]) - 6) ** 2 - (x[2] - 1) ** 2, start)
    assert optimum.curvature.unidentified.tolist() == [True, True, False]
    assert optimum.point.value > -1e-2


@pytest.mark.parametrize("start", [-16, -8, 12])
def test_a_plateau_is_left(start):
    def variance_beside_noise(u):
        return -50 * (np.log(1 + np.exp(u[0])) + 4 / (1 + np.exp(u[0])))

    optimum = maximise(variance_beside_noise, [start], logs=True)
    assert_allclose(np.exp(optimum.point.position), 3, rtol=2e-3)


def test_a_bound_holds_one_coordinate_and_the_others_go_on():
    def fenced(x):
        if x[0].real > 1:
            raise Failed
        return -((x[0] - 5) ** 2) - (x[1] - 3 * x[0]) ** 2

    optimum = maximise(fenced, [0, 0])
    assert optimum.blocked.tolist() == [True, False] and optimum.converged
    assert_allclose(optimum.point.position, [1, 3], rtol=1e-2)


def test_an_endless_slope_is_not_called_a_top():
    optimum = maximise(lambda u: 3 * u[0] - u[1] ** 2, [0, 1], logs=True)
    assert optimum.curvature.unidentified.tolist() == [True, False]
