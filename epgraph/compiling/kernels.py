"""Compiled kernels, and the threads that run them.

Kernels release the GIL and are spread over one pool of Python threads. Unlike numba's own
threading layer, that is safe inside Dask workers and beside XLA, and it compiles faster.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, overload

from epgraph.compiling.kernel_cache import cache_on_disk
from epgraph.runtime.forks import held_across_forks
from epgraph.runtime.interrupts import abandoning, checkpoint
from epgraph.runtime.progress import counted
from epgraph.runtime.settings import shared_setting

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# BLAS's threads spin while they wait, and NumPy and SciPy each have a pool of them. With fewer rows
# than this, they lose more to each other, and to any other process, than they gain.
_BLAS_THREADS_FROM = 3000
_POOL_NAME = "epgraph-pool"
_GRACE_SECONDS = 2.0  # for interrupted work to stop. Any that takes longer ends in the background.
# Reordering lets sums use vector lanes; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_INLINED: dict[str, Any] = {"_nrt": False, "forceinline": True}

held_across_forks(global_compiler_lock)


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
    return cast(Function, numba.njit(**_OPTIONS | _INLINED)(function))


def stopped(flag: Any) -> bool:
    """Whether this `stop_flag()` is set, for a long loop in a kernel to ask. It costs one load."""
    return bool(flag[0])


@intrinsic
def _read_afresh(_: Any, flag: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(flag)(context, builder, values[0]).data
        return builder.load_atomic(address, "monotonic", 1)  # a plain load might leave the loop

    return numba.uint8(flag), emit


@overload(stopped, jit_options=_INLINED, strict=False)  # type: ignore[arg-type]
def _stopped(flag: Any) -> Any:
    return lambda flag: _read_afresh(flag) != 0  # type: ignore[call-arg]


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
def _pool(process: int, threads: int, name: str = _POOL_NAME) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=name)


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], unit: str = "parts"
) -> list[Result]:
    """`function` of every item, on all cores. A nested call runs in its caller's thread.

    `unit` is what the progress line calls the items.
    """
    checkpoint()
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    if threading.current_thread().name.startswith(_POOL_NAME) or cores() == 1:
        return [function(item) for item in counted(items, unit)]
    return _hand_out(_pool(os.getpid(), cores()), function, items, unit)


def interruptibly(function: Callable[[], Result]) -> Result:
    """`function()`, whose kernels ask `stopped`, while the main thread stays free for Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    helper = _pool(os.getpid(), 1, "epgraph-helper")  # not the pool, which `function` may want
    return _hand_out(helper, lambda _: function(), [None], "calls")[0]


def _hand_out(
    pool: ThreadPoolExecutor,
    function: Callable[[Item], Result],
    items: list[Item],
    unit: str,
) -> list[Result]:
    futures: list[Future[Result]] = []
    try:
        with abandoning():
            for item in items:  # the context carries warnings, progress and the flag
                futures.append(pool.submit(contextvars.copy_context().run, function, item))
            return [future.result() for future in counted(futures, unit)]
    except BaseException as error:
        # The caller may catch an error and try again, on arrays that the others still write to.
        begun = [future for future in futures if not future.cancel()]
        wait(begun, None if isinstance(error, Exception) else _GRACE_SECONDS)
        raise


def chunks(size: int, length: int) -> list[slice]:
    """Consecutive slices of at most `length` that cover `range(size)`."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@shared_setting
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's own threads from fighting the pool's."""
    with _blas().limit(limits=1, user_api="blas"):
        yield


def blas_threads_pay(size: int) -> bool:
    """Whether algebra on square matrices of this size should be left to BLAS's own threads."""
    return size >= _BLAS_THREADS_FROM


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """BLAS's own threads if they pay at this size, and otherwise one."""
    return nullcontext() if blas_threads_pay(size) else single_threaded_blas()
