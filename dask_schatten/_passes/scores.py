"""Working with a finished result's Y, wherever its blocks are, without ever holding all of it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.errors import ClusterError
from .._kernels.arrays import wide_dtype
from .backend import host_worker

_BATCH_BYTES = 2**25


def fetch(array: Any) -> Any:
    """A Dask array's values, from the cluster that holds its blocks, which need not be the default one."""
    distributed = sys.modules.get("distributed")
    futures = distributed.futures_of(array) if distributed else []
    if not distributed or not futures:
        return array.compute(scheduler="threads")
    # A future that was sent to a task has no client of its own.
    client = futures[0].client or (host_worker() and distributed.get_client())
    if client is None or client.status != "running":
        raise ClusterError("Y was held by a cluster whose client is closed; run again with out=, to store it")
    return array.compute(scheduler=client)


def row_batches(Y: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """Y from top to bottom, a few chunks at a time."""
    most, start, stop = _BATCH_BYTES // (Y.shape[1] * Y.dtype.itemsize), 0, 0
    for height in Y.chunks[0]:
        stop += height
        if stop > start and (stop - start >= most or stop == Y.shape[0]):
            yield slice(start, stop), fetch(Y[start:stop])
            start = stop


def triangle(Y: Any, ones: bool = False) -> np.ndarray:
    """R of the QR factorisation of Y, or of [1 Y], in double precision. A Gram matrix would lose half the digits."""
    import dask.array as da

    width, dtype = Y.shape[1] + ones, wide_dtype(Y.dtype)
    chunks = (width,) * Y.numblocks[0], (width,)
    meta = np.empty((0, 0), dtype)
    factors = Y.map_blocks(_factor, ones, chunks=chunks, meta=meta)
    reduced = da.reduction(
        factors, _merge, _merge, axis=0, keepdims=True, dtype=dtype, output_size=width, meta=meta
    )
    return np.asarray(fetch(reduced))


def _factor(block: np.ndarray, ones: bool) -> np.ndarray:
    block = np.hstack([np.ones((len(block), int(ones))), block])
    R = np.asarray(np.linalg.qr(block, mode="r"))
    return np.pad(R, [(0, R.shape[1] - len(R)), (0, 0)])


def _merge(stacked: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    return _factor(stacked, False)


def times(Y: Any, weights: np.ndarray) -> Any:
    """Y·weights, lazily, multiplied in double precision and returned in Y's own."""
    chunks = Y.chunks[0], (weights.shape[1],)
    return Y.map_blocks(_times, weights, chunks=chunks, meta=np.empty((0, 0), Y.dtype))


def _times(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (block @ weights).astype(block.dtype, copy=False)
