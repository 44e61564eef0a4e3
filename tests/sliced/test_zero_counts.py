import numpy as np
from numpy.testing import assert_allclose

from epgraph.numerics.log_concave import look_up


def test_the_table_and_its_edges_agree_with_a_fine_grid():
    rng = np.random.default_rng(0)
    mean, var = rng.uniform(-27, 3, 600), np.exp(rng.uniform(-5, 4, 600))
    a, b = 2.0 * (rng.random(600) < 0.1), rng.lognormal(size=600)
    out = look_up(mean, var, a, b)
    x = out[1] + np.sqrt(out[2]) * np.linspace(-25, 25, 4001)[:, None]
    p = np.exp(a * (x - out[1]) - b * np.exp(x) - 0.5 * (x - mean) ** 2 / var)
    z, centre = p.sum(axis=0), np.average(x, axis=0, weights=p)
    log_z = a * out[1] + np.log(z * (x[1] - x[0]) / np.sqrt(2 * np.pi * var))
    assert_allclose(out[0], log_z, atol=1e-8)
    assert_allclose((out[1] - centre) / np.sqrt(out[2]), 0, atol=1e-8)
    assert_allclose(out[2], np.average((x - centre) ** 2, axis=0, weights=p), rtol=1e-7)
