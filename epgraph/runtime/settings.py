"""Settings of other libraries that hold for the whole process, changed only while they are needed.

If each thread saved a setting and put it back, the last to leave would restore another's change.
"""

import contextlib
from collections.abc import Callable, Iterator

from epgraph.runtime.forks import fork_safe_lock

Setting = Callable[[], contextlib.AbstractContextManager[None]]


def shared_setting(change: Callable[[], Iterator[None]]) -> Setting:
    """As `contextmanager`, but the first user to come makes the change, and the last undoes it."""
    lock, users, undo = fork_safe_lock(), set[object](), contextlib.ExitStack()

    @contextlib.contextmanager
    def setting() -> Iterator[None]:
        user = object()
        try:
            with lock:
                if not users:
                    undo.enter_context(contextlib.contextmanager(change)())
                users.add(user)
            yield
        finally:
            with lock:
                users.discard(user)
                if not users:
                    undo.close()

    return setting
