"""The transitions of a linear diffusion over spans that are far longer than its fastest decay.

The mean takes steps of Radau IIA, which damps fast modes to where they belong (Hairer and Wanner,
1996). The noise that a step gathers is exact for frozen coefficients: a short Taylor step, doubled
until it fits. Steps shrink toward the end of a span, as fast modes remember nothing else.
"""

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.mesh import lagrange

_ROOT = np.sqrt(6)
_STAGES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_TABLEAU = (
    np.vander(_STAGES, 4, True)[:, 1:] / [1, 2, 3] @ np.linalg.inv(np.vander(_STAGES, 3, True))
)
_FEWEST_STEPS, _MOST_STEPS = 2, 64
_MEAN_ERROR, _NOISE_ERROR = 1e-4, 1e-2  # between two numbers of steps, in sds and variances
_TAYLOR_TERMS, _TAYLOR_REACH = 6, 0.25
_DECAYS = 100.0  # in one span, from which an explicit solver is the slower


def is_stiff(jacobian: Array, lengths: Array) -> Array:
    """For each span, from its Jacobians at the nodes of its cell."""
    return lengths * (-variances(jacobian)).max(axis=(1, 2)) > _DECAYS


def propagated(
    coefficients: list[Array], left: Array, right: Array, width: Array, scale: Array
) -> list[Array]:
    """The gain, offset and noise of each span, from the drift, Jacobian and noise at the nodes."""
    outer, ratio = scale[:, :, None] * scale[:, None], scale[:, :, None] / scale[:, None]
    units = scale, ratio, outer
    scaled = [
        own / unit[:, None] * width.reshape(-1, *[1] * (own.ndim - 1))
        for own, unit in zip(coefficients, units, strict=True)
    ]
    steps, rough = _FEWEST_STEPS, np.arange(len(left))
    found = _in_steps(scaled, left, right, steps)
    while len(rough) and (steps := 2 * steps) <= _MOST_STEPS:
        finer = _in_steps([own[rough] for own in scaled], left[rough], right[rough], steps)
        gain, offset, noise = (
            abs(new - old[rough]).reshape(len(rough), -1).max(axis=1)
            for new, old in zip(finer, found, strict=True)
        )
        for old, new in zip(found, finer, strict=True):
            old[rough] = new
        size = 1 + variances(finer[2]).max(axis=1)
        rough = rough[
            (np.maximum(gain, offset) > _MEAN_ERROR * size) | (noise > _NOISE_ERROR * size)
        ]
    return [own * unit for own, unit in zip(found, (ratio, scale, outer), strict=True)]


def _in_steps(coefficients: list[Array], left: Array, right: Array, steps: int) -> list[Array]:
    count, _, dim = coefficients[0].shape
    affine, noise = np.tile(np.eye(dim, dim + 1), (count, 1, 1)), np.zeros((count, dim, dim))
    ends = right - (right - left) * np.linspace(1, 0, steps + 1)[:, None] ** 2

    def at(values: Array, positions: Array) -> Array:
        gaps = np.einsum("nsk,nk...->ns...", lagrange(positions), values - values[:, :1])
        return values[:, :1] + gaps

    for start, length in zip(ends[:-1, :, None], np.diff(ends, axis=0)[:, :, None], strict=True):
        drift, jacobian = (at(own, start + length * _STAGES) for own in coefficients[:2])
        step = _radau(drift * length[..., None], jacobian * length[..., None, None])
        gain, affine = step[..., :-1], step[..., :-1] @ affine
        affine[..., -1] += step[..., -1]
        middle = (at(own, start + length / 2)[:, 0] * length[..., None] for own in coefficients[1:])
        noise = gain @ noise @ gain.mT + _gathered(*middle)
    return [affine[..., :-1], affine[..., -1], (noise + noise.mT) / 2]


def _radau(drift: Array, jacobian: Array) -> Array:
    """The gain of one step, with its offset as a last column."""
    count, stages, dim = drift.shape
    coupling = np.einsum("st,ntij->nsitj", _TABLEAU, jacobian).reshape(count, stages * dim, -1)
    known = np.tile(np.eye(dim, dim + 1), (count, stages, 1))
    known[..., -1] = (_TABLEAU @ drift).reshape(count, -1)
    return np.linalg.solve(np.eye(stages * dim) - coupling, known)[:, -dim:]


def _gathered(jacobian: Array, noise: Array) -> Array:
    """∫ exp(J s) Q exp(J s)ᵀ ds, from 0 to 1."""
    if not noise.any():
        return noise
    doublings = int(np.ceil(np.log2(1 + abs(jacobian).sum(axis=2).max() / _TAYLOR_REACH)))
    jacobian, term = jacobian / 2**doublings, noise / 2**doublings
    total, power, change = (
        term,
        jacobian,
        jacobian,
    )  # the last is exp(J) − I, which keeps its digits
    for k in range(2, _TAYLOR_TERMS + 1):
        term, power = (jacobian @ term + term @ jacobian.mT) / k, jacobian @ power / k
        total, change = total + term, change + power
    for _ in range(doublings):
        moved = total + change @ total
        total, change = total + moved + moved @ change.mT, 2 * change + change @ change
    return total
