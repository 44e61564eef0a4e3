"""Whether the loops of a field have made its beliefs poor.

The edges' correlations go into the Bethe Hessian of `numerics/linear_response.py`. An excess E of
the response adds the share E (z² − 1) / 2 to the density at z sds from the mean, and so the share
E (kurtosis − 1) / 2 to the variance: all of E for a Gaussian, and none for two sharp modes.

Strong loops can instead lock all beliefs into one mode, where the response is small. Another is
looked for by moving all nodes of a connected piece together, which is what edges resist least.
"""

import numpy as np
from scipy import sparse
from scipy.special import expit

from epgraph.arrays import Array
from epgraph.numerics.linear_response import BetheHessian, Finding, sd_errors, sd_finding
from epgraph.numerics.weights import moments
from epgraph.solvers.particle_bp.edge_beliefs import EdgeBeliefs, freed
from epgraph.solvers.particle_bp.field import PairwiseField
from epgraph.solvers.particle_bp.messages import Mixtures

_JITTER = 1e-9  # of each variance, so that points on a line can be whitened
_SHIFTS = np.linspace(-1, 1, 128)  # times the range of a node's points: a few to each mode's sd
_NEGLIGIBLE = 20.0  # in log density: a mode this far down matters only a thousand sds away
_TINY = 1e-100  # a variance, of a belief on one point, whose square can still be divided by


def loop_finding(messages: Mixtures, edges: EdgeBeliefs) -> Finding:
    """The worst that loops are found to have done."""
    free = freed(messages.points, messages.field.domain)
    mean, cov = moments(free, np.arange(len(free)), messages.weights)
    findings = [_response(messages, edges, free, mean, cov)]
    if messages.field.width == 1 and not messages.field.domain.any():
        findings.append(_other_mode(messages, edges.messages, mean[:, 0], cov[:, 0, 0] + _TINY))
    return max(findings)


def _response(
    messages: Mixtures, edges: EdgeBeliefs, free: Array, mean: Array, cov: Array
) -> Finding:
    field, d = messages.field, messages.field.width
    ends = np.column_stack([field.source[edges.messages], field.target[edges.messages]])
    hessian = BetheHessian(field.size, d)
    hessian.add_beliefs(
        (ends[:, :, None] * d + np.arange(d)).reshape(-1, 2 * d), _whitened(edges.cov)
    )
    nodes, response = hessian.response()
    errors = np.ones((len(nodes), d))
    if response is not None:
        root, squares = _roots(cov[nodes]), (free[nodes] - mean[nodes, :, None]) ** 2
        var = (root**2).sum(axis=2) + _TINY
        excess = ((root @ response) * root).sum(axis=2) / var - 1
        kurtosis = np.einsum("ndi,ni->nd", squares**2, messages.weights[nodes]) / var**2
        errors = sd_errors(np.maximum(1 + excess * np.maximum(kurtosis - 1, 0) / 2, _JITTER))
    worst = np.unravel_index(abs(errors).argmax(), errors.shape)
    remedy = "More points will not help: use EP() if the beliefs have one mode, or else HMC"
    return sd_finding(field.name(nodes[worst[0]]), errors[worst], remedy)


def _other_mode(messages: Mixtures, one_way: Array, mean: Array, var: Array) -> Finding:
    field, piece, points = messages.field, messages.field.pieces, messages.points[:, 0]
    by_piece = sparse.csr_array((np.ones(field.size), (piece, np.arange(field.size))))
    # The geometric mean, since a heavy-tailed proposal now and then puts a point far out.
    reach = np.exp(by_piece @ np.log(np.ptp(points, axis=1) + _TINY) / np.bincount(piece))
    profile = np.zeros((len(reach), len(_SHIFTS)))
    for block in field.blocks(field.informed, len(_SHIFTS)):
        moved = mean[block.nodes, None] + reach[piece[block.nodes], None] * _SHIFTS
        profile += by_piece[:, block.nodes] @ messages.own(block, moved[:, None], strict=False)
    here, there, gain = _two_peaks(profile)
    edge_piece = piece[field.source[one_way]]
    is_tree = np.bincount(edge_piece, minlength=len(gain)) < np.bincount(piece)
    gain[is_tree] = -np.inf
    if not (gain > -_NEGLIGIBLE).any():
        return Finding(0.0, "")
    here, there = (mean + (reach * shift)[piece] for shift in (here, there))
    with np.errstate(invalid="ignore", divide="ignore"):
        change = _log_edges(field, one_way, there) - _log_edges(field, one_way, here)
        gain = gain + np.bincount(edge_piece, change, len(gain))
        # All nodes are there e^gain times as often as all are here, which the beliefs should show.
        nearer = abs(points - there[:, None]) < abs(points - here[:, None])
        shown = np.minimum((messages.weights * nearer).sum(axis=1), 1.0)
        due = expit(gain) * np.exp(by_piece @ np.log1p(-shown))
    missing = np.fmax(due[piece] - shown, 0.0)
    sd = np.sqrt(var + missing * (1 - missing) * (there - here) ** 2)
    errors = np.maximum(missing * abs(there - here) / sd, 1 - np.sqrt(var) / sd)
    worst = int(errors.argmax())
    name = field.name(worst)
    return Finding(
        float(errors[worst]),
        f"the graph's loops have locked the beliefs into one mode and made them overconfident: "
        f"there is another with {name} near {there[worst]:.3g}. Keep {name} to each side of "
        f"{(here[worst] + there[worst]) / 2:.3g} in turn with an Interval, and weigh those runs "
        "by their evidence",
    )


def _two_peaks(profile: Array) -> tuple[Array, Array, Array]:
    """For each row: the peak nearest to no shift, the highest other, and how much higher it is."""
    before, at, after = profile[:, :-2], profile[:, 1:-1], profile[:, 2:]
    with np.errstate(invalid="ignore", divide="ignore"):  # a parabola through each three values
        offset = (after - before) / (2 * (2 * at - before - after))
        height = at + offset * (after - before) / 4
    is_peak = (at > before) & (at >= after) & np.isfinite(height)
    place = _SHIFTS[1:-1] + np.where(is_peak, offset, 0.0) * (_SHIFTS[1] - _SHIFTS[0])
    height, rows = np.where(is_peak, height, -np.inf), np.arange(len(profile))
    nearest = np.where(is_peak, abs(place), np.inf).argmin(axis=1)
    own = np.where(is_peak.any(axis=1), height[rows, nearest], 0.0)
    height[rows, nearest] = -np.inf
    other = height.argmax(axis=1)
    return place[rows, nearest], place[rows, other], height[rows, other] - own


def _log_edges(field: PairwiseField, one_way: Array, x: Array) -> Array:
    """The log potential of each edge, with the nodes at `x`."""
    values = np.empty(len(one_way))
    for kind, potentials in enumerate(field.on_edges):
        alike = field.kind[one_way] == kind
        chosen = one_way[alike]
        ends = x[field.target[chosen], None, None], x[field.source[chosen], None, None]
        values[alike] = potentials.log_mixture(
            field.row[chosen], *ends, np.zeros((len(chosen), 1))
        )[:, 0]
    return values


def _roots(cov: Array) -> Array:
    """Cholesky factors. A coordinate that does not vary, such as padding, gets the scale one."""
    var = np.einsum("naa->na", cov)
    cov = cov + np.where(var > 0, _JITTER * var, 1.0)[:, :, None] * np.eye(cov.shape[1])
    return np.sqrt(cov) if cov.shape[1] == 1 else np.linalg.cholesky(cov)


def _whitened(cov: Array) -> Array:
    """With each end's coordinates made uncorrelated, as the Hessian needs them."""
    d = cov.shape[1] // 2
    if d == 1:
        return cov
    whitener = np.zeros_like(cov)
    for end in (slice(d), slice(d, None)):
        whitener[:, end, end] = np.linalg.inv(_roots(cov[:, end, end]))
    return whitener @ cov @ whitener.mT
