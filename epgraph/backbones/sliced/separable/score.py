"""The gradient of a separable model's evidence, from a few draws, and a guess at its curvature.

At a fixed point the gradient is that of E[log prior + log terms + log sites], with the posterior
held still. Beside the value at the mean, that needs traces with the covariance J⁻¹. For a draw z of
the prior, whose precision is P, let g = J⁻¹W z. Then E[(z − g) zᵀ] = J⁻¹, and the prior's share is

    d (log |P| − tr P J⁻¹) / 2 = E[zᵀ dP g] / 2.

With k draws the noise is at most 1 / √k of a standard error, however large the model. The draws'
random numbers are fixed, so the gradient is smooth in the parameters.

The curvature is guessed by the average information (Gilmour, Thompson and Cullis, 1995), which
holds the sites still: ½ bᵢᵀ J⁻¹ W P⁻¹ bⱼ, where b is the change of the gradient at the mean.
"""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.base import site_precision
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.model import Sites, SlicedModel, Term
from epgraph.backbones.sliced.separable.model import SeparableModel
from epgraph.backbones.sliced.separable.prior import SeparablePrior
from epgraph.compiling.kernels import chunks
from epgraph.graph import Layout
from epgraph.linalg.vectors import dot
from epgraph.structure.state_space import Rows

# The more states, the smaller the standard errors, and the less their last tenth is worth.
_DRAWS, _AT_STATES, _FALL, _FEWEST_DRAWS, _MOST_DRAWS = 8, 30_000, 0.3, 2, 32
_NORM_A_STANDARD_ERROR, _LARGEST_NORM = 2.0, 1.5
"""Of a solve's error: what moves the gradient by under a standard error, and stays first-order."""
_LARGEST_SHARE = 0.005  # of the draws' own norm, which is small where the data say little
_STATES_AT_ONCE = 2**22  # in the draws of one solve, which needs five arrays of that size
_FORGOTTEN = 1e-9  # a smaller share of an earlier slice's noise is left out
_ROUGHLY = 0.05  # the share of their error that the information's solves leave

Effort = Literal["rough", "checked", "close", "whole"]
"""If "rough", sweeps factorise only the knots. If "checked", the next factorises all slices, and
later ones carry the knots' changes to the rest. "close" is the same, with a final fit's knots.
If "whole", every sweep factorises all."""


class Slopes(NamedTuple):
    """For some nudged models, and in units of the nudges."""

    rises: Array
    """Of the log evidence: a row for each draw."""
    information: Array | None
    """Zero for a nudge that leaves the prior's precision as it is."""
    statics: Array
    """The present means of the static variables."""


class Scoring(ABC):
    """A backbone that can follow its model's parameters, and give the gradient on the way."""

    source: SlicedModel
    """The model as it was read from the graph."""
    statics: Layout

    @abstractmethod
    def set_model(self, model: SlicedModel) -> None:
        """Go on from the present sites, under other numbers."""

    @abstractmethod
    def spare(self, effort: Effort) -> None:
        """Set how much of the field the sweeps factorise."""

    @abstractmethod
    def slopes(
        self, nudged: list[SlicedModel], accuracy: float, informed: bool, power: float
    ) -> Slopes:
        """The solves leave about `accuracy` standard errors. `power` is that of EP's updates."""


def draws_for(states: int) -> int:
    return int(np.clip(round(_DRAWS * (_AT_STATES / states) ** _FALL), _FEWEST_DRAWS, _MOST_DRAWS))


class Draws:
    """Draws z of the prior, and g = J⁻¹W z. `offset` is the model's first slice in a longer one."""

    def __init__(self, backbone: SlicesBackbone, count: int, offset: int = 0) -> None:
        self.backbone, self.offset = backbone, offset
        self.explained = np.zeros((count, *backbone.means.field.shape))
        self.unsolved = np.zeros(count)
        """What the solve has left out of zᵀP g, to first order."""

    def _signs(self, draw: int, t: int) -> Array:
        """The same for every block that asks; t = −1 is the lasting field."""
        rng = np.random.default_rng([draw, t + 1])
        return 2.0 * rng.integers(0, 2, self.explained.shape[2], np.int8) - 1

    def solve(
        self, accuracy: float, past: Array | None = None, pushes: Array | None = None
    ) -> Array:
        """Returns z. In a block, `past` is its first slice's `shares_of_noise`, and `pushes` are
        what the neighbours add to the right-hand side at its two ends."""
        model, precision = self.backbone.model, self.backbone.assembly.precision
        assert isinstance(model, SeparableModel)
        draws, steps = np.empty(self.explained.shape), self.offset + np.arange(precision.shape[0])
        for k in range(len(draws)):
            noise = np.array([self._signs(k, t) for t in (*steps, -1)])
            if past is not None:
                noise[0] = sum(
                    past[t] * self._signs(k, t)
                    for t in np.flatnonzero(abs(past) > _FORGOTTEN).tolist()
                )
            draws[k] = model.prior.sample(noise)
        for part in chunks(len(draws), max(_STATES_AT_ONCE // draws[0].size, 1)):
            z, g = draws[part], self.explained[part]
            rhs = precision.times_local(z)
            allowed = min(allowed_error(accuracy, len(z)), _LARGEST_SHARE * abs(dot(z, rhs)) ** 0.5)
            if pushes is not None:
                rhs[:, [0, -1]] += pushes[part]
            self.backbone.means.solver.improve(g, rhs, allowed)
            rhs -= precision.multiply(g)
            self.unsolved[part] = list(map(dot, z - g, rhs))
        return draws


def allowed_error(accuracy: float, draws: int) -> float:
    """The norm under J of the error in all draws together, for a gradient of this `accuracy`."""
    return min(_NORM_A_STANDARD_ERROR * accuracy, _LARGEST_NORM + accuracy / 2) * np.sqrt(draws)


class Score:
    """From solved draws. A later block leaves its first slice's prior to the block before."""

    def __init__(self, solved: Draws, draws: Array) -> None:
        self._backbone, self._offset, self._draws = solved.backbone, solved.offset, draws
        self._explained, self._unsolved = solved.explained, solved.unsolved

    def slopes(self, nudged: list[SeparableModel], informed: bool, power: float) -> Slopes:
        model, means = self._backbone.model, self._backbone.means
        assert isinstance(model, SeparableModel)
        self._loads = (means.root.T @ means.response).reshape(-1, *means.field.shape)
        before, rises = self._of_prior(model), []
        for other in nudged:
            rise = self._of_prior(other) - before + other.slicing.log_jacobian
            rise += sum(map(self._of_term, other.terms)) - model.slicing.log_jacobian
            for k, (new, old) in enumerate(zip(other.sites, model.sites, strict=True)):
                if new is not old:
                    rise += self._of_sites(k, new, power) - self._of_sites(k, old, power)
            rises.append(rise)
        total = np.array(rises).T - np.reshape(sum(map(self._of_term, model.terms)), (-1, 1))
        return Slopes(
            total, self._information(model, nudged) if informed else None, means.statics.copy()
        )

    def _times(self, prior: SeparablePrior, x: Array) -> Array:
        image = prior.times(x)
        if self._offset:
            image[:, 0] -= x[:, 0] @ prior.Q / prior.first
        return image

    def _of_prior(self, model: SeparableModel) -> Array:
        mean = self._backbone.means.field
        energy = sum(dot(x, self._times(model.prior, x[None])) for x in (mean, *self._loads))
        images = (self._times(model.prior, z[None]) for z in self._draws)
        stacks = zip(images, self._draws, self._explained, strict=True)
        traces, sizes = np.array([(dot(image, g), dot(image, z)) for image, z, g in stacks]).T
        # Most modes are rough, and any parameter scales all of their precisions alike.
        traces += sizes / mean.size * self._unsolved
        return model.log_drive(mean) + 0.5 * (traces - energy)

    def _spread(self, rows: Rows, precision: sparse.csr_array) -> Array:
        """The trace of `precision` times the rows' covariance."""
        loads = self._backbone.means.loadings(rows)
        images = (
            (rows.field @ z.ravel(), rows.field @ g.ravel())
            for z, g in zip(self._draws, self._explained, strict=True)
        )
        traces = [z @ (precision @ (z - g)) for z, g in images]
        return np.array(traces) + np.vdot(loads, precision @ loads)

    def _of_term(self, term: Term) -> Array:
        means = self._backbone.means
        at_mean = term.log_density(means.field, means.statics)
        return at_mean - 0.5 * self._spread(term.rows, term.precision)

    def _of_sites(self, k: int, sites: Sites, power: float) -> Array:
        backbone, group = self._backbone, sites.group
        natural, marginal = backbone.sites[k], backbone.marginal(Patch(k))
        cavity = group.family.to_natural(marginal) - power * natural
        tilted = group.tilt(slice(None), cavity, marginal, power).log_site.sum()
        at, precision = (
            sites.rows.at(backbone.means.field, backbone.means.statics),
            site_precision(natural),
        )
        at_mean = at @ (natural.shift.ravel() - 0.5 * (precision @ at))
        return tilted + at_mean - 0.5 * self._spread(sites.rows, precision)

    def _pull(self, model: SeparableModel) -> Array:
        """The gradient of the log of the exact part, at the mean."""
        means = self._backbone.means
        pull = model.drive_term() - self._times(model.prior, means.field[None])[0]
        for term in model.terms:
            weighted = term.precision @ term.rows.at(means.field, means.statics)
            pull -= (term.rows.field.T @ weighted).reshape(pull.shape)
        return pull

    def _information(self, model: SeparableModel, nudged: list[SeparableModel]) -> Array:
        backbone, information = self._backbone, np.zeros((len(nudged), len(nudged)))
        own = [k for k, other in enumerate(nudged) if not other.prior.equals(model.prior)]
        before = self._pull(model)
        changes = [self._pull(nudged[k]) - before for k in own]
        for k, change in zip(own, changes, strict=True):
            weighted = backbone.assembly.precision.times_local(model.prior.solve(change)[None])
            solved = backbone.means.solver.solve(weighted[0], _ROUGHLY)
            information[own, k] = [0.25 * dot(other, solved) for other in changes]
        return information + information.T
