"""The factors that weigh the states of a chain, sorted by the step that each belongs to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.path_loss import PathLoss
from epgraph.factors.potential import JointPotential
from epgraph.graph import Factor, View
from epgraph.posterior.beliefs.particles import Steps
from epgraph.solvers.smc.chains import over_particles
from epgraph.solvers.smc.moves import Guide, Move


class SpansSteps(Exception):
    """The element of a factor, given as the argument, ties different steps together."""


def as_added(batch: Any, element: int) -> Factor:
    """The factor that the user added, of which `batch` holds this element."""
    return batch.graph.factors[batch.source[element]] if hasattr(batch, "source") else batch


class Observation:
    """Elements of one factor, each on the state of one step."""

    def __init__(self, factor: Factor, steps: Array, locator: Steps) -> None:
        self.factor = factor
        self._order = np.argsort(steps, kind="stable")
        self._starts = np.searchsorted(steps[self._order], np.arange(locator.steps + 1)).tolist()

    def at(self, t: int) -> slice:
        return slice(self._starts[t], self._starts[t + 1])

    def observes(self, t: int) -> bool:
        return self._starts[t + 1] > self._starts[t]

    def label(self, t: int) -> str:
        return as_added(self.factor, self._order[self._starts[t]]).label

    def log_weight(self, t: int, states: Array) -> Array:
        raise NotImplementedError

    def guide(self, t: int, move: Move) -> Guide | None:
        return None


def localised(views: list[View], count: int, locator: Steps) -> tuple[Array, list[Array]]:
    """The step of each of `count` elements, and each view's matrices (count, rows, dim) there."""
    first, last = np.full(count, locator.steps), np.zeros(count, int)
    blocks = []
    for view in views:
        entries = locator.matrix(view).tocoo()
        entries.eliminate_zeros()
        step, component = np.divmod(entries.col, locator.dim)
        element = entries.row // (view.size // count)
        np.minimum.at(first, element, step)
        np.maximum.at(last, element, step)
        block = np.zeros((view.size, locator.dim))
        np.add.at(block, (entries.row, component), entries.data)
        blocks.append(block.reshape(count, -1, locator.dim))
    if (first < last).any():
        raise SpansSteps(int(np.argmax(first < last)))
    return last, blocks


class GaussianObservation(Observation):
    """Rows r, each standard normal: r = matrix·state + offset."""

    def __init__(self, term: GaussianTerm, locator: Steps) -> None:
        noise, residual = term.noise, term.residual
        if noise.is_diagonal:
            steps, (blocks,) = localised([residual], residual.size, locator)
            scale = np.tile(np.sqrt(noise.precision), len(residual))
            matrix, offset = scale[:, None] * blocks[:, 0], scale * residual.offset
            constant = np.log(np.where(scale > 0, scale, np.sqrt(2 * np.pi))) - 0.5 * LOG_2PI
        else:
            steps, (blocks,) = localised([residual], len(residual), locator)
            matrix = (noise.whitener @ blocks).reshape(-1, locator.dim)
            offset = (residual.offset.reshape(residual.shape) @ noise.whitener.T).reshape(-1)
            steps = steps.repeat(noise.rank)
            constant = np.full(len(steps), noise.log_constant / noise.rank)
        super().__init__(term.factor, steps, locator)
        self.matrix, self.offset = matrix[self._order], offset[self._order]
        self.constants = np.bincount(steps, constant, locator.steps)

    def log_weight(self, t: int, states: Array) -> Array:
        rows = self.at(t)
        residuals = self.matrix[rows].dot(states.T)
        residuals += self.offset[rows, None]
        return self.constants[t] - 0.5 * np.einsum("rp,rp->p", residuals, residuals)

    def guide(self, t: int, move: Move) -> Guide:
        matrix = self.matrix[self.at(t)]
        return Guide(matrix.T @ matrix, -self.offset[self.at(t)] @ matrix)

    def drop_first_step(self) -> None:
        self._starts[0] = self._starts[1]


class ElementwiseObservation(Observation):
    def __init__(self, batch: Likelihood, locator: Steps) -> None:
        steps, blocks = localised(list(batch.views), batch.count, locator)
        super().__init__(batch, steps, locator)
        self._batch = batch.take(self._order)
        self._maps = [
            (block[self._order, 0], view.offset[self._order])
            for block, view in zip(blocks, batch.views, strict=True)
        ]

    def log_weight(self, t: int, states: Array) -> Array:
        rows = self.at(t)
        values = (states.dot(matrix[rows].T) + offset[rows] for matrix, offset in self._maps)
        logs = self._batch.take(rows).evaluate(*values)
        return logs[:, 0] if logs.shape[1] == 1 else logs.sum(axis=1)

    def guide(self, t: int, move: Move) -> Guide | None:
        """The sites that EP would give these factors, with the cloud's prediction as cavity."""
        if len(self._maps) > 1:
            return None
        rows = self.at(t)
        matrix, offset = self._maps[0][0][rows], self._maps[0][1][rows]
        centres = move.mean @ matrix.T + offset
        noise = ((matrix @ move.root) ** 2).sum(axis=-1)
        mean, var = centres.mean(axis=0), centres.var(axis=0) + np.atleast_2d(noise).mean(axis=0)
        if not np.all(var > 1e-20 * mean**2):
            return None
        _, tilted_mean, tilted_var = self._batch.take(rows).moments(mean, var)
        tilted_var = np.minimum(tilted_var, var)
        precision = 1 / tilted_var - 1 / var
        shift = (tilted_mean - offset) / tilted_var - (mean - offset) / var
        return Guide((matrix.T * precision) @ matrix, shift @ matrix, exact=False)


class JointObservation(Observation):
    def __init__(self, batch: JointPotential, locator: Steps) -> None:
        steps, self._blocks = localised(list(batch.views), batch.count, locator)
        super().__init__(batch, steps, locator)
        self._batch = batch

    def log_weight(self, t: int, states: Array) -> Array:
        members = self._order[self.at(t)]
        part = self._batch.take(members)
        values = [
            (
                np.einsum("mri,pi->pmr", block[members], states).reshape(len(states), -1)
                + view.offset
            ).reshape(len(states), *view.shape)
            for block, view in zip(self._blocks, part.views, strict=True)
        ]
        return part.evaluate(*values).sum(axis=1)


class LossObservation(Observation):
    """A `PathLoss`, by the trapezoid rule."""

    def __init__(self, factor: PathLoss, times: Array, locator: Steps) -> None:
        inside = np.diff(times) * ((times[:-1] >= factor.start) & (times[1:] <= factor.end))
        self._times, self._lengths = times, np.convolve(inside, [0.5, 0.5])
        super().__init__(factor, np.flatnonzero(self._lengths), locator)
        self._loss: Callable[..., Any] = over_particles(factor.loss)

    def log_weight(self, t: int, states: Array) -> Array:
        return -self._lengths[t] * self._loss(self._times[t], states)
