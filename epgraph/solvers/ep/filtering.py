"""Filtering and forecasting for a field in time slices.

Each step is a model of two slices: what is known of the present, the dynamics, and the new data.
EP on it gives the new present, and its evidence is log p(new data | earlier data). These sum to
an estimate of the whole evidence (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016).
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float, require_count
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.choice import on_slices
from epgraph.backbones.sliced.filter_state import FilterState
from epgraph.backbones.sliced.model import Part, SlicedModel, by_slice, moved, parts_of
from epgraph.errors import ModelError
from epgraph.graph import Factor, FactorGraph, Layout, SparseVariable, View, concatenate
from epgraph.posterior import Marginal, Posterior
from epgraph.runtime.progress import counted
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.solver import EP
from epgraph.structure.parts import Parts
from epgraph.structure.state_space import Slicing, on_one_clock

Observe = Callable[[View, dict[str, View]], Factor | Iterable[Factor] | None]


@dataclass(frozen=True)
class Predictions:
    """What `one_step_ahead` finds. Each array has a row for each slice."""

    log_probability: Array
    """log p(y[t] | y[:t]), with NaN where EP has no estimate."""
    mean: Array
    """Of the states x[t], given y[:t]."""
    var: Array
    filtered_mean: Array
    """Of the states x[t], given y[:t + 1]."""
    filtered_var: Array
    converged: bool


class Stepper:
    """Fits short models that share a graph's dynamics and static variables."""

    def __init__(self, model: SlicedModel, solver: EP | None) -> None:
        self.solver = solver or EP()
        if not isinstance(self.solver, EP):
            raise ModelError(f"filtering runs on EP, not on {type(solver).__name__}")
        self.model = model
        self.n = model.slicing.shape[1]
        model.require_suited()

    def blank(self, length: int) -> tuple[FactorGraph, Slicing]:
        """The same variables, with the states on `length` slices."""
        graph, slicing = FactorGraph(), self.model.slicing
        field = graph.variable(slicing.name, (length, self.n))
        statics = [
            graph.sparse_variable(v.name, v.pattern)
            if isinstance(v, SparseVariable)
            else graph.variable(v.name, v.shape, labels=v.labels)
            for v in slicing.statics.variables
        ]
        return graph, Slicing(Layout([field]), (length, self.n), Layout(statics))

    def fit(self, graph: FactorGraph, slicing: Slicing, drive: Any, parts: list[Part]) -> Posterior:
        drive, shape = as_float(drive, "drive"), (slicing.shape[0] - 1, self.n)
        try:
            drive = np.broadcast_to(drive, shape)
        except ValueError:
            raise ModelError(f"drive has shape {drive.shape}, which does not fit {shape}") from None
        solver, started = self.solver, time.perf_counter()
        model = replace(self.model, slicing=slicing, drive=drive, parts=parts)
        backbone = on_slices(model, solver.messages, solver.tol, self.model.slicing.shape[0])
        run = Run(graph, solver.make_loop(backbone), started)
        run.begin(None)
        run.iterate(solver.tol, solver.max_sweeps, False, "a filtering step")
        run.report(solver.tol, "a filtering step")
        return solver.result(run)

    def forward(self) -> Iterator[tuple[list[Part], list[Array], Posterior]]:
        """For each slice: its prior, which members of each part are in it, and their fit."""
        (length, n), parts = self.model.slicing.shape, self.model.parts
        prior: list[Part] = []
        slices = zip(*(by_slice(part, (length, n)) for part in parts), strict=True)
        for t, members in zip(counted(range(length), "steps filtered"), slices, strict=True):
            pairs = zip(parts, members, strict=True)
            data = [
                moved(part.take(own), (min(t, 1) - t) * n, 2 * n) for part, own in pairs if len(own)
            ]
            fit = self.fit(*self.blank(2), self.model.drive[max(t - 1, 0)], prior + data)
            yield prior, list(members), fit
            prior = [*filter_state(fit, min(t, 1)).as_prior(2)]


class Filter:
    """Carries a fitted field forward in time, at a cost for each step that does not grow.

    `graph` has one `LinearDynamics`. `posterior` is its fit, which is made if not given. The
    *states* are the view that the dynamics act on. Advancing replaces attributes and changes none
    in place, so `copy.copy` gives an independent filter.
    """

    def __init__(
        self, graph: FactorGraph, posterior: Posterior | None = None, solver: EP | None = None
    ) -> None:
        self._stepper = Stepper(SlicedModel.of(parts := Parts.of(graph)), solver)
        self.posterior = self._stepper.solver.solve(graph) if posterior is None else posterior
        """The latest fit: after `advance`, of the slice before and the newest."""
        slicing = self._stepper.model.slicing
        newest = concatenate([chain.states[-1] for chain in on_one_clock(parts).transitions])
        self.state: Marginal = self.posterior[newest]
        """The newest slice, given all data so far."""
        belief = self.posterior.belief
        if isinstance(belief, SlicesBelief) and belief.slicing.dim == slicing.dim:
            self._latest = FilterState.of(belief, slicing.shape[0] - 1)
        else:
            joint = self.posterior[concatenate([newest, *slicing.statics.variables])]
            self._latest = FilterState.from_moments(joint.mean, joint.cov, newest.size)

    def advance(self, observe: Observe | None = None, drive: Any = 0.0) -> float:
        """Add a slice, and return the log probability of its data given all earlier data.

        `observe(x, statics)` gets the new slice's states and the static variables by name, and
        returns the factors on them. `drive` is this step's B u.
        """
        graph, slicing = self._stepper.blank(2)
        newest = graph[slicing.name][1]
        statics = {variable.name: variable for variable in slicing.statics.variables}
        factors = None if observe is None else observe(newest, dict(statics))
        for factor in [factors] if isinstance(factors, Factor) else factors or ():
            graph.add(factor)
        parts = [*self._latest.as_prior(2), *parts_of(Parts.sorting(graph.batches(), {}), slicing)]
        posterior = self._stepper.fit(graph, slicing, drive, parts)
        self.posterior, self.state = posterior, posterior[newest]
        self._latest = filter_state(posterior, 1)
        return _log_probability(posterior)

    def forecast(self, steps: int, drive: Any = 0.0) -> Posterior:
        """The posterior of the present and the next `steps` slices, as rows 0 to `steps`."""
        length = require_count(steps, "steps") + 1
        return self._stepper.fit(
            *self._stepper.blank(length), drive, [*self._latest.as_prior(length)]
        )


def one_step_ahead(graph: FactorGraph, solver: EP | None = None) -> Predictions:
    """Predict each slice of a graph with `LinearDynamics` from the data before it.

    The first slice is predicted by its prior: the Gaussian factors that were added first on it
    and on the static variables.
    """
    stepper = Stepper(SlicedModel.of(Parts.of(graph)), solver)
    model, (length, n) = stepper.model, stepper.model.slicing.shape
    log_probability, moments, converged = np.empty(length), np.empty((4, length, n)), True
    for t, (prior, _, after) in enumerate(stepper.forward()):
        prior = prior or _first_prior(graph, model.slicing)
        before = stepper.fit(*stepper.blank(2), model.drive[max(t - 1, 0)], prior)
        for k, fit in enumerate((before, after)):
            marginal = fit[fit.graph[model.slicing.name][min(t, 1)]]
            moments[2 * k, t], moments[2 * k + 1, t] = marginal.mean, marginal.var
        log_probability[t], converged = _log_probability(after), converged and after.converged
    mean, var, filtered_mean, filtered_var = moments
    return Predictions(log_probability, mean, var, filtered_mean, filtered_var, converged)


def _first_prior(graph: FactorGraph, slicing: Slicing) -> list[Part]:
    """The Gaussian factors, in the order added, that first cover slice 0 and the statics."""
    n, prior = slicing.shape[1], []
    covered = np.zeros(n + slicing.statics.size, bool)
    for factor in graph.factors:
        if covered.all():
            break
        transition = factor.as_transition()
        if (transition and transition.steps == slicing.shape[0]) or not (term := factor.gaussian()):
            continue
        for part in parts_of(Parts({}, terms=[term] if term.residual.size else []), slicing):
            part = moved(part.take(by_slice(part, slicing.shape)[0]), 0, 2 * n)
            touched = np.r_[part.rows.field.indices, n + part.rows.static.indices]
            if not covered[touched].all():
                covered[touched] = True
                prior.append(part)
    return prior


def filter_state(posterior: Posterior, t: int) -> FilterState:
    assert isinstance(posterior.belief, SlicesBelief)
    return FilterState.of(posterior.belief, t)


def _log_probability(posterior: Posterior) -> float:
    return np.nan if posterior.log_evidence is None else posterior.log_evidence
