"""All methods on point patterns, with unknown hyperparameters

The two simulations and the bramble canes of Teng, Nathoo and Johnson (2017), and a simulated
pattern in an irregular mask, which stands in for their lesions. HMC is theirs (100 leapfrog steps
on average; 150 + 400 iterations) on a `StationaryField`: Matérn for the simulations, and power
exponential with power 0.51 for the brambles. VB is theirs too, on a lattice with its range fixed by
minimum contrast. The other methods are `lgcp.fit` on a lattice or a mesh, whose smoothness stops at
2. A line gives μ, 1/σ² and d½ (where the correlation is a half), each ± its sd; then the expected
number of events, from each cell's mean and sd; then CPU time. Its figure is the distance of the
field's means from HMC's, in HMC's sds (root mean square); the picture shows HMC's own noise.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import epgraph as ep
from benchmarks import point_patterns as patterns
from benchmarks.harness import ROOT, Figure
from benchmarks.point_patterns import CELLS, SIDE, Answer, half_distance
from epgraph import lgcp
from epgraph.factors import Gamma, Normal, Poisson
from epgraph.lgcp.fitting.pair_correlation import minimum_contrast
from epgraph.lgcp.models.events import bin_in_space
from epgraph.solvers import EP, LaplaceApproximation, Variational

MARGIN = 0.1


def fitted(pattern, solver, nodes=None):
    """A fit on the lattice, or on a mesh of so many nodes; and its CPU time."""
    start = time.process_time()
    if nodes:
        space = lgcp.Mesh(pattern.window, nodes, margin=MARGIN)
    else:
        extent = np.ptp(np.reshape(pattern.window.bounds, (2, 2)), axis=0)
        space = lgcp.Grid(pattern.window, tuple(map(round, SIDE * extent)), margin=MARGIN)
    fit = lgcp.fit(pattern.xy, space, smoothness=min(pattern.smoothness, 2), solver=solver)
    return fit, time.process_time() - start


def read(pattern, fit, seconds, marginals=None):
    start = time.process_time()
    post = ep.infer(fit.graph, LaplaceApproximation(marginals)) if marginals else fit.posterior
    field = post[fit.graph.space.basis(CELLS[pattern.inside]) @ fit.graph["log_intensity"]]
    value, sd, half = fit.parameters, fit.sd, half_distance(min(pattern.smoothness, 2))
    parameters = {
        "μ": (value["mean"], sd["mean"]),
        "1/σ²": (1 / value["variance"], sd["variance"] / value["variance"] ** 2),
        "d½": (half * value["range"], half * sd["range"]),
    }
    return Answer(parameters, field.mean, field.sd, seconds + time.process_time() - start)


def variational_bayes(pattern):
    """The lattice Matérn field of smoothness 1 is white noise after one stencil."""
    start = time.process_time()
    _, reach = minimum_contrast(bin_in_space(pattern.xy, lgcp.Grid(pattern.window, SIDE)), 1)
    path = laplacian(sp.eye_array(SIDE, k=1).tocsr(), symmetrized=True)
    kappa2 = 8 / (reach * SIDE) ** 2
    stencil = (sp.kronsum(path, path) + kappa2 * sp.eye_array(SIDE**2)) / np.sqrt(
        4 * np.pi * kappa2
    )
    g = ep.FactorGraph()
    x, mean = g.variable("x", SIDE**2), g.variable("mean")
    precision = g.variable("precision", domain="positive")
    g.add(Normal(mean, 0.0, sd=25.0))
    g.add(Gamma(precision, 1.0, 1.0))
    g.add(Normal(stencil @ (x - mean), 0.0, precision=precision))
    g.add(Poisson(x, pattern.counts, pattern.inside / SIDE**2))
    post = ep.infer(g, Variational(mean_field=True, laplace_step=True, tol=1e-2))
    parameters = {
        "μ": (post[mean].mean, post[mean].sd),
        "1/σ²": (post[precision].mean, post[precision].sd),
        "d½": (reach * half_distance(1), 0.0),
    }
    field = post[x[pattern.inside]]
    return Answer(parameters, field.mean, field.sd, time.process_time() - start)


def main_methods(pattern):
    yield "EP", read(pattern, *fitted(pattern, EP()))
    laplace = fitted(pattern, LaplaceApproximation())
    yield "Laplace", read(pattern, *laplace)
    yield "simplified Laplace", read(pattern, *laplace, "simplified")
    yield "Laplace, 436 nodes", read(pattern, *fitted(pattern, LaplaceApproximation(), 436))
    yield "VB", variational_bayes(pattern)


def expected_events(answer):
    if "E(N)" in answer.parameters:
        return answer.parameters["E(N)"][0]
    return np.exp(answer.mean + answer.sd**2 / 2).sum() / SIDE**2


def line(answer):
    found = [f"{name} {m:.3g} ± {s:.2g}" for name, (m, s) in list(answer.parameters.items())[:3]]
    return f"{', '.join(found)}; {expected_events(answer):,.0f} events; {answer.seconds:.1f} s"


def against_hmc(title, pattern, power, panel):
    reference, diagnostics = patterns.hmc(pattern, power)
    truth = [f"{name} {value:.3g}" for name, value in list((pattern.truth or {}).items())[:3]]
    yield Figure(f"**{title}** {', '.join(truth)}", len(pattern.xy), "events", digits=4)
    fewest = min(diagnostics.ess[name] for name in ("mean", "variance", "scale"))
    yield Figure(f"HMC: {line(reference)}", fewest, "effective draws", digits=2)
    mean, sd = reference.mean[pattern.inside], reference.sd[pattern.inside]
    answers = dict(main_methods(pattern))
    answers["Laplace, 4,075 nodes"] = read(pattern, *fitted(pattern, LaplaceApproximation(), 4075))
    for name, answer in answers.items():
        error = np.sqrt(np.mean(((answer.mean - mean) / sd) ** 2))
        yield Figure(f"{name}: {line(answer)}", error, "sd", digits=2)
        panel.loglog(answer.seconds, error, "o", label=name)
    panel.loglog(
        reference.seconds, np.mean(1 / diagnostics.ess["x"]) ** 0.5, "k*", label="HMC's own noise"
    )
    panel.set(xlim=(1, 100), title=title, xlabel="CPU seconds", ylabel="distance from HMC (sds)")


def run():
    warnings.simplefilter("ignore", ep.errors.AccuracyWarning)
    figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    studies = [
        ("simulation one", patterns.first_simulation(), None),
        ("simulation two", patterns.second_simulation(), None),
        ("irregular mask (simulated)", patterns.irregular_mask(), None),
        ("bramble canes", patterns.brambles(), 0.51),
    ]
    for study, panel in zip(studies, panels.flat, strict=True):
        yield from against_hmc(*study, panel)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(ROOT / "docs" / "images" / "methods_unknown.png", dpi=80)
