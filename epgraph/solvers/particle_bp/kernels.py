"""NBP's messages: mixtures of Gaussians with one diagonal bandwidth.

M centres cʲ are drawn from the exact message, which then becomes Σⱼ N(x; cʲ, diag h²). In d
dimensions Silverman's rule gives h = 0.9 min(sd, IQR / 1.349) M^(−1/(d+4)). After Sudderth, Ihler,
Freeman and Willsky (2003).
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.numerics.colouring import members
from epgraph.numerics.weights import normalised, resample
from epgraph.solvers.particle_bp.field import Block, PairwiseField
from epgraph.solvers.particle_bp.messages import Evaluation, Mixtures
from epgraph.solvers.particle_bp.potentials import Part, Potentials, traced_part
from epgraph.solvers.particle_bp.proposals import Proposal, locate

# More of either lower the sampling error of a message, at a cost in proportion.
_PARTICLES_PER_COMPONENT, _CANDIDATES_PER_COMPONENT = 2, 4
_FIRST_SCALE = 100.0  # of the search for a message's mass: wide, since a search narrows faster
_LEAST_SD = 1e-9  # relative to the mean, so that equal draws still have a bandwidth


class KernelMessages(Mixtures):
    """Each message is sampled as a density in the receiver, and replaced by a kernel estimate."""

    def __init__(self, field: PairwiseField, components: int, rng: np.random.Generator) -> None:
        super().__init__(field, _PARTICLES_PER_COMPONENT * components)
        self.components, self.rng = components, rng
        count, width = len(field.source), field.width
        self._centres = np.zeros((count, width, components))
        self._found = Proposal.spherical(count, width, _FIRST_SCALE)
        self._coefficients = np.zeros((count, 1, width, 2, width))  # ±1 / bandwidth
        log_kernel = traced_part(_log_kernel, width, (), "a kernel")
        part = Part(log_kernel, "a kernel", self._coefficients, np.zeros((count, 1, width)), ())
        self._kernels = Potentials([part])

    def read(self, messages: Array, points: Array, strict: bool = True) -> Array:
        centres, equal = self._centres[messages], np.zeros((len(messages), self.components))
        return self._kernels.log_mixture(messages, self.padded(points), centres, equal)

    def relay_order(self) -> None:
        """Each message is smoothed before the next is made."""

    def finish(self) -> None:
        """Smoothing loses the messages' scale, so there is no evidence."""

    def arrays(self) -> list[Array]:
        return [*super().arrays(), self._centres, self._coefficients, *self._found]

    def _sent(self, block: Block, found: Evaluation, weights: Array) -> None:
        outgoing = self.field.reverse[block.messages]
        dimensions = self.field.dimension[self.field.target[outgoing]]
        for alike in members(dimensions):
            messages, d = outgoing[alike], dimensions[alike[0]]
            centres, bandwidth = _smoothed(self._draw(messages, d))
            self._centres[messages, :d] = centres
            for axis in range(d):
                self._coefficients[messages, 0, axis, :, axis] = np.outer(
                    1 / bandwidth[:, axis], [1, -1]
                )

    def _draw(self, messages: Array, dimension: int) -> Array:
        exact = super().read
        start = self._found.take(messages, dimension)
        fit, found = locate(lambda rows, points: exact(messages[rows], points, False), start)
        if not found.all():
            raise ModelError(
                f"NBP needs messages with a finite, positive integral, which "
                f"{self.field.edge_name(messages[~found][0])} does not give: use EPBP"
            )
        self._found.put(messages, fit)
        points = fit.draw(_CANDIDATES_PER_COMPONENT * self.components, self.rng)
        weights = normalised(exact(messages, points) - np.log(fit.density(points)))[0]
        chosen = resample(weights, self.components, self.rng)
        return np.take_along_axis(points, chosen[:, None], 2)


def _smoothed(draws: Array) -> tuple[Array, Array]:
    """Centres, shrunk to the mean so that the variance does not grow; and bandwidths."""
    _, dimension, count = draws.shape
    mean, sd = draws.mean(axis=2), draws.std(axis=2)
    sd = np.maximum(sd, _LEAST_SD * (1 + np.abs(mean)))
    robust = np.subtract(*np.quantile(draws, [0.75, 0.25], axis=2)) / 1.349
    spread = np.where(robust > 0, np.minimum(sd, robust), sd)
    bandwidth = 0.9 * spread * count ** (-1 / (dimension + 4))
    shrink = np.sqrt(1 - (bandwidth / sd) ** 2)
    return mean[..., None] + shrink[..., None] * (draws - mean[..., None]), bandwidth


def _log_kernel(*gaps: Any) -> Any:
    return -0.5 * sum(gap**2 for gap in gaps)
