"""The likelihood of parameters when all else is paths that follow from them, by rate equations."""

from collections.abc import Mapping

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import OUT_OF_RANGE, AccuracyWarning, InferenceError, quietly, warn
from epgraph.runtime.progress import counted
from epgraph.solvers.integration.fits import Solve
from epgraph.solvers.integration.scheme import Integrated
from epgraph.structure.conditional import Conditional
from epgraph.structure.coordinates import Coordinates
from epgraph.structure.known_paths import KnownPaths, without_noise

_POINTS_AT_ONCE, _MOST_NODES = 256, 200


class Solved:
    """`solve` gives the whole paths, at the few points where they are kept."""

    is_quick = False

    def __init__(self, conditional: Conditional, known: KnownPaths, solve: Solve) -> None:
        self._conditional, self._known, self._solve = conditional, known, solve

    def log_density(self, points: Mapping[str, Array]) -> Array:
        """Of the parameters, priors included."""
        total = self._conditional.log_own(points)
        possible = np.flatnonzero(np.isfinite(total))
        for rows in counted(chunks(len(possible), _POINTS_AT_ONCE), "batches of paths"):
            some = {name: x[possible[rows]] for name, x in points.items()}
            logs = self._known.logs(some | self._known.paths(some))
            total[possible[rows]] += sum(own.sum(axis=1) for own in logs)
        return total

    def fault(self, values: Mapping[str, Array]) -> Exception:
        """Why the density is not finite at one point."""
        if np.isfinite(self._conditional.log_own({k: x[None] for k, x in values.items()})).all():
            try:
                self._solve(self._conditional.graph_at(values), None)
            except (*OUT_OF_RANGE, InferenceError) as error:
                return error
        return self._conditional.fault(values)

    def completed(self, found: Integrated, coordinates: Coordinates) -> Integrated:
        """With the paths at a few nodes."""
        nodes, weights, is_rule = found.integral.few_nodes(_MOST_NODES)
        with quietly():
            graphs = (self._conditional.graph_at(coordinates.values(node)[0]) for node in nodes)
            fits = [self._solve(graph, None) for graph in graphs]
        if self._known.why:
            warn(without_noise(self._known.why), AccuracyWarning)
        details = found.details | {"closure": "ode"}
        return Integrated(found.integral, found.mode, nodes, weights, is_rule, fits, details)
