"""Adaptive importance sampling on quasi-random points (Cornuet, Marin, Mira and Robert, 2012).

The proposal is a mixture of Student-t's, at first one for each mode. After each round it is fitted
to all the points so far, and gains components if they are needed. Every point is weighed against
the proposals of all rounds together, so none is wasted. But a proposal leans towards the points
that it was fitted to, which makes the sum of those weights too low. So the evidence comes from the
later rounds, each weighed against its own proposal alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.numerics.quasi_random import uniform_points
from epgraph.numerics.weights import effective_size
from epgraph.solvers.integration.integral import Integral, failures_as_zero
from epgraph.solvers.integration.modes import Mode
from epgraph.solvers.integration.target import Target

_DF = 6.0
_EFFICIENT = 0.4  # the share of effective points, below which the mixture gains components
_MOST_COMPONENTS, _POINTS_PER_NUMBER = 12, 3.0  # effective points, for each number that is fitted
_FEWEST_TO_JUDGE = 100  # effective points, for the share that failures have taken
_EM_STEPS = 6
_EARLY = 0.25  # of the points: a round that starts before so many has a poor proposal
_WIDER = 1.15  # too wide a proposal costs little, and too narrow a one much


class _Budget(NamedTuple):
    first: int
    effective: int
    """With this many, a 2.5% point is good to about 0.02, 0.04 or 0.07 sd."""
    most: int


_CHEAP, _SLOW = _Budget(1024, 20_000, 2**17), _Budget(512, 4000, 2**16)
_FITTED = _Budget(128, 1000, 2**13)


class _Component(NamedTuple):
    share: float
    centre: Array
    root: Array

    def squares(self, points: Array) -> Array:
        return (((points - self.centre) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1)

    def log_density(self, points: Array) -> Array:
        size = len(self.centre)
        constant = special.gammaln([(_DF + size) / 2, _DF / 2]) @ [1, -1] - size / 2 * np.log(
            _DF * np.pi
        )
        constant += np.log(self.share) - np.linalg.slogdet(self.root)[1]
        return constant - (_DF + size) / 2 * np.log1p(self.squares(points) / _DF)


def by_sampling(target: Target, modes: list[Mode]) -> Integral:
    budget = _CHEAP if target.is_quick else _SLOW if target.is_cheap else _FITTED
    frame, size = modes[0], target.size
    shares = special.softmax([mode.log_mass / 2 for mode in modes])
    mixture = [
        _Component(share, frame.whitened(mode.centre), np.linalg.solve(frame.axes, mode.axes))
        for share, mode in zip(shares, modes, strict=True)
    ]
    scores, nodes, logs, used = (
        np.zeros((0, size)),
        np.zeros((0, size)),
        np.zeros(0),
        list[_Component](),
    )
    count, log_proposal, log_own, round_starts = budget.first, np.zeros(0), np.zeros(0), []
    while True:
        new, drawn = _draws(mixture, count, len(logs))
        old = _log_mixture(used, new) if used else np.full(len(new), -np.inf)
        scores, used = np.vstack([scores, new]), used + drawn
        latest = _log_mixture(drawn, scores)
        log_proposal = np.logaddexp(np.append(log_proposal, old), latest)
        log_own = np.append(log_own, latest[len(logs) :] - np.log(len(new)))
        round_starts.append(len(logs))
        nodes = np.vstack([nodes, frame.centre + new @ frame.axes.T])
        logs = np.append(logs, target(nodes[len(logs) :]))
        masses = failures_as_zero(logs) - log_proposal
        effective = _effective(masses)
        # The first proposal may have missed a tail altogether.
        if (effective > budget.effective and len(logs) > count) or len(logs) >= budget.most:
            break
        if (
            effective > _FEWEST_TO_JUDGE
            and np.isnan(logs).any()
            and _integral(frame, nodes, logs, log_proposal).is_spoilt()
        ):
            break
        if effective:
            mixture = _refitted(mixture, scores, masses, effective < _EFFICIENT * len(logs))
        enough = (budget.effective - effective) * len(logs) / max(effective, 1.0)
        count = int(min(2 ** np.ceil(np.log2(max(enough, budget.first))), len(logs)))
    first = min((k for k in round_starts if k >= _EARLY * len(logs)), default=0)
    log_evidence = special.logsumexp((failures_as_zero(logs) - log_own)[first:])
    log_evidence += np.linalg.slogdet(frame.axes)[1] - np.log(len(logs) - first)
    integral = _integral(frame, nodes, logs, log_proposal)
    return integral._replace(log_evidence=float(log_evidence))


def _integral(frame: Mode, nodes: Array, logs: Array, log_proposal: Array) -> Integral:
    volumes = np.linalg.slogdet(frame.axes)[1] - log_proposal
    masses = failures_as_zero(logs) + volumes
    kept, log_evidence = masses > masses.max() - 25, float(special.logsumexp(masses))
    weights = np.exp(masses[kept] - log_evidence)
    return Integral(
        "sampling",
        log_evidence,
        nodes[kept],
        weights / weights.sum(),
        nodes,
        logs,
        volumes,
        _effective(masses),
    )


def _draws(mixture: list[_Component], count: int, skip: int) -> tuple[Array, list[_Component]]:
    """Points, and the components with their numbers of points as shares."""
    ends = np.round(np.cumsum([0, *(part.share for part in mixture)]) * count).astype(int)
    uniform = uniform_points(ends[-1], len(mixture[0].centre) + 1, skip)
    t = special.ndtri(uniform[:, 1:]) * np.sqrt(_DF / special.chdtri(_DF, uniform[:, :1]))
    spans = [(part, a, b) for part, a, b in zip(mixture, ends, ends[1:], strict=False) if b > a]
    points = np.vstack([part.centre + t[a:b] @ part.root.T for part, a, b in spans])
    return points, [part._replace(share=b - a) for part, a, b in spans]


def _log_mixture(mixture: list[_Component], points: Array) -> Array:
    return np.logaddexp.reduce([part.log_density(points) for part in mixture])


def _effective(masses: Array) -> float:
    return float(effective_size(special.softmax(masses))) if masses.max() > -np.inf else 0.0


def _refitted(
    mixture: list[_Component], points: Array, masses: Array, grow: bool
) -> list[_Component]:
    """By weighted EM. Weights too uneven to fit by are flattened, for a part of the way."""
    size, possible = points.shape[1], np.isfinite(masses)
    points, masses = points[possible], masses[possible]
    needed = _POINTS_PER_NUMBER * (size + 1) * (size + 2) / 2
    grow &= len(mixture) < _MOST_COMPONENTS and _effective(masses) > needed * (len(mixture) + 1)
    while _effective(masses) < min(needed * len(mixture), len(masses) / 4):
        masses = 0.8 * masses
    weights = special.softmax(masses)
    if grow:  # where the proposal falls furthest short
        heaviest, worst = max(mixture, key=lambda part: part.share), special.softmax(2 * masses)
        centre = points[np.searchsorted(np.cumsum(worst), 0.5)]
        mixture = [*mixture, _Component(0.3, centre, 0.7 * heaviest.root)]
    for _ in range(_EM_STEPS):
        owned = weights * special.softmax([part.log_density(points) for part in mixture], axis=0)
        mixture = [_fitted(part, points, own) for part, own in zip(mixture, owned, strict=True)]
    shares = np.array([part.share for part in mixture]) ** 0.8  # so that light ones live on
    return [
        _Component(s, p.centre, _WIDER * p.root)
        for s, p in zip(shares / shares.sum(), mixture, strict=True)
    ]


def _fitted(old: _Component, points: Array, weights: Array) -> _Component:
    """With few points of its own, it stays near to what it was."""
    share, size = weights.sum() + 1e-100, points.shape[1]
    count = share**2 / (weights @ weights + 1e-200)
    trust = min(count, len(points)) / (min(count, len(points)) + size + 2)
    weights = weights * (_DF + size) / (_DF + old.squares(points)) / share
    centre = trust * (weights @ points) / (weights.sum() + 1e-100) + (1 - trust) * old.centre
    cov = ((points - centre).T * weights) @ (points - centre)
    cov = trust * cov + (1 - trust) * old.root @ old.root.T
    return _Component(share, centre, np.linalg.cholesky(cov + 1e-12 * np.diag(cov.diagonal())))
