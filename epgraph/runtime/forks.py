"""What a forked child may rely on. It inherits its parent's memory, but only one of its threads."""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any

_jax_is_lost = False


def in_forked_children(action: Callable[[], object]) -> None:
    """Do this first in each child, on systems that fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def held_across_forks(lock: Any) -> Any:
    """Make a fork wait for `lock`, or a thread that the child lacks might hold it for ever."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


def fork_safe_lock() -> Any:
    """A lock for a module to keep: the hooks that guard it can never be removed."""
    return held_across_forks(threading.RLock())


def jax_is_lost() -> bool:
    """Whether JAX started before a fork, so that it would wait here for threads that are gone."""
    return _jax_is_lost


def _note_jax() -> None:
    global _jax_is_lost
    _jax_is_lost = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


in_forked_children(_note_jax)
