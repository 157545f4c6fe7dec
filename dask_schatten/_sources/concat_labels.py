"""The labels of a stack: matched along the axis that its parts share, and joined end to end along the other.

The labels of one axis alone are held as `Labels` of columns, whichever axis it is.
"""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._storage.overlap import in_threads
from .concat_reading import blamed
from .concat_times import Conversion, in_one_unit, is_time
from .labels import BLOCK_ROWS, Coordinate, Labels, find, gene_ids, plain, positions, repeated

_SHOWN = 3


def side(labels: Labels | None, axis: int, size: int) -> Labels:
    """The labels of the rows (0) or of the columns (1), of which there are `size`."""
    if labels is None:
        return Labels("", ("column" if axis else "row",), (size,))
    own = {name: c for name, c in labels.coordinates.items() if (labels.row_dim not in c.dims) == bool(axis)}
    dims, shape = (labels.column_dims, labels.column_shape) if axis else ((labels.row_dim,), (size,))
    return Labels("", dims, shape, own)


def _renamed(labels: Labels, like: Labels) -> Labels:
    """A lone dimension is the same one, whatever each part calls it."""
    if not len(labels.column_dims) == len(like.column_dims) == 1 or labels.column_dims == like.column_dims:
        return labels
    (old,), (new,) = labels.column_dims, like.column_dims
    own = {new if name == old else name: c for name, c in labels.coordinates.items() if name != new}
    return Labels("", (new,), labels.column_shape, {name: replace(c, dims=(new,)) for name, c in own.items()})


def _model(sides: Sequence[Labels]) -> int:
    """The first part of those that say the most about the axis."""
    told = [(any(dim in s.coordinates for dim in s.column_dims), bool(s.coordinates)) for s in sides]
    return told.index(max(told))


def matched(
    sides: Sequence[Labels], names: Sequence[str], join: str, unit: str
) -> tuple[Labels, list[np.ndarray | None]]:
    """The shared axis, and where each of its points is in each part: −1 if nowhere, and None if all are in place."""
    at = _model(sides)
    sides, seen = [_renamed(own, sides[at]) for own in sides], dict[bytes, Labels]()

    def read(own: Labels, name: str) -> Labels:
        """Parts with the same labels share one copy, and the work of matching it."""
        with blamed(name):
            own = own.settled()
        return seen.setdefault(_key(own), own)

    sides = in_threads(read, sides, names)
    kinds = {id(sides[at]): (sides[at], names[at])}
    for own, name in zip(sides, names, strict=True):
        kinds.setdefault(id(own), (own, name))
    distinct, called = zip(*kinds.values(), strict=True)
    if len({frozenset(own.column_dims).intersection(own.coordinates) for own in distinct}) > 1:
        join = "exact"  # what is matched by position in one part cannot grow or shrink in the others
    joint = distinct[0] if join == "exact" or len(kinds) == 1 else _joint(distinct, called, join, unit)
    found: dict[int, np.ndarray | None] = {}
    for own, name in kinds.values():
        size = math.prod(own.column_shape)
        if not own.coordinates and size != math.prod(joint.column_shape):
            raise InputError(
                f"{name} has {size:,} {unit} without labels, and the others have {math.prod(joint.column_shape):,}; "
                f"give the same {unit}"
            )
        places = (
            positions(joint, own, name) if own.coordinates or len(own.column_dims) > 1 else np.arange(size)
        )
        if len(distinct) > 1:
            _check_repeated(joint, own, name)
        if join == "exact":
            _check_same(joint, own, places, name, names[at], unit)
        elif places.min() < 0 if join == "inner" else len(_unplaced(own, places)):
            raise InputError(
                f"the {unit} of {name} cannot be matched to the others'; make their labels unique"
            )
        found[id(own)] = None if np.array_equal(places, np.arange(size)) else places
    if join == "inner":
        _note_left_out(distinct, called, joint, unit)
    return joint, [found[id(own)] for own in sides]


def _key(labels: Labels) -> bytes:
    digest = hashlib.sha256(repr((labels.column_dims, labels.column_shape)).encode())
    for name, c in labels.coordinates.items():
        digest.update(repr((name, c.dims, c.attrs, c.values.dtype)).encode())
        digest.update(repr(c.values.tolist()).encode() if c.values.dtype == object else c.values.tobytes())
    return digest.digest()


def _check_repeated(joint: Labels, own: Labels, name: str) -> None:
    """A repeated label is matched by position, so the others, such as a sample's family, must be in place too."""
    (dim, *more), index = own.column_dims, own.coordinates.get(own.column_dims[0])
    if more or index is None or own.column_shape != joint.column_shape or not repeated(index.values):
        return
    if gene_ids(own) is not None:
        return
    for key in sorted((own.coordinates.keys() & joint.coordinates.keys()) - {dim}):
        if str(own.coordinates[key].values.tolist()) != str(joint.coordinates[key].values.tolist()):
            raise InputError(
                f"some {dim} labels of {name} are repeated and its {key!r} differs from the others', "
                "so it cannot be matched; make the labels unique"
            )


def _unplaced(own: Labels, places: np.ndarray) -> np.ndarray:
    left = np.ones(math.prod(own.column_shape), bool)
    left[places[places >= 0]] = False
    return np.flatnonzero(left)


def some(labels: Labels, points: np.ndarray) -> str:
    return (" and " if len(labels.column_dims) > 1 else ", ").join(
        labels.describe(int(i)) for i in points[:_SHOWN]
    )


def _check_same(joint: Labels, own: Labels, places: np.ndarray, name: str, model: str, unit: str) -> None:
    lacking, extra = np.flatnonzero(places < 0), _unplaced(own, places)
    faults = [f"lacks {len(lacking):,} of them, such as {some(joint, lacking)}"] * bool(len(lacking))
    faults += [f"has {len(extra):,} more, such as {some(own, extra)}"] * bool(len(extra))
    if faults:
        raise InputError(
            f"the {unit} of {name} are not those of {model}: it {', and '.join(faults)}; "
            f"give the same {unit}, or stack with concat and join='inner' or 'outer'"
        )


def _note_left_out(sides: Sequence[Labels], names: Sequence[str], joint: Labels, unit: str) -> None:
    size = math.prod(joint.column_shape)
    own, name = max(zip(sides, names, strict=True), key=lambda pair: math.prod(pair[0].column_shape))
    if math.prod(own.column_shape) > size:
        left = _unplaced(own, positions(joint, own, name))
        warnings.warn(
            f"only the {size:,} {unit} that all parts have are kept: {name} loses the most, {len(left):,}, "
            f"such as {some(own, left)}",
            UserWarning,
            stacklevel=2,
        )


def _joint(sides: Sequence[Labels], names: Sequence[str], join: str, unit: str) -> Labels:
    """The points that all parts have, or that any has, dimension by dimension."""
    model = sides[0]
    coordinates, shape = dict(model.coordinates), list(model.column_shape)
    for axis, dim in enumerate(model.column_dims):
        if dim not in coordinates:
            continue  # it is matched by position
        attrs, arrays = _comparable([own.coordinates[dim] for own in sides], names, dim)
        if all(np.array_equal(values, arrays[0]) for values in arrays):
            continue
        ids = [own_ids for own in sides if (own_ids := gene_ids(own)) is not None]
        by_id = len(ids) == len(sides) and len(_common(ids)) > 0  # names of genes repeat, and change
        arrays = ids if by_id else arrays
        index = _common(arrays) if join == "inner" else _union(arrays)
        if not len(index):
            raise InputError(f"the parts have no {unit} in common; check their labels, or use join='outer'")
        wheres = [find(index, values, name) for values, name in zip(arrays, names, strict=True)]
        for name, c in list(coordinates.items()):
            if dim not in c.dims or (name == dim and not by_id):
                continue
            others = [own.coordinates.get(name) for own in sides[1:]]
            if (values := _carried(c, others, dim, wheres)) is None:
                del coordinates[name]
            else:
                coordinates[name] = replace(c, values=values)
        shape[axis] = len(index)
        if not by_id:
            coordinates[dim] = Coordinate((dim,), index, attrs)
    return Labels("", model.column_dims, tuple(shape), coordinates)


def _common(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shared = set(arrays[0].tolist()).intersection(*(values.tolist() for values in arrays[1:]))
    return arrays[0][[label in shared for label in arrays[0].tolist()]]


def _union(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """In the order in which they first come; but numbers that rise or fall in the first part go on doing so."""
    dtype = np.result_type(*{values.dtype for values in arrays})
    union = np.array(list(dict.fromkeys(label for values in arrays for label in values.tolist())), dtype)
    if dtype.kind in "iuf":
        if (arrays[0][1:] > arrays[0][:-1]).all():
            return np.sort(union)
        if (arrays[0][1:] < arrays[0][:-1]).all():
            return np.sort(union)[::-1]
    return union


def _carried(
    first: Coordinate, others: Sequence[Coordinate | None], dim: str, wheres: Sequence[np.ndarray]
) -> np.ndarray | None:
    """A further coordinate at the joint points, each from the first part that has it. None if one has none."""
    values, lacking = first.values.take(wheres[0], first.dims.index(dim)), wheres[0] < 0
    for c, where in zip(others, wheres[1:], strict=True):
        if c is not None and c.dims == first.dims == (dim,) and c.attrs == first.attrs:
            new = lacking & (where >= 0)
            values, lacking = np.where(new, c.values[where], values), lacking & ~new
    return None if lacking.any() else values


def _one_unit(
    coordinates: Sequence[Coordinate], names: Sequence[str], what: str
) -> tuple[Any, list[Conversion | None]]:
    """Their common attributes, or None if they do not measure the same thing."""
    attributes = [c.attrs for c in coordinates]
    if all(map(is_time, attributes)) and len({" since " in attrs["units"] for attrs in attributes}) == 1:
        return in_one_unit(attributes, names, f"the coordinate {what!r}")
    agree = (
        not any(map(is_time, attributes)) and len({attrs.get("units") for attrs in attributes} - {None}) < 2
    )
    return attributes[0] if agree else None, [None] * len(names)


def _comparable(coordinates: Sequence[Coordinate], names: Sequence[str], what: str) -> tuple[Any, list[Any]]:
    attrs, conversions = _one_unit(coordinates, names, what)
    arrays = [to(c.values) if to else c.values for c, to in zip(coordinates, conversions, strict=True)]
    return coordinates[0].attrs if attrs is None else attrs, arrays


def end_to_end(sides: Sequence[Labels], names: Sequence[str], unit: str) -> Labels:
    """The points of all parts in turn. Nothing is read, unless they are grids."""
    model = sides[_model(sides)]
    sides = [_renamed(own, model) for own in sides]
    if not all(_continues(own, model) for own in sides):
        sides = [_flat(own) for own in sides]
    dims, coordinates = sides[0].column_dims, {}
    for name in dict.fromkeys(name for own in sides for name in own.coordinates):
        each = [c for own in sides if (c := own.coordinates.get(name)) is not None]
        if len(each) < len(sides):
            lacking = next(n for own, n in zip(sides, names, strict=True) if name not in own.coordinates)
            _note_unlabelled(name, unit, f"{lacking} has none")
        elif dims[0] not in each[0].dims:
            coordinates[name] = each[0]
        else:
            attrs, conversions = _one_unit(each, names, name)
            if attrs is None or len({c.dims for c in each}) > 1:
                _note_unlabelled(name, unit, "their units or dimensions differ from part to part")
            else:
                joined = partial(_joined, each, conversions, each[0].dims.index(dims[0]))
                coordinates[name] = Coordinate(each[0].dims, joined, attrs)
    shape = sum(own.column_shape[0] for own in sides), *sides[0].column_shape[1:]
    return Labels("", dims, shape, coordinates)


def _note_unlabelled(name: str, unit: str, cause: str) -> None:
    warnings.warn(f"the labels {name!r} of the {unit} are left out, as {cause}", UserWarning, stacklevel=2)


def _continues(own: Labels, model: Labels) -> bool:
    """Whether two grids differ only along their first dimension, and so make one grid."""
    if (own.column_dims, own.column_shape[1:]) != (model.column_dims, model.column_shape[1:]):
        return False
    across = [
        {name: c for name, c in one.coordinates.items() if model.column_dims[0] not in c.dims}
        for one in (own, model)
    ]
    return across[0].keys() == across[1].keys() and all(
        np.array_equal(c.array(), across[1][name].array()) for name, c in across[0].items()
    )


def _flat(labels: Labels) -> Labels:
    """As one dimension, with each coordinate spelled out for every point."""
    dims, shape = labels.column_dims, labels.column_shape

    def spread(c: Coordinate) -> np.ndarray:
        values = np.asarray(c.array()).transpose([c.dims.index(dim) for dim in dims if dim in c.dims])
        values = np.expand_dims(values, [i for i, dim in enumerate(dims) if dim not in c.dims])
        return np.broadcast_to(values, shape).reshape(-1)

    flat = {name: Coordinate(("column",), spread(c), c.attrs) for name, c in labels.coordinates.items()}
    return Labels("", ("column",), (math.prod(shape),), flat)


def _joined(coordinates: Sequence[Coordinate], conversions: Sequence[Conversion | None], axis: int) -> Any:
    arrays = in_threads(Coordinate.array, coordinates)
    arrays = [to(values) if to else values for values, to in zip(arrays, conversions, strict=True)]
    if any(values.dtype == object for values in arrays):
        arrays = [values if values.dtype == object else _as_text(values) for values in arrays]
    if all(isinstance(values, np.ndarray) for values in arrays):
        return np.concatenate(arrays, axis)
    import dask.array as da

    lazy = [da.from_array(v, BLOCK_ROWS, name=False) if isinstance(v, np.ndarray) else v for v in arrays]
    return da.concatenate(lazy, axis)


def _as_text(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return plain(values.astype(object))
    return values.map_blocks(_as_text, meta=np.empty(0, object))
