"""The driver's side: one outstanding request for each resident, on any executor.

A recipe is sent only when a worker says that it lacks the resident. So data travel once, and a
resident whose worker died is rebuilt on another. A reply counts only if it answers the resident's
current ticket, so a task that runs twice, or replies late, changes nothing.
"""

import contextlib
import queue
import time
import uuid
import weakref
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.solvers.distributed import residents
from epgraph.solvers.distributed.residents import Outcome, Recipe, Sealed, visit

_POLL_SECONDS = 0.5
_MOST_LOSSES = 4
_WAIT_FOR_WORKERS = 120.0


class _Ticket(NamedTuple):
    request: Any
    future: Any


class Pool:
    """Residents 0, 1, … from `recipes`; `describe(k)` names one in errors."""

    def __init__(
        self, executor: Any, recipes: Sequence[Recipe], describe: Callable[[int], str]
    ) -> None:
        self._recipes, self._describe = recipes, describe
        self._run = uuid.uuid4().hex
        self._transport = _transport_for(executor)
        self._tickets: dict[int, _Ticket] = {}
        self._done: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._losses: Counter[int] = Counter()
        self._sent: set[int] = set()
        self.loads = 0
        """How often a recipe was sent."""
        self.retries = 0
        """How often a request was lost with its worker."""
        weakref.finalize(self, residents.forget, self._run)

    @property
    def waiting(self) -> set[int]:
        """The residents whose reply is outstanding."""
        return set(self._tickets)

    def submit(self, number: int, request: Any, with_recipe: bool = False) -> None:
        """Ask one resident. Any earlier request to it is abandoned."""
        recipe = self._recipes[number] if with_recipe or number not in self._sent else None
        self._sent.add(number)
        self.loads += recipe is not None
        try:
            future = self._transport.submit(self._run, number, Sealed(request), recipe)
        except BrokenExecutor as error:
            raise self._broken(number, error) from error
        self._tickets[number] = _Ticket(request, future)
        done = self._done
        future.add_done_callback(lambda future: done.put((number, future)))

    def finished(self) -> dict[int, Any]:
        """Wait for a reply, and return all that have come."""
        replies: dict[int, Any] = {}
        while self._tickets and not (replies and self._done.empty()):
            if self._done.empty():
                self._transport.work()
            try:
                number, future = self._done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                for number in self._transport.stranded(list(self._tickets)):
                    self._retry(number, None)
                continue
            if number in self._tickets and self._tickets[number].future is future:
                self._receive(number, replies)
        return replies

    def map(self, requests: Mapping[int, Any]) -> dict[int, Any]:
        """Every reply to `requests`. Earlier requests are abandoned."""
        self._abandon()
        for number, request in requests.items():
            self.submit(number, request)
        replies: dict[int, Any] = {}
        while self._tickets:
            replies |= self.finished()
        return replies

    def close(self) -> None:
        """Free the workers' memory. The pool still works, and sends its recipes again."""
        self._abandon()
        self._sent.clear()
        residents.forget(self._run)
        self._transport.forget(self._run)

    def _abandon(self) -> None:
        for ticket in self._tickets.values():
            ticket.future.cancel()
        self._tickets.clear()

    def _receive(self, number: int, replies: dict[int, Any]) -> None:
        request, future = self._tickets[number]
        try:
            outcome = future.result()
        except BrokenExecutor as error:
            raise self._broken(number, error) from error
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                raise
            if self._transport.is_loss(error):
                self._retry(number, error)
                return
            outcome = Outcome(error=error)
        if outcome.absent:
            self.submit(number, request, with_recipe=True)
            return
        del self._tickets[number]
        if (failure := outcome.error) is not None:
            ours = type(failure) in (ModelError, DataError, InferenceError)
            kind = type(failure) if ours else InferenceError
            cause = str(failure) if ours else f"{type(failure).__name__}: {failure}"
            raise kind(f"in {self._describe(number)}: {cause}") from failure
        self._losses[number] = 0
        replies[number] = outcome.reply

    def _retry(self, number: int, error: BaseException | None) -> None:
        self._losses[number] += 1
        self.retries += 1
        if self._losses[number] > _MOST_LOSSES:
            raise InferenceError(
                f"{self._describe(number)} was lost {_MOST_LOSSES + 1} times running: it may be "
                "too large for a worker, or be scattered data whose only copy is gone"
            ) from error
        request, future = self._tickets[number]
        future.cancel()
        self._transport.rehome(number)
        self.submit(number, request, with_recipe=True)

    def _broken(self, number: int, error: BaseException) -> InferenceError:
        return InferenceError(
            f"the executor broke at {self._describe(number)} ({error}). A Dask client survives the "
            "loss of a worker; with any executor, EP(checkpoint=) lets a run resume"
        )


def _transport_for(executor: Any) -> "_Executor":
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

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Any:
        sealed = () if recipe is None else (Sealed(recipe.make), Sealed(recipe.part))
        return self.executor.submit(visit, run, number, request, *sealed)

    def work(self) -> None:
        """Called when the driver has nothing else to do."""

    def stranded(self, numbers: list[int]) -> list[int]:
        """Those whose worker has gone without a word."""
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
        self._line: deque[tuple[Any, tuple[Any, ...]]] = deque()

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Any:
        from concurrent.futures import Future

        sealed = () if recipe is None else (Sealed(recipe.make), Sealed(recipe.part))
        self._line.append((Future(), (run, number, request, *sealed)))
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

    def submit(self, run: str, number: int, request: Sealed, recipe: Recipe | None) -> Any:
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
            time.sleep(_POLL_SECONDS)
        load = Counter(self._homes.values())
        return str(min(threads, key=lambda worker: (load[worker] + 1) / threads[worker]))

    def _place(self, part: Any, home: str) -> Any:
        import dask

        if residents.is_future(part):
            return part
        if residents.dask_items(part):
            return self.client.compute(dask.delayed(part), workers=[home], allow_other_workers=True)
        if isinstance(part, str | int | None) or hasattr(part, "__fspath__"):
            return Sealed(part)
        try:
            return self.client.scatter(Sealed(part), workers=[home], hash=False, timeout=5)
        except OSError:  # the worker has just gone; `stranded` will find out
            return Sealed(part)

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
