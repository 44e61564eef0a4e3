"""One step of EP in a picture: cavity × factor is the tilted density, which a Gaussian replaces."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import norm

from epgraph.errors import DataError, ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.plot.axes import BLUE, FAINT, GREEN, ORANGE, axes_or_new
from epgraph.posterior import Posterior


def site(
    factor: Likelihood,
    cavity: Posterior | tuple[ArrayLike, ArrayLike],
    index: int | tuple[int, ...] = 0,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one site's cavity, its tilted density, and the Gaussian with the same moments.

    Args:
        factor: An elementwise factor on one real view, such as a `Poisson` or a `Potential`.
        cavity: A posterior from EP, or the cavity's (mean, variance).
        index: The entry of the factor.
        ax: The axes to draw on.
    """
    if not isinstance(factor, Likelihood) or len(factor.views) != 1:
        raise ModelError(f"plot.site draws an elementwise factor on one view, not {factor!r}")
    entries = np.arange(factor.count)
    entry = (entries.reshape(factor.shape) if isinstance(index, tuple) else entries)[index]
    batch = type(factor).merged([factor])
    if entry not in batch.entry:
        raise DataError(f"entry {index} of {factor.label} is not observed, so it has no site")
    one = batch.take(np.flatnonzero(batch.entry == entry))
    moments = cavity.cavity(factor) if isinstance(cavity, Posterior) else cavity
    mean, var = (np.broadcast_to(m, factor.shape).flat[entry] for m in moments)
    if not 0 < var < np.inf:
        raise DataError(f"the cavity has variance {var}, so it is not a density that can be drawn")
    log_z, new_mean, new_var = (m[0] for m in one.moments(np.array([mean]), np.array([var])))
    before, after = norm(mean, np.sqrt(var)), norm(new_mean, np.sqrt(new_var))
    x = np.unique([d.mean() + d.std() * np.linspace(-3.7, 3.7, 400) for d in (before, after)])
    log_factor = one.evaluate(x[:, None])[:, 0]
    tilted = np.exp(before.logpdf(x) + log_factor - log_z)
    ax = axes_or_new(ax)
    ax.plot(x, before.pdf(x), color=FAINT, label="cavity")
    scaled = tilted.max() * np.exp(log_factor - log_factor.max())
    ax.plot(x, scaled, color=GREEN, linestyle=":", label="factor (scaled)")
    ax.plot(x, tilted, color=BLUE, label="tilted")
    ax.fill_between(x, tilted, color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(x, after.pdf(x), color=ORANGE, linestyle="--", label="projection")
    ax.set_ylabel("density")
    ax.legend(frameon=False)
    return ax
