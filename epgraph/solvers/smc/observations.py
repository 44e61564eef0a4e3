"""The factors that weigh the states of a chain, sorted by the step that each belongs to."""

import math
from abc import ABC, abstractmethod

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.factors.integrand import Integrand
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.path_loss import PathLoss
from epgraph.graph import Factor, View, concatenate
from epgraph.posterior.beliefs.particles import StepLayout
from epgraph.solvers.smc.chains import over_particles
from epgraph.solvers.smc.moves import Guide, Move
from epgraph.structure.state_space import spans

_RESOLVED = 1e-20  # a variance below this share of the squared mean has too few digits for a site


class Unsuitable(Exception):
    """Particles cannot take a factor. The arguments are that factor and the reason."""


def _as_added(batch: Factor, member: int) -> Factor:
    """The factor that the user added, of which `batch` holds this member."""
    if isinstance(batch, Integrand) and batch.graph is not None:
        return batch.graph.factors[batch.source[member]]
    return batch


def localised(
    factor: Factor, view: View, count: int, steps: StepLayout
) -> tuple[Array, Array, Array]:
    """Each of `count` equal parts of a view, as its step, and a matrix and an offset on that state.

    The shapes are (count,), (count, rows, dim) and (count, rows).
    """
    width, dim = view.size // count, steps.slicing.dim
    matrix, offset = steps.augmented(view, width)
    first, last = spans(matrix, dim, width)
    for member in np.flatnonzero(first != last)[:1]:
        raise Unsuitable(_as_added(factor, member), "it ties states of different steps together")
    entries, blocks = matrix.tocoo(), np.zeros((view.size, dim))
    np.add.at(blocks, (entries.row, entries.col % dim), entries.data)
    return first, blocks.reshape(count, width, dim), offset.reshape(count, width)


class Observation(ABC):
    """The members of one batch, each on the state of one step."""

    def __init__(self, factor: Factor, step_of: Array, steps: int) -> None:
        self.factor = factor
        self._order = np.argsort(step_of, kind="stable")
        self._starts = np.searchsorted(step_of[self._order], np.arange(steps + 1)).tolist()

    def at(self, t: int) -> slice:
        return slice(self._starts[t], self._starts[t + 1])

    def observes(self, t: int) -> bool:
        return self._starts[t + 1] > self._starts[t]

    def label(self, t: int) -> str:
        return _as_added(self.factor, self._order[self._starts[t]]).label

    @abstractmethod
    def log_weight(self, t: int, states: Array) -> Array:
        """The log density of the members at step t, for each particle."""

    def guide(self, t: int, move: Move) -> Guide | None:
        """A Gaussian approximation of `log_weight`, for particles that arrive by `move`."""
        return None


class GaussianObservation(Observation):
    """Rows r, each standard normal: r = matrix·state + offset."""

    def __init__(self, term: GaussianTerm, steps: StepLayout) -> None:
        noise, residual = term.noise, term.residual
        count = residual.size if noise.is_diagonal else len(residual)
        step_of, blocks, offset = localised(term.factor, residual, count, steps)
        if noise.is_diagonal:
            scale = np.tile(np.sqrt(noise.precision), len(residual))
            matrix, offset = scale[:, None] * blocks[:, 0], scale * offset[:, 0]
            constant = np.log(np.where(scale > 0, scale, np.sqrt(2 * np.pi))) - 0.5 * LOG_2PI
        else:
            matrix = (noise.whitener @ blocks).reshape(-1, steps.slicing.dim)
            offset, step_of = (offset @ noise.whitener.T).ravel(), step_of.repeat(noise.rank)
            constant = np.full(len(step_of), noise.log_constant / noise.rank)
        super().__init__(term.factor, step_of, len(steps))
        self._matrix, self._offset = matrix[self._order], offset[self._order]
        self._constants = np.bincount(step_of, constant, len(steps))

    def log_weight(self, t: int, states: Array) -> Array:
        rows = self.at(t)
        residuals = self._matrix[rows].dot(states.T)
        residuals += self._offset[rows, None]
        return self._constants[t] - 0.5 * np.einsum("rp,rp->p", residuals, residuals)

    def guide(self, t: int, move: Move) -> Guide:
        matrix = self._matrix[self.at(t)]
        return Guide(matrix.T @ matrix, -self._offset[self.at(t)] @ matrix)

    def pop_first_step(self) -> tuple[Array, Array, float]:
        """The matrix, offset and log constant of the first step, which it then no longer weighs."""
        rows, self._starts[0] = self.at(0), self._starts[1]
        return self._matrix[rows], self._offset[rows], self._constants[0]


class IntegrandObservation(Observation):
    """Any batch that can be evaluated at many points."""

    def __init__(self, batch: Integrand, steps: StepLayout) -> None:
        joined = concatenate([view.reshape(batch.count, -1).T for view in batch.views])
        by_member = joined.reshape(-1, batch.count).T
        step_of, blocks, offsets = localised(batch, by_member, batch.count, steps)
        super().__init__(batch, step_of, len(steps))
        self._batch, shapes = batch.take(self._order), batch.member_shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
        parts = zip(np.split(blocks, ends, 1), np.split(offsets, ends, 1), shapes, strict=True)
        self._maps = [(b[self._order], o[self._order], shape) for b, o, shape in parts]

    def log_weight(self, t: int, states: Array) -> Array:
        rows, (count, dim), values = self.at(t), states.shape, []
        for blocks, offsets, shape in self._maps:
            flat = states.dot(blocks[rows].reshape(-1, dim).T) + offsets[rows].ravel()
            values.append(flat.reshape(count, -1, *shape))
        logs = self._batch.take(rows).evaluate(*values)
        return logs[:, 0] if logs.shape[1] == 1 else logs.sum(axis=1)

    def guide(self, t: int, move: Move) -> Guide | None:
        """The sites that EP would give a likelihood, with the cloud's prediction as cavity."""
        if len(self._maps) > 1 or not isinstance(self._batch, Likelihood):
            return None
        rows, (blocks, offsets, _) = self.at(t), self._maps[0]
        matrix, offset = blocks[rows, 0], offsets[rows, 0]
        centres = move.mean @ matrix.T + offset
        noise = ((matrix @ move.root) ** 2).sum(axis=-1)
        mean, var = centres.mean(axis=0), centres.var(axis=0) + np.atleast_2d(noise).mean(axis=0)
        if not np.all(var > _RESOLVED * mean**2):
            return None
        _, tilted_mean, tilted_var = self._batch.take(rows).moments(mean, var)
        tilted_var = np.minimum(tilted_var, var)
        precision = 1 / tilted_var - 1 / var
        shift = (tilted_mean - offset) / tilted_var - (mean - offset) / var
        return Guide((matrix.T * precision) @ matrix, shift @ matrix, exact=False)


class LossObservation(Observation):
    """A loss along the path, by the trapezoid rule."""

    def __init__(self, factor: PathLoss, times: Array) -> None:
        inside = np.diff(times) * ((times[:-1] >= factor.start) & (times[1:] <= factor.end))
        self._times, self._lengths = times, np.convolve(inside, [0.5, 0.5])
        super().__init__(factor, np.flatnonzero(self._lengths), len(times))
        self._dim = factor.process.dim
        self._loss = over_particles(factor.loss, 0.0, self._dim)

    def log_weight(self, t: int, states: Array) -> Array:
        return -self._lengths[t] * self._loss(self._times[t], states[:, : self._dim])
