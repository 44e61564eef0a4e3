"""A long run shows progress while it runs, on one line, and only where that is wanted."""

import io
import sys
import threading

import pytest

import epgraph as ep
from epgraph import kinetics
from epgraph import solvers as s
from epgraph.compiling.kernels import in_parallel
from epgraph.errors import warn
from epgraph.kinetics.simulation import gillespie
from epgraph.runtime import progress
from epgraph.solvers.ep.stopping import sweep_until
from tests.combined import models

_HUNG = 60  # seconds


class Screen(io.StringIO):
    terminal = True

    def __init__(self):
        super().__init__()
        self._changed = threading.Condition()

    def isatty(self):
        return self.terminal

    def write(self, text):
        with self._changed:
            super().write(text)
            self._changed.notify_all()

    def wait_for(self, text):
        with self._changed:
            assert self._changed.wait_for(lambda: text in self.getvalue(), _HUNG), self.getvalue()


@pytest.fixture
def watch(monkeypatch):
    """Gives a terminal for standard error, on which every run counts as long."""
    monkeypatch.delenv("EPGRAPH_PROGRESS", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("_AFTER_SECONDS", "_PART_SECONDS"):
        monkeypatch.setattr(progress, name, 0.0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.002)

    def watch():
        monkeypatch.setattr(sys, "stderr", Screen())  # here, as pytest swaps it after fixtures
        return sys.stderr

    return watch


@pytest.mark.parametrize("threads", ["1", "2"])
def test_the_first_sweep_shows_its_parts_before_it_ends(watch, monkeypatch, threads):
    monkeypatch.setenv("EPGRAPH_THREADS", threads)
    screen = watch()

    def sweep():
        in_parallel(lambda k: k == 3 and screen.wait_for("EP; 3 of 4 parts"), range(4))
        return 0.0

    list(sweep_until(sweep, 1e-4, 5, "auto", "EP"))
    assert screen.getvalue().endswith("EP: sweep 1, residual 0.0e+00; done\n")


def test_nested_runs_share_one_line(watch):
    screen = watch()

    def build(mean):
        screen.wait_for("learn")
        return models.field(lambda x, y: ep.factors.Poisson(x + mean, y))

    ep.learn(build, {"mean": 0.0}, solver=s.EP(progress=True))
    assert screen.getvalue().count("\n") == 1


def test_a_log_gets_whole_lines_and_later(watch, monkeypatch):
    (screen := watch()).terminal = False
    ep.infer(models.regression(), s.EP(progress=False))  # which compiles
    ep.infer(models.regression())
    assert not screen.getvalue()
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    with progress.running("long") as run:
        run.show("halfway", 0.5)
        screen.wait_for("[########--------] long: halfway\n")
    assert "\r" not in screen.getvalue()


def test_false_and_the_environment_silence_all_but_true(watch, monkeypatch):
    screen = watch()
    with progress.running("outer", False):
        ep.infer(models.regression())
    monkeypatch.setenv("EPGRAPH_PROGRESS", "off")
    ep.infer(models.regression())
    assert not screen.getvalue()
    ep.infer(models.regression(), s.EP(progress=True))
    assert "EP: sweep" in screen.getvalue()


def test_a_warning_or_an_error_does_not_land_on_the_line(watch):
    screen = watch()
    with pytest.raises(ZeroDivisionError), progress.running("run"):
        screen.wait_for("run")
        with progress.LINE.lock, pytest.warns(UserWarning):
            warn("look")
            assert screen.getvalue().endswith(" \r")
        raise ZeroDivisionError
    assert screen.getvalue().endswith("run; stopped\n")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("solver", "unit"),
    [
        (s.ParticleFilter(50), "8 steps filtered"),
        (s.ParticleSmoother(50), "7 steps smoothed"),
        pytest.param(s.BouncyParticle(500), "500 events", marks=pytest.mark.slow),
        pytest.param(s.HMC(20, warmup=20), "80 transitions", marks=pytest.mark.slow),
    ],
    ids=lambda value: type(value).__name__,
)
def test_samplers_count_their_work(watch, monkeypatch, solver, unit):
    screen, create = watch(), progress._Count.__init__

    def recorded(self, *arguments):
        create(self, *arguments)
        counts.append(self)

    counts = []
    monkeypatch.setattr(progress._Count, "__init__", recorded)
    ep.infer(models.chain(), type(solver)(**vars(solver) | {"progress": True}))
    assert screen.getvalue().endswith(f"{type(solver).__name__}; done\n")
    assert any(text.endswith(unit) and share > 0.5 for text, share in (c.status() for c in counts))


def test_a_simulation_shows_how_far_its_clock_has_come(watch, monkeypatch):
    screen, run = watch(), gillespie.run_compiled

    def halfway(program, plan, registers, *others):
        start, registers[0] = registers[0], 0.5
        screen.wait_for("simulate; 50%")
        registers[0] = start
        return run(program, plan, registers, *others)

    monkeypatch.setattr(gillespie, "run_compiled", halfway)
    kinetics.Network({"-> X": 1e3, "X ->": 1}, initial={"X": 0}).simulate(1.0, progress=True)
    assert screen.getvalue().endswith("simulate; done\n")


def test_a_misspelt_setting_is_refused():
    with pytest.raises(ep.ModelError, match="HMC: progress must be"):
        s.HMC(progress="yes")
