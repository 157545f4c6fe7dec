"""A Dask array whose row blocks exist already, on the workers or in this process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from .._base.errors import ClusterError
from .backend import host_worker

_FETCHED_BYTES = 2**27  # at once; they are held beside the result until they are copied into it


class HeldArray(da.Array):
    """`compute()` only fetches the blocks. Dask's would join them on one worker, which needs twice their size."""

    __slots__ = ("_gather", "_held")
    _gather: Callable[[list[Any]], list[np.ndarray]]
    _held: Any

    def compute(self, **options: Any) -> Any:
        if options or self.dask is not self._held:  # assigning to entries replaces the graph
            return super().compute(**options)
        result, row = np.empty(self.shape, self.dtype), 0
        step = max(1, _FETCHED_BYTES * self.npartitions // max(1, self.nbytes))
        handles = [self.dask[self.name, i, 0] for i in range(self.npartitions)]
        for first in range(0, len(handles), step):
            for block in self._fetch(handles[first : first + step]):
                result[row : row + len(block)] = block
                row += len(block)
        return result

    def _fetch(self, handles: list[Any]) -> list[np.ndarray]:
        try:
            return self._gather(handles)
        except ClusterError as error:
            raise ClusterError(
                f"Y is held by the cluster, which cannot deliver it: {str(error).partition('; ')[0]}; "
                "compute Y before the client closes, or store it with out="
            ) from None


def held_array(
    blocks: dict[Any, Any], name: str, chunks: Any, dtype: np.dtype, gather: Callable[[list[Any]], list[Any]]
) -> da.Array:
    """`blocks` has a handle for each key (name, i, 0), and `gather` turns handles into arrays."""
    if host_worker():  # the task may return the array, and futures do not outlive it
        blocks, gather = dict(zip(blocks, gather(list(blocks.values())), strict=True)), list
    array = HeldArray(blocks, name, chunks, meta=np.empty((0, 0), dtype))
    if isinstance(array, HeldArray):  # one of Dask's array plugins may have replaced it
        array._gather, array._held = gather, array.dask
    return array
