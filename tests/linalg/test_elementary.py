import numpy as np
from numpy.testing import assert_allclose

from epgraph.numerics.elementary import exp, log1p
from epgraph.numerics.log_concave import log_concave_moments


def test_exp_and_log1p_match_the_c_library():
    x = np.r_[np.linspace(-699, 699, 1001), np.linspace(-1, 1, 1001)]
    assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-13)
    x = np.r_[
        0, np.logspace(-300, 300, 601), -np.logspace(-300, -1, 300), np.linspace(-0.99, 3, 999)
    ]
    assert_allclose([log1p(value) for value in x], np.log1p(x), rtol=1e-14)


def test_a_sites_moments_do_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    mean, var = 30 * rng.normal(size=70), 10 ** rng.uniform(-8, 3.3, 70)
    for softplus in True, False:
        together = np.array(log_concave_moments(mean, var, 1.0, 3.0, softplus=softplus))
        for i in range(70):
            alone = log_concave_moments(mean[[i]], var[[i]], 1.0, 3.0, softplus=softplus)
            assert_allclose(np.ravel(alone), together[:, i], rtol=1e-14)
