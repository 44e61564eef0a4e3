import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.kinetics import Network
from tests.seeds import seeded

PULSE = Network({"-> X": "10000 * (t >= 37) * (t < 37.1)", "X ->": 0.01}, initial=[0])
AFTER_PULSE = 1e6 * -np.expm1(-0.001) * np.exp(-0.629)


def breaks(rate, t0, t1):
    return Network({"-> X": rate}, {"k": 2}).equations.breaks(t0, t1)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("(t >= 3) * (k * t < 6.2)", [3, 3.1]),
        ("t - 4 * floor(t / 4) < 0.001", [0.001, 4, 4.001, 8, 8.001]),
        ("ceil(t / 5) + min(t, k) + max(0, 7 - t)", [2, 5, 7]),
        ("abs(t - 2) < 1e-6", [2 - 1e-6, 2, 2 + 1e-6]),
        ("(t - 3.3)^2 < 1e-12", [3.3 - 1e-6, 3.3 + 1e-6]),
        ("sin(t) > 0.5", np.pi / 6 * np.array([1, 5, 13, 17])),
        ("(X > t) + exp(-t)", []),
    ],
)
def test_breaks(rate, expected):
    assert breaks(rate, 0, 10) == pytest.approx(expected, rel=1e-12)


@settings(max_examples=10, deadline=None)
@given(st.floats(0.5, 9), st.floats(1e-5, 0.9))
def test_no_periodic_dose_is_stepped_over(period, share):
    rate = "(t - p * floor(t / p) < w) / w"
    network = Network({"-> X": rate}, {"p": period, "w": share * period}, [0])
    assert network.equations.path(0, 7 * period)(7 * period) == pytest.approx([7], rel=1e-6)


def test_a_short_pulse_reaches_every_method():
    equations = PULSE.equations
    assert equations.path(0, 100).edges.tolist() == [37, 37.1]
    assert equations.path(0, 100)([100]) == pytest.approx(AFTER_PULSE, rel=1e-7)
    assert equations.at_each([100], 0, [[0.01]]) == pytest.approx(AFTER_PULSE, rel=1e-7)
    brief = Network({"-> X": "1e6 * (t > 37.01) * (t < 37.0101)"}, initial=[0])
    assert brief.simulate(100, runs=100, seed=seeded()).mean() == pytest.approx(100, abs=4.5)


@pytest.mark.parametrize("unit", [1e-18, 1, 1e18])
def test_a_stiff_chain_in_any_unit(unit):
    network = Network({"A -> B": 0.1, "B -> C": 1e7, "C -> A": 0.02}, initial=[unit, 0, 0])
    matrix = network.stoichiometry * network.parameter_vector
    times = [30, 0, 2, 30]
    exact = np.array([linalg.expm(matrix * t) @ network.initial for t in times])
    np.testing.assert_allclose(network.equations.path(0, 30)(times), exact, rtol=1e-6)
    found = network.equations.at_each(times, 0, [network.parameter_vector] * 2)
    np.testing.assert_allclose(found, [exact] * 2, rtol=1e-6)


@pytest.mark.parametrize("dose", [1e-15, 1e15])
def test_a_late_dose_of_any_size(dose):
    network = Network({"A -> B": 1}, initial=[0, 0], events={1e6: {"A": dose}})
    exact = dose * np.array([np.exp(-2), -np.expm1(-2)])
    np.testing.assert_allclose(network.equations.path(0, 1e6 + 2)(1e6 + 2), exact, rtol=1e-6)
    np.testing.assert_allclose(network.equations.at_each([1e6 + 2], 0, [[1]])[0, 0], exact, 1e-6)


def test_amounts_and_events_follow_each_point():
    values = {"k": 1, "start": 5, "when": 1, "dose": 2}
    network = Network({"X ->": "k"}, values, ["start"], events={"when": {"X": "X + dose"}})
    points = np.random.default_rng(0).uniform(0.5, 2, (600, 4))
    points[5:, 2] = 1
    t, (k, start, when, dose) = np.array([0, 0.7, 1, 3]), points.T[..., None]
    exact = start * np.exp(-k * t) + dose * np.exp(-k * (t - when)) * (t >= when)
    np.testing.assert_allclose(network.equations.at_each(t, 0, points)[..., 0], exact, rtol=1e-7)
    assert network.equations.path(0, 1)(1) == pytest.approx([5 / np.e + 2])
    assert network.equations.at_each([1], 1, points[-1:], [3]) == pytest.approx(3 + dose[-1, 0])


def test_an_explosion_is_named_and_spoils_no_other_point():
    network = Network({"-> Calm": 1, "-> Wild": "k * Wild^2"}, {"k": 1}, [0, 1])
    with pytest.raises(InferenceError, match=r"at t = (1|0\.9999\d*), where Wild"):
        network.equations.path(0, 2)
    found = network.equations.at_each([2], 0, [[0.1, 1], [1, 1], [0.25, 1], [np.nan, 1]])
    np.testing.assert_allclose(found[:, 0, 1], [1.25, np.nan, 2, np.nan], rtol=1e-6)


def test_a_root_of_an_amount_that_runs_out():
    path = Network({"X ->": "sqrt(X)"}, initial=[1]).equations.path(0, 5)
    assert path([1, 5])[:, 0] == pytest.approx([0.25, 0], abs=1e-7)


def test_a_function_as_a_rate_and_pickling():
    network = Network({"X ->": lambda t, x: t * x[0]}, initial=[3])
    assert network.equations.path(0, 2)(2) == pytest.approx([3 * np.exp(-2)])
    assert network.equations.at_each([2], 0, np.empty((2, 0))) == pytest.approx(3 * np.exp(-2))
    PULSE.equations.breaks(0, 1)
    assert pickle.loads(pickle.dumps(PULSE)).equations.breaks(0, 50).tolist() == [37, 37.1]


def test_formulas_of_the_path():
    found = PULSE.equations.evaluate("k2 * X + t", [1, 2], [[[100], [200]]] * 2, [[1], [2]])
    assert found.tolist() == [[101, 202], [201, 402]]


def test_fractions_have_no_noise():
    assert PULSE.equations.why_no_noise is None
    assert "X starts at 0.5" in Network({"X ->": 1}, initial=[0.5]).equations.why_no_noise


def test_bad_requests_are_named():
    with pytest.raises(ModelError, match="no initial amount for X"):
        Network({"X ->": 1}).equations.path(0, 1)
    with pytest.raises(ModelError, match="less than one of X"):
        Network({"2 X ->": 1}, initial=[0.5]).equations.path(0, 1)
    with pytest.raises(DataError, match="time 2 is outside"):
        PULSE.equations.path(0, 1)([2])
    with pytest.raises(InferenceError, match="switches more than"):
        breaks("floor(1e9 * t)", 0, 1)
