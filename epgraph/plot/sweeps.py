"""How a run approached its fixed point."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epgraph.plot.axes import FAINT, axes_or_new
from epgraph.posterior import Posterior


def convergence(
    posterior: Posterior, *, tol: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the residual of each sweep on a log scale, with a line at `tol` if it is given."""
    residuals = np.asarray(posterior.diagnostics.residuals, dtype=float)
    ax = axes_or_new(ax, (5.0, 3.2))
    ax.plot(1 + np.arange(len(residuals)), residuals, **{"marker": "o", "markersize": 4, **style})
    if (np.isfinite(residuals) & (residuals > 0)).any():
        ax.set_yscale("log")
    if tol is not None:
        ax.axhline(tol, color=FAINT, linestyle="--", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="sweep", ylabel="residual (posterior sds)")
    return ax
