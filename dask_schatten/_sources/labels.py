"""The names of a matrix's rows and columns, in plain arrays that can be stored without pickle."""

from __future__ import annotations

import hashlib
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import InputError, MissingExtraError, require

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
GENE_IDS = "gene_ids"  # the coordinate that tells apart genes of one name
BLOCK_ROWS = 2**17  # of row labels, read or written at a time


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Numbers, or text as objects. Times are numbers with CF's `units` among the attributes."""

    dims: tuple[str, ...]
    values: Any  # a NumPy or Dask array, or a function that makes one when it is first wanted
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, dims: tuple[str, ...], values: Any, attrs: Mapping[str, Any] | None = None) -> Coordinate:
        """From an array or a pandas index in memory."""
        return cls(
            dims, partial(plain, values), {**simple_attributes(attrs or {}), **time_attributes(values)}
        )

    def array(self) -> Any:
        return self.values() if callable(self.values) else self.values

    def show(self, place: Mapping[str, int]) -> str:
        """The label at this position along each dimension."""
        value = np.asarray(self.array()[tuple(slice(place[dim], place[dim] + 1) for dim in self.dims)])
        if " since " in str(self.attrs.get("units")):
            with suppress(MissingExtraError, ValueError):
                time = replace(self, values=value).variable().values.flat[0]
                return str(np.datetime_as_string(time, "auto") if isinstance(time, np.datetime64) else time)
        return str(value.flat[0]) if value.dtype.kind == "f" else f"{value.item()!r:.60}"

    def variable(self) -> Any:
        """As an xarray variable, with times decoded."""
        xr = require("xarray", "xarray", "Decoding labels")
        holder = xr.Dataset({"\0": (self.dims, self.array(), dict(self.attrs))})
        if holder["\0"].dtype == object:  # text, of which decoding would read a chunk if cftime is installed
            return holder["\0"].variable
        return xr.decode_cf(holder, decode_coords=False, concat_characters=False)["\0"].variable


@dataclass(frozen=True, eq=False)
class Labels:
    """The columns are the points of `column_dims`, in C order. A coordinate named after a dimension indexes it."""

    row_dim: str
    column_dims: tuple[str, ...]
    column_shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    layer: str | None = None  # which matrix of its container this is

    def settled(self) -> Labels:
        """With the column labels read, so that they no longer depend on the input."""
        coordinates = {
            name: c if c.dims == (self.row_dim,) else replace(c, values=np.asarray(c.array()))
            for name, c in self.coordinates.items()
        }
        return replace(self, coordinates=coordinates)

    def of_columns(self) -> Labels:
        """Without the coordinates that run along the rows."""
        columns = {name: c for name, c in self.coordinates.items() if self.row_dim not in c.dims}
        return replace(self, coordinates=columns)

    def digest(self) -> str:
        """Of the dimensions and the column labels, which decide how new data is read."""
        columns = {
            name: c.values.tolist()
            for name, c in self.settled().coordinates.items()
            if c.dims != (self.row_dim,)
        }
        return hashlib.sha256(
            repr((self.row_dim, self.column_dims, self.column_shape, columns)).encode()
        ).hexdigest()

    def describe(self, column: int, row: int | None = None) -> str:
        """A column or an entry, by its labels where it has them."""
        place = {} if row is None else {self.row_dim: row}
        place.update(
            zip(self.column_dims, map(int, np.unravel_index(column, self.column_shape)), strict=True)
        )
        known = {name: c for name, c in self.coordinates.items() if set(c.dims) <= set(place)}
        parts = [
            f"{dim}={known[dim].show(place)}" if dim in known else f"{dim}[{i}]" for dim, i in place.items()
        ]
        # Such as the latitudes of a curvilinear grid, whose dimensions have no labels of their own.
        parts += [f"{name}={c.show(place)}" for name, c in known.items() if not set(c.dims) <= set(known)]
        return ", ".join(parts)


def simple_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that JSON holds as they are, less those that point to other variables."""
    return {
        name: value
        for name, value in attributes.items()
        if isinstance(name, str) and not name.startswith("_") and name not in ("bounds", "coordinates")
        if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    }


def _natural(values: Any) -> np.ndarray:
    array = np.asarray(values.tz_convert(None) if getattr(values, "tz", None) else values)
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] not in _TIME_UNITS:
        return array.astype(f"{array.dtype.kind}8[s]")
    return array


def plain(values: Any) -> np.ndarray:
    array = _natural(values)
    if array.dtype.kind in "biufc":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind in "mM":
        return array.astype(np.int64)
    text = array.ravel().tolist()
    kinds = set(map(type, text))
    if kinds == {bytes} and len(words := b"\0".join(text).decode(errors="replace").split("\0")) == len(text):
        text = words  # at once, as a stack decodes the names in each of its files
    elif kinds != {str}:
        text = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in text]
    return np.array(text, object).reshape(array.shape)


def time_attributes(values: Any) -> dict[str, str]:
    """What turns the numbers that `plain` gives back into times."""
    dtype = _natural(values[:0]).dtype
    if dtype.kind not in "mM":
        return {}
    unit = _TIME_UNITS[np.datetime_data(dtype)[0]]
    if dtype.kind == "m":
        return {"units": unit, "dtype": str(dtype)}
    return {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}


def positions(wanted: Labels, given: Labels, what: str) -> np.ndarray:
    """For each column of `wanted`, where it is in `given`, or −1. Dimensions without labels match by position."""
    if len(wanted.column_dims) == len(given.column_dims) == 1:
        names = dict(zip(wanted.column_dims, given.column_dims, strict=True))
    elif set(wanted.column_dims) == set(given.column_dims):
        names = {dim: dim for dim in wanted.column_dims}
    elif 1 in (len(wanted.column_dims), len(given.column_dims)) and not _indexed(wanted, given):
        return _by_position(math.prod(wanted.column_shape), math.prod(given.column_shape), what, "columns")
    else:
        raise InputError(
            f"the columns of {what} span {given.column_dims}, not {wanted.column_dims}; rename its dimensions"
        )
    grid = np.arange(math.prod(given.column_shape)).reshape(given.column_shape)
    grid = grid.transpose([given.column_dims.index(names[dim]) for dim in wanted.column_dims])
    for axis, (dim, size) in enumerate(zip(wanted.column_dims, wanted.column_shape, strict=True)):
        if dim in wanted.coordinates and names[dim] in given.coordinates:
            ours, theirs = _comparable(wanted.coordinates[dim], given.coordinates[names[dim]])
            where = _find_genes(ours, gene_ids(wanted), theirs, gene_ids(given), what)
        else:
            where = _by_position(size, grid.shape[axis], what, f"points along {names[dim]!r}")
            _check_other_coordinates(wanted, given, dim, what)
        grid = np.insert(grid, grid.shape[axis], -1, axis).take(where, axis)
    return grid.reshape(-1)


def _indexed(*labels: Labels) -> bool:
    return all(any(dim in one.coordinates for dim in one.column_dims) for one in labels)


def _by_position(wanted: int, given: int, what: str, unit: str) -> np.ndarray:
    if wanted != given:
        raise InputError(f"{what} has {given} {unit}, not {wanted}; give the same columns")
    return np.arange(wanted)


def _check_other_coordinates(wanted: Labels, given: Labels, dim: str, what: str) -> None:
    """A curvilinear grid has no index, but its latitudes and longitudes still tell whether it is the same."""
    for name, ours in wanted.coordinates.items():
        theirs = given.coordinates.get(name)
        if theirs is not None and dim in ours.dims and set(ours.dims) == set(theirs.dims):
            a, b = _comparable(ours, theirs)
            b = b.transpose([theirs.dims.index(d) for d in ours.dims])
            if a.shape != b.shape or not np.all((a == b) | ((a != a) & (b != b))):
                raise InputError(f"the coordinate {name!r} of {what} differs; put it on the same grid")


def _comparable(a: Coordinate, b: Coordinate) -> tuple[np.ndarray, np.ndarray]:
    units = [str(c.attrs.get("units", "")) for c in (a, b)]
    differ = units[0] != units[1] or a.attrs.get("calendar") != b.attrs.get("calendar")
    if differ and any(" since " in unit for unit in units):
        x, y = (c.variable().values for c in (a, b))
        return (x.astype("M8[us]"), y.astype("M8[us]")) if x.dtype.kind == y.dtype.kind == "M" else (x, y)
    return np.asarray(a.array()), np.asarray(b.array())


def find(wanted: np.ndarray, given: np.ndarray, what: str) -> np.ndarray:
    """Where each wanted label is among the given ones, or −1."""
    ours, theirs = wanted.tolist(), given.tolist()
    if ours == theirs:
        return np.arange(len(ours))
    places: dict[Any, list[int]] = {}
    for i, label in enumerate(theirs):
        places.setdefault(label, []).append(i)
    seen = set()
    for label in ours:
        if label in seen or len(places.get(label, ())) > 1:
            raise InputError(
                f"the label {label!r:.60} is repeated, so {what} cannot be matched by name; make the labels unique"
            )
        seen.add(label)
    return np.array([places.get(label, [-1])[0] for label in ours], np.int64)


def find_named(names: np.ndarray, labels: Labels, what: str) -> np.ndarray:
    """Where each name is among the columns, which have one dimension, or −1. A gene's id names it too."""
    own, ids = np.asarray(labels.coordinates[labels.column_dims[0]].array()), gene_ids(labels)
    where = _find_genes(names, None, own, ids, what)
    return where if ids is None else np.where(where < 0, find(names, ids, what), where)


def gene_ids(labels: Labels) -> np.ndarray | None:
    """Those of the columns, if each has its own."""
    found = labels.coordinates.get(GENE_IDS)
    if found is None or len(found.dims) != 1 or found.dims != labels.column_dims:
        return None
    ids = np.asarray(found.array())
    return None if repeated(ids) else ids


def repeated(values: np.ndarray) -> set[Any]:
    return {value for value, count in Counter(values.tolist()).items() if count > 1}


def _find_genes(
    ours: np.ndarray, our_ids: np.ndarray | None, theirs: np.ndarray, their_ids: np.ndarray | None, what: str
) -> np.ndarray:
    """As `find`, but by the ids if both sides have them. Genes that have ids may share a name."""
    same_names = ours.tolist() == theirs.tolist()
    if our_ids is not None and their_ids is not None:
        where = find(our_ids, their_ids, what)
        other_ids = (where < 0).any() if same_names else (where < 0).all()  # such as those of another version
        return find(ours, theirs, what) if other_ids else where
    if same_names or (our_ids is None and their_ids is None):
        return find(ours, theirs, what)
    raw, other = (theirs, ours) if our_ids is None else (ours, theirs)
    numbered, names = _numbered(raw), set(other.tolist())
    where = find(ours, numbered, what) if our_ids is None else find(numbered, theirs, what)
    if (unsure := repeated(raw) & names) and names.isdisjoint(numbered[numbered != raw].tolist()):
        warnings.warn(
            f"several genes are named {min(unsure)!r}, so in matching {what} that name means the first, "
            "as after AnnData's var_names_make_unique",
            UserWarning,
            stacklevel=2,
        )
    return where


def chosen_genes(labels: Labels, index: np.ndarray) -> np.ndarray | None:
    """The numbered names of these columns, if their own would now be taken for other genes of the same name."""
    if gene_ids(labels) is None or labels.column_dims[0] not in labels.coordinates:
        return None
    names = np.asarray(labels.coordinates[labels.column_dims[0]].array())
    numbered = _numbered(names)[index]
    return None if np.array_equal(numbered, _numbered(names[index])) else numbered


def _numbered(names: np.ndarray) -> np.ndarray:
    """As AnnData makes names unique: A, A-1, A-2."""
    taken, seen, unique = set(names.tolist()), set(), names.astype(object)
    for i, name in enumerate(names.tolist()):
        if name in seen:
            unique[i] = next(new for n in itertools.count(1) if (new := f"{name}-{n}") not in taken)
            taken.add(unique[i])
        seen.add(name)
    return unique
