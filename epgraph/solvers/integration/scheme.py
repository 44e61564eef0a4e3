"""From a target to its integral: by the cheapest method that passes its own test."""

from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import AccuracyWarning, DataError, InferenceError, warn
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.integrated import IntegratedBelief, Points
from epgraph.runtime.progress import running
from epgraph.solvers.integration.expansion import by_expansion
from epgraph.solvers.integration.integral import Integral
from epgraph.solvers.integration.lattice import SPACINGS, on_a_lattice
from epgraph.solvers.integration.modes import Mode, find_modes
from epgraph.solvers.integration.sampling import by_sampling
from epgraph.solvers.integration.target import Target
from epgraph.structure.coordinates import Coordinates

_FEWEST_EFFECTIVE = 300  # with fewer, a 2.5% point may be off by a quarter of an sd
_MOST_LOST = 0.01  # of the mass, at points that failed
_MOST_NODES = 100, 200  # in the answer's mixture: for up to three parameters, and for more


class Integrated(NamedTuple):
    """The `integral`, and the fits at a few of its nodes. These have none if nothing is left."""

    integral: Integral
    mode: Mode
    nodes: Array
    weights: Array
    is_rule: bool
    fits: list[Posterior]
    details: dict[str, Any]

    def belief(self, graph: FactorGraph, coordinates: Coordinates | None) -> IntegratedBelief:
        """Without `coordinates`, the parameters are not among the graph's variables."""

        def described(positions: Array, weights: Array) -> Points:
            values = coordinates.stacked(positions) if coordinates else positions[:, :0]
            return Points(values, self.integral.whitened(positions), weights)

        points, nodes = (
            described(self.integral.points, self.integral.weights),
            described(self.nodes, self.weights),
        )
        names, parts = (
            list(coordinates.slices if coordinates else ()),
            [fit.belief for fit in self.fits],
        )
        return IntegratedBelief(graph, names, points, nodes, parts, self.is_rule)


def integrate(
    target: Target,
    start: Array,
    axes: Array | None = None,
    explore: bool = True,
    most_nodes: float = np.inf,
    strict: bool = True,
) -> Integrated:
    """Warns if the result may be poor. The first arguments are those of `find_modes`.

    If `strict`, an argument that leaves its range where there is mass is an error.
    """
    with running("") as task:
        task.show("seeking the parameters' mode")
        modes = find_modes(target, start, axes, explore)
        task.show("integrating over the parameters")
        failures, integral = target.failures, None
        on_lattice = target.size == 1 or (target.is_cheap and target.size in SPACINGS)
        if len(modes) == 1 and not (on_lattice or target.is_quick):
            integral = by_expansion(target, modes[0])
        if len(modes) == 1 and target.size in SPACINGS:
            integral = integral or on_a_lattice(target, modes[0])
        integral = integral or by_sampling(target, modes)
        _judge(target, integral, strict)
        nodes, weights, is_rule, fits = _components(target, integral, most_nodes)
    details = {
        "integrated": list(target.coordinates.slices),
        "integration": integral.method,
        "fits": target.fits.count if target.fits else 0,
        "failed_points": target.failures - failures,
        "effective_points": integral.effective,
        "parameter_modes": len(modes),
    }
    return Integrated(integral, modes[0], nodes, weights, is_rule, fits, details)


def _judge(target: Target, integral: Integral, strict: bool) -> None:
    names = ", ".join(f"'{name}'" for name in target.coordinates.slices)
    if not integral.effective:
        error = target.error_at(integral.nodes[0])
        raise InferenceError(f"no point near the mode of {names} had any density: {error}")
    if (lost := integral.lost()).sum() > _MOST_LOST:
        worst = integral.nodes[lost.argmax()]
        error = target.error_at(worst)
        where = f"at {target.coordinates.describe(worst)}, {error}"
        if strict and isinstance(error, DataError):
            raise DataError(
                f"an argument leaves its range where the posterior has mass: {where}. Keep it "
                "inside, by a domain, by a prior's support or by a function such as np.exp"
            ) from error
        warn(
            f"{np.count_nonzero(np.isnan(integral.node_logs))} of {len(lost):,} points of {names} "
            f"failed, and may hold {100 * lost.sum():.2g}% of the mass, now left out: {where}. "
            "Rule those values out with a prior, or use HMC",
            AccuracyWarning,
        )
    if integral.effective < _FEWEST_EFFECTIVE:
        warn(
            f"the integral over {names} rests on only {integral.effective:.0f} effective points of "
            f"{len(integral.nodes):,}, as their posterior is far from any ellipse: write the model "
            "in parameters that depend less on each other, narrow their priors, or use HMC",
            AccuracyWarning,
        )


def _components(
    target: Target, integral: Integral, most_nodes: float
) -> tuple[Array, Array, bool, list[Posterior]]:
    if target.fits is None:
        return np.zeros((0, target.size)), np.zeros(0), False, []
    most = int(min(most_nodes, _MOST_NODES[target.size > 3]))
    nodes, weights, is_rule = integral.few_nodes(
        max(min(most, target.fits.capacity), 4 * target.size + 3)
    )
    fits = target.fits.posteriors(nodes)
    for fit in fits:
        if isinstance(fit, Exception):
            raise InferenceError(f"a fit that had worked failed when it was repeated: {fit}")
    return nodes, weights, is_rule, [fit for fit in fits if isinstance(fit, Posterior)]
