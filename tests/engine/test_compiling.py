"""Compiled code follows what a function reads now, and is shared when only its numbers differ."""

import contextlib
import dataclasses
import functools
import gc
import importlib
import pickle
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax._src.core import check_jaxpr
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from epgraph.compiling.batching import in_batches, map_rows
from epgraph.compiling.traced_function import compiled, trace
from epgraph.compiling.tracing import float64

CENTRE = 1.0
config = types.ModuleType("config")
series, matrix, array = pd.Series({"c": 1.0}), sp.lil_array((1, 1)), np.ones(2)


class Settings:
    centre = 1.0


@dataclasses.dataclass(slots=True)
class Slotted:
    centre: float = 1.0


slotted = Slotted()


def move_to(value):
    global CENTRE
    CENTRE = config.centre = Settings.centre = slotted.centre = value
    series["c"] = matrix[0, 0] = array[:] = value


@pytest.fixture(autouse=True)
def at_one():
    move_to(1.0)


class Callable:
    def __call__(self, x):
        return x - CENTRE


@jax.jit
def jitted(x):
    return x - CENTRE


@jax.custom_jvp
def with_jvp(x):
    return jnp.mean(x - array)


@jax.custom_vjp
def with_vjp(x):
    return x - CENTRE


with_jvp.defjvp(lambda primals, tangents: (primals[0] - CENTRE, tangents[0]))
with_vjp.defvjp(lambda x: (x - CENTRE, None), lambda _, cotangent: (cotangent,))


def half_step(x, _):
    return x - jnp.mean(array + 0 * x) / 4 - CENTRE / 4, None


def loop_step(state):
    return state[0] + 1, state[1] - CENTRE / 2


def branch(x):
    return x - CENTRE


# Each is x − c, and reads c in its own way.
WAYS = {
    "global": lambda x: x - CENTRE,
    "module": lambda x: x - config.centre,
    "class": lambda x: x - Settings.centre,
    "slots": lambda x: x - slotted.centre,
    "series": lambda x: x - series["c"],
    "sparse": lambda x: x - matrix[0, 0],
    "array": lambda x: jnp.mean(x - array),
    "call": Callable(),
    "jit": jitted,
    "scan": lambda x: jax.lax.scan(half_step, x, length=2)[0],
    "cond": lambda x: jax.lax.cond(x > 0, branch, branch, x),
    "while": lambda x: jax.lax.while_loop(lambda state: state[0] < 2, loop_step, (0, x))[1],
    "checkpoint": jax.checkpoint(branch),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
}
SEALED = {"checkpoint", "custom_jvp", "custom_vjp"}


def many_ways(x):
    names = ("module", "class", "slots", "series", "call", "jit", "scan", "cond", "custom_jvp")
    return sum(WAYS[name](x) for name in names) / len(names)


def model(*factors):
    """x ~ N(0, 1). With the factor N(x; c, 1), the posterior mean is c / 2."""
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=1.0))
    for factor in factors:
        g.add(factor(x))
    return g


def potential(gap, kind=f.Potential):
    return lambda x: kind(lambda x: -0.5 * gap(x) ** 2, x)


class Subclass(f.Likelihood):
    def log_density(self, x):
        return -0.5 * jnp.vectorize(many_ways)(x) ** 2


events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))


@contextlib.contextmanager
def compilations():
    """A list that has an entry, afterwards, for each program compiled within."""
    events.clear()
    yield (seen := [])
    seen += [event for event in events if event.endswith("backend_compile_duration")]


def assert_follows(g, solver=None, within=1e-6, read=lambda post: post["x"].mean):
    for centre in (1.0, 4.0):
        move_to(centre)
        assert read(ep.infer(g, solver)) == pytest.approx(centre / 2, abs=within)


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_number_gives_the_new_answer(way):
    g = model(potential(WAYS[way]))
    assert_follows(g)
    move_to(-3.0)
    with compilations() as seen:
        assert ep.infer(model(potential(WAYS[way])))["x"].mean == pytest.approx(-1.5)
    assert bool(seen) == (way in SEALED)


def test_a_reloaded_helper_gives_the_new_answer(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = tmp_path / "reloaded_helper.py"
    source.write_text("def gap(x): return x - 1.0")
    helper = importlib.import_module(source.stem)
    g = model(potential(lambda x: helper.gap(x)))
    assert ep.infer(g)["x"].mean == pytest.approx(0.5)
    source.write_text("def gap(x): return x + 4.0")
    importlib.reload(helper)
    assert ep.infer(g)["x"].mean == pytest.approx(-2.0)


@pytest.mark.parametrize("solver", [s.EP(), s.LaplaceApproximation(), s.Variational()], ids=repr)
@pytest.mark.parametrize("factor", [potential(many_ways, f.JointPotential), Subclass])
def test_deterministic_solvers_follow_a_change(solver, factor):
    assert_follows(model(factor), solver)


@pytest.mark.parametrize(
    "solver",
    [s.HMC(1000, 0), s.BouncyParticle(20_000), s.EPBP(200), s.MeshBP(np.linspace(-5, 8, 200))],
    ids=lambda solver: type(solver).__name__,
)
@pytest.mark.slow
def test_samplers_follow_a_change(solver):
    # One stale way of nine would move the mean by 0.17; the jitted helper alone, by 1.5.
    assert_follows(model(potential(lambda x: (many_ways(x) + jitted(x)) / 2)), solver, 0.12)


@pytest.mark.parametrize("solver", [s.EP(), s.ParticleFilter(20_000, 0)], ids=["EP", "filter"])
def test_dynamics_follow_a_change(solver):
    g = ep.FactorGraph()
    x = g.variable("x", (2, 1))
    g.add(f.Normal(x[0], 0.0, sd=0.1))
    g.add(f.NonlinearDynamics(x, lambda t, x: -jnp.vectorize(many_ways)(x), noise_cov=1.0))
    g.add(f.Potential(lambda x: -0.5 * (x + many_ways(0.0) - jitted(0.0)) ** 2, x[1]))
    assert_follows(g, solver, 0.04, lambda post: post["x"].mean[1, 0])


def test_a_diffusion_follows_a_change():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, np.log(2))
    g.add(f.Normal(x.at(0.0), 0.0, sd=0.1))
    g.add(f.Diffusion(x, lambda t, x: -(jitted(x) + x - config.centre) / 2, 0.1))
    assert_follows(g, None, 1e-4, lambda post: post[x.at(np.log(2))].mean[0])


@pytest.mark.parametrize("moments", [None, s.Cubature()], ids=["EP", "cubature"])
def test_shards_follow_a_change(moments):
    assert_follows(model(lambda x: f.Shards(x, lambda x, _: potential(many_ways)(x), [0], moments)))


def test_learning_sees_a_parameter_that_is_passed_through_a_module():
    def build(centre):
        move_to(float(centre))
        gap = potential(lambda x: (x - config.centre + jitted(x)) / 2)
        return model(gap, lambda x: f.Normal(x, 3.0, sd=1.0))

    ep.infer(build(0.0))
    with compilations() as seen:
        assert ep.learn(build, {"centre": 0.0}).parameters["centre"] == pytest.approx(1.5, abs=1e-3)
    assert len(seen) <= 2  # for the longer batches


@pytest.mark.parametrize("reverse", [False, True])
def test_a_number_that_only_a_derivative_rule_reads_is_followed(reverse):
    forward, backward = jax.custom_jvp(lambda x: x), jax.custom_vjp(lambda x: x)
    forward.defjvp(lambda primals, tangents: (primals[0], jitted(0.0) * tangents[0]))
    backward.defvjp(lambda x: (x, None), lambda _, cotangent: (jitted(0.0) * cotangent,))
    for centre in (1.0, 4.0, 1.0):
        move_to(centre)
        with float64():
            assert compiled(jax.grad, trace(backward if reverse else forward, 0.0))(0.0) == -centre


@pytest.mark.parametrize("solver", [s.EP(), s.LaplaceApproximation(), s.EPBP(30)], ids=repr)
@pytest.mark.parametrize("kind", [f.Potential, f.JointPotential])
def test_a_solve_traces_once_and_new_numbers_compile_nothing(solver, kind):
    traces = []

    def fit(centre):
        def log_density(x):
            traces.append(centre)
            return -jnp.cosh(x - centre)

        ep.infer(model(lambda x: kind(log_density, x), lambda x: f.Poisson(x, 3)), solver)

    fit(0.5), fit(0.6)
    with compilations() as seen:
        fit(0.7), fit(0.8)
    assert not seen
    assert traces == [0.5, 0.6, 0.7, 0.8]


def test_nothing_keeps_the_closure_of_a_past_fit():
    def fit(centre):
        held = np.full(3, centre)
        ep.infer(model(potential(lambda x: jnp.sum(x - held))))
        return weakref.ref(held)

    closures = [fit(centre) for centre in np.linspace(0, 1, 6)]
    gc.collect()
    assert sum(closure() is not None for closure in closures) <= 1  # the one that was compiled


def test_traces_that_differ_in_form_do_not_share_code():
    functions = [
        lambda t, x: x - t,
        lambda t, x: t - x,
        lambda t, x: x**2.0,
        lambda t, x: x**3.0,
        lambda t, x: x**2,
        lambda t, x: x**3,
        lambda t, x: jnp.asarray(array)[0] * x,
        lambda t, x: jnp.asarray(array)[1] * x,
        lambda t, x: jax.lax.scan(half_step, x, length=2)[0],
        lambda t, x: jax.lax.scan(half_step, x, length=3)[0],
    ]
    assert len({trace(function, 0.0, 0.0).form for function in functions}) == len(functions)


@pytest.mark.parametrize("way", WAYS)
def test_this_version_of_jax_accepts_the_rewritten_traces(way):
    """`trace` edits jaxprs by hand. JAX's own type checker says if their layout has changed."""
    with float64(), jax.enable_checks(True):
        traced = trace(lambda x: jax.nn.softplus(WAYS[way](x)), 0.0)
        check_jaxpr(traced.form.jaxpr)
        transform = jax.jacfwd if way == "while" else jax.grad
        assert compiled(transform, traced)(3.0) == pytest.approx(1 / (1 + np.exp(-2)))


def count_batches(make, count=6):
    g = ep.FactorGraph()
    x = g.variable("x", count)
    for k in range(count):
        g.add(make(x[k], k))
    return len(g.batches())


@pytest.mark.parametrize("kind", [f.Potential, f.JointPotential])
def test_functions_made_in_a_loop_share_a_batch_only_if_they_are_the_same(kind):
    def scaled(x, by):
        return by * x

    def closing_over(value):
        return lambda x: value

    def marked(k):
        def function(x):
            return function.mark * x

        function.mark = k % 2
        return function

    def in_globals(k):
        return types.FunctionType(branch.__code__, {"CENTRE": k})

    class Tagged(dict):
        def __init__(self, tag):
            self.tag = tag

    cases = [
        (lambda k: branch, 1),
        (lambda k: lambda x: x - config.centre, 1),
        (lambda k: functools.partial(scaled, by=2.0), 1),
        (lambda k: closing_over([np.ones(3), {"a": 1.5}, slotted]), 1),
        (lambda k: lambda x, by=k % 2: by * x, 2),
        (lambda k: functools.partial(scaled, by=k % 3), 3),
        (lambda k: closing_over((0.0, -0.0, 0)[k % 3]), 3),
        (lambda k: closing_over(np.full(2, k % 2)), 2),
        (lambda k: closing_over(np.ma.array([1.0], mask=[k % 2], fill_value=1.0)), 6),
        (lambda k: closing_over(Tagged(k)), 6),
        (lambda k: closing_over(Slotted(k)), 6),
        (marked, 6),
        (in_globals, 6),
    ]
    for function, batches in cases:
        assert count_batches(lambda x, k, function=function: kind(function(k), x)) == batches


def test_a_subclass_is_known_to_be_in_jax_by_what_it_computes():
    class InJax(f.Poisson):
        @functools.wraps(f.Poisson.log_density)
        def log_density(self, x):
            return jnp.sin(x)

    class InNumpy(f.Poisson):
        def log_density(self, x):
            return np.asarray(jnp.sin(x))

    x = ep.FactorGraph().variable("x", 2)
    for kind, in_jax in ((InJax, True), (InNumpy, False), (f.Poisson, False)):
        assert kind(x, [1, 2]).is_written_in_jax() == in_jax
    for kind in (InJax, InNumpy):
        assert_allclose(
            kind(x, [1, 2]).evaluate(np.array([0.1, 1 / 3])), np.sin([0.1, 1 / 3]), 1e-15
        )


def test_a_log_density_that_imports_jax_itself_runs_in_float64():
    script = """
import numpy as np, epgraph as ep
class Late(ep.factors.Likelihood):
    def log_density(self, x):
        import jax.numpy as jnp
        return jnp.sin(x)
assert abs(Late(ep.FactorGraph().variable("x")).evaluate(np.array([0.1])) - np.sin(0.1)) < 1e-15
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_batch_that_has_been_evaluated_can_be_pickled():
    (_, batch) = model(Subclass).batches()
    value = batch.evaluate(np.array([3.0]))
    assert pickle.loads(pickle.dumps(batch)).evaluate(np.array([3.0])) == value == -2.0


@pytest.mark.parametrize("count", [0, 1, 512, 513, 70_000])
def test_rows_of_any_number_reach_compiled_code_in_a_few_lengths(count):
    lengths = set()

    def double(rows):
        lengths.add(len(rows))
        return 2 * rows

    rows = np.arange(float(count))
    assert_allclose(map_rows(double, rows), 2 * rows)
    assert_allclose(in_batches(double, (rows,)), 2 * rows)
    assert lengths <= {256, 512, 8192, 65536}


def test_factors_added_singly_are_batched_and_a_refit_compiles_nothing():
    def fit(count, seed):
        g = ep.FactorGraph()
        x = g.variable("x", count)
        g.add(f.Normal(x, 0.0, sd=1.0))
        for k, y in enumerate(np.random.default_rng(seed).normal(size=count)):
            g.add(f.Potential(lambda x, y: -jnp.cosh(x - y) + jnp.sin(y), x[k], data=(y,)))
        assert len(g.batches()) == 2
        return ep.infer(g)

    with compilations() as seen:
        fit(100, 0), fit(2000, 0)
    assert 0 < len(seen) <= 3
    with compilations() as seen:
        fit(2000, 1), fit(700, 2)
    assert not seen


def test_compiled_forms_do_not_grow_with_the_graph():
    counts = []
    for side in (30, 60, 60):
        g = ep.mrf.grid((side, side), edge=lambda a, b: -abs(a - b))
        y = np.random.default_rng(len(counts)).normal(size=(side, side))
        g.add(f.Normal(g.x, y, sd=0.3))
        with compilations() as seen:
            ep.infer(g, s.EPBP(30, 5, sweeps=3))
        counts.append(len(seen))
    assert 0 < counts[0] + counts[1] <= 6  # three shapes each, for the nodes and the edges
    assert counts[2] == 0
