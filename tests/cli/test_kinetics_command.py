import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from epgraph import io
from epgraph.kinetics import Network
from tests.cli.running import epgraph
from tests.kinetics import suite
from tests.seeds import generator, seeded

MODEL = "-> X : birth\nX -> : death\nbirth = 20\ndeath = 0.1\nX = 0\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.txt").write_text(MODEL)
    (tmp_path / "one.csv").write_text("Date;x;notes\n25.03.2020;NA;\n04.04.2020;140;ok\n")
    return tmp_path


def poisson_mean(time, birth=20):
    return birth / 0.1 * (1 - np.exp(-0.1 * time))


def test_without_data_the_moments_are_the_priors(folder):
    run = epgraph(folder, "kinetics model.txt --until 30 --points 7 --set birth=5 --out o")
    table = run.table("moments.csv")
    assert list(table) == ["time", "X_mean", "X_sd"] and table.time.tolist() == [*range(0, 31, 5)]
    np.testing.assert_allclose(table.X_mean, poisson_mean(table.time, 5), rtol=1e-4)
    np.testing.assert_allclose(table.X_sd**2, poisson_mean(table.time, 5), rtol=1e-4)
    assert run.summary["files"] == ["moments.csv", "posterior.nc", "report.html", "summary.json"]


@pytest.mark.parametrize(
    ("noise", "likelihood"),
    [
        ("--noise-sd 5", lambda x: stats.norm.pdf(140, x, 5)),
        ("--noise poisson", lambda x: stats.poisson.pmf(140, x)),
    ],
)
def test_one_dated_measurement_matches_the_jump_process(folder, noise, likelihood):
    run = epgraph(folder, f"kinetics model.txt one.csv {noise} --out o")
    x = np.arange(400)
    weights = stats.poisson.pmf(x, poisson_mean(10)) * likelihood(x)
    exact = stats.rv_discrete(values=(x, weights / weights.sum()))
    last = run.table("moments.csv").iloc[-1]
    np.testing.assert_allclose(last, [10, exact.mean(), exact.std()], atol=0.05 * exact.std())
    assert run.summary["log_evidence"] == pytest.approx(np.log(weights.sum()), abs=0.05)
    assert "'notes'" in run.summary["warnings"][0]


def test_data_after_the_last_reported_time_still_count(folder):
    command = "kinetics model.txt one.csv --noise-sd 5 --out o"
    whole = epgraph(folder, f"{command} --points 11").table("moments.csv")
    part = epgraph(folder, f"{command} --until 5 --points 6").table("moments.csv")
    np.testing.assert_allclose(part, whole[:6], rtol=1e-6)


def test_rates_and_noise_are_learned(folder):
    times = np.arange(1.0, 61)
    amounts = Network.from_text(MODEL).simulate(times, seed=seeded(1))[:, 0]
    seen = amounts + 12 * generator(1).standard_normal(60)
    io.write_csv(folder / "d.csv", {"t": times, "count": seen})
    options = "--set birth=8 --observe X=count --out o"
    summary = epgraph(folder, f"kinetics --learn birth death model.txt d.csv {options}").summary
    for name, truth in {"birth": 20, "death": 0.1, "noise sd of count": 12}.items():
        assert abs(summary["parameters"][name] - truth) < 3 * summary["parameter_sd"][name] < truth


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give the last time with --until"),
        ("--until nan", "not a finite number"),
        ("--until 5 --points 100000000", "not in the range"),
        ("--until 5 --set deaht=1", "deaht"),
        ("--until 5 --set X=-1", "--set X=AMOUNT"),
        ("one.csv --learn=birth k", "cannot learn 'k'"),
        ("one.csv --learn k", "the parameters are birth, death"),
        ("one.csv --observe Y=x", "'Y'"),
        ("one.csv --start 3", "--start must be a date"),
        ("one.csv", "--noise-sd"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(folder, options, message):
    run = epgraph(folder, f"kinetics model.txt {options} --out o")
    assert run.status == 2 and message in run.stderr and not run.out.exists()


def test_a_rate_is_never_run_as_code(folder):
    (folder / "model.txt").write_text("X -> : open('ran', 'w')\nX = 1\n")
    assert epgraph(folder, "kinetics model.txt --until 1 --out o").status == 2
    assert not (folder / "ran").exists()


def test_sbml_reads_no_outside_entity(folder):
    pytest.importorskip("libsbml")
    (folder / "other.txt").write_text("elsewhere")
    entity = '<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.txt">]>'
    (folder / "m.xml").write_text(f'<?xml version="1.0"?>{entity}<sbml>&e;</sbml>')
    run = epgraph(folder, "kinetics m.xml --until 1 --out o")
    assert run.status == 2 and "entit" in run.stderr.lower() and "elsewhere" not in run.stderr


def test_a_result_never_replaces_an_input(folder):
    (folder / "one.csv").rename(folder / "moments.csv")
    run = epgraph(folder, "kinetics model.txt moments.csv --noise-sd 5 --out .")
    assert run.status == 2 and (folder / "moments.csv").read_text().startswith("Date")


def test_an_sbml_model_gives_the_master_equation_s_moments(tmp_path):
    run = epgraph(
        tmp_path, f"kinetics '{suite.written('reset', tmp_path)}' --until 20 --points 11 --out o"
    )
    expected = np.column_stack([suite.TIMES, *suite.moments("reset")])
    np.testing.assert_allclose(run.table("moments.csv"), expected, 1e-3, 1e-4)


def test_an_sbml_model_gives_the_published_moments(data, tmp_path):
    pytest.importorskip("libsbml")
    model, expected = data / "dsmts/00028-sbml-l3v1.xml", data / "dsmts/00028-results.csv"
    run = epgraph(tmp_path, f"kinetics '{model}' --until 50 --points 51 --out o")
    np.testing.assert_allclose(run.table("moments.csv"), pd.read_csv(expected), 1e-3, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["auto", "ode"])
def test_incidence_counts_the_firings_since_the_row_before(folder, closure):
    (folder / "new.csv").write_text("time,cases\n1,48\n2,\n3,47\n5,103\n")
    options = f"--incidence '-> X=cases' --noise poisson --closure {closure} --learn birth"
    summary = epgraph(folder, f"kinetics model.txt new.csv {options} --out o").summary
    assert summary["parameters"]["birth"] == pytest.approx(198 / 4, rel=0.01)


def test_data_that_meet_a_reset_are_warned_of(folder):
    (folder / "reset.txt").write_text("-> H : 50\nH = 0\nat 1: H = 0\n")
    (folder / "new.csv").write_text("time,H\n1,48\n")
    assert (
        "--incidence" in epgraph(folder, "kinetics reset.txt new.csv --noise-sd 5 --out o").stderr
    )


def test_relative_errors_are_noticed_and_fitted(folder):
    times = np.arange(1.0, 15)
    logs = np.random.default_rng(0).normal(-0.5 * times, 0.15)
    io.write_csv(folder / "decay.csv", {"time": times, "X": 1e6 * np.exp(logs)})
    command = "kinetics model.txt decay.csv --set birth=0 --set X=1e6 --closure ode --learn death"
    assert "--noise relative" in epgraph(folder, f"{command} --out o").stderr
    run = epgraph(folder, f"{command} --noise relative --out o")
    assert run.summary["parameters"]["death"] == pytest.approx(
        -logs @ times / (times @ times), rel=1e-3
    )
    assert not run.summary["warnings"]


def test_a_formula_is_observed_through_negative_binomial_counts(folder):
    times, rng = np.arange(1.0, 41), np.random.default_rng(0)
    y = rng.poisson(0.3 * poisson_mean(times) * rng.gamma(5, 1 / 5, 40))
    io.write_csv(folder / "seen.csv", {"time": times, "reported": y})
    (folder / "model.txt").write_text(MODEL + "share = 0.5\n")
    options = "--observe share*X=reported --noise negative-binomial --closure ode --learn share"
    summary = epgraph(folder, f"kinetics model.txt seen.csv {options} --out o").summary

    def loss(logs):
        share, dispersion = np.exp(logs)
        chance = dispersion / (dispersion + share * poisson_mean(times))
        return -stats.nbinom.logpmf(y, dispersion, chance).sum()

    found = [summary["parameters"][name] for name in ("share", "dispersion of reported")]
    assert found == pytest.approx(np.exp(optimize.minimize(loss, [-1, 1]).x), rel=0.01)


def test_a_size_gives_fractions_their_noise(folder):
    command = "kinetics model.txt --until 5 --set birth=0 --set X=0.5 --out o"
    run, left = epgraph(folder, command), np.exp(-0.5)
    assert "--size" in run.stderr and not run.table("moments.csv").X_sd.any()
    last = epgraph(folder, f"{command} --size 1000").table("moments.csv").iloc[-1]
    assert last.X_sd == pytest.approx(stats.binom(500, left).std() / 1000, rel=1e-3)
