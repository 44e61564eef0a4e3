"""A dynamic field in time blocks: agreement, traffic and a worker's memory.

The simulated model of the scaling benchmark, with 2,000 nodes and 161 steps, under diagonal
messages. The blocks run in turn in this process, through the executor interface, so that each one's
requests and memory can be counted. Memory is the most that a block's arrays take while it is built
and first swept.

The last rows are for `lgcp.fit`, on a simulated field of 24 × 24 cells and 65 steps.
"""

import pickle
import tracemalloc
from concurrent.futures import Future

import numpy as np

import epgraph as ep
from benchmarks import simulated_fields
from benchmarks.harness import Figure
from benchmarks.message_scaling import diffusion, simulated
from epgraph.solvers import EP


class Counting:
    """An executor that runs each task at once, and takes its measure."""

    def __init__(self, workers):
        self._max_workers, self.memory, self.traffic = workers, [], []

    def submit(self, task, run, block, request, *recipe):
        if recipe:
            tracemalloc.start()
        future = Future()
        future.set_result(task(run, block, request, *recipe))
        if recipe:
            self.memory.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        self.traffic.append(len(pickle.dumps((request, future.result()))))
        return future


def run():
    g = simulated(diffusion(2000), 161)
    alone, memory = ep.infer(g, EP(messages="diag")), {}
    yield Figure("one process: sweeps", alone.diagnostics.sweeps)
    for blocks in (2, 8):
        executor = Counting(blocks)
        post = ep.infer(g, EP(messages="diag", executor=executor))
        gaps = np.abs([post["x"].mean - alone["x"].mean, post["x"].sd - alone["x"].sd])
        memory[blocks] = max(executor.memory)
        yield Figure(f"{blocks} blocks: rounds", post.diagnostics.sweeps)
        yield Figure(f"{blocks} blocks: largest gap", (gaps / alone["x"].sd).max(), "sd", 0.02)
        yield Figure(
            f"{blocks} blocks: traffic of a block in a round",
            np.median(executor.traffic) / 1e3,
            "kB",
        )
        yield Figure(f"{blocks} blocks: memory of a block", memory[blocks] / 1e6, "MB")
    yield Figure("memory of a block a quarter as long", memory[8] / memory[2], "×", at_most=0.4)
    data = simulated_fields.simulated(24, 65, 1.5, 0.2, 8, 1)
    alone = data.fit()
    yield Figure("learning in one process: sweeps", alone.posterior.diagnostics.sweeps)
    for blocks in (2, 8):
        fit = data.fit(solver=EP(executor=(executor := Counting(blocks))))
        gaps = [abs(fit.parameters[k] - v) / alone.sd[k] for k, v in alone.parameters.items()]
        label, memory[blocks] = f"learning in {blocks} blocks", max(executor.memory)
        yield Figure(f"{label}: rounds", fit.posterior.diagnostics.sweeps)
        yield Figure(f"{label}: largest gap of a parameter", max(gaps), "standard errors", 1)
        yield Figure(f"{label}: coverage of the field", 100 * data.coverage(fit), "%", 97, 93)
        yield Figure(f"{label}: memory of a block", memory[blocks] / 1e6, "MB")
