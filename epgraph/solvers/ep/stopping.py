"""Sweeping to a fixed point: what every iterative solver shares, whatever its messages are."""

from collections.abc import Callable, Iterator

from epgraph.errors import ConvergenceWarning, ModelError, warn
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.posterior.cavities import signature
from epgraph.solvers.ep.progress import Progress

STANDARD_ERRORS = 3.0
"""A sampled residual has settled once it is within this many standard errors of zero."""


def sweep_until(
    sweep: Callable[[], float],
    tol: float,
    max_sweeps: int,
    progress: bool | str = "auto",
    what: str = "",
    done: int = 0,
) -> Iterator[float]:
    """The residual of each sweep, up to the first below `tol`. `done` sweeps came before."""
    with Progress(progress, what, tol) as bar:
        for number in range(done + 1, done + max_sweeps + 1):
            residual = sweep()
            bar.show(number, residual)
            yield residual
            if residual < tol:
                return


def warn_unconverged(what: str, sweeps: int, state: str, advice: str) -> None:
    """The warning of a run that used up its sweeps; `state` says how far it got."""
    message = f"{what} did not converge in {sweeps} sweeps: {state}; {advice}"
    warn(message, ConvergenceWarning)


def require_same_graph(start: Posterior, graph: FactorGraph) -> None:
    """Raise `ModelError` if `start` records another structure of graph."""
    if start.state.get("signature") not in (None, signature(graph)):
        raise ModelError(
            "start= is the posterior of another graph: the variables and factors must be the "
            "same, in the same order, though their numbers may differ"
        )
