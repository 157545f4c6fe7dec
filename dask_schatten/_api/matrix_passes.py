"""The methods of `Matrix` that read it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._base.arguments import flag
from .._base.errors import InputError, OutputExistsError
from .._kernels.statistics import MOMENTS, ByRow, ColumnMoments, row_moments
from .._passes.lazy import lazy_matrix
from .._passes.session import Session
from .._sources.base import Source
from .._sources.selection import named_entries
from .._storage.files import children
from .._storage.location import Location
from .._storage.references import reads_from

_FETCHED_BLOCKS = 4


class Statistics(dict[str, np.ndarray]):
    """Arrays by name, which are its attributes too."""

    def __getattr__(self, name: str) -> np.ndarray:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def statistics(source: Source, axis: int, client: Any, progress: Any) -> Statistics:
    if source.dtype.kind == "c":
        raise InputError("the statistics need real numbers, but the matrix is complex; use to_dask")
    reduction = ByRow(row_moments, MOMENTS) if axis else ColumnMoments()
    with named_entries(source):
        found = Session(client, progress).reduce(source, reduction)
    count, mean = found["count"], found["mean"]
    return Statistics(
        nonzero=found["nonzero"],
        missing=source.shape[axis] - count,
        sum=found["sum"],
        mean=np.where(count > 0, mean, np.nan),
        variance=np.where(count > 1, found["scatter"].clip(min=0) / np.maximum(count - 1, 1), np.nan),
    )


def to_dask(source: Source) -> Any:
    with named_entries(source):
        return lazy_matrix(source)


def to_zarr(
    source: Source, path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """The workers prepare a few blocks at a time, and this process writes them."""
    import dask

    from .._convert.writer import write_matrix

    target = Location.of(path, storage_options)
    if children(target) and reads_from(source, target, "data|indices|indptr"):
        raise OutputExistsError(f"{target} holds the input, so it is never replaced; choose another path")

    def blocks() -> Iterator[Any]:
        parts = list(lazy_matrix(source).to_delayed(optimize_graph=False).flat)
        for first in range(0, len(parts), _FETCHED_BLOCKS):
            yield from dask.compute(*parts[first : first + _FETCHED_BLOCKS])

    sparse, options = source.sparse and not source.offset_rank, storage_options
    with named_entries(source):
        write_matrix(
            path,
            blocks(),
            source.shape,
            source.dtype,
            sparse,
            source.labels and source.labels.settled(),
            overwrite=flag("overwrite", overwrite),
            storage_options=options,
        )
