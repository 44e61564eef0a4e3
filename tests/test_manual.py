"""Every Python block of the manual and the README runs, and computes what its page says.

`test_<page>` checks a page, by what its blocks leave behind. A page without such a test must check
itself, with `assert`. Examples in docstrings run as doctests.
"""

import doctest
import importlib
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import blackjax
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from tests.engine.oracle import probit_classifier, textbook_ep
from tests.parameters.models import exact_schools

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```py(?:thon)?\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    f"test_{page.stem.lower().replace('-', '_')}": page
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
    if BLOCK.search(page.read_text())
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_page(page, **given):
    """Runs the blocks. Returns `after(words)`: the names after the first block with `words`."""
    text, names, states = page.read_text(), {"__name__": "__main__", **given}, {}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that line numbers are the page's
        exec(compile(padding + block[1], str(page), "exec"), names)
        states[block[1]] = SimpleNamespace(**names)
    return lambda words: next(state for code, state in states.items() if words in code)


@pytest.fixture
def run(request):
    return lambda **given: run_page(PAGES[request.function.__name__], **given)


@pytest.fixture
def cluster(monkeypatch):
    """Whatever address a page gives its Dask client, it gets two workers in this process."""
    distributed = pytest.importorskip("dask.distributed")
    real, clients = distributed.Client, []
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "host": "127.0.0.1"}
    options |= {
        "protocol": "tcp",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(**options, scheduler_kwargs=scheduler) as local:

        def client(address=None):
            clients.append(real(local, set_as_default=False))
            return clients[-1]

        monkeypatch.setattr(distributed, "Client", client)
        yield
        for each in clients:
            each.close()


def assert_near(marginal, mean, sd, within):
    assert np.abs((marginal.mean - mean) / sd).max() < within
    assert np.abs(marginal.sd / sd - 1).max() < within


def counted(cov, counts, B=None):
    """Means, sds and the log evidence by textbook EP, for Poisson counts of the entries of B x."""
    z, weights = np.polynomial.hermite_e.hermegauss(60)

    def tilted(k, m, v):
        # The nodes follow a rough Gaussian fit, since a count can be far sharper than its cavity.
        var = 1 / (1 / v + counts[k])
        x = var * (m / v + counts[k] * np.log(counts[k] + 0.5)) + var**0.5 * z
        log_p = counts[k] * x - np.exp(x) - special.gammaln(counts[k] + 1) - (x - m) ** 2 / (2 * v)
        p = weights * np.exp(log_p + z**2 / 2) * np.sqrt(var / (2 * np.pi * v))
        mean = p @ x / p.sum()
        return np.log(p.sum()), mean, p @ (x - mean) ** 2 / p.sum()

    B = np.eye(len(counts), len(cov)) if B is None else B
    mean, cov, log_z = textbook_ep(np.zeros(len(cov)), cov, B, tilted, sweeps=6)
    return mean, np.sqrt(cov.diagonal()), log_z


def autoregression(steps, first, A, noise):
    """The covariance of x[0] ~ N(0, first), x[t+1] ~ N(A x[t], noise), flattened."""
    A, size = np.atleast_2d(A), np.size(first)
    spread = np.linalg.inv(np.eye(steps * size) - np.kron(np.eye(steps, k=-1), A))
    return spread * np.r_[first, np.tile(noise, steps - 1)] @ spread.T


def test_readme(run):
    e = run()("ep.infer")
    mean, sd, log_z = counted(autoregression(112, 9.0, 1.0, 0.02), e.disasters)
    assert_near(e.post[e.x], mean, sd, 0.005)
    assert e.post.log_evidence == pytest.approx(log_z, abs=1e-3)


def test_coming_from(run):
    e, sds = run()("grouped"), np.linspace(0.2, 1.6, 29)
    B = np.c_[np.ones(100), np.eye(20)[e.site]]
    log_z = [counted(np.diag([100] + 20 * [sd**2]), e.y, B)[2] for sd in sds]
    assert e.post["sd"].mean == pytest.approx(special.softmax(log_z - sds) @ sds, rel=0.01)


def test_diffusions(run):
    after = run()
    e = after("paths =")
    assert e.paths.shape == (100, 201, 2)
    seen = e.post[e.x.at([2, 4, 6, 8])]
    assert np.nanmax(np.abs(seen.mean - e.counts)) < 2 * 750**0.5 and seen.sd.max() < 750**0.5
    change = e.paths[:, 180, 0] - e.paths[:, 140, 0]
    assert change.std() == pytest.approx(e.post[e.x.at(9)[0] - e.x.at(7)[0]].sd, rel=0.3)
    free, held = (post[e.x.at(9)[0]] for post in (e.post, after("held =").held))
    assert abs(held.mean - 100) < abs(free.mean - 100) and held.sd < free.sd
    fit = after("ep.learn").fit
    assert fit.interval("k3")[0] < 0.004 < fit.interval("k3")[1]
    assert fit.log_evidence > e.post.log_evidence


def test_distributed(run, cluster, capsys):
    after = run()
    e, g = after("def model"), ep.FactorGraph()
    w = g.variable("w", 3)
    g.add(e.Normal(w, 0.0, sd=3.0))
    g.add(e.Bernoulli(e.X @ w, e.y))
    whole = ep.infer(g)[w]
    for words in ("with Client()", "SCHEDULER", "checkpoint"):
        assert_near(after(words).post["w"], whole.mean, whole.sd, 0.01)
    assert_near(after("ImportanceSampling(300").post["w"], whole.mean, whole.sd, 0.2)
    # The two hospitals with patients, and then the mean of them all.
    cov = 9 + np.diag([0.25, 0.25, 0])
    mean = counted(cov, [3, 5, 4, 9, 7], np.eye(3)[[0, 0, 0, 1, 1]])[0][2]
    assert ep.infer(after("hospital").g)["mean"].mean == pytest.approx(mean, abs=0.005)


def test_first_model(run):
    after = run()
    e = after("again =")
    rows = np.vstack([e.X, np.eye(3)])
    mean, cov, log_z = probit_classifier(9 * rows @ rows.T, e.y)
    for post in (e.post, e.again):
        assert_near(post["w"], mean[-3:], np.sqrt(cov.diagonal()[-3:]), 0.005)
        assert post.log_evidence == pytest.approx(log_z, abs=1e-4)
    assert_allclose(e.draws.mean(axis=0), mean[-3:], atol=0.02)
    assert e.post.corrected(e.labels).distance.max() < 0.01


def test_gaussian_processes(run, capsys):
    e = run()("ep.learn")
    assert "[10 50]" in capsys.readouterr().out
    assert_allclose(e.post["f"].mean, np.sin(e.t), atol=0.25)
    assert e.fit.log_evidence > e.post.log_evidence


def test_learning(run):
    after = run()
    e, mixed = after("low, high ="), after("integrate=True").fit.posterior
    assert 0.07 < e.low < 0.1 < e.high < 0.15
    assert e.rate.sum() == pytest.approx(e.counts.sum(), rel=0.03)
    design = mixed.diagnostics
    assert design.design_weights @ design.design["drift"] == pytest.approx(0.1, rel=0.15)


def test_messages(run, cluster):
    after = run()
    e = after("Client()")
    assert e.post["level"].mean == pytest.approx(np.log(2), abs=0.2)
    assert_near(e.post["x"], e.wider["x"].mean, e.wider["x"].sd, 0.02)
    assert_near(e.spread["x"], e.post["x"].mean, e.post["x"].sd, 0.01)
    assert e.predictions.log_probability.sum() == pytest.approx(e.post.log_evidence, rel=0.002)
    assert e.log_p < 200 * stats.poisson.logpmf(2, 2)  # the best that any rate could do
    assert (np.diff(e.ahead["x"].sd, axis=0) > 0).all()


def test_models(run):
    e, rng = run()("ep.infer"), np.random.default_rng(0)
    skill = rng.normal(25, 8, (600_000, 3))
    skill = skill[(np.diff(rng.normal(skill, 4)) < 0).all(axis=1)]
    assert_near(e.post["skill"], skill.mean(axis=0), skill.std(axis=0), 0.02)


def test_plotting(run):
    e = run()("plot.field")
    mean = counted(autoregression(12, 9.0, 1.0, 0.5), e.counts)[0]
    assert_allclose(e.left.lines[0].get_ydata(), np.exp(mean), rtol=0.01)
    assert e.right.has_data() and e.ax.has_data() and Path("counts.png").stat().st_size > 5000


def test_point_patterns(run):
    e = run()("invented =")
    assert e.fit.intensity.expected() == pytest.approx(823, rel=0.01)
    quarter = e.lgcp.Intensity(e.g, e.post).expected((0, 0, 0.5, 0.5))
    assert quarter == pytest.approx((e.canes < 0.5).all(axis=1).sum(), rel=0.05)
    assert (e.sloped.parameters["east"] > 0) == (e.canes[:, 0].mean() > 0.5)
    assert len(e.invented) == pytest.approx(np.exp(e.field).mean(), rel=0.2)


def test_reaction_networks(run, capsys):
    e = run()("paths =")
    assert "('X', 'Y')" in capsys.readouterr().out
    assert e.network.stoichiometry.tolist() == [[1, 1, -1, 0], [0, 0, 1, -1]]
    assert (e.faster.parameters["decay"], e.faster.parameters["k2"]) == (0.4, 8)
    assert e.paths.shape == (1000, 15, 3) and e.one.shape == (3, 2)
    # One case starts an outbreak with probability 1 − gamma / beta.
    assert (e.paths[:, -1, 2] > 500).mean() == pytest.approx(1 - 0.5 / 1.7, abs=0.06)


def test_reading_files(run):
    e = run()("write_geotiff")
    assert_allclose(e.events.xy, [[9.7412, 6.1204], [9.7388, np.nan]])
    assert (e.events.times[1], e.events.crs) == (np.datetime64("2021-04-01"), "EPSG:4326")
    assert "the headings are in row 3" in e.events.notes[0] and e.window.area == 12
    assert pd.read_csv("sites.csv").to_numpy().tolist() == [["'=north", 3], ["south", 5]]
    assert tifffile.imread("field.tif").sum() == 800


def test_space_time(run):
    e = run()("lgcp.fit")
    assert e.intensity.expected().sum() == pytest.approx(e.past.sum(), rel=0.02)
    assert len(e.new_xy) == pytest.approx(e.past.sum(), rel=0.2)
    assert e.fit.converged and e.fit.interval("timescale")[0] > 1  # faults stay active for days
    assert e.fit.intensity.forecast(4).expected() == pytest.approx([e.past.sum() / 6] * 4, rel=0.5)


def test_sparse(run):
    e = run()("analyse")
    Q = e.Q.toarray()
    assert_allclose(Q @ e.mean, 1)
    assert e.factor.logdet == pytest.approx(np.linalg.slogdet(Q)[1])
    assert_allclose(e.covariance.toarray(), np.linalg.inv(Q) * (Q != 0))


def test_state_space(run):
    e = run()("ADF")
    cov = autoregression(122, [9.0, 0.01], [[1, 1], [0, 1]], [0.0, 1e-4])
    mean, sd, _ = counted(cov, e.counts[:112], np.eye(244)[:224:2])
    assert_near(e.post[e.x.ravel()], mean, sd, 0.005)
    so_far = counted(cov, e.counts[:51], np.eye(244)[:102:2])[1][100]
    assert e.filtered[e.x[50, 0]].sd == pytest.approx(so_far, rel=0.1)  # one pass, and not EP


def test_structure_learning(run, capsys):
    e = run()("contagion")
    assert capsys.readouterr().out.startswith("[0 1 2]")
    links = np.eye(6) + np.roll(np.eye(6), -1, axis=1)
    assert np.array_equal(e.post["A"].inclusion.toarray() > 0.5, links)
    assert e.post["q"].mean.mean() == pytest.approx(1, abs=0.15)
    assert e.predictive_log_ratio(e.connected, e.independent).sum() > 0


def test_troubleshooting(run):
    after, x = run(), np.linspace(-60, 0, 6001)
    e, p = after("ep.check"), special.softmax(400 * special.log_expit(-x) - x**2 / 200)
    sd = np.sqrt(p @ x**2 - (p @ x) ** 2)
    assert not e.verdict.reliable and e.post[e.log_odds].sd < 0.75 * sd
    assert e.better[e.log_odds].sd == pytest.approx(sd, rel=0.2)
    e = after("start=")
    assert "several modes" in e.best.warnings[0]
    assert (e.best[e.x].mean, e.other[e.x].mean) == pytest.approx((2, -2), abs=0.02)
    assert e.best.log_evidence - e.other.log_evidence == pytest.approx(4 / 9, abs=0.01)


def test_parameters(run):
    after, exact = run(), exact_schools()
    e = after("schools = ")
    assert e.post[e.tau**2].quantile(0.5) == pytest.approx(exact.tau_quantiles(0.5) ** 2, rel=0.02)
    e = after("kernel")
    assert np.abs((e.smooth[e.f].mean - 1.5 - np.sin(e.x)) / e.smooth[e.f].sd).max() < 3
    e = after("for_arviz")
    low, high = e.survey["dispersion"].quantile([0.005, 0.995])
    assert low < 4 < high and e.survey["sds", "site"].mean < 0.1 and not e.survey.warnings
    assert np.quantile(e.zeros, 0.01) < (e.y == 0).mean() < np.quantile(e.zeros, 0.99)


def test_extending(run):
    after = run()
    e = after("Reweighted")
    built_in = ep.infer(e.seasons)
    assert_near(e.textbook[e.wave], built_in[e.wave].mean, built_in[e.wave].sd, 1e-6)
    assert e.textbook.log_evidence == pytest.approx(built_in.log_evidence, abs=1e-6)
    assert_near(e.reweighted[e.wave], built_in[e.wave].mean, built_in[e.wave].sd, 0.1)
    assert e.reweighted.log_evidence == pytest.approx(built_in.log_evidence, abs=0.05)
    e = after("waits =")
    x = np.linspace(-8, 8, 2001)
    p = special.softmax(4 * x - np.nansum(e.waits) * np.exp(x) - x**2 / 8)
    assert ep.infer(e.g)[e.x].mean == pytest.approx(p @ x, abs=0.01)


def test_solvers(run):
    e = run()("skewed =")
    counts = np.random.default_rng(0).poisson(0.7, 40)
    mean, sd, _ = counted(autoregression(40, 4.0, 0.8, 1.0), counts)
    assert_near(ep.infer(e.g)[e.x], mean, sd, 0.005)
    assert_near(e.skewed[e.x], mean, sd, 0.15)


class StandInForNumPyro:
    """Both its `NUTS` and its `MCMC`. Its one draw is the start, where the potential is finite."""

    def __init__(self, kernel=None, potential_fn=None, num_warmup=None, num_samples=None):
        self.potential = potential_fn or kernel.potential

    def run(self, key, init_params):
        assert np.isfinite(jax.grad(self.potential)(init_params)).all()
        self.get_samples = lambda: np.array([init_params])


def stand_in_for_arviz(posterior, sample_stats):
    assert len({np.shape(v)[:2] for v in [*posterior.values(), *sample_stats.values()]}) == 1


def test_samplers(run, monkeypatch):
    infer = SimpleNamespace(NUTS=StandInForNumPyro, MCMC=StandInForNumPyro)
    peers = {
        "numpyro": SimpleNamespace(infer=infer),
        "arviz": SimpleNamespace(from_dict=stand_in_for_arviz),
    }
    for name, module in peers.items():
        monkeypatch.setitem(sys.modules, name, module)
    after = run(jax=jax, blackjax=blackjax, step_size=0.1, inverse_mass_matrix=np.ones(8), **peers)
    mean, sd, log_z = counted(autoregression(8, 1.0, 0.9, 0.3), [0, 1, 0, 3, 5, 2, 0, 1])
    assert_near(after("HMC(1000").post["x"], mean, sd, 0.15)
    assert_near(after("BouncyParticle(200_000").bouncy["x"], mean, sd, 0.15)
    particles = after("ParticleFilter(5000")
    assert_near(particles.smoothed["x"], mean, sd, 0.15)
    assert particles.filtered.log_evidence == pytest.approx(log_z, abs=0.2)


def test_loopy_graphs(run):
    after = run()
    club = after("karate")
    sides = [club.club.nodes[node]["club"] == "Officer" for node in club.club]
    assert np.mean((club.post["x"].mean > 0.5) == sides) > 0.9
    low, high = after("precision=tau").post["tau"].quantile([0.025, 0.975])
    assert low < 0.5**-2 < high < 2 * low


@pytest.mark.parametrize("name", [name for name in PAGES if name not in globals()])
def test_any_other_page_checks_itself(name):
    blocks = "".join(BLOCK.findall(PAGES[name].read_text()))
    assert re.search(r"^\s*assert ", blocks, re.MULTILINE), f"add an assert to it, or {name} here"
    run_page(PAGES[name])


@pytest.mark.parametrize(
    "module",
    [
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for file in sorted(ROOT.glob("epgraph/**/*.py"))
        if ">>> " in file.read_text()
    ],
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
