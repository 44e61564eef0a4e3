"""The evidence has no bias when the noise depends on the state."""

import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from benchmarks import study_state_dependent_noise as study


@pytest.mark.parametrize("gap", [0.1, 1.0])
@pytest.mark.parametrize("model", study.MODELS.values(), ids=study.MODELS)
def test_a_drift_is_likeliest_where_it_is_under_the_exact_law(model, gap):
    times = gap * np.arange(41)
    y, (name, centre) = (
        model.simulate(times, np.random.default_rng(0)),
        next(iter(model.truth.items())),
    )
    values = [model.truth | {name: centre + step} for step in (-0.05, 0, 0.05)]
    ours = [ep.infer(model.graph(times, y, **own)).log_evidence for own in values]
    exact = [model.law(y[:-1], gap, **own).logpdf(y[1:]).sum() for own in values]
    (curvature, slope, _), (_, our_slope, _) = (np.polyfit([-1, 0, 1], v, 2) for v in (exact, ours))
    assert abs(our_slope - slope) / np.sqrt(-2 * curvature) < 0.1  # standard errors


def test_a_bridge_bulges_as_geometric_brownian_motion_does():
    g = study.MODELS["geometric Brownian motion"].graph(
        np.array([0, 1.0]), np.ones(2), m=0.0, s=0.3
    )
    middle, exact = ep.infer(g)[g["x"].at(0.5)[0]], stats.lognorm(0.15)
    assert abs(middle.mean - exact.mean()) < 0.02 * exact.std()
