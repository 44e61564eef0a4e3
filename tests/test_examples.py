"""Every example runs, and what it computes and prints bears out what it says.

`test_<name>` checks `examples/<name>.py`, against the truth behind its data or an exact answer.
"""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.engine.oracle import probit_classifier
from tests.lgcp import invented

FOLDER = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """Runs the test's example. The result has its globals, and `.numbers` for each printed line."""

    def run(*arguments):
        script = FOLDER / f"{request.function.__name__.removeprefix('test_')}.py"
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        names = runpy.run_path(str(script), run_name="__main__")
        printed = capsys.readouterr().out
        assert printed.strip() and not re.search(r"\bnan\b", printed)
        for picture in re.findall(r'"(output/\w+\.\w+)"', script.read_text()):
            assert Path(picture).stat().st_size > 5000
        number = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
        numbers = [
            [float(word.replace(",", "")) for word in number.findall(line)]
            for line in printed.splitlines()
        ]
        return SimpleNamespace(**names, printed=printed, numbers=numbers)

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


@pytest.fixture(params=["invented", "real"])
def diary(request, tmp_path):
    """The table of events, its window, and the number of events in that."""
    if request.param == "invented":
        stem, used = tmp_path / "diary", invented.write_diary(tmp_path)
    else:
        stem, used = request.getfixturevalue("data") / "spacetime/afghan_war_diary", 75_655
    return f"{stem}.csv", f"{stem}_window.geojson", used


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_every_example_is_checked():
    assert [path.name for path in FOLDER.glob("*.py") if f"test_{path.stem}" not in globals()] == []


def test_ability_and_difficulty(run):
    e = run()
    assert not e.post.warnings
    for (correlation, *_, covered), least in zip(e.numbers[-3:], (0.85, 0.95, 0.7), strict=True):
        assert correlation > least and covered >= 85


def test_afghan_war_diary(run, diary):
    with pytest.warns(UserWarning, match=f"{diary[2]:,} of"):
        e = run(*diary[:2], "--nodes", 200)
    assert e.numbers[-1] == pytest.approx([diary[2]], rel=0.02)
    # The example's fixed parameters do not describe the real record: its residuals are 1.5 sd.
    if "spacetime" not in diary[0]:
        weekly = e.g.counts.sum(axis=1)
        assert rms((e.expected - weekly) / np.sqrt(weekly + 1)) < 1  # within Poisson noise


def test_bramble_map(run):
    e = run()
    seen, (mean, _, low, high) = (e.canes < 0.5).all(axis=1).sum(), e.numbers[-1]
    assert abs(mean - seen) < seen**0.5 and low < seen < high
    assert (e.check.observed > e.check.r)[:5].all()  # the canes are clustered


def test_clutter(run):
    exact, *approximations = np.array(run().numbers)
    by_ep, by_adf, by_laplace = np.abs(approximations - exact).max(axis=1)
    assert by_ep < 0.01 and by_ep < by_laplace < 0.1 and by_ep < by_adf


def test_clinical_trial(run):
    (treated, control, each), (chance,), (gain, _) = run().numbers
    apart = special.betaln(
        1 + np.array([treated, control]), 1 + each - np.array([treated, control])
    )
    together = special.betaln(1 + treated + control, 1 + 2 * each - treated - control)
    assert chance == pytest.approx(special.expit(apart.sum() - together), abs=1e-4)
    assert gain == pytest.approx((treated - control) / (each + 2), abs=0.005)


def test_coal_mining(run):
    e = run()
    early, _, late, _ = e.numbers[-1]
    assert early == pytest.approx(e.counts[:20].mean(), abs=0.4)
    assert late == pytest.approx(e.counts[60:80].mean(), abs=0.3)
    assert e.median.sum() == pytest.approx(191, rel=0.05)


def test_denoising(run):
    original, noisy, by_epbp, by_ep = np.ravel(run().numbers)
    assert original == 0 and noisy == pytest.approx(0.1, abs=0.005)
    assert by_epbp < 0.5 * noisy and by_ep < 0.6 * noisy


@pytest.mark.slow
def test_distributed_logistic(run):
    *by_rule, (best,) = run().numbers
    natural, mean_parameter, mirror = (line[1] for line in by_rule)
    assert mean_parameter == pytest.approx(best, rel=0.02)
    assert mean_parameter < min(natural, mirror) and mirror < 2 * best


def test_double_well(run):
    seen, unseen = run().numbers
    assert seen == [2, 0, 0]
    assert abs(unseen[2] - 50) < 10 and abs(unseen[1] - 50) > 30  # the failure that it is about


def test_earthquakes(run):
    e = run()
    assert e.numbers[0][-1] == pytest.approx(e.rows.sum(), rel=0.02)
    there = ((e.xy > e.san_jacinto[:2]) & (e.xy < e.san_jacinto[2:])).all(axis=1) & e.rows
    assert e.tomorrow.mean == pytest.approx(there.sum() / 7, rel=0.5)


def test_epidemic(run):
    e = run()
    truth = e.network.simulate(e.days, seed=1)
    (spared, spared_sd, _), (peak, _) = e.numbers[1:]
    assert abs(spared - truth[-1, 0]) < 3 * spared_sd < 30
    assert peak == pytest.approx(e.days[truth[:, 1].argmax()], abs=1)
    assert_allclose(e.path.mean.sum(axis=1), 763, atol=1e-3)


@pytest.mark.slow
def test_epidemic_rates(run):
    lines = run().numbers
    assert [line[-1] for line in lines] == [0.9, 0.3]
    for _, _, low, high, truth in lines:
        assert 0.8 * truth < low < truth < high < 1.2 * truth


@pytest.mark.slow
def test_field_hyperparameters(run):
    e = run()
    for name, prior_sd in {"mean": 3.0, "variance": 0.71, "decay": 2.9}.items():
        assert abs(e.post[name].mean - e.truth[name]) < 3 * e.post[name].sd < 3 * prior_sd
    assert rms((e.post[e.x].mean.ravel() - e.field) / e.post[e.x].sd.ravel()) == pytest.approx(
        1, 0.25
    )


def test_folder_regression(run, tmp_path):
    e = run()
    table = pd.concat(map(pd.read_parquet, e.simulate(tmp_path).glob("*.parquet")))
    X = np.c_[np.ones(len(table)), table[["x1", "x2", "x3"]]]
    likeliest = optimize.fsolve(
        lambda w: (table.y.to_numpy() - special.expit(X @ w)) @ X, [0.0] * 4
    )
    p = special.expit(X @ likeliest)
    sd = np.sqrt(np.linalg.inv(X.T * p * (1 - p) @ X).diagonal())
    assert_allclose(e.numbers[-5:-1], np.c_[likeliest, sd], atol=2e-3)


def test_gallery(run):
    axes = run().axes
    assert len(axes) == 8 and all(ax.has_data() for ax in axes.values())
    bands = axes["bands"].lines[0].get_ydata()
    assert bands[:4].min() > 3 > 1 > bands[6:8].max()  # the rate follows the counts


def test_gene_expression(run):
    (before, *_), (after, _, covered) = run().numbers
    assert after < 0.7 * before and 88 <= covered <= 99


def test_gp_classification(run):
    e = run()
    mean, cov, log_z = probit_classifier(e.kernel, e.labels)
    assert_allclose(
        e.probability.ravel(), special.ndtr(mean / np.sqrt(1 + cov.diagonal()))[120:], atol=2e-3
    )
    assert e.post.log_evidence == pytest.approx(log_z, abs=1e-4)
    assert e.numbers[-1][0] > 90


def test_helmand(run, diary):
    e, table = run(diary[0], "--nodes", 30, "--start", "2009-06-01"), pd.read_csv(diary[0])
    within = "64 <= longitude <= 66 and 31.3 <= latitude <= 32.8"
    count = len(table.query(f"{within} and '2009-06-01' <= date <= '2009-11-29'"))
    assert e.numbers == [[count, round(e.ratios.sum())]]
    links = e.connected["A"].mean.toarray()
    assert_allclose(e.net, links.sum(axis=0) - links.sum(axis=1), atol=1e-12)
    assert e.net.any() and e.ratios[1:].all()


def test_hidden_markov_model(run):
    e = run()
    for name, truth in {"mu": e.levels, "A": e.moves, "sd": 0.8}.items():
        assert (np.abs(e.post[name].mean - truth) < 3 * e.post[name].sd).all()
    assert e.numbers[-1][0] > 90 and not e.post.warnings


def test_ising(run):
    e = run()
    seen, restored = e.numbers[0]
    assert seen == pytest.approx(20, abs=2) and restored < 3

    def bethe(coupling):
        """On a lattice with four neighbours, every message is the same field."""
        message = 0.0
        for _ in range(2000):
            message = np.arctanh(np.tanh(coupling) * np.tanh(0.005 + 3 * message))
        return np.tanh(0.005 + 4 * message)

    assert_allclose(e.magnetisation, bethe(e.couplings), atol=0.02)


def test_line_messages(run):
    _, sds, means = np.transpose(run().numbers)
    assert (np.diff(sds) < 0).all() and sds[0] < 0.1 and sds[-1] < 1e-5 and means.max() < 1e-5


@pytest.mark.slow
def test_loopy_beliefs(run):
    lines = run().numbers
    assert len(lines) == 2
    for by_epbp, by_pbp, by_nbp, by_ep in lines:
        assert by_epbp < 0.06 and by_epbp < min(by_pbp, by_nbp, by_ep)
        assert max(by_pbp, by_nbp, by_ep) < 0.6


def test_lotka_volterra(run):
    e = run()
    free, constrained = e.numbers
    assert constrained[-1] < 0.7 * free[-1] and constrained[0] < free[0]
    assert np.mean(np.abs(e.path.mean - e.truth) < 1.96 * e.path.sd) > 0.85


def test_matrix_factorisation(run):
    (by_svd,), (by_sampling,), (_, covered) = run().numbers
    assert 0.5 < by_sampling < 0.7 < by_svd and covered == pytest.approx(95, abs=2)


def test_mixture_in_the_plane(run):
    e = run()
    weights, _, *centres = np.transpose(e.numbers)
    assert_allclose(weights, np.bincount(e.truth) / 300, atol=0.015)
    assert_allclose(np.transpose(centres), [e.y[e.truth == k].mean(0) for k in range(3)], atol=0.1)


def test_multiclass_classifier(run):
    e = run()
    assert not e.post.warnings and e.numbers[-2][-1] == pytest.approx(e.numbers[-1][-1], abs=0.05)


def test_own_likelihood_and_rule(run):
    e = run()
    assert e.numbers[-1][1] > 85
    assert_allclose(e.post[e.x].mean, e.ep.infer(e.g)[e.x].mean, atol=0.01)


def test_particle_smoothing(run):
    e, z = run(), np.linspace(-35, 35, 351)
    like = stats.norm.pdf(e.y[:, None], z**2 / 20)
    centres = [z / 2 + 25 * z / (1 + z**2) + 8 * np.cos(1.2 * t) for t in range(49)]
    steps = [np.exp(-((z - centre[:, None]) ** 2) / 20) for centre in centres]
    forward, backward = [np.exp(-(z**2) / 20) * like[0]], [np.ones(len(z))]
    for t in range(49):
        forward.append(forward[-1] @ steps[t] * like[t + 1])
        backward.append(steps[-1 - t] @ (backward[-1] * like[-1 - t]))
    exact = [
        rms(p @ z / p.sum(1) - e.truth)
        for p in (np.array(forward), np.multiply(forward, backward[::-1]))
    ]
    assert np.ravel(e.numbers) == pytest.approx(exact, rel=0.1)


def test_rain_forest(run):
    fit = run().fit
    for name, truth in {"elev": 0.05, "grad": 6, "variance": 0.8, "range": 120}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.sd[name] < 2 * truth


def test_recommender(run):
    (noise, sd), (error, spread), (_, covered) = run().numbers
    assert abs(noise - 0.6) < 3 * sd and error < 0.3 * spread and 93 < covered < 97


def test_recovered_arrows(run):
    (found, links, false), (precision, _) = run().numbers
    assert found > 0.8 * links and false < 0.1 * links
    assert precision == pytest.approx(1, abs=0.1)


def test_rotating_field(run):
    diag, chordal = run().numbers
    assert [diag[-1], chordal[-1]] == pytest.approx([95, 95], abs=1.5)
    assert diag[0] == pytest.approx(chordal[0], rel=0.01)


def test_sensor_network(run):
    # Three ranges fix a place; two leave a mirror image, and one leaves a ring.
    (_, p), (_, q), (_, r), (_, s) = run().numbers
    assert min(p, q) > 95 and 30 < r < 70 and 3 < s < 25


def test_topics(run):
    with pytest.warns(UserWarning, match="few counts"):
        e = run()
    found = {frozenset(line.split()) for line in e.printed.splitlines()}
    assert found == {frozenset(theme.split()) for theme in e.themes}
