"""What is asked of an input when it is opened, and what each kind of input answers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .base import Source, not_a_matrix
from .labels import Labels
from .recipe import Recipe

Axis = int | tuple[int, ...]  # that of the rows or, in C order, two or more
SampleDim = str | int | tuple[str | int, ...] | None


@dataclass(frozen=True, eq=False)
class Earlier:
    """What is known of a matrix that was read before, so that another input can be read in the same way."""

    recipe: Recipe | None  # None for a result that was stored without one
    labels: Labels | None
    width: int
    kept: np.ndarray | None = None
    rows: int | None = None  # given if the input is to be that same matrix, and not new rows

    @property
    def layer(self) -> str | None:
        return (self.recipe.layer if self.recipe else None) or (self.labels.layer if self.labels else None)

    def sample_dim(self, shape: Sequence[int], dims: Sequence[str] | None) -> SampleDim:
        """Which dimensions of an input hold the samples, if this matrix tells."""
        labels, before = self.labels, self.recipe.sample_dim if self.recipe else None
        if labels and isinstance(before, tuple) and len(shape) == len(before) + len(labels.column_dims):
            return before
        if labels and dims:
            others = [dim for dim in dims if dim not in labels.column_dims]
            if len(others) == 1:
                return others[0]
            if labels.row_dim in dims:
                return labels.row_dim
        was_transposed = before == 1
        if len(shape) != 2 or not was_transposed or (labels and len(labels.column_dims) > 1):
            return None
        if self.rows is None:
            return int(shape[1] != self.width == shape[0])
        return int(self.rows == self.width or tuple(shape) != (self.rows, self.width))


@dataclass(frozen=True)
class Request:
    """What the caller chose, and the earlier matrix that settles the rest."""

    recipe: Recipe
    open: Callable[[Any, Request], Opened]  # opens any input, for a container whose matrix may be of any kind
    storage_options: Mapping[str, Any] | None = None
    earlier: Earlier | None = None

    def changed(self, **options: Any) -> Request:
        return replace(self, recipe=replace(self.recipe, **options))

    def chosen_layer(self) -> str | None:
        return self.recipe.layer or (self.earlier.layer if self.earlier else None)

    def no_layer(self, name: object) -> None:
        if (layer := self.recipe.layer) is not None:
            raise InputError(f"{name} is a single matrix, with no layer {layer!r}; leave out layer")

    def no_sample_dim(self, name: object) -> None:
        if self.recipe.sample_dim not in (None, 0):
            raise InputError(f"the samples of {name} are its rows; leave out sample_dim")

    def no_choices(self, name: object) -> None:
        self.no_layer(name)
        self.no_sample_dim(name)

    def axis(self, name: object, shape: Sequence[int], dims: Sequence[str] | None) -> int:
        """The axis whose points are the rows, for an input that cannot have several."""
        axis = self.axes(name, shape, dims)
        if isinstance(axis, tuple):
            raise InputError(f"{name} cannot have several sample dimensions; give one")
        return axis

    def axes(self, name: object, shape: Sequence[int], dims: Sequence[str] | None) -> Axis:
        """The axis or axes whose points are the rows."""
        wanted, like = self.recipe.sample_dim, self.earlier.labels if self.earlier else None
        if len(shape) < 2:
            raise not_a_matrix(name, shape)
        if dims is None and like and len(shape) == len(like.column_dims) + 1 > 2:
            dims = unnamed_dims(len(shape))
        if wanted is None and self.earlier:
            wanted = self.earlier.sample_dim(shape, dims)
        if wanted is None and len(shape) == 2:
            return 0
        if not isinstance(wanted, tuple):
            return _axis(wanted, name, shape, dims)
        axes = tuple(_axis(dim, name, shape, dims) for dim in wanted)
        if len(set(axes)) < len(axes):
            raise InputError(f"sample_dim is {wanted!r}, which repeats a dimension; give each once")
        if len(axes) == len(shape):
            raise InputError(f"sample_dim names every dimension of {name}; leave one for the columns")
        return axes


def _axis(wanted: str | int | None, name: object, shape: Sequence[int], dims: Sequence[str] | None) -> int:
    if dims and wanted in dims:
        return list(dims).index(str(wanted))
    if isinstance(wanted, numbers.Integral) and -len(shape) <= int(wanted) < len(shape):
        return int(wanted) % len(shape)
    cause = (
        f"has shape {tuple(shape)}, which is not 2-D" if wanted is None else f"has no dimension {wanted!r}"
    )
    raise InputError(
        f"{name} {cause}; say which of {listed(dims or range(len(shape)))} holds the samples, "
        "with open_matrix(..., sample_dim=) or --sample-dim"
    )


def each_axis(axis: Axis) -> tuple[int, ...]:
    return axis if isinstance(axis, tuple) else (axis,)


@dataclass(frozen=True)
class Opened:
    """An input whose columns are known, but not yet chosen.

    Its `matrix` is a source, unless that depends on the columns, as a table's does. Then it is a function of those
    that will be used (None for all), which gives a source and its columns (None for all).
    """

    width: int
    matrix: Source | Callable[[np.ndarray | None], tuple[Source, np.ndarray | None]]
    labels: Labels | None = None
    annotation: Callable[[str], Any] | None = None  # a named value for each column, as in AnnData's `var`
    zero_is_missing: bool = False
    layer: str | None = None  # the one that was used
    sample_dim: SampleDim = 0  # likewise; by name, if the dimensions have names
    # A named value for each row, as in AnnData's `obs`. Categories are objects, and a missing one is None.
    row_annotation: Callable[[str], Any] | None = None
    stacks_along: int = (
        0  # the axis along which several such files are one matrix: 1 for a file per chromosome
    )

    def holding(self, columns: np.ndarray) -> tuple[Source, np.ndarray]:
        """A source with at least these columns, and which column of the input each of its own is."""
        source, names = (self.matrix, None) if isinstance(self.matrix, Source) else self.matrix(columns)
        return source, np.arange(self.width) if names is None else names

    def whole(self) -> Source:
        return self.matrix if isinstance(self.matrix, Source) else self.matrix(None)[0]

    def as_layer(self, layer: str | None) -> Opened:
        """This matrix, as the one of that name in its container."""
        return replace(self, layer=layer, labels=self.labels and replace(self.labels, layer=layer))


def unnamed_dims(count: int) -> list[str]:
    return [f"dim_{i}" for i in range(count)]


def listed(names: Any) -> str:
    names = [str(name) for name in names]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "none"
