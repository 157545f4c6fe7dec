"""An input that is several: a list, a glob, or a folder of shards."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any

from .._base.errors import InputError, MissingPathError
from .._storage.globs import matches, shards
from .._storage.location import Location
from .._storage.overlap import in_threads
from .base import Holder, Source, is_instance
from .concat import Stack
from .concat_reading import blamed
from .formats.memory import is_sparse
from .labels import Labels
from .request import Opened, Request

OpenOne = Callable[[Any, Request], Opened]


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_list_of_matrices(value: Any, sample_dim: Any = None, like: Labels | None = None) -> bool:
    """As opposed to nested sequences, which are one array.

    Arrays in a list are one array's slices if its sample dimension is given by number, or if each is one map
    of the grid that `like` has.
    """
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    if is_path(first) or isinstance(first, Source | Holder) or is_instance(first, "xarray", "Dataset"):
        return True
    dimensions = len(getattr(first, "shape", ()))
    if dimensions >= 2 and (is_sparse(first) or is_instance(first, "anndata", "AnnData")):
        return True
    slices = isinstance(sample_dim[0] if isinstance(sample_dim, tuple) else sample_dim, numbers.Integral) or (
        like and dimensions == len(like.column_dims)
    )
    return dimensions >= 2 and not slices


def open_any(A: Any, request: Request, open_one: OpenOne) -> Opened:
    """With `open_one`, which opens a single file or object."""
    if is_list_of_matrices(A, request.recipe.sample_dim, request.earlier.labels if request.earlier else None):
        if any(isinstance(item, Source | Holder) for item in A):
            raise InputError("the list holds a matrix from open_matrix; stack such matrices with concat")
        items = [one for found in in_threads(lambda item: _expanded(item, request), A) for one in found]
        return _stacked(items, request, request.open)
    if not is_path(A):
        return open_one(A, request)
    location = Location.of(A, request.storage_options)
    if (files := matches(location)) is None:
        try:
            return open_one(A, request)
        except MissingPathError:  # only now, so that opening a store costs no listing
            if not (files := shards(location, ".npy")):
                raise
    return _stacked(files, request, open_one, str(location))


def _expanded(item: Any, request: Request) -> Sequence[Any]:
    if not is_path(item):
        return [item]
    location = Location.of(item, request.storage_options)
    return matches(location) or [location]


def _stacked(items: Sequence[Any], request: Request, open_one: OpenOne, title: str = "") -> Opened:
    stored = [isinstance(item, Location) for item in items]
    names = [str(item) if stored[i] else f"matrix {i}" for i, item in enumerate(items)]
    each = request.changed(columns=None, drop_missing=False)

    def opened(item: Any, name: str) -> Opened:
        with blamed(name):
            return open_one(item.path if isinstance(item, Location) else item, each)

    # Objects stay in the caller's thread, which may have a current client or hold their files' locks.
    parts = in_threads(opened, items, names) if all(stored) else list(map(opened, items, names))
    layers = {part.layer: name for part, name in zip(parts, names, strict=True) if part.layer}
    if len(layers) > 1:
        (one, here), (other, there), *_ = layers.items()
        raise InputError(
            f"{here} holds {one!r} but {there} holds {other!r}; give files of one variable, or stack them with concat"
        )
    axes = {part.stacks_along: name for part, name in zip(parts, names, strict=True)}
    if len(axes) > 1:
        raise InputError(
            f"files like {axes[0]} are stacked by rows, but those like {axes[1]} by columns; "
            "stack them with concat, and give its axis"
        )
    return Stack(parts, names, parts[0].stacks_along, "exact", any(stored), title).opened()
