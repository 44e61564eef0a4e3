"""Diffusion with independent noise, as an approximation to a Matérn field that decays in time.

Matérn noise ties every node to its neighbours at every step, which a fine mesh cannot afford.
The field dz = (D Δ − decay) z dt + white noise is cheap, and has the same κ if decay = D κ². On
cells of area a its variance is q g / 2D, for noise of variance q a step and

    g = a / 4π × log(1 + 4π / (a κ²)),

the integral of 1 / (κ² + k²) over the wave numbers that the cells resolve. So D = g / timescale
gives a node the Matérn field's variance and its change in one step. The field is rougher.
"""

import numpy as np
import scipy.sparse as sp

from epgraph.lgcp.geometry.space import Space

_MOST_EXCHANGE = 0.15  # of a node's value in a step: more would need factorisations


def diffusion_like(
    space: Space, variance: float, range: float, timescale: float
) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """The transition, and the diagonal precisions of the noise and of the first step."""
    cell = space.spacing**2
    finest = 4 * np.pi / cell  # the largest squared wave number
    D = np.log1p(finest * range**2 / 8) / finest / timescale
    D = min(D, _MOST_EXCHANGE / np.max(space.stiffness.diagonal() / space.mass))
    decay = D * finest / np.expm1(D * finest * timescale)  # keeps the variance if D was cut
    noise = -variance * np.expm1(-2 / timescale) * np.minimum(cell / space.mass, 1)
    return (
        np.exp(-decay) * space.diffusion(D),
        sp.diags_array(1 / noise, format="csr"),
        sp.eye_array(space.size, format="csr") / variance,
    )
