"""The sliced backbone under a separable prior."""

from functools import cached_property
from typing import Any

import numpy as np

from epgraph.backbones.base import State
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import Sites, SlicedModel
from epgraph.backbones.sliced.separable.belief import SeparableBelief
from epgraph.backbones.sliced.separable.messages import (
    CLOSE,
    ROUGH,
    SPARING,
    Others,
    SeparableMessages,
)
from epgraph.backbones.sliced.separable.model import SeparableModel, SeparablePrecision
from epgraph.backbones.sliced.separable.score import (
    Draws,
    Effort,
    Score,
    Scoring,
    Slopes,
    draws_for,
)
from epgraph.backbones.sliced.separable.solver import SeparableSolver
from epgraph.factors.likelihood import Likelihood
from epgraph.families import GaussianNatural

_SETTLED, _FAR = 0.01, 0.2  # relative changes of an sd; s answers with about a third of them
_SLICES_A_PAIR = 3  # in the cost of factorising them, beside that of a solve
_OTHERS: dict[Effort, Others] = {"rough": "interpolated", "whole": "factorised"}
_LEEWAY = 0.15  # in the responses during a search; the statics' variances are then good to 2%


class SeparableBackbone(SlicesBackbone, Scoring):
    """Every schedule is the parallel one, since messages cost nothing beside the slices."""

    model: SeparableModel
    messages: SeparableMessages

    def __init__(self, model: SeparableModel, tol: float = 1e-3) -> None:
        super().__init__(model, "separable", tol)
        precision = self.assembly.precision
        assert isinstance(precision, SeparablePrecision)
        self.messages = SeparableMessages(precision)
        self._solver = SeparableSolver(self.messages)
        self.means = Means(self._solver, model.slicing.statics.size)
        self.means.leeway = np.sqrt(self.tol)
        self.source, self.statics = model.source, model.slicing.statics
        self._others: Others = "factorised"
        self._is_due, self._drift = False, np.inf

    @property
    def is_memoryless(self) -> bool:
        """Nearly so: what the messages keep from sweep to sweep settles faster than the sites."""
        return True

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self._is_fresh = sites is None and bool(self.groups)
        super().begin(sites or [self._first_sites(own) for own in self.model.sites], state)
        self._is_fresh = False

    def _first_sites(self, sites: Sites) -> GaussianNatural:
        """Pooled over time where they can be: sites at lone events alone make the solves slow."""
        field, factor = sites.rows.field, sites.group.factor
        if isinstance(factor, Likelihood) and np.diff(field.indptr).min() > 0:
            nodes = field.indices[field.indptr[:-1]] % self.model.slicing.shape[1]
            if guess := factor.pooled_site(nodes):
                return GaussianNatural(guess[1], guess[0] * guess[1])
        return sites.group.first_sites()

    def _start(self, kept: State) -> float:
        self.messages.mode_variance = None
        if "knots" in kept:
            self.messages.restore(kept, pass_messages=False)
        self._known_logdet: float | None = None
        self._drift = np.inf
        # The first sites are only a guess, and a sweep follows.
        return self.messages.renew("interpolated" if self._is_fresh else "factorised")

    def _exchange(self, before: Any) -> float:
        self._known_logdet = None
        others: Others = "factorised" if self._is_due else self._others
        self._is_due, far = False, _SETTLED if self._others == "factorised" else _FAR
        # Measuring s doubles a knot's cost, so it waits until the sds have moved.
        same_modes = bool(self.groups) and self._drift < far
        change = self.messages.renew(others, same_modes)
        self._drift = change + same_modes * self._drift
        return change

    def state(self) -> State:
        return super().state() | {k: np.copy(v) for k, v in self.messages.state().items()}

    def _logdet(self) -> float:
        if self._known_logdet is None:
            self._known_logdet, error = self._solver.logdet()
            self._probed["evidence_error"] = error / 2
        return self._known_logdet

    def _effort(self) -> int:
        return self.messages.factorised // _SLICES_A_PAIR

    def belief(self) -> SeparableBelief:
        """It shares this backbone's arrays, so it follows any further sweeps."""
        return SeparableBelief(self.model.slicing, self.messages, self.means, self.model.lasting)

    def _recognised(self, model: SlicedModel) -> SeparableModel:
        return SeparableModel.recognised(model, like=self.model)

    def set_model(self, model: SlicedModel) -> None:
        self._change_to(self._recognised(model))
        self.source = model

    def _change_to(self, model: SeparableModel) -> None:
        self.assembly.set_model(model)
        self.model, self.groups = model, [sites.group for sites in model.sites]
        self.messages.precision.prior = model.prior
        self.messages.note_prior()
        self._drift = np.inf
        self.refresh(self.sites)

    def spare(self, effort: Effort) -> None:
        self._others, self._is_due = _OTHERS.get(effort, "carried"), effort != "rough"
        self.means.leeway = np.sqrt(self.tol) if effort == "whole" else _LEEWAY
        if effort == "whole":  # the search is over
            vars(self).pop("_draws", None)
        self.messages.renew_knots({"rough": ROUGH, "checked": SPARING}.get(effort, CLOSE))

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self, draws_for(self.means.field.size))

    def slopes(
        self, nudged: list[SlicedModel], accuracy: float, informed: bool, power: float
    ) -> Slopes:
        models = list(map(self._recognised, nudged))
        return Score(self._draws, self._draws.solve(accuracy)).slopes(models, informed, power)
