import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epgraph as ep
from epgraph import factors
from epgraph.families import Beta, Categorical, Gamma, Parameters

log_uniform = st.floats(-3, 6).map(lambda power: 10.0**power)


@pytest.mark.parametrize("family", [Gamma(), Beta()])
@given(first=log_uniform, second=log_uniform)
def test_conversions_invert_each_other(family, first, second):
    natural = family.natural(np.array([first]), np.array([second]))
    back = family.distribution(family.to_natural(family.to_mean(natural)))
    given = family.distribution(natural)
    assert back.mean() == pytest.approx(given.mean(), rel=1e-5)
    assert back.var() == pytest.approx(given.var(), rel=1e-5)


@pytest.mark.parametrize(
    ("family", "reference"),
    [(Gamma(), stats.gamma(2.5, scale=1 / 4)), (Beta(), stats.beta(2.5, 4))],
)
def test_mean_parameters_and_normaliser_match_scipy(family, reference):
    natural = family.natural(np.array([2.5]), np.array([4.0]))
    expected = [reference.expect(lambda x, k=k: family.statistics(x)[k]) for k in range(2)]
    assert np.ravel(family.to_mean(natural).parts) == pytest.approx(expected)
    log_density = family.log_kernel(natural, np.array([0.3])) - family.log_partition(natural)
    assert log_density == pytest.approx(reference.logpdf(0.3))


@pytest.mark.parametrize("family", [Gamma(), Beta()])
def test_members_outside_the_family_give_nan(family):
    outside = Parameters(np.array([-2.0]), np.array([-1.0]))
    assert not family.is_proper(outside).any()
    assert not family.to_mean(outside).is_finite().any()
    assert not family.to_natural(Parameters(np.array([0.0]), np.array([0.5]))).is_finite().any()


def test_probabilities_mix_linearly_and_keep_tiny_states():
    family = Categorical(3)
    first, second = (family.natural(np.array([row])) for row in ([0, 1, -2000.0], [2, 0, -3000.0]))
    p, q = family.to_mean(first), family.to_mean(second)
    assert (p + 0.25 * (q - p)).values == pytest.approx(0.75 * p.values + 0.25 * q.values)
    assert family.to_natural(q).parts[0] == pytest.approx(second.parts[0])


def test_densities_match_scipy():
    g = ep.FactorGraph()
    tau, p = g.variable("tau", 2, "positive"), g.variable("p", 2, "unit")
    x = np.array([0.2, 0.7])
    expected = stats.gamma.logpdf(x, [0.5, 3], scale=1 / 2)
    assert factors.Gamma(tau, [0.5, 3], 2).log_density(x) == pytest.approx(expected)
    assert factors.Gamma(tau, [0.5, 3], tau[::-1]).log_density(x, 2.0) == pytest.approx(expected)
    assert factors.Beta(p, [0.5, 3], 2).log_density(x) == pytest.approx(
        stats.beta.logpdf(x, [0.5, 3], 2)
    )


def test_bad_factors_are_named():
    g = ep.FactorGraph()
    x, tau, s = g.variable("x"), g.variable("tau", 2, "positive"), g.variable("s", 3, 2)
    with pytest.raises(ep.ModelError, match="'x' with domain='positive'"):
        factors.Gamma(x, 1, 1)
    with pytest.raises(ep.DataError, match="rate must be positive, but entry 1"):
        factors.Gamma(tau, 1, [1, -1])
    with pytest.raises(ep.ModelError, match=r"must end in \(2, 2\)"):
        factors.Table(np.zeros((2, 3)), s[0], s[1])
    with pytest.raises(ep.ModelError, match="shapes do not match"):
        factors.Table(np.zeros((4, 2)), s)
    with pytest.raises(ep.ModelError, match="number of states"):
        factors.Table(np.zeros(2), x)
    with pytest.raises(ep.DataError, match="NaN"):
        factors.Table([0, np.nan], s)
