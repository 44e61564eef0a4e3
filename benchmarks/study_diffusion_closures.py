"""Moment closures against exact posteriors

Lotka–Volterra with 20 log-normal counts of each species, with and without a quartic path loss,
against the posterior of the jump process from its master equation. Errors are the worst over
both species and 81 times. Then the Discrete Stochastic Model Test Suite (Evans, Gillespie and
Wilkinson, 2008), without observations, under the default closure.
"""

import json

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure, data_folder
from epgraph import kinetics
from epgraph.factors import LogNormal, MultivariateNormal, PathLoss, Reactions
from epgraph.solvers import EP, Cumulants

LINEAR_CASES = (1, 2, 3, 6, 7, 11, 20, 22, 24, 28, 37)
DIMERISATION = 30
NETWORK = kinetics.Network({"-> X": 5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.004, "Y ->": 0.6})


def predator_prey(times, counts, variance=750.0, end=40.0, **rates):
    g = ep.FactorGraph()
    x = g.process("x", 2, 0.0, end)
    g.add(MultivariateNormal(x.at(0.0), [120.0, 50.0], 100.0 * np.eye(2)))
    g.add(Reactions(x, NETWORK.with_parameters(**rates)))
    g.add(LogNormal(x.at(times), counts, variance))
    return g, x


def log_normal_counts(path, variance, rng):
    spread = np.log1p(variance / path**2)
    return path * rng.lognormal(-spread / 2, np.sqrt(spread))


def read(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def against_master_equation(data, closure, constrained):
    """The worst error of a mean (in sds) and of an sd (as a ratio), the evidence's, and sweeps."""
    folder, suffix = data / "lotka_volterra", "_constrained" * constrained
    case = json.loads((folder / "lv_case.json").read_text())
    counts, exact = read(folder / "lv_observations.csv"), read(folder / f"lv_exact{suffix}.csv")
    g, x = predator_prey(counts[:, 0], counts[:, 1:])
    if constrained:
        weight, centre = case["constraint_weight"], case["constraint_centre"]
        window = x.during(*case["constraint_window"])
        g.add(PathLoss(window, lambda t, x: weight * (x[0] - centre) ** 4))
    post = ep.infer(g, EP(closure=closure))
    path, mean, sd = post[x.at(exact[:, 0])], exact[:, 1::2], exact[:, 2::2]
    return (
        np.abs((path.mean - mean) / sd).max(),
        np.abs(path.sd / sd - 1).max(),
        abs(post.log_evidence - case[f"log_evidence_exact{suffix}"]),
        post.diagnostics.sweeps,
    )


def against_test_suite(data, case, closure="auto"):
    """The worst relative error of a mean or an sd. An expected zero must be met to 1e-6."""
    network = kinetics.Network.from_sbml(data / f"dsmts/{case:05d}-sbml-l3v1.xml")
    table = np.genfromtxt(data / f"dsmts/{case:05d}-results.csv", delimiter=",", names=True)
    g = ep.FactorGraph()
    x = g.process("x", len(network.species), 0, 50)
    g.add(Reactions(x, network))
    path = ep.infer(g, EP(closure=closure))[x.at(table["time"])]
    expected = np.array([[table[s + kind] for s in network.species] for kind in ("mean", "sd")])
    found = np.array([path.mean.T, path.sd.T])
    return (np.abs(found - expected) / np.maximum(expected, 1e-3)).max()


def run():
    data = data_folder()
    targets = {"linearised": (0.05, 10, 0.3, 25), "gaussian": (0.5, None, None, 25)}
    for closure in ("linearised", "gaussian", Cumulants(3), Cumulants(4), Cumulants(5)):
        limits = targets.get(closure, (None,) * 4)
        for constrained in (False, True):
            name = f"{closure}{', constrained' * constrained}"
            mean, sd, evidence, sweeps = against_master_equation(data, closure, constrained)
            yield Figure(f"{name}: error of a mean", mean, "sd", limits[0], digits=2)
            yield Figure(f"{name}: error of an sd", 100 * sd, "%", limits[1], digits=2)
            yield Figure(f"{name}: error of the log evidence", evidence, "", limits[2], digits=2)
            yield Figure(f"{name}: sweeps", sweeps, at_most=limits[3])
    linear = max(against_test_suite(data, case) for case in LINEAR_CASES)
    yield Figure("test suite, 11 linear networks: worst error", 100 * linear, "%", 0.1, digits=2)
    for closure, limit in (("auto", 1), (Cumulants(3), 1)):
        error = 100 * against_test_suite(data, DIMERISATION, closure)
        yield Figure(
            f"test suite, dimerisation, {closure}: worst error", error, "%", limit, digits=2
        )
