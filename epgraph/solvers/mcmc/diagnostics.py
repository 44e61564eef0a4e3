"""Whether Markov chains have mixed, by BlackJAX's diagnostics (Vehtari et al. 2021).

R-hat is the larger of the split R-hats of the rank-normalised draws and of their distances from the
median. The effective sample size S is given for the bulk, and for the 5% and 95% quantiles.

The limit of 1.01 is meant for one quantity. In m well-mixed half-chains of n draws each, roughly

    R-hat² = 1 − 1/n + m X / ((m − 1) S),    X ~ χ² with m − 1 degrees of freedom,

so an entry exceeds 1.01 by chance with some probability α, and among thousands some always do. Each
of N entries is therefore held to the value that it exceeds with probability α / N (Bonferroni). For
one entry that is 1.01, and a whole graph raises no more false alarms than one entry would.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, chdtri

from epgraph.arrays import Array
from epgraph.graph import Layout

R_HAT_LIMIT = 1.01  # the usual limit
EFFECTIVE_PER_CHAIN = 100  # the usual limit: with fewer, R-hat itself is unreliable
_ROUNDING = 1e-14  # an entry whose range is below this share of its size is a constant
_BATCH = 2**16  # draws in one compiled call: enough to outweigh the call, and cheap to pad


def mixing(draws: Array) -> Array:
    """R-hat, bulk size and tail size of each entry of `draws` (chains, draws, entries)."""
    from epgraph.compiling.batching import in_batches

    count = draws[..., 0].size
    found = in_batches(_compiled(), (draws.transpose(2, 0, 1),), size=max(1, _BATCH // count))
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    fixed = high - low <= _ROUNDING * np.abs(high)
    # An entry that a singular prior fixes has nothing to mix. If all are fixed, the chain is stuck.
    return np.where(fixed & ~fixed.all(), np.c_[[1, count, count]], found)


@functools.cache
def _compiled() -> Callable[[Array], tuple[Array, ...]]:
    import jax
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat

    each = functools.partial(jax.lax.map, lambda x: (rhat(x), ess_bulk(x), ess_tail(x)))
    # The time goes to sorts and FFTs, which are library calls, so optimising only delays the start.
    return jax.jit(each, compiler_options={"xla_backend_optimization_level": 0})


def r_hat_limits(effective: Array, chains: int, length: int) -> Array:
    """The limit for each of the entries, which have these `effective` sizes."""
    halves, floor = 2 * chains, 1 - 1 / (length // 2)
    unit = halves / ((halves - 1) * effective)
    alpha = np.maximum(chdtrc(halves - 1, (R_HAT_LIMIT**2 - floor) / unit), np.finfo(float).tiny)
    limits = np.sqrt(floor + unit * chdtri(halves - 1, alpha / len(effective)))
    return np.maximum(limits, R_HAT_LIMIT)


def assess(layout: Layout, draws: Array) -> tuple[dict[str, dict[str, Array]], str | None]:
    """The diagnostics by variable; and, if the chains have not mixed, the worst case."""
    chains, length, _ = draws.shape
    r_hat, bulk, tail = found = mixing(draws)
    details = dict(zip(("r_hat", "ess", "ess_tail"), map(layout.split, found), strict=True))
    effective, needed = np.minimum(bulk, tail), EFFECTIVE_PER_CHAIN * chains
    worst = int(np.argmin(effective))
    if effective[worst] >= needed:
        excess = r_hat - r_hat_limits(effective, chains, length)
        if excess[worst := int(np.argmax(excess))] <= 0:
            return details, None
    return details, (
        f"{layout.describe(worst)} has R-hat {r_hat[worst]:.3f}, and {bulk[worst]:.0f} effective "
        f"draws in the bulk and {tail[worst]:.0f} in the tails; aim for {R_HAT_LIMIT} and {needed}"
    )
