"""Posterior moments by methods that share no code with the library."""

import numpy as np
from scipy.special import softmax


def on_a_grid(log_density, ranges, points=None):
    """Means and sds of up to three numbers. `log_density` takes them as arrays."""
    points = points or {1: 40_001, 2: 501, 3: 91}[len(ranges)]
    axes = np.meshgrid(*(np.linspace(*ends, points) for ends in ranges), indexing="ij")
    x = np.array([axis.ravel() for axis in axes])
    pieces = np.array_split(x, max(1, x.shape[1] // 5000), axis=1)
    with np.errstate(all="ignore"):
        p = softmax(np.concatenate([log_density(*piece) for piece in pieces]))
    mean = x @ p
    return mean, np.sqrt((x - mean[:, None]) ** 2 @ p)


def by_metropolis(log_density, x, steps, rng):
    """Means and sds from a chain for each row of `x`, which must have density.

    Each proposes a multiple of the difference of two chains in the other half (ter Braak, 2006).
    The first half of the steps is dropped.
    """
    x, half, kept = x.copy(), len(x) // 2, []
    with np.errstate(all="ignore"):
        log_p, scale = log_density(x), 1.0 / np.sqrt(x.shape[1])
        for step in range(2 * steps):
            own, other = (slice(0, half), slice(half, None))[:: 1 if step % 2 else -1]
            a, b = x[other][rng.integers(half, size=(2, half))]
            trial = x[own] + scale * rng.lognormal(0, 0.7, (half, 1)) * (a - b)
            new = log_density(trial)
            taken = new - log_p[own] > -rng.exponential(size=half)
            x[own][taken], log_p[own][taken] = trial[taken], new[taken]
            if step < steps:
                scale *= np.exp(0.2 * (taken.mean() - 0.27))
            elif step % 20 == 0:
                kept.append(x.copy())
    draws = np.concatenate(kept)
    return draws.mean(axis=0), draws.std(axis=0)


def error(posterior, truth):
    """The largest error of a mean in true sds, or of an sd relative to the true one."""
    return max(
        np.abs([(posterior[name].mean - mean) / sd, posterior[name].sd / sd - 1]).max()
        for name, (mean, sd) in truth.items()
    )
