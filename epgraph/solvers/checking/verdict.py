"""`check`: all that can be found out about an answer in a few seconds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgraph.compiling.kernels import single_threaded_blas
from epgraph.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    InferenceError,
    ModelError,
    quietly,
)
from epgraph.graph.domains import couples_entries
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.integrated import IntegratedBelief
from epgraph.runtime.progress import running
from epgraph.solvers.checking.sampling import sampled_error
from epgraph.solvers.checking.target import Target
from epgraph.structure.conditional import Conditional
from epgraph.structure.parts import Parts


class Effort(NamedTuple):
    """The largest model that is sampled, and how long for."""

    unknowns: int
    entries: int
    """Of all the factors' views."""
    draws: int
    rounds: int
    dynamics: bool
    """Whether nonlinear and unknown dynamics are compiled for it."""


ROUTINE = Effort(unknowns=100, entries=3000, draws=1000, rounds=12, dynamics=False)
_THOROUGH = Effort(unknowns=500, entries=100_000, draws=4000, rounds=40, dynamics=True)
_MISFIT = "the posterior is far from the form that approximates it"
_MOST_VALUES = 4e8  # of the factors, over all moves of a check: about ten seconds


@dataclass(frozen=True)
class Verdict:
    """What `check` found."""

    reasons: list[str]
    """Why the answer should not be trusted, each with a remedy."""
    tests: list[str]
    """What was looked at, and what could not be."""

    @property
    def reliable(self) -> bool:
        """Whether nothing speaks against the answer."""
        return not self.reasons

    def __bool__(self) -> bool:
        return self.reliable

    def __repr__(self) -> str:
        lines = [*self.reasons, *(f"({test})" for test in self.tests)]
        return "\n  ".join(["Reliable" if self.reliable else "NOT reliable", *lines])


def check(posterior: Posterior) -> Verdict:
    """Whether `posterior` is within 0.25 sd of the truth in its means, and a quarter in its sds.

    This gathers the warnings of the fit, and tests a model of up to 500 continuous unknowns by
    sampling its true posterior, which takes up to some seconds.
    """
    if not isinstance(posterior, Posterior):
        raise ModelError(f"check takes a posterior, such as infer returns, not {posterior!r}")
    serious = AccuracyWarning | ConvergenceWarning
    reasons = [str(said) for said in posterior.warnings if issubclass(said.category, serious)]
    if not (posterior.converged or reasons):
        reasons.append("the run did not converge: run it for longer")
    tests = ["the solver's own checks, when it ran"]
    if not posterior.graph.factors:
        return Verdict(reasons, [*tests, "not sampled: a loaded posterior has no factors"])
    if isinstance(belief := posterior.belief, IntegratedBelief) and belief.layout.size:
        if not belief.parts:
            return Verdict(reasons, [*tests, "not sampled again: all variables were integrated"])
        tests.append("the rest was tested at the parameters' heaviest node")
        heaviest = int(belief.nodes.weights.argmax())
        conditional = Conditional(posterior.graph, belief.layout.variables)
        posterior = Posterior(
            conditional.graph_at(belief.node_values[heaviest]), belief.parts[heaviest]
        )
    with running("check", "auto"):
        sampled = by_sampling(posterior, _THOROUGH)
    if sampled is None:
        return Verdict(reasons, [*tests, "not sampled: too large, or without a joint density"])
    reason, settled, method = sampled
    if reason:  # it is better measured than that of the fit
        reasons = [*(old for old in reasons if not old.startswith(_MISFIT)), f"{reason}: use HMC"]
    return Verdict(reasons, [*tests, method + " that had not settled" * (not settled)])


def by_sampling(
    posterior: Posterior, effort: Effort, parts: Parts | None = None
) -> tuple[str | None, bool, str] | None:
    """What is wrong, if anything; whether that is certain; and the method. None if none suits."""
    graph = posterior.graph
    variables = graph.variables.values()
    if graph.processes or any(variable.is_discrete for variable in variables):
        return None
    if sum(v.size for v in variables) > effort.unknowns or any(
        couples_entries(v.domain) for v in variables
    ):
        return None
    entries = sum(v.size for f in graph.factors if not f.gaussian() for v in f.views)
    if entries > effort.entries:
        return None
    draws = int(np.clip(_MOST_VALUES / (50 * entries + 1), ROUTINE.draws, effort.draws))
    rounds = int(np.clip(_MOST_VALUES / (8 * draws * entries + 1), 2, effort.rounds))
    parts = parts or Parts.of(graph)
    if not effort.dynamics and any(chain.f or chain.unknown for chain in parts.transitions):
        return None
    try:
        with quietly(), single_threaded_blas():
            target = Target(posterior, parts)
            marginals = [posterior[variable] for variable in target.layout.variables]
            mean = np.concatenate([np.ravel(marginal.mean) for marginal in marginals])
            sd = np.concatenate([np.ravel(marginal.sd) for marginal in marginals])
            found = sampled_error(target, mean, sd, draws, rounds)
    except (ModelError, InferenceError):
        return None
    entry = target.layout.describe(found.entry)
    finding = f"by {found.method}, at {entry} {describe(found.shift, found.ratio)}"
    # A scale makes a funnel, whose neck the chains do not reach even when they seem settled.
    if not found.settled or (
        "chains" in found.method and any(v.domain != "real" for v in variables)
    ):
        finding = f"{found.method} that start from it drift away, most at {entry}"
    reason = f"{_MISFIT}, and {finding}"
    return reason if found.excess > 1 else None, found.settled, found.method


def describe(shift: float, ratio: float) -> str:
    return (
        f"the mean is off by about {abs(shift):.2f} sd, and the sd is {ratio:.2f} of the true one"
    )
