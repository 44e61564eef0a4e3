"""What every benchmark uses. A benchmark is a module here whose `run()` yields `Figure`s."""

import contextlib
import fcntl
import os
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


class Unavailable(Exception):
    """The benchmark's data or peer is missing; the message says which."""


@dataclass(frozen=True)
class Figure:
    """One measured number, with its target if it has one."""

    what: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    digits: int = 3

    @property
    def met(self):
        below = self.at_most is None or self.value <= self.at_most
        return below and (self.at_least is None or self.value >= self.at_least)


def data_folder():
    folder = os.environ.get("EPGRAPH_DATA")
    if not folder:
        raise Unavailable("EPGRAPH_DATA does not name the folder of reference data")
    return Path(folder)


def best_time(function, repeats=3, warm_up=True):
    """The shortest of several wall-clock times, in seconds."""
    if warm_up:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory_gb():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would count the parent that forked this process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    scale = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale / 1e9


@contextlib.contextmanager
def locked(name):
    """Wait for any other benchmark run that is using the same thing."""
    folder = ROOT / "build" / "locks"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / name, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
