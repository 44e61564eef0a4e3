import numpy as np
import pytest
from scipy import signal

import epgraph as ep
from epgraph.graph import Layout
from epgraph.solvers.mcmc.diagnostics import assess, r_hat_limits
from tests.seeds import generator


def judged(draws):
    details, unmixed = assess(Layout([ep.FactorGraph().variable("x", draws.shape[2])]), draws)
    return {name: values["x"] for name, values in details.items()}, unmixed


def autoregression(correlation, entries):
    noise = generator().normal(size=(2, 1100, entries))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 100:]


def classic_r_hat(draws):
    halves = draws.reshape(4, 500, -1)
    return np.sqrt(499 / 500 + halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0))


def test_an_autoregression_has_its_known_effective_size():
    found, _ = judged(autoregression(0.5, 100))
    assert found["ess"].mean() == pytest.approx(2000 * 0.5 / 1.5, rel=0.07)


@pytest.mark.parametrize("fault", ["heavy tails apart", "unequal spreads"])
def test_faults_that_means_and_variances_do_not_show(fault):
    if fault == "heavy tails apart":
        draws = generator().standard_cauchy((2, 1000, 21))
        draws[0] += 2
    else:
        draws = generator().normal(size=(2, 1000, 21))
        draws[0] /= 3
    found, unmixed = judged(draws)
    assert np.median(classic_r_hat(draws)) < 1.01
    assert found["r_hat"].min() > 1.03 and unmixed


def test_chance_among_many_entries_is_no_alarm_and_one_bad_entry_is():
    noise = autoregression(0.0, 100)
    # Of entries with one chain a little narrower, take one that is just over the usual limit.
    draws = noise * np.array([np.linspace(0.7, 0.85, 100), np.ones(100)])[:, None]
    r_hat = judged(draws)[0]["r_hat"]
    noise[..., 0] = draws[..., np.where(r_hat > 1.01, r_hat, np.inf).argmin()]
    assert "x[0]" in judged(noise[..., :1])[1]
    assert judged(noise)[1] is None
    noise[0, :, 77] /= 2
    assert "x[77]" in judged(noise)[1]


def test_one_entry_has_the_usual_limit_and_many_share_its_false_alarms():
    for effective in (200.0, 1e3, 1e7):
        assert r_hat_limits(np.array([effective]), 2, 1000) == pytest.approx(1.01)
    r_hat = classic_r_hat(autoregression(0.7, 20_000))
    limit = r_hat_limits(np.full(5, 2000 * 0.3 / 1.7), 2, 1000)[0]
    assert 5 * np.mean(r_hat > limit) == pytest.approx(np.mean(r_hat > 1.01), rel=0.25)


def test_too_few_effective_draws_are_reported_and_a_constant_is_not():
    draws = np.dstack([np.full((2, 1000), 3.0), np.zeros((2, 1000)), autoregression(0.0, 1)])
    assert judged(draws)[1] is None
    assert judged(0 * draws)[1], "a chain that never moves has not mixed"
    draws[..., 2:] = autoregression(0.97, 1)
    assert "x[2]" in judged(draws)[1]
