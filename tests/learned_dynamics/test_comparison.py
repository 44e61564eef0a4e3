import numpy as np
import pytest
import shapely
from scipy import linalg, stats

import epgraph as ep
from epgraph import lgcp
from epgraph.lgcp import contagion, sources_and_sinks
from epgraph.solvers import EP, predictive_log_ratio, with_learned_dynamics
from tests.learned_dynamics.test_learned_dynamics import CORRELATED, SD, chain, series, walk
from tests.seeds import generator

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")


def kalman_predictions(post, Q):
    y, inputs = series()
    A, mean, cov, logs = post["A"].mean.toarray(), np.zeros(3), np.eye(3), []
    for t, row in enumerate(y):
        if t:
            mean, cov = A @ mean + post["B"].mean @ inputs[t - 1], A @ cov @ A.T + linalg.inv(Q)
        H, seen = np.eye(3)[~np.isnan(row)], row[~np.isnan(row)]
        S = H @ cov @ H.T + SD**2 * np.eye(len(H))
        logs.append(stats.multivariate_normal(H @ mean, S).logpdf(seen))
        gain = cov @ H.T @ linalg.inv(S)
        mean, cov = mean + gain @ (seen - H @ mean), cov - gain @ H @ cov
    return np.array(logs)


def test_the_predictive_ratio_is_that_of_two_kalman_filters():
    first, second = ep.infer(chain()), ep.infer(chain(1, CORRELATED))
    ours = kalman_predictions(first, np.diag(first["q"].mean))
    theirs = kalman_predictions(second, CORRELATED)
    assert predictive_log_ratio(first, second) == pytest.approx(ours - theirs, abs=1e-7)


def test_learned_precisions_carry_over_to_other_data(tmp_path):
    y = np.random.default_rng(0).normal(size=12).cumsum()
    ep.infer(walk(y[:8], prior=(3.0, 3.0))).save(tmp_path / "post.nc")
    post, t = ep.load(tmp_path / "post.nc"), np.arange(12)
    cov = 1e8 + np.minimum.outer(t, t) / post["q"].mean + np.eye(12) / post["r"].mean
    log_z = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))
    assert ep.infer(with_learned_dynamics(post, walk(y))).log_evidence == pytest.approx(log_z)
    with pytest.raises(ep.ModelError, match="no factors"):
        with_learned_dynamics(post)


def test_sources_are_columns_and_sinks_are_rows():
    post = ep.infer(chain())
    links, flows = post["A"].mean.toarray() * (1 - np.eye(3)), sources_and_sinks(post)
    assert flows.source.mean == pytest.approx(links.sum(axis=0))
    assert flows.sink.mean == pytest.approx(links.sum(axis=1))
    assert flows.net.mean == pytest.approx(links.sum(axis=0) - links.sum(axis=1))
    with pytest.raises(ep.ModelError, match="'B' is not a square"):
        sources_and_sinks(post, "B")


def test_events_that_spill_from_one_cell_into_the_next():
    rng, steps = generator(), 300
    grid = lgcp.Grid(shapely.box(0, 0, 2, 2), 2)
    A, noise = 0.4 * np.eye(4), 0.6 * rng.normal(size=(steps, 4))
    A[1, 0] = 0.5
    # Take the chance correlations out of the noise, so that the path's own regression gives A.
    for _ in range(10):
        x = noise.copy()
        for t in range(1, steps):
            x[t] += A @ x[t - 1]
        earlier = np.c_[x[:-1], np.ones(steps - 1)]
        noise[1:] -= earlier @ linalg.lstsq(earlier, noise[1:])[0]
    times, cells = np.divmod(np.repeat(np.arange(x.size), rng.poisson(8 * np.exp(x)).ravel()), 4)
    events = grid.points[cells], times + 0.5, grid, 1.0
    connected, independent = (
        ep.infer(contagion(*events, connected=c, start=0, end=steps), EP(tol=0.01))
        for c in (True, False)
    )
    found = connected["A"].inclusion.toarray() - np.eye(4) > 0.9
    assert np.argwhere(found).tolist() == [[1, 0]]
    net = sources_and_sinks(connected).net.mean
    assert (net.argmax(), net.argmin()) == (0, 1)
    assert connected.log_evidence > independent.log_evidence + 5
