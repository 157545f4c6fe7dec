"""Progress by pass: a callback, or a text bar that works in a terminal and in Jupyter alike."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._base.errors import InputError

Callback = Callable[[str, int, int], None]
_QUIET_SECONDS = 2.0  # unless asked for, a bar appears only once a job has taken this long


class Progress:
    def __init__(self, choice: bool | Callback | None) -> None:
        if not (choice is None or isinstance(choice, bool) or callable(choice)):
            raise InputError(
                f"progress is {choice!r}; give True, False, None or a function (stage, done, total)"
            )
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._callback = choice if callable(choice) else None
        self._listeners: list[Callback] = []
        self._bars = choice is True or (choice is None and watched)
        self._show_from = time.monotonic() + (0 if choice else _QUIET_SECONDS)

    def listen(self, callback: Callback) -> None:
        """Unlike the user's function, `callback` is also called while the count stands still."""
        self._listeners.append(callback)

    @contextmanager
    def stage(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yields a function to call with the number of tasks done."""
        bar, last = None, -1
        if self._bars:
            from tqdm import tqdm

            stream = sys.stdout if "ipykernel" in sys.modules else None  # a notebook paints stderr red
            delay = max(0.0, self._show_from - time.monotonic())
            bar = tqdm(total=total, desc=label, unit="task", delay=delay, file=stream)

        def report(done: int) -> None:
            nonlocal last
            for listener in self._listeners:
                listener(label, done, total)
            if done == last:
                return
            last = done
            if bar is not None:
                bar.update(done - bar.n)
            if self._callback is not None:
                self._callback(label, done, total)

        try:
            yield report
        finally:
            if bar is not None:
                bar.close()
