"""One error-controlled ODE solve, by diffrax, over a span that is scaled to [0, 1].

The explicit solver goes first. A span that takes it very many steps is stiff, and the caller
then asks for the implicit one, which costs far more per step and is compiled only if needed.
"""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
from jax import Array

SOLVED, STIFF, FAILED = 0, 1, 2


def solve(
    field: Callable[[Array, Array], Array], start: Array, scale: Array, stiff: bool
) -> tuple[Array, Array]:
    """y(1), where y' = field(s, y) and y(0) = start, and the outcome.

    Errors are held to a small fraction of `scale`, or of the change in y if that is larger.
    """
    tolerance = 1e-7 if stiff else 1e-8
    # An implicit step factorises a matrix as large as the state, so large states wait longer.
    patience = 4096 if stiff else max(400, start.size**2 // 16)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, change, _: field(s, start + scale * change) / scale),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=jnp.zeros_like(start),
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance, atol=tolerance, dtmin=1e-15, force_dtmin=False
        ),
        max_steps=patience,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    end = start + scale * solution.ys[0]
    finite = jnp.isfinite(end).all()
    solved = finite & (solution.result == diffrax.RESULTS.successful)
    slow = finite & (solution.result == diffrax.RESULTS.max_steps_reached) & (not stiff)
    return end, jnp.where(solved, SOLVED, jnp.where(slow, STIFF, FAILED))


def spread(mean: Array, variance: Array) -> Array:
    """Standard deviations to measure errors by; positive even where nothing is uncertain."""
    sd = jnp.sqrt(jnp.abs(variance)) + 1e-8 * jnp.abs(mean)
    return sd + 1e-6 * sd.max() + 1e-12
