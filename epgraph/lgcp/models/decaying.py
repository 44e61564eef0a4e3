"""The process that `lgcp.fit` learns in space and time (Knorr-Held, 2000; Cameletti, Lindgren,
Simpson and Rue, 2013).

    log λ[t] = mean + covariates[t] · effects + trend[t] + season[t] + lasting + changing[t],

    changing[t+1] = ρ changing[t] + √(1 − ρ²) × a new Matérn field,    ρ = exp(−1 / timescale).

`lasting` is a Matérn field of its own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors import GMRF, LinearDynamics, Normal, Poisson
from epgraph.graph import View
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.events import Binned
from epgraph.lgcp.models.graph import VAGUE_SD
from epgraph.lgcp.models.in_time import TimedProcess
from epgraph.lgcp.models.parts import Parts

_CENTRING = 1e-3  # of a walk's sd: how far its average may be from zero


class Record(NamedTuple):
    """What is known of each step: of those that were fitted, and perhaps of later ones."""

    counts: Array
    exposure: Array
    covariates: Array


class DecayingProcess(TimedProcess):
    """The mean and the effects are variables, unless they are among the `parameters`.

    Attributes:
        parts: the view of each part of the log intensity, by name.
    """

    def __init__(
        self,
        binned: Binned,
        design: Design,
        chosen: Parts,
        smoothness: int,
        parameters: Mapping[str, float],
        record: Record | None = None,
    ) -> None:
        super().__init__(binned, design)
        self.chosen, self.smoothness, self.parameters = chosen, smoothness, dict(parameters)
        self.record = record or Record(binned.counts, binned.exposure, design.values)
        self.parts: dict[str, Any] = {}
        shape = self.record.counts.shape
        if chosen.changing:
            x = self.variable(self.state_name, shape) if record else self._field(self.state_name)
        self._add_level()
        if chosen.trend:
            self._add_trend()
        if chosen.season:
            self._add_season()
        if chosen.lasting:
            self.parts["lasting"] = lasting = self._field("lasting", timed=False)
            self.add(GMRF(lasting, self._matern("lasting_")))
        others: Any = sum(
            p[:, None] if k in ("trend", "season") else p for k, p in self.parts.items()
        )
        if chosen.changing:
            self.parts["changing"] = changing = x - others
            field, rate = self._matern(""), 1 / parameters["timescale"]
            self.A = np.exp(-rate) * sp.eye_array(shape[1], format="csr")
            self.add(GMRF(changing[0], field))
            noise = field / -np.expm1(-2 * rate)
            self.dynamics = self.add(LinearDynamics(changing, self.A, noise_precision=noise))
        self.log_intensity = x if chosen.changing else others.broadcast_to(shape)
        self.likelihood = self.add(Poisson(self.log_intensity, *self.record[:2]))
        self._own_factors = len(self.factors)

    def _matern(self, prefix: str) -> sp.csr_array:
        variance, range = (self.parameters[prefix + name] for name in ("variance", "range"))
        return self.space.matern(variance, range, self.smoothness)

    def _add_level(self) -> None:
        design = self.covariates
        if "mean" not in self.parameters:
            self.add(Normal(self.variable("mean"), self.binned.log_rate, sd=VAGUE_SD))
        if design.names and design.names[0] not in self.parameters:
            self._add_effects()
        self.parts |= self._level(self.record.covariates, self.variables)

    def _level(self, values: Array, variables: Mapping[str, View]) -> dict[str, Any]:
        parts: dict[str, Any] = {"mean": variables.get("mean", self.parameters.get("mean"))}
        if names := self.covariates.names:
            known = [self.parameters.get(name, np.nan) for name in names]
            share = values.reshape(-1, len(names)) @ variables.get("effects", known)
            parts["covariates"] = share.reshape(values.shape[:-1])
        return parts

    def _add_trend(self) -> None:
        """`trend_sd` is that of its change over the fitted steps."""
        fitted, sd = self.chosen.trend, self.parameters["trend_sd"]
        basis = self.chosen.trend_basis(len(self.counts), len(self.record.counts))
        knots = self.variable("trend", basis.shape[1])
        self.add(Normal(knots[1:] - knots[:-1], 0.0, sd=sd / np.sqrt(fitted - 1)))
        self.add(Normal(knots[:fitted].mean(), 0.0, sd=_CENTRING * sd))
        self.parts["trend"] = basis @ knots

    def _add_season(self) -> None:
        """`season_sd` is that of its value at a knot."""
        basis = self.chosen.season_basis(len(self.record.counts))
        count, sd = basis.shape[1], self.parameters["season_sd"]
        steps = np.roll(np.eye(count), 1, axis=1) - np.eye(count)
        precision = steps.T @ steps * (count**2 - 1) / (12 * count) + (_CENTRING * count) ** -2
        self.add(GMRF(knots := self.variable("season", count), precision / sd**2))
        self.parts["season"] = basis @ knots

    def with_record(self, record: Record) -> "DecayingProcess":
        """The same process over these steps, which begin with its own."""
        if len(self.factors) > self._own_factors:
            raise ModelError("factors were added to this graph, and their future is not known")
        settings = self.chosen, self.smoothness, self.parameters
        return DecayingProcess(self.binned, self.covariates, *settings, record)

    def ahead(self, values: Array, inputs: Any, level: Array | None) -> tuple[Array, None]:
        if inputs is not None:
            raise ModelError("this model has no inputs")
        return np.zeros(values.shape[:2]), None

    def log_intensity_of(self, states: View, values: Array, statics: Mapping[str, View]) -> View:
        return states + sum(self._level(values, statics).values())
