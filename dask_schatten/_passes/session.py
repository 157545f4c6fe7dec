"""The one driver: it lays work out on a cluster, opens matrices there, and counts their passes together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from dask import is_dask_collection

from .._kernels.arrays import wide_dtype
from .._kernels.reductions import Partial, Reduction, Shifted
from .._kernels.standardization import Standardization
from .._kernels.statistics import MOMENTS, ByRow, ColumnMoments, row_moments
from .._methods.operator import MemoryNeeds, Opener, product_needs
from .._sources.base import Source
from .._sources.preparation.source import checked, lessons
from .backend import Backend, Threads, Worker, find_client, this_process
from .layout import Layout, lay_out
from .operator import BlockOperator
from .progress import Progress
from .runner import Journal, Runner

_AS_STORED = Standardization()


def choose_backend(client: Any) -> Backend:
    """The given client, else the current one, else this process."""
    client = find_client(client)
    if client is None:
        return Threads()
    from .cluster import Cluster

    return Cluster(client)


class Session:
    def __init__(self, client: Any, progress: Any, imagined: Sequence[Worker] = ()) -> None:
        """With `imagined` workers in place of a cluster, it can only lay work out."""
        self.progress, self.passes = Progress(progress), 0
        self.client, self._imagined = None if imagined else find_client(client), imagined
        self._backend: Backend | None = None

    @property
    def backend(self) -> Backend:
        """That of the present or next run. A backend ends with its run."""
        self._backend = self._backend or choose_backend(self.client)
        return self._backend

    @property
    def remote(self) -> bool:
        return bool(self._imagined) or self.backend.remote

    def workers(self) -> Sequence[Worker]:
        return self._imagined or self.backend.workers()

    def lay_out(self, source: Source, needs: MemoryNeeds, stored: bool = True) -> Layout:
        """Refuses what cannot fit."""
        workers = self.workers()
        return lay_out(
            source, needs, workers, this_process() if self.remote else workers[0], self.remote, stored
        )

    @contextmanager
    def open(
        self,
        source: Source,
        layout: Layout,
        dtype: np.dtype,
        center: bool = False,
        scale: bool = False,
        standard: Standardization = _AS_STORED,
        journal: Journal | None = None,
        transposed: bool = False,
    ) -> Iterator[BlockOperator]:
        self.learn(source)
        backend, failed = self.backend, True
        runner = Runner(source, backend, layout, self.progress, journal, self.passes)
        try:
            runner.start()
            yield BlockOperator(runner, dtype, center, scale, standard, transposed)
            if runner.unconfirmed:
                runner.read_checksum()
            failed = False
        finally:
            backend.end(failed)
            runner.release()
            self.passes, self._backend = runner.passes, None

    def learn(self, source: Source) -> None:
        """Run the pass of each step that has yet to learn from the data."""
        for change, lesson, before in lessons(source):
            change.learnt = lesson.keep(self.reduce(before, lesson.reduction, lesson.width, lesson.gaps))

    def reduce(self, source: Source, reduction: Reduction, width: int = 6, gaps: bool = True) -> Partial:
        """One pass that finds `width` numbers for each column. With `gaps`, values may be missing."""
        source = checked(source)
        if source.by_columns and isinstance(reduction, ColumnMoments):
            source, reduction, width = source.transposed(), ByRow(row_moments, MOMENTS), 1
        layout = self.lay_out(source, product_needs(source.shape[1], source.dtype, width))
        with self.open(source, replace(layout, budget=replace(layout.budget, gaps=gaps)), source.dtype) as A:
            return A.runner.run(Shifted(reduction, None, source.dtype, survey=False), False, True)[0]

    def opener(self, source: Source, standard: Standardization = _AS_STORED, dtype: Any = None) -> Opener:
        dtype = wide_dtype(dtype or source.dtype)
        return lambda needs: self.open(source, self.lay_out(source, needs), dtype, standard=standard)

    def survey(self, source: Source, center: bool = False, scale: bool = False) -> BlockOperator:
        """One pass, for the norm and any means and scales."""
        layout = self.lay_out(source, product_needs(source.shape[1], source.dtype, 2 * (center or scale)))
        with self.open(source, layout, wide_dtype(source.dtype), center, scale) as A:
            A.survey()
        return A


def counting_on(client: Any, A: Any) -> AbstractContextManager[Any]:
    """Opening a Dask collection may count its rows, which has to happen where the job will run."""
    return find_client(client).as_current() if client is not None and is_dask_collection(A) else nullcontext()
