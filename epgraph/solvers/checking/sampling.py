"""The error of an answer, by sampling the true posterior from it.

Draws from the approximation are weighted towards the posterior. If the weights have a light tail,
their Pareto-smoothed values give its moments (Vehtari et al., 2024). If not, each draw starts a
Markov chain, and the chains drift from the approximation's moments only if those are wrong. The
moves are Crank–Nicolson steps about a Student-t that follows the draws, so they need no gradient,
and stay long in many dimensions (Cotter et al., 2013).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epgraph.arrays import Array
from epgraph.numerics.pareto import pareto_smoothed
from epgraph.numerics.weights import effective_size, resample
from epgraph.runtime.progress import counted
from epgraph.solvers.checking.target import Target

# An error counts once it exceeds this by more than the noise of the largest of many estimates.
# With that noise added, it is between a fifth and a quarter.
_LIMIT = 0.19
_LIGHT_TAIL = 0.5  # Pareto's shape, below which the weights have a variance
_LEAST_SHARE = 1 / 3  # of the draws that must be effective, for weights alone to decide
_NEARLY_EVEN = 0.95  # with this share the weights differ too little to have a tail
_MOVES = 8  # between two fits of the Student-t
_ACCEPTANCE = 0.35
_FORGOTTEN = 0.05  # of their first correlation, that the chains' slowest coordinate may keep
_DOUBTFUL = 0.3, 1.5  # of the limit: an error between these is measured further


class Estimate(NamedTuple):
    """Of the entry whose error is the most certain."""

    entry: int
    shift: float
    """The reported mean less the true one, in true sds."""
    ratio: float
    """The reported sd over the true one."""
    excess: float
    """That error, less its noise, as a multiple of the limit. Above 1 the answer is poor."""
    method: str
    settled: bool = True
    """False if the chains were stopped before they had forgotten where they started."""


def sampled_error(target: Target, mean: Array, sd: Array, draws: int, rounds: int) -> Estimate:
    """`mean` and `sd` are the reported ones. The chains make at most `rounds` × 8 moves."""
    rng = np.random.default_rng(0)
    half = rng.standard_normal((draws // 2, target.size))
    y = np.vstack([half, -half])
    log_p = target.log_density(y)
    log_weights = log_p + 0.5 * (y**2).sum(axis=1)
    if not np.isfinite(log_weights).any():
        return Estimate(0, np.nan, np.nan, 0.0, "no draw had any density", settled=False)
    weights, shape = pareto_smoothed(log_weights)
    share = float(effective_size(weights)) / len(y)
    if share > _NEARLY_EVEN or (shape < _LIGHT_TAIL and share > _LEAST_SHARE):
        estimate = _compared(target.values(y), weights, mean, sd, "importance sampling")
        if not _DOUBTFUL[0] < estimate.excess < _DOUBTFUL[1]:
            return estimate
    picks = resample(_flattened(log_weights), len(y), rng)
    chains, memory, kept = _Chains(target, y[picks], log_p[picks]), 1.0, []
    for done in counted(range(1, rounds + 1), "rounds of a check"):
        memory *= chains.advance(rng)
        kept.append(target.values(chains.y))
        x = np.vstack(kept[done // 2 :] if memory < _FORGOTTEN else kept[-1:])
        estimate = _compared(x, np.full(len(x), 1 / len(x)), mean, sd, "short Markov chains")
        if memory < _FORGOTTEN and not _DOUBTFUL[0] < estimate.excess < _DOUBTFUL[1]:
            break
    return estimate._replace(settled=memory < _FORGOTTEN)


def _flattened(log_weights: Array) -> Array:
    """The weights to the highest power of ½ at which half of the possible draws are effective."""
    possible = np.isfinite(log_weights)
    logs = log_weights - log_weights.max()
    while 2 * effective_size(weights := softmax(logs)) < possible.sum():
        logs = logs / 2
    return weights


class _Chains:
    def __init__(self, target: Target, y: Array, log_p: Array) -> None:
        self.target, self.y, self.log_p, self.step = target, y, log_p, 0.7

    def advance(self, rng: np.random.Generator) -> float:
        """Returns the largest correlation of a coordinate with what it was before."""
        (count, size), centre = self.y.shape, self.y.mean(axis=0)
        df, own = 4.0 + size, size / (size + count / 10)  # few draws fit many numbers badly
        cov = np.atleast_2d(np.cov(self.y.T))
        root = np.linalg.cholesky((1 - own) * cov + own * np.diag(cov.diagonal() + 1e-3))
        first = z = np.linalg.solve(root, (self.y - centre).T).T
        for _ in range(_MOVES):
            squares = (z**2).sum(axis=1)
            scale = np.sqrt((df + squares) / rng.chisquare(df + size, count))
            noise = scale[:, None] * rng.standard_normal(z.shape)
            trial = np.sqrt(1 - self.step**2) * z + self.step * noise
            log_p = self.target.log_density(centre + trial @ root.T)
            to_t = 0.5 * (df + size) * np.log((df + (trial**2).sum(axis=1)) / (df + squares))
            taken = log_p - self.log_p + to_t > -rng.exponential(size=count)
            z, self.log_p = np.where(taken[:, None], trial, z), np.where(taken, log_p, self.log_p)
            self.step = min(self.step * np.exp(taken.mean() - _ACCEPTANCE), 1.0)
        self.y, now = centre + z @ root.T, z - z.mean(axis=0)
        norms = np.sqrt((first**2).sum(axis=0) * (now**2).sum(axis=0)) + 1e-300
        return float(np.abs((first * now).sum(axis=0) / norms).max())


def _compared(x: Array, weights: Array, mean: Array, sd: Array, method: str) -> Estimate:
    true_mean = weights @ x
    gaps = x - true_mean
    true_sd = np.sqrt(weights @ gaps**2)
    varies = true_sd > 1e-13 * np.abs(true_mean)  # or else the model fixes it
    true_sd = np.where(varies, true_sd, np.inf)
    gaps /= true_sd
    shift, ratio = (mean - true_mean) / true_sd, np.where(varies, sd / true_sd, 1.0)
    noise = np.sqrt([weights**2 @ gaps**2, weights**2 @ (gaps**2 - 1) ** 2 / 4 * ratio**2])
    errors = np.abs([shift, ratio - 1]) - np.sqrt(2 * np.log(2 * len(mean))) * noise
    entry = int(errors.max(axis=0).argmax())
    return Estimate(entry, float(shift[entry]), float(ratio[entry]), errors.max() / _LIMIT, method)
