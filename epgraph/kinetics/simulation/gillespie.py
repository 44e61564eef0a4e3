"""Gillespie's direct method (1977), for any network, in one compiled kernel.

Wait an exponential time at the total rate, then fire a reaction chosen in proportion to its rate.
Where rates vary in time, the wait ends when their integral reaches an exponential draw.

The rate laws arrive as a `Program`. For Python functions, the same code runs uncompiled.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel, stopped
from epgraph.kinetics.network.program import BORROWING, evaluate

FINISHED, BAD_RATE, NEGATIVE_AMOUNT, TOO_MANY_STEPS, STOPPED, TRIGGERED = range(6)
_HALVINGS = 64
_HAZARD_TOLERANCE = 1e-9  # on the integrated rate of one panel: a bias that no sample could show


class RunPlan(NamedTuple):
    """A run stops at each of `stops`, to apply an event or to record the amounts."""

    changes: Array  # (reactions, species)
    counted: Array  # which species some reaction changes
    signed: Array  # which may be negative
    stops: Array
    actions: Array  # the row to record, if there is such a row, or -1 - the index of the event
    matrices: Array
    offsets: Array
    longest_step: float  # of the integration of the rates; 0 if they do not vary in time
    watched: Array  # the registers of the triggers
    seen: Array  # room for their values
    scan: float  # the step in which they are read between reactions; 0 if they ignore the time
    max_steps: int
    stop: Array  # a `stop_flag()`: once it is set, the run ends early with nothing of use


@register_jitable(**BORROWING)
def _total_rate(program: Any, registers: Array, rates: Array, time: float) -> float:
    """The sum of the rates at `time`; NaN if one of them is not a rate."""
    registers[0] = time
    evaluate(program, registers, rates)
    total = 0.0
    for r in range(len(rates)):
        if not 0 <= rates[r] < math.inf:
            return math.nan
        total += rates[r]
    return total


@register_jitable(**BORROWING)
def _integrated_wait(
    program: Any, plan: RunPlan, registers: Array, rates: Array, end: float, hazard: float
) -> float:
    """When the integral of the total rate reaches `hazard`: infinity if after `end`.

    Simpson's rule, on panels that shrink until halving them changes nothing, and that then close
    in on the crossing.
    """
    time, longest, step = registers[0], plan.longest_step, plan.longest_step
    left = _total_rate(program, registers, rates, time)
    while time < end and not stopped(plan.stop):
        shortest = 4e-16 * max(abs(time), longest)  # about two roundings of the time
        aim = hazard / left if left > 0 else math.inf
        step = min(max(min(step, aim), shortest), end - time)
        first = _total_rate(program, registers, rates, time + 0.25 * step)
        middle = _total_rate(program, registers, rates, time + 0.5 * step)
        third = _total_rate(program, registers, rates, time + 0.75 * step)
        right = _total_rate(program, registers, rates, time + step)
        coarse = step * (left + 4 * middle + right) / 6
        area = step * (left + 4 * (first + third) + 2 * middle + right) / 12
        if math.isnan(area):
            for quarter in range(5):  # leave the registers at the first failure
                if math.isnan(_total_rate(program, registers, rates, time + quarter * step / 4)):
                    break
            return math.nan
        if step > shortest and abs(area - coarse) > _HAZARD_TOLERANCE:
            step *= 0.5
        elif step > shortest and area > hazard + _HAZARD_TOLERANCE:
            step *= min(hazard / area, 1 - 1e-12)
        else:
            time, hazard, left = time + step, hazard - area, right
            if hazard < _HAZARD_TOLERANCE and right > 0:
                return time
            step = min(2 * step, longest)
    return math.inf


@register_jitable(**BORROWING)
def _triggered(plan: RunPlan, registers: Array) -> bool:
    changed = False
    for i in range(len(plan.watched)):
        changed |= registers[plan.watched[i]] != plan.seen[i]
    return changed


@register_jitable(**BORROWING)
def _triggered_while_waiting(
    program: Any, plan: RunPlan, registers: Array, rates: Array, time: float, end: float
) -> bool:
    """Whether a trigger changes by `end`. The registers are left at that time, or at `end`."""
    later = time
    while later < end:
        time, later = later, min(later + plan.scan, end)
        _total_rate(program, registers, rates, later)
        if _triggered(plan, registers):
            for _ in range(_HALVINGS):
                _total_rate(program, registers, rates, (time + later) / 2)
                if _triggered(plan, registers):
                    later = registers[0]
                else:
                    time = registers[0]
            registers[0] = later
            return True
    return False


@register_jitable
def _advance(
    program: Any, plan: RunPlan, registers: Array, rates: Array, end: float, rng: Generator
) -> tuple[int, int]:
    """Fire reactions until `end`, or until something is wrong: the outcome, and the reaction."""
    time, fired = registers[0], -1
    for step in range(plan.max_steps + 1):
        total, before = _total_rate(program, registers, rates, time), time
        if step == 0:
            for i in range(len(plan.watched)):
                plan.seen[i] = registers[plan.watched[i]]
        elif _triggered(plan, registers):
            return TRIGGERED, fired
        hazard = rng.standard_exponential()
        if plan.longest_step > 0 and not math.isnan(total):
            time = _integrated_wait(program, plan, registers, rates, end, hazard)
            total = math.nan if math.isnan(time) else rates.sum()
        else:
            time += hazard / total if total > 0 else math.inf
        if stopped(plan.stop):
            return STOPPED, -1
        if math.isnan(total):
            return BAD_RATE, -1
        if plan.scan > 0 and _triggered_while_waiting(
            program, plan, registers, rates, before, min(time, end)
        ):
            return TRIGGERED, -1
        if time > end:
            registers[0] = end
            return FINISHED, -1
        registers[0] = time
        remaining = rng.random() * total
        for r in range(len(rates)):
            if rates[r] > 0:
                fired = r
                remaining -= rates[r]
                if remaining < 0:
                    break
        for s in range(len(plan.counted)):
            registers[1 + s] += plan.changes[fired, s]
            if registers[1 + s] < 0 and plan.counted[s]:
                return NEGATIVE_AMOUNT, fired
    return TOO_MANY_STEPS, fired


@register_jitable
def _apply_event(plan: RunPlan, event: int, registers: Array, rng: Generator) -> int:
    before, outcome = registers.copy(), FINISHED
    for s in range(len(plan.counted)):
        amount = plan.offsets[event, s]
        for other in range(len(plan.counted)):
            amount += plan.matrices[event, s, other] * before[1 + other]
        # Molecules are whole: round up or down at random, which keeps the mean.
        registers[1 + s] = np.floor(amount + rng.random()) if plan.counted[s] else amount
        if amount < 0 and not plan.signed[s]:
            registers[1 + s], outcome = amount, NEGATIVE_AMOUNT
    return outcome


def run(
    program: Any,
    plan: RunPlan,
    registers: Array,
    rates: Array,
    paths: Array,
    done: Array,
    rng: Generator,
) -> tuple[int, int]:
    """Fill in `paths`, and count them in `done`. `registers` and `rates` show where any failed."""
    start = registers.copy()
    for path in range(len(paths)):
        for i in range(len(start)):
            registers[i] = start[i]
        for stop in range(len(plan.stops)):
            outcome, fired = _advance(program, plan, registers, rates, plan.stops[stop], rng)
            action = plan.actions[stop]
            if outcome == FINISHED and action < 0:
                outcome = _apply_event(plan, -1 - action, registers, rng)
            if outcome != FINISHED:
                return outcome, fired
            if 0 <= action < paths.shape[1]:
                for s in range(len(plan.counted)):
                    paths[path, action, s] = registers[1 + s]
        done[0] += 1
    return FINISHED, -1


run_compiled, advance = kernel(run), kernel(_advance)
