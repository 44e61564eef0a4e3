"""The worker's side: objects that are built once, and then answer requests."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle

from epgraph.runtime.allocator import release_memory, reusing_memory
from epgraph.runtime.forks import fork_safe_lock
from epgraph.runtime.progress import running

_RUNS_KEPT = 4  # a process pool cannot be told to forget, so a worker keeps only its latest runs

_runs: dict[str, dict[int, tuple[Any, threading.Lock]]] = {}  # the latest last
_lock = fork_safe_lock()


@dataclass(frozen=True)
class Recipe:
    """`make(part)` builds a resident, which has a method `answer(request)`."""

    make: Callable[[Any], Any]
    part: Any = None


class Sealed:
    """A value that Dask will not look into, and that travels even if it holds lambdas."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unsealed, (cloudpickle.dumps(self.value),)


def _unsealed(pickled: bytes) -> Sealed:
    return Sealed(cloudpickle.loads(pickled))


class Outcome(NamedTuple):
    """A resident's reply, or the exception that it raised, or that it is not on this worker."""

    reply: Any = None
    error: BaseException | None = None
    absent: bool = False


def visit(
    run: str, number: int, request: Sealed, make: Sealed | None = None, part: object = None
) -> Outcome:
    """Put a request to a resident, building it first if `make` came along."""
    with _lock:
        residents = _runs[run] = _runs.pop(run, {})
        for old in list(_runs)[:-_RUNS_KEPT]:
            del _runs[old]
    try:
        with running("", False), reusing_memory():  # the driver shows the progress
            if number not in residents:
                if make is None:
                    return Outcome(absent=True)
                value = _loaded(part.value) if isinstance(part, Sealed) else part
                residents.setdefault(number, (make.value(value), threading.Lock()))
            resident, busy = residents[number]
            with busy:
                return Outcome(resident.answer(request.value))
    except Exception as error:
        return Outcome(error=error)


def forget(run: str) -> None:
    with _lock:
        _runs.pop(run, None)
    release_memory()


def dask_items(part: Any) -> list[Any]:
    """The Dask futures and collections that `part` is, or holds at its top level."""
    items = part.values() if type(part) is dict else part if type(part) in (tuple, list) else [part]
    return [item for item in items if is_future(item) or _is_lazy(item)]


def is_future(item: object) -> bool:
    """By the module's name, since Dask is optional and slow to import."""
    return type(item).__module__.startswith("distributed") and hasattr(item, "result")


def _is_lazy(item: object) -> bool:
    return type(item).__module__.startswith("dask") and hasattr(item, "compute")


def _loaded(part: Any) -> Any:
    def value(item: Any) -> Any:
        if is_future(item):
            return item.result()
        return item.compute(scheduler="synchronous") if _is_lazy(item) else item

    if not dask_items(part):
        return part
    if type(part) is dict:
        return {key: value(item) for key, item in part.items()}
    return type(part)(map(value, part)) if type(part) in (tuple, list) else value(part)
