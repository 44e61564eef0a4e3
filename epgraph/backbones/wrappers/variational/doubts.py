"""What the factorisation has cost, measured on the fit.

A parameter gets the spread W that it would have if the labels were known. If J is the Jacobian of
one step, its true spread is about (I + J + J² + ...) W (Meng and Rubin, 1991; Giordano, Broderick
and Jordan, 2015). Labels drawn at random move the means by a δ with covariance J W, and further
steps multiply δ by J: so the squares and products of successive moves add up to that series.
"""

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.wrappers.variational.ascent import Ascent
from epgraph.backbones.wrappers.variational.channels import Channel, SimplexChannel
from epgraph.backbones.wrappers.variational.locations import Product
from epgraph.backbones.wrappers.variational.starts import Optimum
from epgraph.graph.factor import listed

_NARROW = 0.85  # of the true sd. Poor is 0.75, and the estimates are rough.
_MOST_DRAWS, _WORK_OF_DRAWS, _STEPS = 30, 1e7, 4
_SLIGHT = 0.05  # an excess variance, over W, to which further steps add nothing
_ENOUGH_COUNTS, _STEPS_BY_MEANS, _OFF = 20.0, 3, 0.15
_MANY_ROWS = 50  # of a channel: they are then judged by their average, which one draw settles
_CLOSE = 3.0  # nats, within which another optimum holds a twentieth of the mass
_OTHER_LABELS = 0.1  # of them, that another optimum must put elsewhere
_HIGH_LEVERAGE = 0.2
_WEAK = 0.15  # a side's variance, over its means' squares
_SWITCHED_OFF = 0.01  # of a side's variance: means that spread less say nothing


def sd_ratios(ascent: Ascent) -> dict[str, float]:
    """For each variable, an estimate of its sds over the true ones, where that is lowest."""
    if not ascent.labels or not ascent.messages:
        return {}
    rng, limit = np.random.default_rng(0), _NARROW**-2 - 1
    draws = {channel: list[Array]() for channel in ascent.messages}
    most_draws = int(np.clip(_WORK_OF_DRAWS / ascent.labels.labels.work, 1, _MOST_DRAWS))
    for count in range(1, most_draws + 1):
        for channel, own in _excess_variances(ascent, rng).items():
            draws[channel].append(own)
        excess = {channel: float(np.mean(own, axis=0).max()) for channel, own in draws.items()}
        margins = {channel: _margin(channel, count) for channel in excess}
        if any(own > limit * margins[channel] for channel, own in excess.items()):
            break
        if all(own * margins[channel] ** 2 < limit for channel, own in excess.items()):
            break
    ratios: dict[str, float] = {}
    for channel, most in excess.items():
        for name in (variable.name for variable in channel.variables):
            ratios[name] = min((1 + max(most, 0.0)) ** -0.5, ratios.get(name, 1.0))
    return ratios


def _excess_variances(ascent: Ascent, rng: np.random.Generator) -> dict[Channel, Array]:
    """From one draw of the labels: the series after its first term, for each row, over W."""
    assert ascent.labels
    messages, marginals = ascent.messages, ascent.marginals
    totals, last = ({channel: np.zeros(1) for channel in messages} for _ in range(2))
    ascent.labels.impose(ascent.labels.draw(rng))
    for k in range(_STEPS):
        if k:
            ascent.evaluate()
        ascent.update()
        for channel in messages:
            shifts = channel.shifts(marginals[channel])
            own = (shifts * (shifts + last[channel])).mean(axis=1)
            own = own.mean(keepdims=True) if channel.count > _MANY_ROWS else own
            totals[channel], last[channel] = totals[channel] + own, shifts
        if max(own.max() for own in totals.values()) < _SLIGHT:
            break
        if any(own.max() > 2 * _margin(channel, 1) for channel, own in totals.items()):
            break
    ascent.go_to(messages)
    return totals


def _margin(channel: Channel, draws: int) -> float:
    """The factor by which noise may have changed a mean of squares: a sd and a half."""
    numbers = sum(variable.size for variable in channel.variables)
    averaged = numbers if channel.count > _MANY_ROWS else numbers / channel.count
    return float(np.exp(1.5 * np.sqrt(2 / (draws * averaged**0.5))))  # they are correlated


def small_counts(ascent: Ascent, remedy: str) -> list[str]:
    """A label sees exp E[log p], about half a count less than the mean, which starves rare states.

    The exact update is nearer to one that uses the means (Asuncion and others, 2009). So this takes
    a few of those, and sees how far they lead.
    """
    rows = [c for c in ascent.board.channels if isinstance(c, SimplexChannel)]
    if not any(channel.alpha.min() < _ENOUGH_COUNTS for channel in rows):
        return []
    messages, marginals = ascent.messages, ascent.marginals
    for _ in range(_STEPS_BY_MEANS):
        ascent.step_by_means()
    moves = {c.variables[0].name: abs(c.shifts(marginals[c])).max() for c in rows}
    ascent.go_to(messages)
    if not (names := [f"'{name}'" for name, move in moves.items() if move > _OFF]):
        return []
    return [
        f"some means in {listed(names, 4)} may be off by {max(moves.values()):.1f} sd, since a "
        "variational update makes probabilities that rest on few counts too small: give the "
        f"Dirichlet priors a larger alpha, or {remedy}"
    ]


def too_narrow(ratios: dict[str, float], remedy: str) -> list[str]:
    if not (names := [f"'{name}'" for name, ratio in ratios.items() if ratio < _NARROW]):
        return []
    return [
        f"the intervals of {listed(names, 4)} are too narrow, with sds down to about "
        f"{min(ratios.values()):.1f} of the true ones, since the labels are uncertain and a "
        f"variational update takes them to be independent of the parameters: {remedy}"
    ]


def high_leverage(ascent: Ascent, remedy: str) -> list[str]:
    """Where a few members decide their own location, it depends on all else that they touch."""
    sums: dict[str, Array] = {}
    factors = [factor for factor, _ in ascent.plain] + [
        branch.factor for branch, _ in ascent.branches
    ]
    for factor, (term, weights) in zip(factors, ascent.weighted(), strict=True):
        is_coupled = len(term.channels) > 1 or np.ndim(weights)
        if is_coupled and (leverages := term.leverages(1.0)) is not None:
            each = np.broadcast_to(weights, leverages.shape)
            own = np.array([each @ np.minimum(leverages, 1.0), each.sum()])
            sums[factor.label] = sums.get(factor.label, 0.0) + own
    return [
        f"the intervals of the variables in {label} are too narrow, and their means may be off: "
        f"each observation decides {100 * total / count:.0f}% of its own mean, and a variational "
        f"update leaves out how that ties the variables together: {remedy}"
        for label, (total, count) in sums.items()
        if total > _HIGH_LEVERAGE * count
    ]


def weak_signals(products: list[Product], remedy: str) -> list[str]:
    """Where the rows of a side are uncertain beside their size, its posterior is no Gaussian."""
    return [
        f"the means of the product in {product.factor.label} may be off, and its intervals too "
        f"narrow, as the data say little of each row and a variational update needs more: {remedy}"
        for product in products
        if any(
            variances(side.marginal.cov).sum() > _WEAK * (side.marginal.mean**2).sum()
            for side in (product.left, product.right)
        )
    ][:1]


def lost_dimensions(products: list[Product]) -> list[str]:
    doubts = []
    for product in products:
        marginal = product.right.marginal
        spreads = (
            np.linalg.eigvalsh(marginal.mean.T @ marginal.mean)
            / variances(marginal.cov).sum(axis=0).max()
        )
        if lost := int((spreads < _SWITCHED_OFF).sum()):
            what = (
                "the product is"
                if lost == len(spreads)
                else f"{lost} of the {len(spreads)} dimensions of the product are"
            )
            doubts.append(
                f"in {product.factor.label} {what} at the symmetric point, zero, where the data do "
                "not outweigh the prior: lower the rank, widen the priors, or use HMC"
            )
    return list(dict.fromkeys(doubts))


def other_optima(found: list[Optimum]) -> list[str]:
    from scipy.optimize import linear_sum_assignment

    for other in found[1:]:
        first, second = found[0].probabilities, other.probabilities
        if first is None or second is None or other.bound < found[0].bound - _CLOSE:
            continue
        matched = second[:, linear_sum_assignment(first.T @ second, maximize=True)[1]]
        if (share := np.abs(first - matched).sum(axis=1).mean() / 2) > _OTHER_LABELS:
            return [
                f"the posterior has several modes, and this is only the best: another, which puts "
                f"{100 * share:.0f}% of the labels elsewhere, is within "
                f"{max(found[0].bound - other.bound, 0.1):.1f} nats of it. Use fewer states, or "
                "rule it out with a prior"
            ]
    return []
