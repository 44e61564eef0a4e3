import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epgraph.compiling.tracing import float64
from epgraph.errors import DataWarning, ModelError
from epgraph.kinetics import Network
from epgraph.kinetics.network.syntax import parse_formula

LOTKA_VOLTERRA = {"-> X": 5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.004, "Y ->": 0.6}
EPIDEMIC = """
# An epidemic in a school
S + I -> 2 I : beta / N
I -> R : 0.5      # recovery
S = N - 1
I = 1
R = 0
N = 763
beta = 1.7
at 5: S = S / 2, R = R + S / 2
"""


def rates(network, x, t=0.0):
    with float64():
        return np.asarray(network.propensities(t, np.asarray(x), network.parameter_vector))


def test_lotka_volterra_has_the_textbook_structure():
    network = Network(LOTKA_VOLTERRA)
    assert network.species == ("X", "Y")
    assert network.stoichiometry.tolist() == [[1, 1, -1, 0], [0, 0, 1, -1]]
    assert network.parameters == {"k1": 5, "k2": 0.3, "k3": 0.004, "k4": 0.6}
    assert np.isnan(network.initial).all()
    assert rates(network, [120, 50]) == pytest.approx([5, 36, 24, 30])


@given(st.integers(0, 4), st.integers(1, 4), st.integers(0, 12), st.integers(0, 12))
def test_mass_action_counts_combinations(a, b, x, y):
    network = Network.from_stoichiometry([[a], [b]], [[0], [0]], [0.7])
    assert rates(network, [x, y]) == pytest.approx([0.7 * math.comb(x, a) * math.comb(y, b)])
    assert network.degree == a + b


def test_all_kinds_of_rate_agree():
    network = Network(
        [
            ("2X -> Y", 0.3),
            ("X + X → Y", "2 * lambda"),
            ("2*X => Y", "lambda * X * (X - 1)"),
            ("2 X -> Y", lambda t, x: 0.15 * x[0] * (x[0] - 1)),
        ],
        parameters={"lambda": 0.15},
    )
    assert rates(network, [10, 0]) == pytest.approx([13.5] * 4)
    assert network.degree is None


def test_a_two_way_reaction_is_two_reactions():
    network = Network({"A + B <-> C": (2, 3)}, species=["C", "B", "A", "E"])
    assert network.reactions == ("A + B -> C", "C -> A + B")
    assert rates(network, [5, 7, 11, 0]) == pytest.approx([154, 15])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1-2-3+4", 0),
        ("1e-1*.5e1+2.", 2.5),
        ("(1<2)-(2<=1)+(3>2)", 2),
        ("where(t>1, min(4,5,3), 0) + cos(pi)", 2),
        ("+".join(["1"] * 1000), 1000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas_follow_the_usual_precedence(text, value):
    assert parse_formula(text, ()).number({}, time=2.0) == pytest.approx(value)


@given(st.text("X1.e+-*/^(),<= _\"'[]:", max_size=12))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        assert parse_formula(text, ["X"]).names <= {"X"}
    except ModelError as error:
        assert "cannot read" in str(error) or "unknown" in str(error)


@pytest.mark.parametrize(
    ("law", "degree"),
    [("X^3/k", 3), ("exp(-t)*X*(X+1)", 2), ("where(t<1,X,k)", 1), ("X/(k+X)", None), ("X^k", None)],
)
def test_degree(law, degree):
    assert Network({"X ->": law}, {"k": 2}).degree == degree


def test_new_values_compile_nothing():
    traces = []

    def total(propensities, values):
        traces.append(1)
        return propensities(0.0, np.array([120.0, 50.0]), values).sum()

    compiled = jax.jit(total, static_argnums=0)
    first = Network(LOTKA_VOLTERRA)
    networks = [first, first.with_parameters(k1=6), Network(LOTKA_VOLTERRA | {"-> X": 7})]
    totals = [compiled(each.propensities, each.parameter_vector) for each in networks]
    assert totals == pytest.approx([95, 96, 97])
    assert len(traces) == 1


def test_amounts_and_events_follow_the_parameters():
    network = Network.from_text(EPIDEMIC)
    smaller = network.with_parameters(N=100)
    assert (network.initial.tolist(), smaller.initial.tolist()) == ([762, 1, 0], [99, 1, 0])
    assert rates(smaller, [50, 10, 0]) == pytest.approx([8.5, 5])
    (event,) = network.events
    assert event.time == 5
    assert (event.matrix @ [10, 3, 1] + event.offset).tolist() == [5, 3, 6]
    dosed = Network({"X ->": 1}, {"when": 2, "dose": 5}, events={"when": {"X": "X + dose"}})
    (event,) = dosed.with_parameters(when=3, dose=7).events
    assert (event.time, event.offset[0]) == (3, 7)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, line_end):
    path = tmp_path / "model.txt"
    path.write_bytes(("# modèle" + EPIDEMIC).replace("\n", line_end).encode(encoding))
    assert Network.from_file(path).propensities == Network.from_text(EPIDEMIC).propensities


@pytest.mark.parametrize(
    ("reactions", "options", "message"),
    [
        ({"X Y": 1}, {}, "'X Y'.*one arrow"),
        ({"X -> Y -> Z": 1}, {}, "one arrow"),
        ({"->": 1}, {}, "no species"),
        ({"1.5 X ->": 1}, {}, "term '1.5 X'"),
        ({"X + -> Y": 1}, {}, "term ''"),
        ({"X ->": -1}, {}, "'X ->'.*rate is -1"),
        ({"X ->": "k * X"}, {"parameters": {"k": -2}}, "rate is -2.*k = -2"),
        ({"X ->": math.nan}, {}, "finite"),
        ({"X ->": None}, {}, "a rate is a number"),
        ({"X <-> Y": 1}, {}, "two rates"),
        ({"Prey ->": "2 * prey"}, {}, "unknown.*'prey'.*did you mean 'Prey'"),
        ({"X ->": "print(1)"}, {}, "unknown function 'print'"),
        ({"X ->": "X.real"}, {}, "cannot read"),
        ({"X ->": "(" * 5000 + "1" + ")" * 5000}, {}, "nested"),
        ({"X ->": "+".join("X" * 20_000)}, {}, "terms"),
        ({"100 X ->": 1}, {}, "at most 20"),
        ({"X ->": 1}, {"initial": {"Z": 1}}, "unknown species 'Z'"),
        ({"X ->": 1}, {"initial": [1, 2]}, "one for each"),
        ({"X ->": 1}, {"initial": [-1]}, "initial amount of X is -1"),
        ({"X ->": 1}, {"species": ["Y"]}, "unknown species 'X'"),
        ({"X ->": 1}, {"parameters": {"X": 1}}, "both a species and a parameter"),
        ({"X ->": 1}, {"events": {1: {"X": "X^2"}}}, "linear"),
        ({"X ->": 1}, {"events": {1: {"Z": 0}}}, "unknown species 'Z'"),
        ({"X ->": 1}, {"events": {"X": {"X": 0}}}, "its time"),
        ({}, {}, "no reactions"),
        ("X -> Y", {}, "must be a dict"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_networks_are_named(reactions, options, message):
    with pytest.raises(ModelError, match=message):
        Network(reactions, **options)


def test_bad_parameters_and_matrices_are_named():
    network = Network(LOTKA_VOLTERRA)
    with pytest.raises(ModelError, match="unknown parameter 'gamma'"):
        network.with_parameters(gamma=1)
    with pytest.raises(ModelError, match=r"'Y ->'.*k4 = -1"):
        network.with_parameters(k4=-1)
    with pytest.raises(ModelError, match=r"products\[0, 0\] is -1"):
        Network.from_stoichiometry([[1]], [[-1]], [1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X -> Y", "no rate"),
        ("X -> Y : 0,5", "decimals with a point"),
        ("X -> Y : q", "unknown species or parameter 'q'"),
        ("X = 2", "already set on line 2"),
        ("k = 2 * X", "must be a number"),
        ("hello", "cannot read 'hello'"),
        ("at 3: Z = 1", "unknown species 'Z'"),
    ],
)
def test_a_fault_in_a_file_has_its_line(tmp_path, line, message):
    path = tmp_path / "model.txt"
    path.write_text(f"X -> : 1\nX = 5\n{line}\n")
    with pytest.raises(ModelError, match=f"model.txt: line 3: .*{message}"):
        Network.from_file(path)


def test_a_misspelt_species_is_noticed():
    with pytest.warns(DataWarning, match=r"'x' \(line 2\)"):
        Network.from_text("X -> : 1\nx = 5")
