"""Every class of model under every solver. Run as a script, it writes the manual's table.

A cell is *good* if each mean is within a quarter of an sd of the reference, each sd within a
quarter of its own, and the log evidence, if there is one, within a third of a nat. Otherwise the
solver must refuse for one of `REASONS`, and a solver that its message names must be good.
"""

import functools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import epgraph as ep
from epgraph import solvers as s
from epgraph.extend import Layout
from tests.combined import models, references
from tests.seeds import generator, seeded

PAGE = Path(__file__).parents[2] / "docs" / "solvers.md"
BETWEEN = re.compile(r"(?<=test_table -->\n).*(?=<!-- end of table)", re.DOTALL)


def steps(graph):
    return {"step": 0.05} if graph.processes else {}


SOLVERS = {
    "EP": lambda g: s.EP(),
    "EP, diag": lambda g: s.EP(messages="diag"),
    "ADF": lambda g: s.ADF(),
    "Laplace": lambda g: s.LaplaceApproximation(),
    "Variational": lambda g: s.Variational(),
    "HMC": lambda g: s.HMC(1500, seeded()),
    "Bouncy": lambda g: s.BouncyParticle(
        100_000 + 5000 * Layout(g.variables.values()).size, seed=seeded()
    ),
    "particle filter": lambda g: s.ParticleFilter(10_000, seeded(), **steps(g)),
    "particle smoother": lambda g: s.ParticleSmoother(
        1000 if g.processes else 6000, seed=seeded(), **steps(g)
    ),
    "EPBP": lambda g: s.EPBP(100, seed=seeded()),
}
NAMED = {
    "EP": "EP",
    "HMC": "HMC",
    "Variational": "Variational",
    "ParticleSmoother": "particle smoother",
}
FILTERS = ("ADF", "particle filter")

# The note in the table, what the message must say, and the reason.
REASONS = {
    "a": ("no dynamics", "Particles follow a chain of states, and there is none."),
    "b": (
        "one pass|unknown A",
        "Unknown dynamics depend on all steps at once, and have no Gaussian step to filter by.",
    ),
    "c": ("joint mode", "The joint mode of states and their dynamics is biased at any length."),
    "d": (
        "node and edge",
        "A factor joins more than two unknowns, or has no density, so the field is not pairwise.",
    ),
    "e": ("continuous time|the process", "A path has no density in finitely many numbers."),
    "f": (
        "depends on the state",
        "With noise that depends on the state, paths have no density against any Gaussian process.",
    ),
    "g": ("no log_density|no smooth density", "A shard gives moments, and no density."),
    "h": (
        "more than real|not real|discrete variable|has states",
        "The method needs a Gaussian or a gradient on the variable's domain.",
    ),
}
WARNS, LOOPS = "—", "narrow"
NOTES = {
    WARNS: "There are no slices to restrict, so the option is warned of, and the result is EP's.",
    LOOPS: "Each step closes a loop through the intercept, so its sds are too small. It warns.",
}
#                                     EP  diag ADF Lap Var HMC Bouncy filter smoother EPBP
TABLE = {
    "regression":                     "✓   ✓   ✓   ✓   ✓   ✓   ✓      a      a        ✓",
    "field":                          "✓   ✓   ✓   ✓   ✓   ✓   ✓      a      a        ✓",
    "chain":                          "✓   ✓   ✓   ✓   ✓   ✓   ✓      ✓      ✓        ✓",
    "chain with intercept":           "✓   ✓   ✓   ✓   ✓   ✓   ✓      ✓      ✓        narrow",
    "nonlinear chain":                "✓   —   ✓   ✓   ✓   ✓   ✓      ✓      ✓        ✓",
    "nonlinear chain with intercept": "✓   —   ✓   ✓   ✓   ✓   ✓      ✓      ✓        narrow",
    "dynamic field":                  "✓   ✓   ✓   ✓   ✓   ✓   ✓      ✓      ✓        ✓",
    "learned dynamics":               "✓   ✓   b   c   ✓   ✓   ✓      b      b        d",
    "learned beside a known chain":   "✓   ✓   b   c   ✓   ✓   ✓      b      b        d",
    "diffusion":                      "✓   —   ✓   ✓   ✓   e   e      ✓      ✓        e",
    "reaction network":               "✓   —   ✓   f   f   e   e      ✓      ✓        e",
    "shards":                         "✓   ✓   ✓   g   g   g   g      a      a        d",
    "unknown precision":              "✓   ✓   ✓   ✓   ✓   ✓   ✓      h      h        ✓",
    "discrete":                       "✓   ✓   ✓   h   h   h   h      h      h        h",
}  # fmt: skip
CELLS = {
    (model, solver): cell
    for model, row in TABLE.items()
    for solver, cell in zip(SOLVERS, row.split(), strict=True)
}


@functools.cache
def reference(model):
    return getattr(references, model.replace(" ", "_"))(generator())


@functools.cache
def errors(model, solver):
    """Of the means in sds, of the sds as shares, and of the log evidence."""
    g = getattr(models, model.replace(" ", "_"))()
    post = ep.infer(g, SOLVERS[solver](g))
    x = post[g["x"].at(models.TIMES)[:, 0] if g.processes else g["x"]]
    mean, sd, log_evidence = reference(model)
    in_time = g.processes or any(factor.as_transition() for factor in g.factors)
    last = -1 if solver in FILTERS and in_time else ...  # where a filter has seen all the data
    evidence_error = 0.0 if post.log_evidence is None else post.log_evidence - log_evidence
    assert (post.log_evidence is None) == (solver in ("HMC", "Bouncy"))
    return np.asarray((x.mean - mean) / sd)[last], np.asarray(x.sd / sd - 1)[last], evidence_error


def assert_good(model, solver):
    of_means, of_sds, of_evidence = errors(model, solver)
    assert np.abs([of_means, of_sds]).max() < 0.25
    assert abs(of_evidence) < 1 / 3


def marked(model, solver):
    samples = solver in ("HMC", "Bouncy") and CELLS[model, solver] == "✓"
    return pytest.param(model, solver, marks=[pytest.mark.slow] if samples else [])


@pytest.mark.slow
@pytest.mark.parametrize(("model", "solver"), [marked(*cell) for cell in CELLS])
def test_a_cell_works_or_is_refused_with_a_remedy_that_does(model, solver):
    cell = CELLS[model, solver]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "the intervals of '(A|tau)' ")  # the table is of states
        if cell == "✓":
            assert_good(model, solver)
        elif cell == WARNS:
            with pytest.warns(UserWarning, match="messages='diag' has no effect"):
                assert np.array_equal(errors(model, solver)[0], errors(model, "EP")[0])
        elif cell == LOOPS:
            with pytest.warns(ep.errors.AccuracyWarning, match=r"loops make .* use EP\(\)"):
                of_means, of_sds, _ = errors(model, solver)
            assert_good(model, "EP")
            assert np.abs(of_means).max() < 0.25 and -0.4 < of_sds.min() < of_sds.max() < 0
        else:
            with pytest.raises(ep.ModelError, match=REASONS[cell][0]) as refusal:
                errors(model, solver)
            remedy = re.split(r"\b[Uu]se ", str(refusal.value))[-1]
            named = [NAMED[word] for word in re.findall(r"\w+", remedy) if word in NAMED]
            assert named
            for other in named:
                assert_good(model, other)


def markdown():
    rows = [["model", *SOLVERS], ["---"] * (len(SOLVERS) + 1)]
    rows += [[model, *row.split()] for model, row in TABLE.items()]
    notes = NOTES | {key: f"Refused. {reason}" for key, (_, reason) in REASONS.items()}
    lines = [
        "",
        *(f"| {' | '.join(row)} |" for row in rows),
        "",
        "| mark | meaning |",
        "| --- | --- |",
    ]
    good = "On a small model, means are within 0.25 sd of the exact ones, and sds within a quarter."
    return "\n".join(
        [*lines, *(f"| {key} | {note} |" for key, note in ({"✓": good} | notes).items()), "", ""]
    )


def test_the_manual_shows_this_table():
    assert BETWEEN.search(PAGE.read_text())[0] == markdown()


if __name__ == "__main__":
    PAGE.write_text(BETWEEN.sub(lambda _: markdown(), PAGE.read_text()))
