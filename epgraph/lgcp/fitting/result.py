"""What `lgcp.fit` returns."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import View
from epgraph.lgcp.fitting.family import Family
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.decaying import DecayingProcess
from epgraph.lgcp.models.graph import PointProcess
from epgraph.lgcp.models.parts import Parts
from epgraph.lgcp.results import records
from epgraph.lgcp.results.intensity import Intensity
from epgraph.posterior import Marginal, Posterior
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.solvers.learning import Fit


@dataclass(repr=False, eq=False)
class ProcessFit(Fit):
    """What `epgraph.learn` returns, with the `graph` at the learned values and its `intensity`."""

    graph: PointProcess
    learned_on: Space
    """The space on which the parameters were learned: the graph's, unless `learn_on` was given."""
    stride: int = 1
    """How many steps were taken as one while learning, which is always 1."""
    noise: str = "matern"
    """It is "independent" if the graph has diffusion dynamics matched to the parameters."""
    smoothness: int = 1

    @cached_property
    def intensity(self) -> Intensity:
        """Maps, counts, checks and forecasts."""
        return Intensity(self.graph, self.posterior)

    @property
    def part_names(self) -> tuple[str, ...]:
        """Those that `part` takes."""
        return tuple(self.graph.parts) if isinstance(self.graph, DecayingProcess) else ()

    def part(self, name: str) -> Marginal:
        """One part of the log intensity in space and time, with its `mean` and `sd`.

        They are "mean"; "covariates"; "lasting", by node; "changing", by step and node; and
        "trend" and "season", by step. Their means add up to that of the log intensity.
        """
        if not isinstance(self.graph, DecayingProcess) or name not in self.part_names:
            raise ModelError(f"this fit has no part {name!r}; it has {list(self.part_names)}")
        if isinstance(part := self.graph.parts[name], View):
            return self.posterior[part]
        size = np.size(part)
        return GaussianMarginal(
            np.asarray(part), lambda: np.zeros(size), lambda: np.zeros((size,) * 2)
        )

    def marginal(self, name: str) -> Marginal:
        view = level_views(self.graph).get(name) if self.points else None
        return super().marginal(name) if view is None else self.posterior[view]

    def _has_marginal(self, name: str) -> bool:
        return super()._has_marginal(name) or bool(self.points and name in level_views(self.graph))

    def _record(self) -> dict[str, Any]:
        graph, coarse = self.graph, self.learned_on is not self.graph.space
        process = {
            "binned": records.record_of_events(graph.binned),
            "design": vars(graph.covariates),
            "learned_on": records.record_of_space(self.learned_on) if coarse else None,
            "parts": astuple(graph.chosen if isinstance(graph, DecayingProcess) else Parts()),
            "given": sorted(self.parameters.keys() - level_views(graph).keys()),
        }
        settings = {name: getattr(self, name) for name in ("stride", "noise", "smoothness")}
        return super()._record() | settings | {"process": process}

    @classmethod
    def _from_record(cls, record: dict[str, Any], posterior: Posterior, **more: Any) -> Self:
        process = record.pop("process")
        binned, coarse = records.events_from(process["binned"]), process["learned_on"]
        design, parts = Design(**process["design"]), Parts(*process.get("parts", ()))
        family = Family(
            binned, design, record["smoothness"], parts, process.get("given", record["parameters"])
        )
        build = family.build if record["noise"] == "matern" else family.matched
        learned_on = records.space_from(coarse) if coarse else binned.space
        graph = build(**record["parameters"])
        return super()._from_record(record, posterior, graph=graph, learned_on=learned_on)

    def __repr__(self) -> str:
        coarse = self.learned_on is not self.graph.space
        text = super().__repr__() + coarse * f"\n  learned on {self.learned_on.size:,} nodes"
        matched = self.noise == "independent"
        return text + matched * "\n  fitted as diffusion with independent noise, matched to these"


def level_views(graph: PointProcess) -> dict[str, View]:
    """The mean and the effects that are variables of this graph, by their names as parameters."""
    views: dict[str, View] = {"mean": graph["mean"]} if "mean" in graph.variables else {}
    if "effects" in graph.variables:
        views |= {name: graph["effects"][k] for k, name in enumerate(graph.covariates.names)}
    return views


def with_level(fit: Fit, family: Family, given: Marginal, responses: Array) -> Fit:
    """The fit with the mean and the effects among its parameters.

    `given` is their posterior at the estimates, and `responses` how its mean moves with those.
    """
    assert isinstance(fit.graph, PointProcess)
    views, finite = level_views(fit.graph), np.where(np.isinf(fit.covariance), 0.0, fit.covariance)
    cross = responses @ finite
    own = given.cov + cross @ responses.T
    order = [[*views, *fit.parameters].index(name) for name in family.names]
    covariance = np.block([[own, cross], [cross.T, fit.covariance]])[np.ix_(order, order)]
    sds = (
        [fit.posterior[view].sd for view in views.values()] if fit.points else own.diagonal() ** 0.5
    )
    values = fit.parameters | dict(zip(views, map(float, given.mean), strict=True))
    sd = fit.sd | dict(zip(views, map(float, sds), strict=True))
    parameters, sd = ({name: part[name] for name in family.names} for part in (values, sd))
    return replace(fit, parameters=parameters, sd=sd, covariance=covariance)
