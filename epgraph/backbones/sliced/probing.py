"""How far the sds under restricted messages are from those of the whole Gaussian.

Conjugate gradients give a state's exact variance, eᵢ·J⁻¹eᵢ, with an error that is the square of
the solve's own. So a rough solve *probes* one state without noise, where an estimate from draws
would take some hundred of them. In a wide field many states share a solve, since they are far apart
(Tang and Saad, 2012), and those that look worst are then probed alone.

The messages' error changes with how much the data say, so the probes are spread evenly over the
ranks of the variances.
"""

import copy

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.precision import Indefinite, Indices
from epgraph.compiling.kernels import chunks

# An sd is poor from 0.25. On simulated fields the probes found about 0.8 of the largest error.
_DOUBTFUL = 0.18
_REDUCTION = 0.05  # of a solve's error, which leaves a variance good to about a percent
_STATES_AT_ONCE = 2**14  # solves with this many states in all cost little more than Python's part
_MOST_SOLVES = 24  # twice as many found little more
_NODES_A_PROBE = 256  # in a shared solve; fewer would often put two within each other's reach
_CANDIDATES = 2**14  # states that are ranked, since sorting millions would cost more than a solve


def worst_sd_ratio(belief: SlicesBelief, factorised: int) -> float:
    """The messages' sd over the exact one, where the probes find it furthest from 1.

    The fit has `factorised` so many pairs. A solve costs about a tenth of factorising each pair
    once, which sets the number of solves.
    """
    messages = belief.messages
    if messages.exact or messages.pairs == 1:
        return 1.0
    variance, n = messages.variance.ravel(), messages.entries.n
    affordable = max(_STATES_AT_ONCE // variance.size, factorised // messages.pairs, 1)
    solves, sharing = min(affordable, _MOST_SOLVES), max(n // _NODES_A_PROBE, 1)
    states = _spread_over_ranks(variance, solves * sharing).reshape(sharing, solves).T
    try:
        ratios = _probe(belief, states)
        if sharing > 1:
            worst = np.argsort(-np.abs(ratios - 1), axis=None)[: max(solves // 2, 1)]
            ratios = _probe(belief, states.ravel()[worst, None])
    except Indefinite:  # each pair is proper, and yet the whole has no finite variance
        return 0.0
    return float(ratios.flat[np.abs(ratios - 1).argmax()])


def doubts_of(ratio: float, name: str, structure: object, is_unpaired: bool = False) -> list[str]:
    """What to say of the states `name`, given their `worst_sd_ratio`.

    A model `is_unpaired` if messages between pairs of slices cannot hold it.
    """
    if abs(ratio - 1) <= _DOUBTFUL:
        return []
    wider = (
        ""
        if is_unpaired or str(structure).startswith("chordal")
        else 'messages="chordal", or else '
    )
    return [
        f"{structure} messages between time slices drop correlations that matter: some sds of "
        f"'{name}' are about {ratio:.2f} times the exact ones, given any fixed effects. Use EP "
        f'with {wider}messages="full"; if that is too slow, take sds from post.sample'
    ]


def _spread_over_ranks(variance: Array, count: int) -> Indices:
    size = len(variance)
    states = np.random.default_rng(0).choice(size, min(size, _CANDIDATES), replace=False)
    # Rounding must not decide between states that symmetry makes equal.
    ranked = states[np.argsort(variance[states].astype(np.float32), kind="stable")]
    return ranked[np.linspace(0, len(ranked) - 1, count).astype(int)]


def _probe(belief: SlicesBelief, states: Indices) -> Array:
    """The sd ratio at each of `states`, whose rows are the solves."""
    variance, ratios = belief.messages.variance, np.empty(states.shape)
    # The fit's own solver stays as it is. Its factored slices pay only on a large field.
    stack = _STATES_AT_ONCE // variance.size
    solver = belief.means.solver.restarted() if stack else copy.copy(belief.means.solver)
    for part in chunks(len(states), max(stack, 1)):
        own = states[part]
        rhs, sds = np.zeros((len(own), variance.size)), np.sqrt(variance.ravel()[own])
        np.put_along_axis(rhs, own, 1 / sds, axis=1)
        solved = solver.solve(rhs.reshape(-1, *variance.shape), _REDUCTION).reshape(rhs.shape)
        ratios[part] = np.sqrt(np.abs(sds / np.take_along_axis(solved, own, axis=1)))
    return ratios
