"""Penalised-complexity priors, which shrink a field toward a flat and unchanging one.

Each puts an exponential density on a distance from that base model: the standard deviation,
1/range (Fuglstad, Simpson, Lindgren and Rue, 2019), and √(1 − correlation in time), which is
near 1/√timescale (Sørbye and Rue, 2017). Each is set by a value that is passed with chance 5%.
"""

import numpy as np
from scipy import stats

from epgraph.lgcp.geometry.window import Window

_RATE = -np.log(0.05)  # an exponential of this rate exceeds 1 with chance 5%
LARGE_SD = 3.0  # of the log intensity: one sd then multiplies the intensity by 20
SHORT_RANGE = 0.02  # of the root of the window's area: about one cell of the default grid
SHORT_TIMESCALE = 0.5  # in steps: consecutive steps are then nearly independent


def penalised_complexity(window: Window) -> dict[str, object]:
    """Frozen SciPy distributions for the parameters of all parts."""
    variance = stats.weibull_min(0.5, scale=(LARGE_SD / _RATE) ** 2)
    range = stats.invweibull(1.0, scale=_RATE * SHORT_RANGE * np.sqrt(window.area))
    return {
        **dict.fromkeys(("variance", "lasting_variance"), variance),
        **dict.fromkeys(("range", "lasting_range"), range),
        **dict.fromkeys(("trend_sd", "season_sd"), stats.expon(scale=LARGE_SD / _RATE)),
        "timescale": stats.invweibull(0.5, scale=_RATE**2 * SHORT_TIMESCALE),
    }
