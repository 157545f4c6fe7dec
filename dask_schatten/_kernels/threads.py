"""Holds BLAS to one thread while any of our tasks runs in this process, and lends out the threads so freed.

BLAS's own threads spin for a tenth of a second after each call, on cores that workers need. Ours sleep.
"""

from __future__ import annotations

import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_T = TypeVar("_T")
_MOST_THREADS = 8  # thin products are bound by memory from here
_LEAST_SHARE = 5 * 10**6  # multiply-adds; fewer do not repay waking a thread
COPY_COST = 16  # multiply-adds that take as long as copying one number

_lock = threading.Lock()
_users = 0
_limiter: Any = None
_freed = 1


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the scan finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _per_thread() -> Any:
    """MKL and builds on OpenMP, whose limit may hold only in the thread that set it."""
    blas = _controller()
    paths = [
        library["filepath"]
        for library in blas.info()
        if library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"
    ]
    return blas.select(filepath=paths)


def _limited_here() -> AbstractContextManager[Any]:
    blas = _per_thread()
    return blas.limit(limits=1) if blas.lib_controllers else nullcontext()  # type: ignore[no-any-return]


@functools.cache
def _keeper(process: int) -> queue.SimpleQueue[Any]:
    """threadpoolctl lets only the thread that set a limit lift it, so one thread a process does both."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def serve() -> None:
        while True:
            action, answer = requests.get()
            try:
                answer.set_result(action())
            except Exception as error:
                answer.set_exception(error)

    threading.Thread(target=serve, name="schatten-blas-limit", daemon=True).start()
    return requests


def _on_keeper(action: Callable[[], Any]) -> Any:
    answer: Future[Any] = Future()
    _keeper(os.getpid()).put((action, answer))
    return answer.result()


def _limit() -> tuple[ExitStack, int]:
    """What undoes the limit, and how many threads it freed: none while another thread's limit overrules it.

    Only a limit that ends as a `with` block does lets other threads set theirs afterwards.
    """
    blas, undo = _controller(), ExitStack()
    allowed = min((library.num_threads or 1 for library in blas.lib_controllers), default=1)
    undo.enter_context(blas.limit(limits=1))
    overruled = any((library.num_threads or 1) > 1 for library in blas.lib_controllers)
    return undo, 1 if overruled else min(allowed, _MOST_THREADS)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first task in sets it and the last one out lifts it."""
    global _users, _limiter, _freed
    with _lock:
        if _users == 0:
            _limiter, _freed = _on_keeper(_limit)
        _users += 1
    try:
        with _limited_here():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _freed = 1
                _on_keeper(_limiter.close)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS - 1, "schatten-helper")


def shared(function: Callable[[_Item], _T], items: Sequence[_Item], work: float) -> list[_T]:
    """`function` of each item, in order, on as many of the freed threads as `work` is worth."""
    count = len(items)
    threads = max(1, min(_freed, count, int(work / _LEAST_SHARE)))

    def run(thread: int) -> list[_T]:
        return [function(item) for item in items[count * thread // threads : count * (thread + 1) // threads]]

    def assist(thread: int) -> list[_T]:
        with _limited_here():
            return run(thread)

    if threads == 1:
        return run(0)
    pool = _helpers(os.getpid())
    others = [pool.submit(contextvars.copy_context().run, assist, i) for i in range(1, threads)]
    try:
        return run(0) + [value for other in others for value in other.result()]
    finally:
        wait(others)
