"""Many small requests at once, so that their waits overlap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_THREADS = 16  # they mostly wait for a disk or a network
T = TypeVar("T")


def in_threads(function: Callable[..., T], *arguments: Sequence[Any], wanted: bool = True) -> list[T]:
    """`map`, which raises the first error in the order of the arguments."""
    if len(arguments[0]) < 2 or not wanted:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(_THREADS, "schatten-request") as pool:
        return list(pool.map(function, *arguments))


def together(*actions: Callable[[], Any], wanted: bool = True) -> list[Any]:
    """The value of each."""
    return in_threads(lambda action: action(), actions, wanted=wanted)
