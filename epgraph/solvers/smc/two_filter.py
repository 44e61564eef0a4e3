"""The linear-cost two-filter smoother of Fearnhead, Wyncoll and Tawn (2010).

A second filter runs backwards, following p(data from t on | x[t]) times the prior γ[t] of x[t].
New particles for step t are then drawn between a forward particle of t − 1 and a backward
particle of t + 1, and weighted, before the correction for their proposal, by

    p(x[t] | x[t−1]) p(y[t] | x[t]) p(x[t+1] | x[t]) / γ[t+1](x[t+1]).

Any γ is valid, so for nonlinear dynamics a Gaussian approximates the prior.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.numerics.weights import resample
from epgraph.runtime.progress import counted
from epgraph.solvers.smc.filtering import Clouds, Filtered, normalise, propagate
from epgraph.solvers.smc.information import prediction
from epgraph.solvers.smc.model import ChainModel
from epgraph.solvers.smc.moves import Guide, Move

_LINEAR = 1e-9  # the share of a step's variance that its regression may leave unexplained
_PAIRS, _PAIRS_PER_DIMENSION = 50, 5  # of points in a regression: several for each coefficient
_OVERFLOW = 1e100  # a larger state leaves too little room for the products of its square


class _StepPrior(NamedTuple):
    """x[t] ~ N(mean, cov), and its regression x[t] = mean + A·(x[t−1] − its mean) + noise."""

    mean: Array
    cov: Array
    A: Array
    noise: Array
    linear: bool

    def move(self, particles: int) -> Move:
        mean = np.broadcast_to(self.mean, (particles, len(self.mean)))
        return Move(mean, np.linalg.cholesky(self.cov))


def two_filter(model: ChainModel, filtered: Filtered, rng: np.random.Generator) -> Clouds:
    smoothed, particles = filtered.copy(), filtered.weights.shape[1]
    if model.steps == 1:
        return smoothed
    priors = _propagate_prior(model, rng)
    states, log_weights = propagate(model, model.steps - 1, priors[-1].move(particles), True, rng)
    for t in counted(range(model.steps - 1)[::-1], "steps smoothed"):
        weights, _ = normalise(log_weights, model, t + 1)
        later = states[rng.permutation(resample(weights, particles, rng))]
        log_prior = priors[t + 1].move(particles).log_density(later)

        arrival, _, _ = prediction(model, filtered, t, None, rng)
        guide = model.guide(t, arrival, _bridge(priors[t], priors[t + 1], later))
        between, log_ratio = arrival.draw(rng, guide)
        log_joined = model.move(t, between).log_density(later) - log_prior
        smoothed.states[t] = between
        smoothed.weights[t], _ = normalise(
            log_joined + log_ratio + model.log_weight(t, between), model, t
        )

        if t:
            back = _reverse(priors[t], priors[t + 1], later)
            states, log_weights = propagate(model, t, back, True, rng)
            log_weights += model.move(t, states).log_density(later) - log_prior
            log_weights += priors[t].move(particles).log_density(states) - back.log_density(states)
    return smoothed


def _propagate_prior(model: ChainModel, rng: np.random.Generator) -> list[_StepPrior]:
    """Gaussian priors of all steps, by regression on points of exactly the right covariance."""
    half = rng.standard_normal((_PAIRS + _PAIRS_PER_DIMENSION * model.dim, model.dim))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    first = model.initial(1)
    cov = first.root @ first.root.T
    priors = [_StepPrior(first.mean[0], cov, np.zeros_like(cov), cov, True)]
    for t in counted(range(model.steps - 1), "steps of the prior"):
        root = np.linalg.cholesky(priors[t].cov) if t else first.root  # which may be singular
        unit = np.vstack([half, -half])[:, : root.shape[1]]
        move = model.move(t, priors[t].mean + unit @ root.T)
        mean = move.mean.mean(axis=0)
        if not np.isfinite(mean).all() or np.abs(move.mean).max() > _OVERFLOW:
            raise InferenceError(
                f'method "two-filter" follows the prior, which overflows at '
                f'{model.describe(t + 1)}: use "ffbs" or "bis", which follow the data'
            )
        explained = (move.mean - mean).T @ unit / len(unit)
        misfit = move.mean - mean - unit @ explained.T
        noise = move.root @ move.root.mT
        noise = (noise if move.shared else noise.mean(axis=0)) + misfit.T @ misfit / len(unit)
        linear = move.shared and bool(np.all(misfit.var(axis=0) <= _LINEAR * noise.diagonal()))
        A = explained @ np.linalg.pinv(root)
        priors.append(_StepPrior(mean, explained @ explained.T + noise, A, noise, linear))
    return priors


def _bridge(now: _StepPrior, then: _StepPrior, later: Array) -> Guide:
    """The Gaussian message to this step from the later particles."""
    gain = np.linalg.solve(then.noise, then.A)
    return Guide(then.A.T @ gain, (later - then.mean + then.A @ now.mean) @ gain, then.linear)


def _reverse(now: _StepPrior, then: _StepPrior, later: Array) -> Move:
    """The prior's dynamics, run backwards from the later particles."""
    gain = np.linalg.solve(then.cov, then.A @ now.cov).T
    kept = np.eye(len(gain)) - gain @ then.A
    cov = kept @ now.cov @ kept.T + gain @ then.noise @ gain.T
    return Move(now.mean + (later - then.mean) @ gain.T, np.linalg.cholesky(cov))
