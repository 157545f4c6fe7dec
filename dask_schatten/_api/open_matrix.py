"""`open_matrix`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._sources.base import is_instance
from .._sources.opening import open_source
from .._sources.recipe import Recipe
from .matrix import Matrix


def open_matrix(
    A: Any,
    *,
    layer: str | None = None,
    columns: Any = None,
    sample_dim: str | int | tuple[str | int, ...] | None = None,
    drop_missing: bool = False,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Matrix:
    """Say how to read `A`, as a `Matrix`: one that can be given steps, and passed wherever a matrix is wanted.

    Columns that are left out here count as zeros: Z keeps a row for each, so it lines up with the input.
    `Matrix.select` removes them instead.

    Args:
        A: anything that `low_rank` accepts, or an array of more dimensions.
        layer: an AnnData's layer, or "raw"; the variable of an xarray Dataset; the member of a group.
        columns: those to use: a mask, indices, a list of names, or the name of a mask in an AnnData's
            `var` or among an xarray's coordinates.
        sample_dim: the dimension or dimensions, by name or number, whose points are the rows. The others, in order,
            make up the columns.
        drop_missing: leave out the columns that are missing in every row, as under a land mask. Any
            other missing value is still an error.
        strict: treat a missing Zarr chunk as an error, not as the fill value.
        storage_options: passed to fsspec for a URL.
    """
    source = open_source(A, storage_options, Recipe(layer, columns, sample_dim, drop_missing, strict))
    return Matrix(source, A if is_instance(A, "anndata", "AnnData") else None)
