"""Several matrices as one, matched by their labels."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._storage.location import Location
from .._storage.overlap import in_threads
from .alleles import CountOther, has_alleles, swapped_alleles
from .base import Source
from .concat_labels import end_to_end, matched, side, some
from .concat_reading import blamed
from .concat_sources import Part, Tall, Wide
from .labels import BLOCK_ROWS, Coordinate, Labels
from .recipe import Recipe
from .request import Opened
from .selection import reopened, select
from .steps.step import Stepped

FILE = "file"  # the coordinate that names the file of each row
_JOINS = ("exact", "inner", "outer")
_UNITS = ("rows", "columns")


def concatenated(parts: Sequence[Source], axis: int, join: str) -> Source:
    """The parts one above the other (axis 0) or side by side (1), matched by their labels along the other axis.

    With "exact" they must have the same labels, in any order. "inner" keeps those that all have, and "outer"
    those that any has: what a part lacks is zero in a sparse stack, and missing (NaN) in a dense one.
    """
    if isinstance(axis, bool) or not isinstance(axis, int | np.integer) or axis not in (0, 1):
        raise InputError(f"axis is {axis!r:.40}; give 0 to stack rows, or 1 to stack columns")
    if not isinstance(join, str) or join not in _JOINS:
        raise InputError(f"join is {join!r:.40}; give 'exact', 'inner' or 'outer'")
    if not parts:
        raise InputError("there are no matrices to stack; give at least one")
    names = [_file_of(part) or f"matrix {i}" for i, part in enumerate(parts)]
    opened = [replace(reopened(p), annotation=p.annotation, row_annotation=p.row_annotation) for p in parts]
    stack = Stack(opened, names, int(axis), join, any(map(_file_of, parts)))
    kept = stack.keep([part.kept for part in parts], join)
    return select(stack.opened(), Recipe(columns=kept, strict=any(part.recipe.strict for part in parts)))


def _file_of(source: Source) -> str | None:
    locations = source.locations()
    if source.origin or len({location.url for location in locations}) > 1:
        return source.name
    return str(Location(locations[0].url)) if locations else None


class Stack:
    """Opened inputs that are matched to each other. Which of their columns are read is still open."""

    def __init__(
        self,
        parts: Sequence[Opened],
        names: Sequence[str],
        axis: int,
        join: str,
        stored: bool,
        name: str = "",
    ) -> None:
        """`stored`: whether the names are those of files, and so worth a coordinate."""
        self._parts, self._names, self._axis, self._stored = parts, names, axis, stored
        self._name = name or (f"{names[0]} and {len(names) - 1:,} more" if len(names) > 1 else names[0])
        # A table has no source until its columns are chosen, so the rows are counted when the stack's is made.
        self._heights: list[int] = []
        heights = in_threads(_height, parts, names) if axis else [0] * len(parts)
        rows = [side(part.labels, 0, height) for part, height in zip(parts, heights, strict=True)]
        columns = [side(part.labels, 1, part.width) for part in parts]
        self._shared, self._places = matched(rows if axis else columns, names, join, _UNITS[1 - axis])
        if axis:
            self._rows, self._columns = self._shared, end_to_end(columns, names, "columns")
        else:
            if stored and any(FILE in own.coordinates for own in rows):  # some are stacks already
                rows = list(map(_with_file, rows, parts, names))
            self._rows, self._columns = end_to_end(rows, names, "rows"), self._shared
        self._width = math.prod(self._columns.column_shape)
        self._size = math.prod(self._shared.column_shape)

    def keep(self, masks: Sequence[np.ndarray | None], join: str) -> np.ndarray | None:
        """The columns in use, given those of each part. One that a part left out counts as one that it lacks."""
        if all(mask is None for mask in masks):
            return None
        own = [np.ones(p.width, bool) if m is None else m for p, m in zip(self._parts, masks, strict=True)]
        if self._axis:
            return np.concatenate(own)
        places = [np.arange(self._width) if where is None else where for where in self._places]
        places = [np.where((w >= 0) & mask[w], w, -1) for w, mask in zip(places, own, strict=True)]
        self._places, used = list(places), np.array(places) >= 0
        differing = np.flatnonzero(used.any(0) & ~used.all(0))
        if len(differing) and join != "outer":
            name = self._names[int(used[:, differing[0]].argmin())]
            cause = f"{len(differing):,} columns are left out of only some parts, such as "
            cause += f"{some(self._columns, differing[:1])} of {name}"
            if join == "exact":
                raise InputError(f"{cause}; choose the same columns, or use join='inner' or 'outer'")
            warnings.warn(f"{cause}, and so are left out of all", UserWarning, stacklevel=3)
        return np.asarray(used.any(0) if join == "outer" else used.all(0))

    def opened(self) -> Opened:
        parts, first = self._parts, self._parts[0]
        layer = first.layer if all(part.layer == first.layer for part in parts) else None
        labels = self._labels(layer)
        ends = [part.annotation for part in parts], [part.row_annotation for part in parts]
        along, across = ends[1 - self._axis], ends[self._axis]
        joined = partial(_annotation_along, along, self._names) if any(along) else None
        shared = (
            partial(_annotation_across, across, self._names, self._places, self._size)
            if any(across)
            else None
        )
        if joined and not self._axis and labels and FILE in labels.coordinates:
            joined = partial(_or_file, joined, labels.coordinates[FILE])
        return Opened(
            self._width,
            self._matrix,
            labels,
            annotation=joined if self._axis else shared,
            row_annotation=shared if self._axis else joined,
            zero_is_missing=any(part.zero_is_missing for part in parts),
            layer=layer,
            sample_dim=first.sample_dim if all(part.sample_dim == first.sample_dim for part in parts) else 0,
            stacks_along=first.stacks_along,
        )

    def _labels(self, layer: str | None) -> Labels | None:
        (row_dim,), columns = self._rows.column_dims, self._columns
        coordinates = {**self._rows.coordinates, **columns.coordinates}
        if self._stored and not self._axis and FILE not in {*coordinates, row_dim, *columns.column_dims}:
            coordinates[FILE] = Coordinate((row_dim,), partial(_file_names, self._names, self._heights))
        elif all(part.labels is None for part in self._parts):
            return None
        return Labels(row_dim, columns.column_dims, columns.column_shape, coordinates, layer)

    def _matrix(self, columns: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
        parts, names = (self._side_by_side if self._axis else self._one_above_the_other)(columns)
        sizes = [part.width for part in self._parts] if self._axis else [p.source.shape[0] for p in parts]
        self._heights[:] = sizes
        inner = {part.name: part.source for part in parts}
        locate = partial(_whereabouts, self._axis, self._names, np.cumsum([0, *sizes]), self._places, inner)
        return (Wide if self._axis else Tall)(self._name, parts, locate), names

    def _one_above_the_other(self, columns: np.ndarray | None) -> tuple[list[Part], np.ndarray | None]:
        wanted = np.arange(self._width) if columns is None else columns
        known: dict[bytes, np.ndarray] = {}  # so that parts in the same order share one array

        def of(part: Opened, name: str, places: np.ndarray | None) -> Part:
            own = wanted if places is None else places[wanted]
            present = own >= 0
            with blamed(name):
                if not present.any() or (columns is None and present.sum() == part.width):
                    source, held = part.whole(), np.arange(part.width)
                else:
                    source, held = part.holding(np.sort(own[present]))
                if has_alleles(self._columns) and part.labels and has_alleles(part.labels):
                    swapped = swapped_alleles(self._columns, part.labels, wanted[present], own[present])
                    if swapped.any():
                        source = Stepped(source, CountOther(np.isin(held, own[present][swapped])))
            if len(held) < part.width:
                own = np.where(present, np.searchsorted(held, own), -1)
            elif columns is None:
                return Part(name, source, places)
            same = np.array_equal(own, np.arange(len(held)))
            return Part(name, source, None if same else known.setdefault(own.tobytes(), own))

        parts = list(map(of, self._parts, self._names, self._places))
        whole = all(part.source.shape[1] == self._width for part in parts)
        if whole and all(places is None for places in self._places):
            return [replace(part, places=None) for part in parts], None  # the caller picks, in one copy
        return parts, columns

    def _side_by_side(self, columns: np.ndarray | None) -> tuple[list[Part], np.ndarray | None]:
        parts, names, start = [], [], 0
        for part, name, places in zip(self._parts, self._names, self._places, strict=True):
            with blamed(name):
                if columns is None:
                    parts.append(Part(name, part.whole(), places))
                elif len(own := columns[(start <= columns) & (columns < start + part.width)] - start):
                    source, held = part.holding(own)
                    parts.append(Part(name, source, places))
                    names.append(start + held)
            start += part.width
        return parts, None if columns is None else np.concatenate(names)


def _height(part: Opened, name: str) -> int:
    labels = part.labels
    with blamed(name):
        if not isinstance(part.matrix, Source) and labels and labels.row_dim in labels.coordinates:
            return len(labels.coordinates[labels.row_dim].array())
        return part.whole().shape[0]


def _with_file(rows: Labels, part: Opened, name: str) -> Labels:
    if FILE in rows.coordinates:
        return rows
    own = Coordinate(rows.column_dims, partial(_file_names, [name], [_height(part, name)]))
    return replace(rows, coordinates={**rows.coordinates, FILE: own})


def _file_names(names: Sequence[str], heights: Sequence[int]) -> Any:
    from .._storage.rows import lazy_rows

    read = partial(_names_of_rows, np.array(names, object), np.cumsum(heights))
    return lazy_rows(read, (sum(heights),), BLOCK_ROWS, np.dtype(object))


def _names_of_rows(names: np.ndarray, ends: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.asarray(names[np.searchsorted(ends, np.arange(start, stop), "right")])


def _whereabouts(
    axis: int,
    names: Sequence[str],
    edges: np.ndarray,
    places: Sequence[np.ndarray | None],
    inner: dict[str, Source],
    row: int,
    column: int,
) -> str:
    along, across = (column, row) if axis else (row, column)
    i = int(np.searchsorted(edges, along, "right")) - 1
    along, across = along - int(edges[i]), across if (where := places[i]) is None else int(where[across])
    if across < 0:
        return f"{names[i]}, which lacks that {'row' if axis else 'column'}"
    row, column = (across, along) if axis else (along, across)
    deeper = inner[names[i]].whereabouts(row, column) if names[i] in inner else None
    return deeper or f"{names[i]}, row {row}" + f", column {column}" * axis


Annotation = Callable[[str], Any]


def _annotations(sources: Sequence[Annotation | None], names: Sequence[str], key: str) -> list[np.ndarray]:
    def read(annotation: Annotation | None, name: str) -> np.ndarray:
        with blamed(name):
            if annotation is None:
                raise InputError(f"there is no annotation {key!r}; give its values instead of its name")
            return np.asarray(annotation(key)).reshape(-1)

    arrays = in_threads(read, sources, names)
    kinds = {"number" if values.dtype.kind in "iuf" else values.dtype.kind for values in arrays}
    return arrays if len(kinds) == 1 else [values.astype(object) for values in arrays]


def _annotation_along(sources: Sequence[Annotation | None], names: Sequence[str], key: str) -> np.ndarray:
    return np.concatenate(_annotations(sources, names, key))


def _or_file(annotation: Annotation, files: Coordinate, key: str) -> Any:
    try:
        return annotation(key)
    except InputError:
        if key != FILE:
            raise
    return np.asarray(files.array())


def _annotation_across(
    sources: Sequence[Annotation | None],
    names: Sequence[str],
    places: Sequence[np.ndarray | None],
    size: int,
    key: str,
) -> np.ndarray:
    """Its value at each shared point, on which all the parts that have the point must agree."""
    arrays = _annotations(sources, names, key)
    joint, giver = np.zeros(size, np.result_type(*{values.dtype for values in arrays})), np.full(size, -1)
    for i, (values, where) in enumerate(zip(arrays, places, strict=True)):
        values, present = (values, True) if where is None else (values[where], where >= 0)
        differs = present & (giver >= 0) & (joint != values) & ((joint == joint) | (values == values))
        if differs.any():
            raise InputError(
                f"{key!r} differs between {names[giver[differs.argmax()]]} and {names[i]}, in {differs.sum():,} "
                "places; give the values themselves instead of their name"
            )
        new = present & (giver < 0)
        joint[new], giver[new] = values[new], i
    return joint
