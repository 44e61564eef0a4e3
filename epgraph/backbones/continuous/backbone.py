"""The diffusion backbone: moment equations in continuous time, under Gaussian sites.

Observations at single times have ordinary EP sites, and a path loss has a continuous one. The
smoothed marginals of the diffusion times those sites come from a moment closure.
Source: Cseke, Schnoerr, Opper and Sanguinetti (2016).
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Changes, Patch, State
from epgraph.backbones.continuous import faults
from epgraph.backbones.continuous.belief import DiffusionBelief
from epgraph.backbones.continuous.cumulant_equations import CumulantEquations
from epgraph.backbones.continuous.filtering import FilterSweep
from epgraph.backbones.continuous.gaussian import GaussianEquations
from epgraph.backbones.continuous.linear import LinearDiffusion
from epgraph.backbones.continuous.mesh import PathMoments, TimeMesh
from epgraph.backbones.continuous.model import DiffusionModel
from epgraph.backbones.continuous.obstacles import obstacle_to_a_closure
from epgraph.backbones.continuous.passes import Breakdown
from epgraph.backbones.continuous.smoothers import ClosedSmoother, LinearisedSmoother, Solution
from epgraph.backbones.continuous.state import Readings
from epgraph.backbones.continuous.timeline import Timeline
from epgraph.backbones.linearisation import has_weight
from epgraph.backbones.options import Expansion
from epgraph.errors import AccuracyWarning, Improper, InferenceError, warn
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.numerics.fixed_point import Secant
from epgraph.structure.known_paths import without_noise
from epgraph.structure.parts import Parts

_PATH_SITE_ERROR = 0.01  # sds; ten times the default tolerance, and so worth a warning


class DiffusionBackbone(Backbone[GaussianNatural, GaussianMoments]):
    """The backbone of a graph with processes."""

    name = "diffusion"
    smoother: ClosedSmoother | LinearisedSmoother

    def __init__(self, parts: Parts, closure: Any, expansion: Expansion) -> None:
        self.model = DiffusionModel(parts, expansion)
        self.timeline = Timeline(self.model)
        self.groups = [*self.timeline.discrete, *self.timeline.paths]
        self._why_no_noise = self.model.why_no_noise(closure)
        closure = "ode" if self._why_no_noise else closure
        self._obstacle = obstacle_to_a_closure(self.timeline) if closure == "auto" else None
        closure = "lna" if self._obstacle else closure
        self._crude = closure if closure in ("lna", "ode") else None
        if self._crude:
            share = float(closure == "lna")
            self.model.system = dataclasses.replace(
                self.model.system, at_mean=True, noise_share=share
            )
        self.stationary = self.model.system.is_linear
        # All closures are exact for a linear model, and then this one is the cheapest.
        is_linearised = closure == "auto" or self._crude or self.stationary
        self.closure = "linearised" if is_linearised else closure
        self._may_fall_back = closure == "auto" and not expansion
        self._closure_failure: Breakdown | None = None
        self._solution: Solution | None = None
        self._filtering: FilterSweep | None = None
        self._filtered: PathMoments | None = None

    @cached_property
    def _closed(self) -> ClosedSmoother:
        dim, order = self.model.state.dim, getattr(self.closure, "order", 2)
        equations = GaussianEquations(dim) if order == 2 else CumulantEquations(dim, order)
        return ClosedSmoother(self.timeline, equations)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except Breakdown as failure:
            raise faults.explained(self.model, failure) from None
        except Improper:
            raise InferenceError(
                "the sites leave the path without a proper posterior: check that every path loss "
                "is bounded below, or narrow the prior on the first state"
            ) from None

    # Starting. A nonlinear prior may blow up long before the last observation, so the first
    # marginals come from a filter, which the data keep on course.

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self.sites = sites or [group.first_sites() for group in self.groups]
        self._solution = None
        with self._explaining():
            if not (state and self._resumes(state)) and sites and any(map(has_weight, sites)):
                self._start()

    def _resumes(self, state: State) -> bool:
        point = PathMoments(TimeMesh(state["edges"]), state["mean"], state["cov"])
        ours, theirs = self.timeline.mesh.edges, point.mesh.edges
        if state["retreated"] or ours[-1] != theirs[-1] or not np.isin(ours, theirs).all():
            return False
        with contextlib.suppress(Breakdown, Improper):
            self._start_at(point, Secant(*state["relaxation"]), state.get("adjoint", ()))
        return self._solution is not None

    @property
    def _is_observed(self) -> bool:
        return bool(self.groups or len(self.model.residuals.time))

    @property
    def _needs_filter(self) -> bool:
        return self.closure != "linearised" or self.model.system.drift.degree > 1

    def _start(self) -> None:
        if not self._needs_filter:
            self._start_at(
                PathMoments.constant(self.timeline.mesh, *self.model.initial[:2]), Secant()
            )
            self._relinearise()
            return
        skips_filter = self._obstacle or (self.model.system.at_mean and not self._is_observed)
        if skips_filter and (path := self.timeline.rate_path):
            self._start_at(path, Secant())
            return
        try:
            self._start_at(self._filter(), Secant())
        except Breakdown as failure:
            if self.model.system.at_mean and (path := self.timeline.rate_path):
                self._start_at(path, Secant())
                return
            self._fall_back(failure)
            self._start()

    def _fall_back(self, failure: Breakdown) -> None:
        """Fall back on the linear noise approximation, whose mean follows the rate equations."""
        if not self._may_fall_back:
            raise self._closure_failure or failure
        self._may_fall_back, self._closure_failure = False, failure
        self.model.system = dataclasses.replace(self.model.system, at_mean=True)
        del self._closed

    def _start_at(self, point: PathMoments, step: Secant, adjoint: Sequence[Array] = ()) -> None:
        if self.closure == "linearised":
            adjoint = adjoint if self.model.expansion else ()
            self.smoother = LinearisedSmoother(self.timeline, point, step, adjoint)
        else:
            self.smoother, self._closed.point = self._closed, point
        self._keep(self.smoother.solve(self.sites))

    def _filter(self) -> PathMoments:
        """Filter under the discrete sites, and take the continuous ones from the result."""
        path = self._closed.solve(self.sites, adf=True).path
        self.sites[len(self.timeline.discrete) :] = [g.ideal(path) for g in self.timeline.paths]
        return path

    # Sweeping.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        with self._explaining():
            if schedule == "filter":
                yield from self._filter_stages()
                self._filtered = self._filter()
                self._start_at(self._filtered, Secant())
                return
            if self._solution is None:
                discrete = self.sites[: len(self.timeline.discrete)]
                if self._needs_filter and not (self._obstacle or all(map(has_weight, discrete))):
                    try:
                        yield from self._filter_stages()
                    except Breakdown as failure:
                        self._fall_back(failure)
                        yield from self._filter_stages()
                self._start()
            yield from super().stages(schedule)
            self._relinearise()

    def _filter_stages(self) -> Iterator[list[Patch]]:
        self.sites = [site.copy() for site in self.sites]
        self._filtering = FilterSweep(self._closed, self.sites)
        try:
            yield from self._filtering.stages()
        finally:
            self._filtering = None

    def _relinearise(self) -> None:
        if isinstance(self.smoother, LinearisedSmoother):
            solution, self.residual = self.smoother.relinearise(self.solution, self.sites)
            self._keep(solution)

    def update(self, changes: Changes[GaussianNatural]) -> None:
        if self._filtering:
            self._filtering.update(changes)
        else:
            super().update(changes)

    def refresh(self, sites: list[GaussianNatural]) -> None:
        try:
            self._keep(self.smoother.solve(sites))
        except Breakdown:
            raise Improper("the path") from None
        self.sites = sites

    def _keep(self, solution: Solution) -> None:
        self._solution = solution
        self._marginals: dict[int, GaussianMoments] = {}
        vars(self).pop("_correction", None)

    @cached_property
    def _correction(self) -> tuple[LinearDiffusion, float] | None:
        solution, system = self.solution, self.model.system
        if isinstance(self.smoother, ClosedSmoother) or self._filtered or not self._is_observed:
            return None
        return (
            self.smoother.corrected(solution)
            if system.noise.degree and not system.at_mean
            else None
        )

    @property
    def solution(self) -> Solution:
        if self._solution is None:
            with self._explaining():
                self._start()
        return cast(Solution, self._solution)

    def marginal(self, patch: Patch) -> GaussianMoments:
        if self._filtering:
            return self._filtering.marginal(patch)
        path, k, timeline = self.solution.path, patch.group, self.timeline
        if k not in self._marginals:
            if k < len(timeline.discrete):
                mean, cov = self._moments(timeline.readings[k])
                self._marginals[k] = timeline.discrete[k].moments(mean.reshape(-1), cov)
            else:
                group = timeline.paths[k - len(timeline.discrete)]
                self._marginals[k] = group.marginals(path, self.sites[k])
        return self._marginals[k][patch.index]

    def _moments(self, readings: Readings) -> tuple[Array, Array]:
        path = self.solution.path
        cell = path.mesh.cell(readings.time)
        return readings.moments(path.mean[cell, 0], path.cov[cell, 0])

    # Results.

    def log_normaliser(self) -> float:
        _, cells, total, _ = self.solution
        residuals = self._moments(self.model.residuals)[0]
        total += self.model.log_constant - (residuals**2).sum() / 2
        if cells.running is not None:
            # The site is scaled to match the loss on average, under the marginals that made it.
            path = self.solution.path
            if self._filtered is not None:
                path = self._filtered.on(path.mesh)
            site = cells.running.log_value(path.mean - cells.anchor[:, None])
            if self.model.expansion != "taylor":
                site -= (cells.running.precision * path.cov).sum((2, 3)) / 2
            if isinstance(self.smoother, LinearisedSmoother) and self.smoother.remainder:
                site -= self.smoother.remainder.value
            total -= (path.mesh.weights * site).sum()
            total -= sum(group.expected_loss(path) for group in self.timeline.paths)
        return float(total) + (self._correction[1] if self._correction else 0.0)

    def belief(self) -> DiffusionBelief:
        path = self.solution.path
        if self._closure_failure:
            faults.warn_of_fallback(self.model, self._closure_failure)
        if self._crude != "ode":
            faults.check_counts(self.model, path)
        for group in self.timeline.paths:
            if (error := group.error(path)) > _PATH_SITE_ERROR:
                warn(
                    f"the site of {group.factor.label} follows it only to about {error:.2g} sd: "
                    f"give it more than pieces={len(group.mesh)}, or make the loss smoother",
                    AccuracyWarning,
                )
        own = path if isinstance(self.smoother, ClosedSmoother) else None
        linear = self._correction or (self.smoother.linear(self.solution.cells),)
        return DiffusionBelief(self.model.state, linear[0], own)

    def doubts(self) -> list[str]:
        if self._obstacle:
            return faults.doubts_about_linear_noise(self.model, self.solution.path, self._obstacle)
        return [without_noise(self._why_no_noise)] if self._why_no_noise else []

    def filtered_belief(self) -> DiffusionBelief:
        if self._filtered is None:
            return self.belief()
        faults.check_counts(self.model, self._filtered)
        return DiffusionBelief(self.model.state, None, self._filtered)

    def state(self) -> State:
        mesh, mean, cov = self.smoother.point
        iterated = self.smoother if isinstance(self.smoother, LinearisedSmoother) else None
        return {
            "edges": mesh.edges,
            "mean": mean,
            "cov": cov,
            "relaxation": (iterated.step if iterated else Secant()).state(),
            "adjoint": list(iterated.adjoint if iterated else ()),
            "retreated": self._closure_failure is not None,
        }

    def details(self) -> dict[str, Any]:
        closure = "linear noise" if self._closure_failure else self._crude or str(self.closure)
        return {"closure": closure, "cells": len(self.solution.path.mesh)}
