"""Chains that stay in one mode look mixed. On a small graph, EP's several starts can tell."""

import contextlib

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import AccuracyWarning, InferenceError, ModelError, quietly, warn
from epgraph.factors.likelihood import Likelihood
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.labelled_samples import LabelledSampleBelief
from epgraph.solvers.ep.solver import EP

_MOST_UNKNOWNS = 50  # beyond, EP's starts would be a noticeable part of a short run
_OTHER_ODDS = 0.15  # in total variation: far more than the error of chains that mix
_SAME_LABELS = 0.05  # the same, on average over the labels: chains that left the mode move more
_UNVISITED = 6.0  # of the draws' sds


def warn_of_missed_modes(solver: str, posterior: Posterior) -> None:
    """Warn if EP finds real mass far from all the draws."""
    graph = posterior.graph
    variables = graph.variables.values()
    if sum(v.size for v in variables) > _MOST_UNKNOWNS or any(
        v.domain != "real" for v in variables
    ):
        return
    others = [
        factor for factor in graph.factors if not (factor.is_log_concave or factor.gaussian())
    ]
    if not others or not all(isinstance(factor, Likelihood) for factor in others):
        return
    modes = []
    with quietly(), contextlib.suppress(ModelError, InferenceError):
        modes = EP(tol=0.05, progress=False).solve(graph).diagnostics.details.get("modes", [])
    for mode in modes:
        for name, value in mode.items():
            if (np.abs(value - posterior[name].mean) > _UNVISITED * posterior[name].sd).any():
                warn(
                    f"{solver} stayed in one of several modes, and EP finds real mass at other "
                    f"values of '{name}': sample each mode from a start= of its own, weighing them "
                    "by EP's log_evidence from there; or rule the others out with a prior",
                    AccuracyWarning,
                )
                return


def warn_of_missed_states(solver: str, belief: LabelledSampleBelief, fit: Posterior) -> None:
    """Warn if the EP `fit` that guided the chains has found mass at states that they have not."""

    def gaps(name: str) -> Array:
        ours, theirs = (own.marginal(fit.graph[name]).probabilities for own in (belief, fit.belief))
        return np.abs(ours - theirs).sum(axis=-1).ravel() / 2

    for name in fit.diagnostics.details.get("switches", ()):
        if (gap := gaps(name).max()) > _OTHER_ODDS:
            warn(
                f"{solver} and EP differ by {gap:.2f} in the probabilities of '{name}', so the "
                "chains may seldom pass between its states: take more draws, or use EP, which fits "
                "each state apart",
                AccuracyWarning,
            )
    for doubt in fit.diagnostics.details.get("other_optima", ()):
        if np.concatenate(list(map(gaps, belief.labels.slices))).mean() < _SAME_LABELS:
            warn(f"{solver} stayed where EP started it, but {doubt}", AccuracyWarning)
