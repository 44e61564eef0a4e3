"""The driver's side: one outstanding request for each resident, on any executor.

A resident is an object that stays on a worker between requests, and its recipe builds it. A recipe
is sent again only when a worker lacks the resident. So data travel once, and a resident whose
worker died is rebuilt on another. A reply counts only if it answers the resident's current ticket,
so a task that runs twice, or replies late, changes nothing.
"""

import queue
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.runtime.progress import counting
from epgraph.solvers.distributed import residents
from epgraph.solvers.distributed.residents import Outcome, Recipe, Sealed
from epgraph.solvers.distributed.transports import POLL_SECONDS, transport_for

_MOST_LOSSES = 4  # in a row: by then the task is the likelier cause, and not its workers


class _Ticket(NamedTuple):
    request: object
    future: Future[Outcome]


class Pool:
    """Residents 0, 1, … from `recipes`; `describe(k)` names one in errors."""

    def __init__(
        self, executor: Any, recipes: Sequence[Recipe], describe: Callable[[int], str]
    ) -> None:
        self._recipes, self._describe = recipes, describe
        self._run = uuid.uuid4().hex
        self._transport = transport_for(executor)
        self._tickets: dict[int, _Ticket] = {}
        self._done: queue.SimpleQueue[tuple[int, Future[Outcome]]] = queue.SimpleQueue()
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

    def submit(self, number: int, request: object, with_recipe: bool = False) -> None:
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
                number, future = self._done.get(timeout=POLL_SECONDS)
            except queue.Empty:
                for number in self._transport.stranded(list(self._tickets)):
                    self._retry(number, None)
                continue
            if number in self._tickets and self._tickets[number].future is future:
                self._receive(number, replies)
        return replies

    def map(self, requests: Mapping[int, object]) -> dict[int, Any]:
        """Every reply to `requests`. Earlier requests are abandoned."""
        self._abandon()
        for number, request in requests.items():
            self.submit(number, request)
        replies: dict[int, Any] = {}
        with counting("replies", len(requests), replies.__len__):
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
            outcome = self._transport.collect(number, future)
        except BrokenExecutor as error:
            raise self._broken(number, error) from error
        except KeyboardInterrupt:
            raise
        except BaseException as error:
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
