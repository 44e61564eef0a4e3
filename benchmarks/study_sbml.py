"""SBML as it is published

The rate equations of every fourth case of the SBML semantic test suite, at the suite's own
tolerances; "core" leaves out packages, algebraic rules, `delay` and fast reactions. Then every
fifth curated model of BioModels and a few classics, at 101 times up to t = 100, against
libroadrunner at a relative tolerance of 1e-10 (1e-8 where that fails). A path agrees if every
species, those defined by rules too, is within 1e-3 of its range, or within a millionth of its
size if it hardly moves.

Of the paths that differ, models 220, 250, 285, 480 and 835 do so only in species that stay below
1e-9. Models 620 and 995 have triggers `time == T`, which epgraph fires and libroadrunner does not.
Model 125 is read at the very time of a trigger `time > 1`. Model 435 starts on an unstable
symmetry, which epgraph keeps and libroadrunner leaves.
"""

import collections
import re
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, data_folder
from benchmarks.peers import run_peer
from epgraph.errors import DataWarning, InferenceError, ModelError
from epgraph.kinetics import Network

TIMES = np.linspace(0, 100, 101)
BEYOND_CORE = re.compile(r'<algebraicRule|symbols/delay|fast="true"|:required=')
PEER = """
import roadrunner
roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
result = {}
for path, names in inputs["models"].items():
    result[path] = None
    for relative, absolute in (1e-10, 1e-16), (1e-8, 1e-12):
        try:
            model = roadrunner.RoadRunner(path)
            model.integrator.relative_tolerance = relative
            model.integrator.absolute_tolerance = absolute
            model.integrator.maximum_num_steps = 200_000
            result[path] = model.simulate(times=list(inputs["times"]), selections=names).tolist()
            break
        except RuntimeError:
            pass
"""


def load(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return Network.from_sbml(path)


def semantic_case(path):
    """One of "passes", "refused" and "wrong"."""
    case = path.name.split("-")[0]
    lines = path.with_name(f"{case}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    variables, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "concentration")
    )
    try:
        equations = load(path).equations
        expected = np.loadtxt(path.with_name(f"{case}-results.csv"), delimiter=",", skiprows=1)
        start = float(settings["start"])
        times = start + float(settings["duration"]) * np.arange(len(expected)) / (len(expected) - 1)
        amounts = equations.path(0, times[-1])(times)
        compartments = compartments_of(path)
        formulas = [
            f"{v} / {compartments[v]}" if v in concentrations and v in compartments else v
            for v in variables
        ]
        found = np.transpose([equations.evaluate(each, times, amounts) for each in formulas])
    except (ModelError, InferenceError):
        return "refused"
    tolerances = float(settings["relative"]), float(settings["absolute"])
    return "passes" if np.allclose(found, expected[:, 1:], *tolerances, True) else "wrong"


def compartments_of(path):
    import libsbml

    document = libsbml.readSBMLFromFile(str(path))
    return {each.getId(): each.getCompartment() for each in document.getModel().getListOfSpecies()}


def solve(network):
    """The names of the state and the outputs, and their amounts at `TIMES`."""
    equations = network.equations
    amounts = equations.path(TIMES[0], TIMES[-1])(TIMES)
    outputs = [equations.evaluate(key, TIMES, amounts) for key in equations.outputs]
    return [*network.species, *equations.outputs], np.column_stack([amounts, *outputs])


def errors(found, expected):
    """Of each species, in units of what is allowed. Where the peer has no value, any will do."""
    expected = np.ma.masked_invalid(np.array(expected, dtype=float))
    allowed = np.maximum(1e-3 * expected.ptp(axis=0), 1e-6 * abs(expected).max(axis=0))
    gaps = np.ma.array(np.nan_to_num(abs(found - expected.data), nan=1e100), mask=expected.mask)
    return (gaps.max(axis=0) / np.maximum(allowed, 1e-100)).filled(0)


def semantic_suite(folder):
    core, others = collections.Counter(), collections.Counter()
    for path in sorted(folder.glob("*-sbml-*.xml")):
        (others if BEYOND_CORE.search(path.read_text()) else core)[semantic_case(path)] += 1
    yield Figure("semantic suite: core cases", core.total())
    yield Figure("core cases that pass", 100 * core["passes"] / core.total(), "%", at_least=80)
    yield Figure("core cases refused by name", core["refused"])
    yield Figure("other cases refused by name", others["refused"])
    yield Figure("cases of any kind that are wrong", core["wrong"] + others["wrong"], at_most=0)


def biomodels(folder):
    files, loaded, small, slowest, solved = sorted(folder.glob("BIOMD*.xml")), 0, 0, 0.0, {}
    for path in files:
        try:
            network = load(path)
        except ModelError:
            continue
        loaded += 1
        if len(compartments_of(path)) > 100:
            continue
        small, began = small + 1, time.perf_counter()
        try:
            answer = solve(network)
        except (ModelError, InferenceError):
            answer = None
        slowest = max(slowest, seconds := time.perf_counter() - began)
        if answer and seconds < 60:
            solved[str(path)] = answer
    models = {path: names for path, (names, _) in solved.items() if names}
    peer = run_peer("roadrunner", ["libroadrunner"], PEER, {"times": TIMES}, models=models)
    worst = [errors(solved[path][1], table).max() for path, table in peer.items() if table]
    agree = sum(error <= 1 for error in worst)
    yield Figure("BioModels: models", len(files))
    yield Figure("models that load", 100 * loaded / len(files), "%", at_least=90)
    yield Figure("of those, with at most 100 species", small)
    yield Figure("of these, a path within a minute", 100 * len(solved) / small, "%", at_least=95)
    yield Figure("longest wait for a path or an error", slowest, "s", digits=2)
    yield Figure("paths that libroadrunner finds too", len(worst))
    yield Figure("of these, paths that agree", 100 * agree / len(worst), "%")
    yield Figure("of all with at most 100 species, agree", 100 * agree / small, "%", at_least=95)


def run():
    for archive, study in (("semantic", semantic_suite), ("biomodels", biomodels)):
        with tempfile.TemporaryDirectory() as folder:
            with tarfile.open(data_folder() / "sbml" / f"{archive}.tar.xz") as file:
                file.extractall(folder, filter="data")
            yield from study(Path(folder))
