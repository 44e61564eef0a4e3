"""One error-controlled ODE solve, by diffrax, over a span that is scaled to [0, 1].

The explicit solver goes first. A span that takes it very many steps is stiff, and the caller
then asks for the implicit one, which costs far more per step and is compiled only if needed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

SOLVED, STIFF, FAILED = 0, 1, 2
_SHORTEST = 1e-13  # of the time so far: steps shrink without end as a solution blows up
_TOLERANCE, _STIFF_TOLERANCE = 1e-8, 1e-7  # implicit steps cost more, so they get a digit less
_EXPLICIT_STEPS = 400  # then a span counts as stiff, at the cost of compiling the other solver
_IMPLICIT_STEPS = 4096  # diffrax's own default limit
_EXPLODING = 1.005  # growth in one step; under it, 400 steps grow a solution less than eightfold
MEAN_SHARE = 1e-6  # of |mean|, added to the scale of its error, which rounding would else exceed


class _Progress(NamedTuple):
    at: Any
    goal: Any
    change: Array
    solver_state: Any
    control_state: Any
    steps: Any


def solve(
    field: Callable[[Any, Array], Array], start: Array, scale: Array, stiff: bool
) -> tuple[Array, Array]:
    """y(1), where y' = field(s, y) and y(0) = start, and the outcome.

    Errors are held to a small fraction of `scale`, or of the change in y if that is larger.
    """
    tolerance = _STIFF_TOLERANCE if stiff else _TOLERANCE
    # An implicit step factorises a matrix as large as the state, so a large state switches later.
    most_steps = _IMPLICIT_STEPS if stiff else max(_EXPLICIT_STEPS, start.size**2 // 16)
    term = diffrax.ODETerm(lambda s, change, _: field(s, start + scale * change) / scale)
    solver: Any = diffrax.Tsit5()
    if stiff:
        solver = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol=tolerance, atol=tolerance))
    control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    order = solver.error_order(term)

    # Stepping by hand compiles in half the time that `diffeqsolve` takes.
    def step(now: _Progress) -> _Progress:
        change, error, _, solver_state, result = solver.step(
            term, now.at, now.goal, now.change, None, now.solver_state, False
        )
        valid = (result == diffrax.RESULTS.successful) & jnp.isfinite(change + error).all()
        change, error = jnp.where(valid, change, now.change), jnp.where(valid, error, jnp.inf)
        keep, at, goal, _, control_state, _ = control.adapt_step_size(
            now.at, now.goal, now.change, change, None, error, order, now.control_state
        )
        kept = jax.tree.map(functools.partial(jnp.where, keep), (change, solver_state), now[2:4])
        # Steps that are short because the solution explodes are no sign of stiffness.
        exploding = jnp.abs(change).max() > _EXPLODING * jnp.abs(now.change).max() + 1
        steps = now.steps + ~(keep & exploding)
        return _Progress(at, jnp.minimum(goal, 1.0), kept[0], kept[1], control_state, steps)

    def going(now: _Progress) -> Array:
        return (now.at < 1) & (now.goal - now.at > _SHORTEST * now.at + 1e-30)

    zero, one, change = jnp.zeros(()), jnp.ones(()), jnp.zeros_like(start)
    goal, control_state = control.init(term, zero, one, change, one, None, solver.func, order)
    solver_state = solver.init(term, zero, goal, change, None)
    first = _Progress(zero, goal, change, solver_state, control_state, 0)
    last = jax.lax.while_loop(lambda now: going(now) & (now.steps < most_steps), step, first)
    unfinished = jnp.where(going(last) & (not stiff), STIFF, FAILED)
    return start + scale * last.change, jnp.where(last.at > 1 - 2 * _SHORTEST, SOLVED, unfinished)


def spread(mean: Array, variance: Array) -> Array:
    """Standard deviations to measure errors by; positive even where nothing is uncertain.

    The floors are for a component that is known exactly: against the rounding of its own mean,
    against that of the other components, and for a state that is all zero.
    """
    sd = jnp.sqrt(jnp.abs(variance)) + 1e-8 * jnp.abs(mean)
    return sd + 1e-6 * sd.max() + 1e-12
