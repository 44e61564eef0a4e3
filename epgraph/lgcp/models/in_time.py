"""A log-Gaussian Cox process in space and discrete time (Cseke, Zammit-Mangion, Heskes and
Sanguinetti, 2016).

    log λ[t] = mean + covariates[t] · effects + z[t],    z[t+1] = A z[t] + B inputs[t] + noise,

and the events of step t are a Poisson process with intensity λ[t], per unit area and step.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epgraph.arrays import Array, Matrix, as_float, as_matrix
from epgraph.errors import ModelError
from epgraph.factors import GMRF, LinearDynamics
from epgraph.graph import View
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.covariates import Design, Effects
from epgraph.lgcp.models.events import Binned, bin_in_time
from epgraph.lgcp.models.graph import PointProcess, known_level
from epgraph.times import Length, Time, Times

_PERSISTENCE = 0.95  # the default A forgets in about 20 steps, so the field has a steady state
_NOISE_VARIANCE = 0.2  # that of the paper's model of the Afghan conflict, whatever the step
_DIFFUSIVITY = 0.01  # the default D, in squared node spacings: weak coupling keeps messages cheap
_LEAST_DECAY = 1e-3  # of the variance in a step: with less, the steady state is too wide a prior


def dynamic(
    xy: ArrayLike,
    times: Times,
    space: Space,
    step: Length,
    A: Matrix | None = None,
    noise_variance: ArrayLike | None = None,
    *,
    noise_precision: Matrix | None = None,
    mean: ArrayLike | None = None,
    initial_variance: ArrayLike | None = None,
    initial_precision: Matrix | None = None,
    covariates: Any = None,
    effects: Effects | None = None,
    inputs: ArrayLike | None = None,
    B: Matrix | None = None,
    start: Time | None = None,
    end: Time | None = None,
) -> "DynamicProcess":
    """The graph of events in space and time, with the variable "log_intensity", shape (T, n).

    Args:
        xy: the events' locations, (N, 2). Rows that cannot be used are counted in the graph's
            `events`, and raise a `DataWarning`.
        times: their times, as numbers or dates.
        space: a `Grid` or a `Mesh`.
        step: the length of a step: a number, or for dates "12h", "7D", "1M", "1Y" and the like.
        A: the transition: a number, a diagonal or a matrix, such as `space.diffusion(D)`.
            Left out, the field keeps 95% of itself at each step and diffuses a little.
        noise_variance: a number, or one for each node; left out, 0.2.
        noise_precision: instead of that, a sparse precision, such as `space.matern(...)`.
        mean: the level about which the log intensity moves: a number, (n,), (T, 1) or (T, n).
            Left out, the first step is expected to have the average number of events.
        initial_variance: the prior variance of the first step. Left out, it is what the noise
            would build up to if `A` decays, and otherwise 1.
        initial_precision: instead of that, a sparse precision.
        covariates: as for `spatial`; arrays may also have shape (T, n) or (T, 1).
        effects: theirs, by name or in order. Left out, they are the variable "effects"; the
            field without them is then the variable "baseline", and the graph's attribute
            `log_intensity` is the view of the whole.
        inputs: a row for each transition, added to the next step through `B`.
        B: shape (n, number of inputs); left out, the identity.
        start: where the first step begins; left out, at the first event.
        end: when observation stopped; left out, one typical gap after the last event. A last
            step that is cut short has its exposure cut to match.
    """
    binned = bin_in_time(xy, times, space, step, start, end)
    if A is None:
        A = _PERSISTENCE * space.diffusion(_DIFFUSIVITY * space.mass.min())
    A = _square(A, space.size, "A")
    if noise_variance is None and noise_precision is None:
        noise_variance = _NOISE_VARIANCE
    noise = _precision(noise_variance, noise_precision, space.size, "noise")
    if initial_variance is None and initial_precision is None:
        initial_precision = _stationary_precision(A, noise)
    initial = _precision(initial_variance, initial_precision, space.size, "initial")
    if mean is None:
        mean = binned.log_rate - 0.5 * np.median(1 / initial.diagonal())
    design = Design.of(covariates, binned)
    return DynamicProcess(binned, design, mean, effects, A, noise, initial, inputs, B)


class TimedProcess(PointProcess, ABC):
    """A `PointProcess` with steps. `dynamics` is its `LinearDynamics` factor."""

    A: sp.csr_array
    dynamics: LinearDynamics
    state_name = "log_intensity"

    @abstractmethod
    def ahead(self, values: Array, inputs: Any, level: Array | None) -> tuple[Array, Array | None]:
        """For later steps with these covariates: the drive into each, and the level at the last.

        `level` is that of the step before them, or None after the fitted steps.
        """

    @abstractmethod
    def log_intensity_of(self, states: View, values: Array, statics: Mapping[str, View]) -> View:
        """From the states that the dynamics act on, at steps with these covariates."""


class DynamicProcess(TimedProcess):
    """The process of `dynamic`."""

    def __init__(
        self,
        binned: Binned,
        design: Design,
        mean: ArrayLike,
        effects: Effects | None,
        A: sp.csr_array,
        noise: sp.csr_array,
        initial: sp.csr_array,
        inputs: ArrayLike | None = None,
        B: Matrix | None = None,
    ) -> None:
        super().__init__(binned, design)
        shape = binned.counts.shape
        self.level = np.broadcast_to(known_level(mean, design, effects, shape), shape)
        self.mean = np.broadcast_to(mean, shape)
        self.effects = None if effects is None else design.ordered(effects)
        self.A = A
        self.B = None if B is None else as_matrix(B, "B")
        self.has_inputs = inputs is not None
        unknown_effects = bool(design.names) and effects is None
        self.state_name = "baseline" if unknown_effects else "log_intensity"
        x = self._field(self.state_name)
        self.add(GMRF(x[0], initial, self.level[0]))
        drive = self.drive(self.level, inputs)
        self.dynamics = self.add(LinearDynamics(x, A, noise_precision=noise, inputs=drive))
        self._observe(x + self._unknown_trend() if unknown_effects else x)

    def ahead(self, values: Array, inputs: Any, level: Array | None) -> tuple[Array, Array | None]:
        if self.has_inputs and inputs is None:
            raise ModelError(f"the model has inputs: give those of the {len(values)} new steps")
        if np.ptp(self.mean, axis=0).any():
            raise ModelError(
                "the model's mean changes in time, so its future is unknown: "
                "give that part as a covariate"
            )
        later = np.broadcast_to(self.mean[-1], values.shape[:2])
        if self.effects is not None:
            later = later + values @ self.effects
        drive = self.drive(np.vstack([self.level[-1] if level is None else level, later]), inputs)
        return np.zeros(later.shape) if drive is None else drive, later[-1]

    def log_intensity_of(self, states: View, values: Array, statics: Mapping[str, View]) -> View:
        if "effects" not in statics:
            return states
        return states + (values.reshape(states.size, -1) @ statics["effects"]).reshape(states.shape)

    def drive(self, level: np.ndarray, inputs: ArrayLike | None) -> np.ndarray | None:
        """What each transition adds so that the field moves about `level`; None if nothing."""
        steady = not np.ptp(level, axis=0).any()
        before, after = (level[:1], level[:1]) if steady else (level[:-1], level[1:])
        drive = after - before @ self.A.T
        if inputs is None and self.B is None:
            if np.abs(drive).max() <= 1e-12 * np.abs(after).max():  # only rounding
                return None
        else:
            drive = drive + self._input_terms(inputs, len(level) - 1)
        return np.broadcast_to(drive, level[1:].shape)

    def _input_terms(self, inputs: ArrayLike | None, transitions: int) -> np.ndarray:
        if inputs is None:
            raise ModelError("B needs inputs=")
        rows = as_float(inputs, "inputs")
        rows = rows.reshape(-1, 1) if rows.ndim < 2 else rows
        size, width = self.space.size, rows.shape[-1]
        if rows.ndim > 2 or len(rows) not in (transitions, transitions + 1):
            raise ModelError(
                f"inputs has shape {rows.shape}, but must have a row for each of the "
                f"{transitions} transitions"
            )
        if self.B is None:
            if width not in (1, size):
                raise ModelError(f"without B, inputs must have 1 or {size} columns, not {width}")
            return rows[:transitions]
        B = self.B.reshape(-1, 1) if self.B.ndim < 2 else self.B
        if B.shape != (size, width):
            raise ModelError(f"B has shape {B.shape}, but must be {(size, width)}")
        return rows[:transitions] @ B.T


def _square(value: Matrix, size: int, name: str) -> sp.csr_array:
    matrix = as_matrix(value, name)
    if matrix.shape in ((), (size,)):
        return sp.diags_array(np.broadcast_to(matrix, size), format="csr")
    if matrix.shape != (size, size):
        raise ModelError(
            f"{name} has shape {matrix.shape}, but the space has {size:,} nodes: give a number, "
            "one for each node, or a square matrix made from this space"
        )
    return sp.csr_array(matrix)


def _precision(variance: Matrix, precision: Matrix, size: int, name: str) -> sp.csr_array:
    if variance is not None and precision is not None:
        raise ModelError(f"give {name}_variance or {name}_precision, not both")
    if precision is not None:
        matrix = _square(precision, size, f"{name}_precision")
        if not (matrix.diagonal() > 0).all():
            raise ModelError(f"{name}_precision must be positive definite, and its diagonal is not")
        return matrix
    variance = as_matrix(variance, f"{name}_variance")
    if variance.ndim > 1 or not (variance > 0).all():
        raise ModelError(f"{name}_variance must be a positive number, or one for each node")
    return _square(1 / variance, size, f"{name}_variance")


def _stationary_precision(A: sp.csr_array, noise: sp.csr_array) -> sp.csr_array:
    """The stationary precision if A were a multiple of the identity with the same decay."""
    decay = 1 - abs(A).sum(axis=1).max() ** 2
    return decay * noise if decay > _LEAST_DECAY else sp.eye_array(A.shape[0], format="csr")
