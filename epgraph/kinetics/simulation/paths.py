"""Exact simulation of a network: checks the request, runs the kernel and explains its failures."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.compiling.kernels import chunks, in_parallel, interruptibly
from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.kinetics.network.definition import WHOLE
from epgraph.kinetics.network.program import as_function, assemble
from epgraph.kinetics.network.switches import ROUNDING
from epgraph.kinetics.network.triggers import watched
from epgraph.kinetics.network.variants import in_molecules
from epgraph.kinetics.simulation import gillespie, triggered
from epgraph.limits import require_memory
from epgraph.resolution import check_times
from epgraph.runtime.interrupts import checkpoint, stop_flag
from epgraph.runtime.progress import counting

if TYPE_CHECKING:
    from epgraph.kinetics.network.network import Network

_RUNS_PER_STREAM = 64  # fixed, so that the draws do not depend on the number of threads
_PANELS = 250  # at least, for rates that vary in time: fewer are quicker, but may miss a pulse


def simulate(
    network: Network,
    times: ArrayLike,
    amounts: Array,
    runs: int,
    seed: int | None,
    start: float,
    max_steps: int,
) -> Array:
    times = _checked_times(times, start)
    runs = require_count(runs, "`runs`")
    if reason := network._definition.why_no_jumps:
        raise ModelError(f"the network has no jumps to simulate, only rate equations: {reason}")
    if network.size is not None:
        counted = network.stoichiometry.any(axis=1)
        names = {network.species[i] for i in np.flatnonzero(counted)}
        whole = network._of(in_molecules(network._current(), names))
        amounts = np.where(counted, np.round(amounts * network.size), amounts)
        paths = simulate(whole, times, amounts, runs, seed, start, max_steps)
        return np.divide(paths, network.size, out=paths, where=counted)
    _check_amounts(network, amounts)
    shape = (runs, times.size, len(amounts))
    require_memory(8.0 * np.prod(shape, dtype=float), "the simulation", "ask for fewer runs")
    paths = np.empty(shape)

    formulas = network.propensities.formulas
    state = np.concatenate([[start], amounts, network.parameter_vector])
    conditions = watched(network._definition.triggers)
    program: Any
    run: Any
    if formulas is None:
        program, varies = as_function(network.propensities)
        run, registers = gillespie.run, state
    else:
        program, registers = assemble(
            [*formulas, *conditions], [*network.species, *network.parameters]
        )
        registers[: len(state)] = state
        run, varies = gillespie.run_compiled, any("time" in f.operations for f in formulas)
    clocked = any("time" in condition.operations for condition in conditions)
    plan = _plan(network, times.ravel(), start, varies, clocked, max_steps)
    if conditions:
        run = functools.partial(triggered.run, network)
        plan = plan._replace(watched=program.outputs[len(network.reactions) :])
    batches = chunks(runs, _RUNS_PER_STREAM)
    streams = np.random.default_rng(seed).spawn(len(batches))
    done, clocks = np.zeros((len(batches), 1), np.int64), {}

    def run_batch(k: int) -> None:
        clocks[k] = working = registers.copy()
        rates = np.zeros(len(network.reactions))
        own = plan._replace(seen=np.zeros(len(conditions)), stop=stop_flag())
        outcome, fired = run(program, own, working, rates, paths[batches[k]], done[k], streams[k])
        del clocks[k]
        checkpoint()
        if outcome != gillespie.FINISHED:
            raise _failure(network, outcome, fired, working, rates, max_steps)

    def percent() -> float:
        span = times.max(initial=start) - start or 1.0
        begun = sum(working[0] - start for working in list(clocks.values())) / span
        return 100 * (done.sum() + begun) / runs

    with counting("%", 100, percent):
        interruptibly(lambda: in_parallel(run_batch, range(len(batches)), "batches of runs"))
    return paths.reshape(runs, *times.shape, len(amounts))


def _checked_times(times: ArrayLike, start: float) -> Array:
    given = np.asarray(times)
    if given.dtype.kind not in "iuf" or given.ndim > 1:
        raise DataError("`times` must be a number or a list of numbers")
    if not np.isfinite(start):
        raise DataError(f"`start` is {start}, and must be finite")
    for time in given[~(np.isfinite(given) & (given >= start))][:1]:
        raise DataError(f"the time {time:g} is not a finite time from the start, {start:g}, on")
    if (span := float(given.max()) - float(start) if given.size else 0.0) > 0:
        check_times(given, "`times`", span)
    return given.astype(float)


def _check_amounts(network: Network, amounts: Array) -> None:
    if missing := [network.species[i] for i in np.flatnonzero(np.isnan(amounts))]:
        raise ModelError(f"no initial amount for {', '.join(missing[:10])}: pass `initial`")
    counted = network.stoichiometry.any(axis=1)
    fractional = counted & (abs(amounts - np.round(amounts)) > WHOLE)
    signed = ~counted & np.isin(network.species, list(network._definition.signed))
    for i in np.flatnonzero(fractional | (amounts < 0) & ~signed)[:1]:
        raise ModelError(
            f"the initial amount of {network.species[i]} is {amounts[i]:g}; exact simulation "
            "counts molecules, so it must be a whole number and not negative (see `with_size`)"
        )
    amounts[counted] = np.round(amounts[counted])


def _plan(
    network: Network, times: Array, start: float, varies: bool, clocked: bool, max_steps: int
) -> gillespie.RunPlan:
    end, size = times.max(initial=start), len(network.species)
    events = [event for event in network.events if start <= event.time <= end]
    breaks = network.equations.breaks(start, end) if varies or clocked else np.empty(0)
    # At a break itself a rate may be that of either side, so stop on both sides of it.
    pauses = np.outer(breaks, [1 - ROUNDING, 1 + ROUNDING]).ravel().clip(start, end)
    stops = np.concatenate([[event.time for event in events], times, pauses])
    actions = np.concatenate([-1 - np.arange(len(events)), np.arange(len(times) + len(pauses))])
    order = np.argsort(stops, kind="stable")  # at a tie, the event comes first
    return gillespie.RunPlan(
        changes=np.array(network.stoichiometry.T, order="C"),
        counted=np.count_nonzero(network.stoichiometry, axis=1) > 0,
        signed=np.isin(network.species, list(network._definition.signed)),
        stops=stops[order],
        actions=actions[order],
        matrices=np.array([event.matrix for event in events]).reshape(len(events), size, size),
        offsets=np.array([event.offset for event in events]).reshape(len(events), size),
        longest_step=float(end - start) / _PANELS if varies else 0.0,
        watched=np.zeros(0, np.int64),
        seen=np.zeros(0),
        scan=float(end - start) / (4 * _PANELS) if clocked else 0.0,
        max_steps=int(max_steps),
        stop=stop_flag(),
    )


def _failure(
    network: Network, outcome: int, fired: int, registers: Array, rates: Array, max_steps: int
) -> Exception:
    when, amounts = f"at time {registers[0]:g}", registers[1 : 1 + len(network.species)]
    if outcome == gillespie.BAD_RATE:
        culprit = np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))[0]
        return ModelError(
            f"the rate of reaction '{network.reactions[culprit]}' is {rates[culprit]:g} {when}; "
            "a rate must be finite and not negative"
        )
    if outcome == gillespie.NEGATIVE_AMOUNT:
        species = network.species[np.argmin(amounts)]
        if fired < 0:
            return ModelError(f"the event {when} makes the amount of {species} negative")
        return ModelError(
            f"reaction '{network.reactions[fired]}' makes the amount of {species} negative {when}: "
            "its rate must be zero when its reactants have run out"
        )
    return InferenceError(
        f"the simulation fired {max_steps:,} reactions between two times, and stopped {when} with "
        f"{amounts.max():g} of {network.species[np.argmax(amounts)]}: the network may explode; "
        "if it does not, raise `max_steps`"
    )
