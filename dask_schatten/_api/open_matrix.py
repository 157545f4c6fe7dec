"""`open_matrix`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._base.arguments import flag
from .._base.errors import InputError
from .._sources.opening import open_input
from .._sources.request import Request
from .._sources.steps.selection import select


def open_matrix(
    A: Any,
    *,
    layer: str | None = None,
    columns: Any = None,
    sample_dim: str | int | None = None,
    drop_missing: bool = False,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Say how to read `A` as a matrix. Pass what it returns wherever a matrix is wanted.

    Columns that are left out count as zeros: Z keeps a row for each, so it lines up with the input.

    Args:
        A: anything that `low_rank` accepts, or an array of more dimensions.
        layer: an AnnData's layer, or "raw"; the variable of an xarray Dataset; the member of a group.
        columns: those to use: a mask, indices, a list of names, or the name of a mask in an AnnData's
            `var` or among an xarray's coordinates.
        sample_dim: the dimension, by name or number, whose points are the rows. The others, in order,
            make up the columns.
        drop_missing: leave out the columns that are missing in every row, as under a land mask. Any
            other missing value is still an error.
        strict: treat a missing Zarr chunk as an error, not as the fill value.
        storage_options: passed to fsspec for a URL.
    """
    if layer is not None and not (isinstance(layer, str) and layer):
        raise InputError(f"layer is {layer!r}; give its name")
    if isinstance(sample_dim, bool) or not (
        isinstance(sample_dim, str | None) or hasattr(sample_dim, "__index__")
    ):
        raise InputError(f"sample_dim is {sample_dim!r}; give the name or number of one dimension")
    drop_missing, strict = flag("drop_missing", drop_missing), flag("strict", strict)
    return select(open_input(A, Request(layer, sample_dim, strict, storage_options)), columns, drop_missing)
