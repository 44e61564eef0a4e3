"""Exact simulation with triggered events: the kernel runs until a trigger changes or one is due.

Waiting times have no memory, so a run may stop and start again at any time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.kinetics.network.program import Program
from epgraph.kinetics.network.triggers import Agenda
from epgraph.kinetics.simulation import gillespie
from epgraph.kinetics.simulation.gillespie import FINISHED, NEGATIVE_AMOUNT, TRIGGERED, RunPlan

if TYPE_CHECKING:
    from epgraph.kinetics.network.network import Network

_MAX_STOPS = 200_000  # for triggers, between two times: some tens of seconds


def run(
    network: Network,
    program: Program,
    plan: RunPlan,
    registers: Array,
    rates: Array,
    paths: Array,
    done: Array,
    rng: Generator,
) -> tuple[int, int]:
    """As `gillespie.run`, for a network whose events are all triggers."""
    start, amounts = registers.copy(), registers[1 : 1 + len(network.species)]

    def settle(agenda: Agenda) -> bool:
        """Fire what is due, and say whether the amounts are still valid."""
        while (after := agenda.settle(registers[0], amounts)) is not None:
            amounts[:] = np.where(plan.counted, np.floor(after + rng.random(len(after))), after)
        return not (amounts[plan.counted] < 0).any()

    for path in paths:
        registers[:] = start
        agenda = Agenda(network._definition.triggers, network.species, network.parameters, rng)
        if not settle(agenda):
            return NEGATIVE_AMOUNT, -1
        for stop, row in zip(plan.stops.tolist(), plan.actions.tolist(), strict=True):
            for _ in range(_MAX_STOPS):
                end = min(stop, agenda.due)
                outcome, fired = gillespie.advance(program, plan, registers, rates, end, rng)
                if outcome not in (FINISHED, TRIGGERED):
                    return outcome, fired
                if (outcome == TRIGGERED or end == agenda.due) and not settle(agenda):
                    return NEGATIVE_AMOUNT, -1
                if registers[0] >= stop:
                    break
            else:
                raise InferenceError(
                    f"the events' triggers changed {_MAX_STOPS:,} times between two times, and the "
                    f"simulation stopped at time {registers[0]:g}: ask for closer times"
                )
            if row < len(path):
                path[row] = amounts
        done[0] += 1
    return FINISHED, -1
