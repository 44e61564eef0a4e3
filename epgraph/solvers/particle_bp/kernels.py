"""NBP's messages: mixtures of Gaussians with one diagonal bandwidth."""

from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.numerics.colouring import members
from epgraph.numerics.weights import normalised, resample
from epgraph.solvers.particle_bp.field import Block, Field
from epgraph.solvers.particle_bp.messages import Evaluation, Messages
from epgraph.solvers.particle_bp.potentials import Part, Potentials, traced_part
from epgraph.solvers.particle_bp.proposals import Fit, lattice, locate

_PARTICLES_PER_COMPONENT = 2
_CANDIDATES_PER_COMPONENT = 4


class KernelMessages(Messages):
    """Each message is sampled as a density in the receiver, and replaced by a kernel estimate."""

    def __init__(self, field: Field, components: int, rng: np.random.Generator) -> None:
        super().__init__(field, _PARTICLES_PER_COMPONENT * components)
        self.components, self.rng = components, rng
        count, width = len(field.source), field.width
        self._centres = np.zeros((count, width, components))
        self._found = Fit.spherical(count, width, 100.0)
        self._slopes = np.zeros((count, 1, width, 2, width))  # ±1 / bandwidth
        log_kernel = traced_part(_log_kernel, width, (), "a kernel")
        part = Part(log_kernel, "a kernel", self._slopes, np.zeros((count, 1, width)), ())
        self._kernels = Potentials([part])

    def read(self, messages: np.ndarray, points: np.ndarray, strict: bool = True) -> np.ndarray:
        flip, equal = np.zeros(len(messages), bool), np.zeros((len(messages), self.components))
        centres = self._centres[messages]
        return self._kernels.log_mixture(messages, flip, self.padded(points), centres, equal)

    def finish(self, log_volume: np.ndarray) -> None:
        """Smoothing loses the messages' scale, so there is no evidence."""

    def arrays(self) -> list[np.ndarray]:
        return [*super().arrays(), self._centres, self._slopes, self._found.mean, self._found.scale]

    def _sent(self, block: Block, found: Evaluation, weights: np.ndarray) -> None:
        outgoing = self.field.reverse[block.messages]
        dimensions = self.field.dimension[self.field.target[outgoing]]
        for alike in members(dimensions):
            messages, d = outgoing[alike], dimensions[alike[0]]
            centres, bandwidth = _smoothed(self._draw(messages, d))
            self._centres[messages, :d] = centres
            for axis in range(d):
                self._slopes[messages, 0, axis, :, axis] = np.outer(1 / bandwidth[:, axis], [1, -1])

    def _draw(self, messages: np.ndarray, dimension: int) -> np.ndarray:
        exact = super().read
        start = self._found.take(messages, dimension)
        fit, found = locate(lambda rows, points: exact(messages[rows], points, False), start)
        if not found.all():
            raise ModelError(
                f"NBP needs messages with a finite, positive integral, which "
                f"{self.field.edge_name(messages[~found][0])} does not give: use EPBP"
            )
        self._found.put(messages, fit)
        count = _CANDIDATES_PER_COMPONENT * self.components
        points = fit.quantiles(lattice(self.rng.random(fit.mean.shape), count))
        weights = normalised(exact(messages, points) - np.log(fit.density(points)))[0]
        chosen = resample(weights, self.components, self.rng)
        return np.take_along_axis(points, chosen[:, None], 2)


def _smoothed(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and bandwidths by Silverman's rule, drawn in so that the variance does not grow."""
    _, dimension, count = draws.shape
    mean, sd = draws.mean(axis=2), draws.std(axis=2)
    sd = np.maximum(sd, 1e-9 * (1 + np.abs(mean)))
    robust = np.subtract(*np.quantile(draws, [0.75, 0.25], axis=2)) / 1.349
    spread = np.where(robust > 0, np.minimum(sd, robust), sd)
    bandwidth = 0.9 * spread * count ** (-1 / (dimension + 4))
    shrink = np.sqrt(1 - (bandwidth / sd) ** 2)
    return mean[..., None] + shrink[..., None] * (draws - mean[..., None]), bandwidth


def _log_kernel(*gaps: Any) -> Any:
    return -0.5 * sum(gap**2 for gap in gaps)
