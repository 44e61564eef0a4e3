"""What loops do to beliefs on states: estimates of the true probabilities.

Near one fixed point, the error follows from the excess E = H⁻¹ − I of the linear response. A single
loop whose correlations multiply to r has E = 2r / (1 − r), and changes the probability of a state
with the statistic φ by the share r (φ² − 1) / (1 + r) (Sudderth, Wainwright and Willsky, 2007).

Strong loops instead lock all beliefs into one mode, where the response is small. Another mode is
looked for by swapping two states at every node. Under the true posterior the expected loss D of log
density is a Kullback–Leibler divergence, and so at least that of any one node's marginal:

    D ≥ (pₐ − p_b) log (pₐ / p_b).

Beliefs on a tree obey this. Beliefs that do not have left out the swapped mode.
"""

import itertools

import numpy as np
from scipy.special import expit

from epgraph.arrays import Array

# A node has a statistic for each of its likeliest states, and the most used ones are swapped.
# The cost grows with the cube of the first number, and the square of the second.
MOST_STATISTICS, _MOST_SWAPPED = 3, 4
_NEVER = 1e-12  # a probability that is too small to divide by
_LEAST_VARIANCE = 1e-6  # a state that is rarer than this may be wrong by any factor


def basis(p: Array) -> Array:
    """Orthonormal statistics (nodes, states, k): is it the k-th likeliest state, or a rarer one?"""
    rank = np.argsort(np.argsort(-p, axis=1), axis=1)
    statistics = []
    for k in range(min(p.shape[1] - 1, MOST_STATISTICS)):
        this, rarer = (np.einsum("ns,ns->n", p, which)[:, None] for which in (rank == k, rank > k))
        variance = np.where(rarer > _NEVER, this * rarer * (this + rarer), np.inf)
        statistics.append(((rank == k) * rarer - (rank > k) * this) / np.sqrt(variance))
    return np.stack(statistics, axis=2) if statistics else np.zeros((*p.shape, 1))


def with_loops(p: Array, statistics: Array, response: Array) -> Array:
    """The probabilities, corrected by each node's block of the linear response."""
    eye = np.eye(statistics.shape[2])
    loops = np.linalg.solve(response + eye, response - eye)  # r, for a single loop
    raised = np.einsum("nsk,nkl,nsl->ns", statistics, loops, statistics)
    corrected = p * np.maximum(1 + raised, 0.0)
    return corrected / corrected.sum(axis=1, keepdims=True)


def swaps(p: Array) -> list[Array]:
    """Permutations of the states, each of which exchanges two of the most used."""
    found = []
    for a, b in itertools.combinations(np.argsort(-p.sum(axis=0))[:_MOST_SWAPPED], 2):
        found.append(np.arange(p.shape[1]))
        found[-1][[a, b]] = b, a
    return found


def with_swapped_modes(p: Array, permutations: list[Array], losses: list[Array]) -> Array:
    """The probabilities, moved until they obey the bound of each permutation's loss, by node."""
    corrected = p.copy()
    for permutation, loss in zip(permutations, losses, strict=True):
        a, b = np.flatnonzero(permutation != np.arange(len(permutation)))
        gap, total = p[:, a] - p[:, b], p[:, a] + p[:, b]
        least = total * expit(-loss / np.maximum(abs(gap), _NEVER))
        moved = np.sign(gap) * np.clip(least - np.minimum(p[:, a], p[:, b]), 0.0, abs(gap))
        corrected[:, a] -= moved
        corrected[:, b] += moved
    corrected = np.maximum(corrected, 0.0)
    return corrected / corrected.sum(axis=1, keepdims=True)


def errors(p: Array, truth: Array) -> Array:
    """Of each node's mean in sds, or of its sd as a share, whichever is larger."""
    states, both = np.arange(p.shape[1]), np.stack([p, truth])
    mean = both @ states
    sd = np.sqrt(np.maximum(both @ states**2 - mean**2, _LEAST_VARIANCE))
    return np.maximum(abs(mean[0] - mean[1]), abs(sd[0] - sd[1])) / sd[1]
