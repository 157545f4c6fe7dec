"""Measuring a matrix in double precision: several runs of passes on one cluster, counted together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import TooLargeError
from .._kernels.arrays import wide_dtype
from .._kernels.reductions import Multiply
from .._kernels.standardization import Standardization
from .._sources.base import Source
from .._sources.stack import SideBySide
from .backend import Backend, choose_backend, find_client, this_process
from .layout import Layout, MemoryNeeds, lay_out
from .operator import Matrix
from .progress import Progress
from .runner import Runner, running

EPS = float(np.finfo(np.float64).eps)


class WideMatrix(Matrix):
    """A matrix in double precision, whose first pass may be a product."""

    def __init__(
        self, runner: Runner, standard: Standardization, dtype: np.dtype, center: bool, scale: bool
    ) -> None:
        super().__init__(runner, center, scale, standard, dtype)
        # The longest chain of additions in Aᴴ·(A·x): along a row, down a task's rows, then over the tasks.
        chain = self.shape[1] + max(span.stop - span.start for span in runner.spans) + len(runner.spans)
        self.rounding = (chain + 64) * EPS

    def normal(self, X: np.ndarray) -> np.ndarray:
        """AᴴA·X, in one pass."""
        partial, _, _ = self.run(Multiply.standardized(self.standard, X, self.dtype, fused=True, keep=False))
        return self.corrected(partial, 1.0)  # X was not scaled: double precision has the range


def product_needs(n: int, dtype: np.dtype, width: int, kept: int, passes: int, side: int = 0) -> MemoryNeeds:
    """Passes that multiply by `width` columns while the driver keeps `kept`, with `side` columns beside A."""
    item = wide_dtype(dtype).itemsize
    panel = n * min(n, width) * item
    return MemoryNeeds(
        partial=panel,
        workspace=5 * panel + 2**25,
        operand=panel,
        panel_row=side * (item + 4),
        panels=0,
        result_row=0,
        driver=5 * panel + (n + 8 * min(n, kept)) * min(n, kept) * item,
        passes=passes,
        moved=passes * panel,
    )


class Session:
    def __init__(self, client: Any, progress: Progress, passes: int = 0) -> None:
        self._client, self.passes, self._progress = find_client(client), passes, progress
        self._backend: Backend | None = None

    @property
    def backend(self) -> Backend:
        """That of the present or next run. A backend ends with its run."""
        self._backend = self._backend or choose_backend(self._client)
        return self._backend

    def put(self, value: Any, name: str) -> Any:
        return self.backend.put(value, name)

    def lay_out(self, source: Source, needs: MemoryNeeds) -> Layout:
        """Refuses what cannot fit."""
        workers = self.backend.workers()
        if self.backend.remote and isinstance(source, SideBySide):
            each = 2 * source.shipped_bytes // sum(worker.threads for worker in workers)
            workers = [replace(w, memory_used=w.memory_used + each * w.threads) for w in workers]
        try:
            return lay_out(source, needs, workers, this_process(), self.backend.remote, stored=True)
        except TooLargeError as error:  # its remedies are those of a factorisation
            raise TooLargeError(
                f"{str(error).partition('; ')[0]}; give it more memory or fewer threads"
            ) from None

    @contextmanager
    def matrix(
        self,
        source: Source,
        needs: MemoryNeeds,
        standard: Standardization | None = None,
        dtype: np.dtype | None = None,
        center: bool = False,
        scale: bool = False,
    ) -> Iterator[WideMatrix]:
        wide = wide_dtype(source.dtype if dtype is None else dtype)
        with running(source, self.backend, self.lay_out(source, needs), self._progress) as runner:
            runner.passes = self.passes
            yield WideMatrix(runner, standard or Standardization(), wide, center, scale)
        self.passes, self._backend = runner.passes, None
