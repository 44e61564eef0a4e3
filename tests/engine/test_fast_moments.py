"""The series for narrow cavities, and the probit rule, against brute-force quadrature."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from epgraph.numerics.log_concave import log_concave_moments
from epgraph.numerics.probit import label_moments, probit_moments, widest_var
from tests.engine.oracle import brute_force

seeded_cases = settings(max_examples=60, deadline=None, derandomize=True, database=None)
shares = st.sampled_from([0.0, 0.3, 1.0])


def assert_moments(found, exact, within):
    (log_z, mean, var), sd = np.ravel(found), np.sqrt(exact[2])
    errors = log_z - exact[0], (mean - exact[1]) / sd, np.sqrt(var) / sd - 1
    assert np.abs(errors).max() < within, errors


@seeded_cases
@given(st.floats(-8, 8), st.floats(-2, 3), shares, st.floats(-6, 0.3), st.booleans())
@example(0.0, 0.0, 1.0, -1e-3, True)
@example(0.0, 3.0, 0.5, -1e-3, True)
@example(0.0, 0.0, 1.0, -1e-3, False)
def test_narrow_cavities_on_both_sides_of_the_series_limit(mean, log_b, share, log_width, softplus):
    b, p = 10**log_b, special.expit(mean)
    slope, bend = (p, p * (1 - p)) if softplus else (np.exp(mean),) * 2
    var = 0.02 * 10**log_width / (1 + (b * (share - slope)) ** 2 + 2 * b * bend)
    t, weights = special.roots_hermitenorm(60)
    x = mean + np.sqrt(var) * t
    logs = b * (share * x - (np.logaddexp(0, x) if softplus else np.exp(x)))
    p = weights * np.exp(logs - logs[30]) / weights.sum()
    centre = p @ t / p.sum()
    spread = p @ (t - centre) ** 2 / p.sum()
    exact = logs[30] + np.log(p.sum()), mean + np.sqrt(var) * centre, var * spread
    found = log_concave_moments(np.array([mean]), np.array([var]), share * b, b, softplus=softplus)
    assert_moments(found, exact, 1e-8)


@seeded_cases
@given(st.floats(-45, 45), st.floats(-1, 3), shares, st.floats(-8, 0))
def test_probit_with_any_exponents(mean, log_total, share, log_width):
    total = 10**log_total
    a, b, var = share * total, (1 - share) * total, widest_var(total) * 10**log_width
    exact = brute_force(
        lambda x: a * special.log_ndtr(x) + b * special.log_ndtr(-x), mean, np.sqrt(var), [0]
    )
    assert_moments(probit_moments(np.array([mean]), np.array([var]), a, b), exact, 1e-7)


@seeded_cases
@given(st.floats(-60, 60), st.floats(-4, 4), st.sampled_from([-1.0, 1.0]))
def test_one_probit_label(mean, log_var, sign):
    exact = brute_force(lambda x: special.log_ndtr(sign * x), mean, 10 ** (log_var / 2), [0])
    assert_moments(label_moments(np.array([mean]), np.array([10**log_var]), sign), exact, 1e-7)
