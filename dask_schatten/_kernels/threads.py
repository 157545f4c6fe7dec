"""Holds BLAS to one thread while any of our tasks runs in this process."""

from __future__ import annotations

import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_limiter: Any = None


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the scan finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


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


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first task in sets it and the last one out lifts it."""
    global _users, _limiter
    with _lock:
        if _users == 0:
            _limiter = _on_keeper(functools.partial(_controller().limit, limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _on_keeper(_limiter.restore_original_limits)
