"""How well Markov chains have mixed: split R-hat and effective sample sizes.

As in Gelman et al., Bayesian Data Analysis (3rd edition, section 11.4), with the autocorrelations
summed by Geyer's (1992) initial monotone sequence.
"""

from typing import Any

import numpy as np
import scipy.fft

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.graph import Layout

R_HAT_LIMIT = 1.05
FEWEST_EFFECTIVE = 20
_CHUNK = 2**21


def mixing(draws: Array) -> tuple[Array, Array]:
    """R-hat and the effective sample size of each entry of `draws` (chains, draws, entries)."""
    chains, length, entries = draws.shape
    r_hat, ess = np.empty((2, entries))
    for part in chunks(entries, max(1, _CHUNK // (chains * length))):
        halves = draws[:, length % 2 :, part].reshape(2 * chains, length // 2, -1)
        r_hat[part], ess[part] = _of_halves(np.ascontiguousarray(halves.transpose(2, 0, 1)))
    return r_hat, ess


def _of_halves(x: Array) -> tuple[Array, Array]:
    _, chains, n = x.shape
    means = x.mean(axis=2)
    padded = scipy.fft.next_fast_len(2 * n, real=True)
    spectrum = scipy.fft.rfft(x - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = scipy.fft.irfft(power, padded)[:, :n] / n
    within = autocovariance[:, 0] * n / (n - 1)
    total = autocovariance[:, 0] + means.var(axis=1, ddof=1)
    # An entry that a singular prior fixes has nothing to mix.
    fixed = total <= (1e-14 * np.abs(means).max(axis=1)) ** 2
    total, within = np.where(fixed, 1.0, total), np.where(fixed, 1.0, within)
    correlation = 1 - (within[:, None] - autocovariance) / total[:, None]
    correlation[:, 0] = 1.0
    pairs = correlation[:, : n - n % 2].reshape(len(x), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    with np.errstate(divide="ignore"):
        return np.sqrt(total / within), chains * n / np.maximum(time, 1 / np.log10(chains * n))


def assess(layout: Layout, draws: Array) -> tuple[dict[str, Any], str | None]:
    """R-hat and effective sizes by variable; and, if the chains have not mixed, the worst case."""
    r_hat, ess = mixing(draws)
    details = {"r_hat": layout.split(r_hat), "ess": layout.split(ess)}
    # Among many entries some exceed any fixed limit by chance, by about this much.
    chance = np.log(layout.size) / max(np.median(ess), FEWEST_EFFECTIVE)
    worst = int(np.argmax(r_hat))
    if r_hat[worst] <= R_HAT_LIMIT + chance:
        worst = int(np.argmin(ess))
        if ess[worst] >= FEWEST_EFFECTIVE:
            return details, None
    name = layout.describe(worst)
    return details, f"{name} has R-hat {r_hat[worst]:.2f} and {ess[worst]:.0f} effective draws"
