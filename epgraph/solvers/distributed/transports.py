"""How a request reaches its worker: in this process, by an executor, or on Dask."""

import contextlib
import os
import time
import uuid
from collections import Counter, deque
from concurrent.futures import CancelledError, Future
from typing import Any

from epgraph.errors import InferenceError, ModelError
from epgraph.solvers.distributed import residents
from epgraph.solvers.distributed.residents import Outcome, Recipe, Sealed, visit

Pending = Future[Outcome]

POLL_SECONDS = 0.5  # between looks for lost workers, each of which is a call to the scheduler
_WAIT_FOR_WORKERS = 120.0  # seconds: an adaptive cluster may need a while to start one
_SCATTER_SECONDS = 5  # to wait for a worker, after which the data travel with the task


def transport_for(executor: Any) -> "_Executor":
    if executor is None:
        return _InProcess()
    if hasattr(executor, "scheduler_info"):
        return _Dask(executor)
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}"
        )
    return _Executor(executor)


class _Executor:
    """Any `concurrent.futures` executor. Each of its processes builds what it is asked for."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Pending:
        return self.executor.submit(visit, run, number, request, *_sealed(recipe))

    def work(self) -> None:
        """Called when the driver has nothing else to do."""

    def collect(self, number: int, future: Pending) -> Outcome:
        """The outcome of a request that is done."""
        return future.result()

    def stranded(self, numbers: list[int]) -> list[int]:
        """Those whose worker has left the cluster with no error reported."""
        return []

    def is_loss(self, error: BaseException) -> bool:
        """Whether the error is of the cluster, and not of the task."""
        return False

    def rehome(self, number: int) -> None:
        """Let the next request go to another worker."""

    def forget(self, run: str) -> None:
        """Drop the run's residents."""


class _InProcess(_Executor):
    """Requests wait in line, and run when the driver asks for a reply."""

    def __init__(self) -> None:
        self._line: deque[tuple[Pending, tuple[Any, ...]]] = deque()

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Pending:
        self._line.append((Future(), (run, number, request, *_sealed(recipe))))
        return self._line[-1][0]

    def work(self) -> None:
        while self._line:
            future, arguments = self._line.popleft()
            if not future.cancelled():
                future.set_result(visit(*arguments))
                return


class _Dask(_Executor):
    """Each resident is pinned to one worker: where its data are, or else the least loaded."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._homes: dict[int, str] = {}

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Pending:
        sealed: tuple[Any, ...] = ()
        if recipe is not None:
            if number not in self._homes:
                self._homes[number] = self._choose_home(recipe.part)
            sealed = Sealed(recipe.make), self._place(recipe.part, self._homes[number])
        key = f"epgraph-{uuid.uuid4().hex}"
        home = [self._homes[number]]
        return self.client.submit(visit, run, number, request, *sealed, key=key, workers=home)

    def _choose_home(self, part: Any) -> str:
        from distributed import wait

        futures = [item for item in residents.dask_items(part) if residents.is_future(item)]
        if futures:
            with contextlib.suppress(Exception):  # a failed future shows when it is used
                wait(futures[:1])
            for holders in self.client.who_has(futures[:1]).values():
                if holders:
                    return str(holders[0])
        deadline = time.monotonic() + _WAIT_FOR_WORKERS
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise InferenceError(
                    f"the Dask cluster has had no worker for {_WAIT_FOR_WORKERS} s"
                )
            time.sleep(POLL_SECONDS)
        load = Counter(self._homes.values())
        return str(min(threads, key=lambda worker: (load[worker] + 1) / threads[worker]))

    def _place(self, part: Any, home: str) -> Any:
        import dask

        if residents.is_future(part):
            return part
        if residents.dask_items(part):
            return self.client.compute(dask.delayed(part), workers=[home], allow_other_workers=True)
        if isinstance(part, str | int | os.PathLike | None):
            return Sealed(part)
        try:
            return self.client.scatter(
                Sealed(part), workers=[home], hash=False, timeout=_SCATTER_SECONDS
            )
        except OSError:  # the worker has just gone; `stranded` will find out
            return Sealed(part)

    def collect(self, number: int, future: Pending) -> Outcome:
        # If the worker dies holding the outcome, Dask waits for ever to run the task there again.
        seconds = POLL_SECONDS
        while True:
            try:
                return future.result(timeout=seconds)
            except TimeoutError:
                if self.stranded([number]):
                    raise CancelledError from None
                if future.done() and future.exception():
                    raise
            seconds *= 2  # a large outcome may only be slow

    def stranded(self, numbers: list[int]) -> list[int]:
        alive = self.client.nthreads()
        return [number for number in numbers if self._homes[number] not in alive]

    def is_loss(self, error: BaseException) -> bool:
        return type(error).__name__ in ("KilledWorker", "CancelledError", "FutureCancelledError")

    def rehome(self, number: int) -> None:
        del self._homes[number]

    def forget(self, run: str) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone, and its memory with it
            self.client.run(residents.forget, run, on_error="ignore")


def _sealed(recipe: Recipe | None) -> tuple[Sealed, ...]:
    return () if recipe is None else (Sealed(recipe.make), Sealed(recipe.part))
