"""A pandas or Dask DataFrame. Only the columns that are used have to be numbers."""

from __future__ import annotations

import hashlib
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import working_dtype
from ..base import Source, is_instance
from ..labels import Coordinate, Labels, plain, time_attributes
from ..request import Opened, Request, listed
from .memory import Deferred, MemorySource

_NAME = "the DataFrame"
_PROBES = 256


def open_pandas(frame: Any, request: Request) -> Opened:
    request.no_choices(_NAME)
    row_dim, levels = _row_names(frame.index)
    rows = {name: Coordinate.of((row_dim,), frame.index.get_level_values(i)) for i, name in enumerate(levels)}

    def holding(columns: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
        used = frame if columns is None else frame.iloc[:, columns]
        dtype = _dtype(used.dtypes)
        if used.size and all(
            is_instance(t, "pandas", "SparseDtype") and t.fill_value == 0 for t in used.dtypes
        ):
            return MemorySource(used.sparse.to_coo()), columns
        return MemorySource(Deferred(used, used.shape[1], dtype, partial(_values, dtype=dtype))), columns

    return Opened(frame.shape[1], holding, _labels(row_dim, rows, frame.columns))


def open_dask_frame(frame: Any, request: Request) -> Opened:
    import dask
    import dask.array as da
    from dask.dataframe.utils import make_meta
    from dask.task_spec import Task, TaskRef

    from .dask_array import DaskSource

    request.no_choices(_NAME)
    # Lengths, values and labels all come from one set of partitions: Dask may cut separate queries differently.
    parts, token, index = frame.to_delayed(), dask.tokenize.tokenize(frame), make_meta(frame).index
    lengths, digests = zip(*dask.compute(*map(dask.delayed(_survey), parts)), strict=True)

    def stacked(function: Any, dtype: np.dtype, *width: int) -> Any:
        name, tail = f"schatten-frame-{dask.tokenize.tokenize(token, function)}", (0,) * len(width)
        keys = [(name, i, *tail) for i in range(len(parts))]
        graph = dict(parts[0].__dask_graph__())
        for key, part, digest in zip(keys, parts, digests, strict=True):
            graph[key] = Task(key, _if_unchanged, function, digest, TaskRef(part.key))
        return da.Array(graph, name, (lengths, *((n,) for n in width)), meta=np.empty((0, *tail), dtype))

    row_dim, levels = _row_names(index)
    rows = {}
    for i, name in enumerate(levels):
        dtype, attributes = plain(index.get_level_values(i)).dtype, time_attributes(index.get_level_values(i))
        rows[name] = Coordinate((row_dim,), stacked(partial(_level, level=i, dtype=dtype), dtype), attributes)

    def holding(columns: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
        dtypes = frame.dtypes if columns is None else frame.dtypes.iloc[columns]
        dtype = _dtype(dtypes)
        read = partial(_partition, names=frame.columns, columns=columns, dtype=dtype)
        source = DaskSource(stacked(read, dtype, len(dtypes)))
        source.name, source.passes_spent = _NAME, 1
        return source, columns

    return Opened(len(frame.columns), holding, _labels(row_dim, rows, frame.columns))


def _row_names(index: Any) -> tuple[str, list[str]]:
    """The row dimension, and a name for each level of the index."""
    if index.nlevels == 1:
        name = "row" if index.name is None else str(index.name)
        return name, [name]
    names = [f"level_{i}" if name is None else str(name) for i, name in enumerate(index.names)]
    if len({"row", *names}) <= len(names):
        names = [f"{name}_{i}" for i, name in enumerate(names)]
    return "row", names


def _labels(row_dim: str, rows: dict[str, Coordinate], columns: Any) -> Labels:
    dim = "column" if columns.name is None else str(columns.name)
    while dim == row_dim or dim in rows:
        dim += "_"
    return Labels(row_dim, (dim,), (len(columns),), {**rows, dim: Coordinate.of((dim,), columns)})


def _dtype(dtypes: Any) -> np.dtype:
    others = [name for name, dtype in dtypes.items() if dtype.kind not in "biufc"]
    if others:
        raise InputError(
            f"{_NAME} has columns that are not numeric ({listed(map(repr, others))}); move them to the index, "
            "or choose the others with open_matrix(..., columns=)"
        )
    found = {working_dtype(getattr(t, "numpy_dtype", getattr(t, "subtype", t))) for t in dtypes}
    return np.result_type(np.float32, *found)


def _values(frame: Any, dtype: np.dtype) -> np.ndarray:
    nullable = not all(isinstance(t, np.dtype) for t in frame.dtypes)
    return np.asarray(frame.to_numpy(dtype, **({"na_value": np.nan} if nullable else {})))


def _survey(part: Any) -> tuple[int, str]:
    """The length of a partition, and a digest of evenly spaced rows that shows whether they have moved."""
    from pandas.util import hash_pandas_object

    numeric = [dtype.kind in "biuf" for dtype in part.dtypes]
    probes = part.iloc[:: max(1, len(part) // _PROBES)].iloc[:, np.flatnonzero(numeric)[:_PROBES]]
    digest = hashlib.sha256(hash_pandas_object(probes.index).to_numpy().tobytes())
    digest.update(_values(probes, np.dtype(np.float64)).tobytes())
    return len(part), f"{len(part)} {digest.hexdigest()}"


def _if_unchanged(function: Any, digest: str, part: Any) -> Any:
    if _survey(part)[1] != digest:
        raise InputError(
            f"{_NAME} gives other rows, or another order, each time it is computed, as a shuffle or a merge "
            "can; call .persist() on it first"
        )
    return function(part)


def _partition(part: Any, names: Any, columns: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    if not part.columns.equals(names):
        raise InputError(f"a partition of {_NAME} has other columns than it declares; correct its meta=")
    part = part if columns is None else part.iloc[:, columns]
    if len(part) and _dtype(part.dtypes).kind != dtype.kind == "f":
        raise InputError(f"{_NAME} declares real columns but is complex; correct its meta=")
    return _values(part, dtype)


def _level(part: Any, level: int, dtype: np.dtype) -> np.ndarray:
    values = plain(part.index.get_level_values(level))
    if dtype.kind == "O":
        return plain(values.astype(object))
    if len(values) and not np.can_cast(values.dtype, dtype):
        raise InputError(f"the index of {_NAME} holds {values.dtype}, not the {dtype} it declares; reset it")
    return values.astype(dtype)
