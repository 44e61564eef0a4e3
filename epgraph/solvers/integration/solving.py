"""Solving a graph that has parameters, with any solver for the rest."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array
from epgraph.errors import OUT_OF_RANGE, AccuracyWarning, quietly, warn
from epgraph.graph import FactorGraph, Variable
from epgraph.numerics.weights import effective_size
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.cavities import signature
from epgraph.runtime.progress import counted
from epgraph.solvers.ep.stopping import require_same_graph
from epgraph.solvers.integration.fits import Fits, Solve
from epgraph.solvers.integration.scheme import Integrated, integrate
from epgraph.solvers.integration.solved import Solved
from epgraph.solvers.integration.summed import Summed, labelled_start
from epgraph.solvers.integration.target import Target
from epgraph.solvers.integration.together import Together
from epgraph.structure.conditional import Conditional
from epgraph.structure.coordinates import Coordinates
from epgraph.structure.copies import Copies
from epgraph.structure.known_paths import KnownPaths
from epgraph.structure.refusals import require_factors
from epgraph.structure.values import Values, checked_values

_MOST_REWEIGHED = 30  # nodes, each of which costs a run of a slower solver
_FEWEST_NODES = 0.3  # of those effective under EP, which must stay so under another solver


def over_parameters(
    graph: FactorGraph,
    parameters: Sequence[Variable],
    start: Posterior | Values | None,
    estimate: Solve,
    solve: Solve,
    executor: Any = None,
    reweigh: bool = False,
    plain_tol: float | None = None,
    known: KnownPaths | None = None,
) -> Posterior:
    """`estimate` fits at each point. `solve` fits at the heaviest, with its checks and warnings.

    With `reweigh` it fits at every node of the answer, and its evidence corrects their weights.
    If `estimate` is default EP to within `plain_tol`, a small model's fits run together instead.
    If paths are `known` given the parameters, no fit is needed.
    """
    started = time.perf_counter()
    require_factors(graph)
    conditional = Conditional(graph, parameters)
    coordinates = Coordinates.of(parameters, conditional.own)
    summed = None if reweigh else Summed.of(conditional)
    solved = known and Solved(conditional, known, estimate)
    direct = summed or solved
    start, exchanges = labelled_start(graph, start, estimate, coordinates.slices)
    position, axes, inner_start = _read_start(graph, coordinates, start)
    if summed and exchanges:
        summed.keep_to(coordinates.values(position)[0], exchanges)

    def build(position: Array) -> FactorGraph:
        return conditional.graph_at(coordinates.values(position)[0])

    fits = together = None
    if conditional.has_rest and not direct:
        if plain_tol is not None:
            with quietly(), contextlib.suppress(*OUT_OF_RANGE):
                copies = Copies(conditional, coordinates.values(position)[0])
                together = Together(copies, coordinates, plain_tol)
        fits = Fits(build, estimate, inner_start, executor, together=together)
    target = Target(
        coordinates,
        direct.log_density if direct else conditional.log_own,
        (solved or conditional).fault,
        fits,
        conditional.may_be_rugged,
        (direct or conditional).is_quick,
    )
    chose = isinstance(start, Mapping) and bool(coordinates.slices.keys() & start.keys())
    found = integrate(target, position, axes, not chose, _MOST_REWEIGHED if reweigh else np.inf)
    diagnostics, converged, central = (
        Diagnostics("integration", details={"gaussian_part": None, "stages": 0}),
        True,
        None,
    )
    if direct:
        found = direct.completed(found, coordinates)
    elif found.fits:
        heaviest = int(found.weights.argmax())
        inner = build(found.nodes[heaviest])
        # From scratch where there may be several modes, so that they are looked for.
        simple = together or all(f.is_log_concave or f.gaussian() for f in inner.factors)
        warm = found.fits[heaviest] if simple or inner_start is not None else None
        central = solve(inner, None if reweigh else warm)
        diagnostics, converged = central.diagnostics, central.converged
        # As if the parameters had messages around it, which programs may count on.
        diagnostics.details = {
            "gaussian_part": diagnostics.backbone,
            "stages": 1,
        } | diagnostics.details
        found = _reweighed(found, build, solve) if reweigh else found
    seconds = time.perf_counter() - started
    state = {
        "signature": signature(graph),
        "mode": {
            "names": list(coordinates.slices),
            "centre": found.mode.centre,
            "axes": found.mode.axes,
        },
        "central": central and central.state,
        "nodes": [fit.state.get("groups") for fit in found.fits],
    }
    return Posterior(
        graph,
        found.belief(graph, coordinates),
        log_evidence=found.integral.log_evidence,
        converged=converged,
        diagnostics=replace(
            diagnostics, seconds=seconds, details=diagnostics.details | found.details
        ),
        state=state,
    )


def _read_start(
    graph: FactorGraph, coordinates: Coordinates, start: Posterior | Values | None
) -> tuple[Array, Array | None, Any]:
    """The first position, a guess at the axes there, and the start of the first fit."""
    if isinstance(start, Posterior):
        require_same_graph(start, graph)
        mode = start.state.get("mode")
        if mode and mode["names"] == list(coordinates.slices):
            central = start.state["central"] and Posterior(
                start.graph,
                start.belief,
                state=start.state["central"],
                diagnostics=start.diagnostics,
            )
            return mode["centre"], mode["axes"], central
        means = {name: start.belief.marginal(start.graph[name]).mean for name in coordinates.slices}
        return coordinates.position(means), None, None
    given = checked_values(graph.variables | graph.processes, start or {}, "start")
    rest = {name: value for name, value in given.items() if name not in coordinates.slices}
    return coordinates.position(given), None, rest or None


def _reweighed(found: Integrated, build: Any, solve: Solve) -> Integrated:
    """The other solver's fits. Its evidence over the first one's is an importance weight."""
    with quietly():
        fits = [solve(build(node), None) for node in counted(found.nodes, "fits")]
    new, old = (np.array([fit.log_evidence for fit in own], float) for own in (fits, found.fits))
    if np.isnan(ratios := new - old).any():  # it has no evidence
        return found._replace(fits=fits)
    integral, logs = found.integral, np.log(found.weights) + ratios
    weights = softmax(logs)
    if effective_size(weights) < _FEWEST_NODES * effective_size(found.weights):
        warn(
            "this solver's evidence is too noisy, or too far from EP's, to weigh the parameters "
            "by: give it more particles, or use HMC",
            AccuracyWarning,
        )
    # The fine points follow the trend of the ratios, and not their noise.
    at_nodes, at_points = (
        np.column_stack([np.ones(len(z)), z, z**2])
        for z in map(integral.whitened, (found.nodes, integral.points))
    )
    care = np.sqrt(found.weights)
    trend = at_points @ np.linalg.lstsq(at_nodes * care[:, None], ratios * care)[0]
    with np.errstate(divide="ignore"):
        fine = softmax(np.log(integral.weights) + np.clip(trend, ratios.min(), ratios.max()))
    integral = integral._replace(weights=fine, log_evidence=integral.log_evidence + logsumexp(logs))
    return found._replace(integral=integral, weights=weights, fits=fits)
