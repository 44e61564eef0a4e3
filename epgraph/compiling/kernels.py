"""Compiled kernels, and the threads that run them.

Kernels release the GIL and are spread over one pool of Python threads. Unlike numba's own
threading layer, that is safe inside Dask workers and beside XLA, and it compiles faster.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

from epgraph.compiling.kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_NAME = "epgraph"
# Reordering lets sums use vector lanes; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and cache on disk wherever a folder can be written."""
    compiled = numba.njit(**_OPTIONS | options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        cache_on_disk(compiled)
    return cast(Function, compiled)


def short_row_kernel(function: Function) -> Function:
    """A `kernel` that keeps sums in order: on a row of a few entries, vector lanes only cost."""
    return kernel(function, fastmath={"contract"})


def inlined(function: Function) -> Function:
    """A helper of kernels that allocates nothing, and so is spared counting references."""
    options: dict[str, Any] = {**_OPTIONS, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def cores() -> int:
    """How many threads to use: EPGRAPH_THREADS, OMP_NUM_THREADS, or all this process may."""
    for name in ("EPGRAPH_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit():
            return max(1, int(setting))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=_POOL_NAME)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of every item, on all cores. A nested call runs in its caller's thread."""
    items = list(items)
    nested = threading.current_thread().name.startswith(_POOL_NAME)
    if nested or len(items) < 2 or cores() == 1:
        return [function(item) for item in items]
    contexts = [contextvars.copy_context() for _ in items]  # so that warnings reach the caller
    pool = _pool(os.getpid(), cores())
    return list(pool.map(lambda context, item: context.run(function, item), contexts, items))


def chunks(size: int, length: int) -> list[slice]:
    """Consecutive slices of at most `length` that cover `range(size)`."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit = contextlib.ExitStack()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's own threads from fighting the pool's. The last user to leave restores them."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
