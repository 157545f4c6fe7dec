"""The result store: a Zarr v3 group, described in docs/stored-results.md.

Every release must open every earlier version; tests/stores holds one sample of each.
"""

from __future__ import annotations

import warnings
from dataclasses import fields
from typing import Any

import numpy as np
import zarr

from ..._base.errors import InputError
from ..._base.jsonable import jsonable
from ..._base.version import __version__
from ..._kernels.standardization import Standardization
from ..._methods.bounds.estimate import ErrorModel
from ..._methods.losses import named_loss
from ..._sources.preparation import saved
from ..._sources.recipe import Recipe
from ..._sources.saved.arrays import ChunkWriter, create_tall, lazy_array, read_arrays, write_arrays
from ..._sources.saved.labels import load_labels
from ..._storage import files
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..._storage.overlap import together
from ..._storage.ownership import MARK, check_overwrite, find_mark, first_foreign
from ..._storage.retry import with_retries
from ..certificate import Certificate
from ..result import Result

FORMAT_VERSION, WITH_STEPS = (
    1,
    2,
)  # a result without steps stays readable by releases that know only version 1
_OPTIONAL = {
    "mean": "center",
    "scale": "scale",
    "kept": "kept",
}  # and the key of the mark that announces each
ARRAYS = ("Y", "Z", "singular_values", *_OPTIONAL)
_DIMENSIONS = {"Z": ("column", "component"), "singular_values": ("component",)} | dict.fromkeys(
    _OPTIONAL, ("column",)
)
MEMBERS = (*ARRAYS, "labels", "internal", *saved.GROUPS)
INTERNAL = ("shift", "further", *(field.name for field in fields(ErrorModel)))


def read_mark(location: Location) -> dict[str, Any] | None:
    """Our attribute of the group at `location`, if it is a result of ours, finished or not."""
    return find_mark(files.read_attributes(location), "result")


def is_complete(location: Location) -> bool:
    return (read_mark(location) or {}).get("complete") is True


def check_replaceable(location: Location, overwrite: bool) -> None:
    if (names := files.children(location)) is not None:
        mark = read_mark(location)
        if mark is None and not location.local and not files.holds_objects(location):
            return
        foreign = None if mark is None else first_foreign(location, _nodes(location, mark))
        check_overwrite(location, "result", mark is not None or not names, foreign, overwrite)


def _nodes(location: Location, mark: dict[str, Any]) -> list[str]:
    """The arrays and groups that a store with this mark may hold."""

    def members(group: str, key: str) -> list[str]:
        names = files.read_attributes(location / group).get(key)
        if not isinstance(names, list | dict) or not (location.local or mark.get("complete")):
            # A copy to an object store that stopped halfway has its members in any order.
            names = [name for name in files.children(location / group) or [] if "." not in name]
        return [group, *(f"{group}/{name}" for name in names)]

    announced = (
        {**_OPTIONAL, "labels": "labels", **dict.fromkeys(saved.GROUPS, "steps")}
        if mark.get("complete")
        else {}
    )
    absent = {name for name, key in announced.items() if not mark.get(key)}
    nodes = [*ARRAYS, *members("internal", "arrays"), *members("labels", "names")]
    nodes += [*members("steps", "arrays"), *members("input_labels", "names")]
    return [node for node in nodes if node.partition("/")[0] not in absent]


def mark_unfinished(location: Location) -> None:
    mark = {"kind": "result", "format_version": FORMAT_VERSION, "complete": False}
    files.write_group(location, {MARK: mark})


def begin(location: Location, shape: tuple[int, int], dtype: np.dtype) -> ChunkWriter:
    """An unfinished store with an empty Y."""
    mark_unfinished(location)
    return create_tall(location / "Y", shape, dtype, ("row", "component"))


def finish(location: Location, result: Result, writer: ChunkWriter, job: dict[str, Any]) -> None:
    """Add everything but Y and the labels, and then mark the store as finished."""
    writer.check_whole("Y")
    optional = {"mean": result.mean, "scale": result.scale, "kept": result._kept}
    public = {name: values for name, values in optional.items() if values is not None}
    public = {"Z": result.Z, "singular_values": result.singular_values, **public}
    further = result._further if result._further is not None and result._further.size else None
    model = {f.name: getattr(result._model, f.name) for f in fields(ErrorModel)} if result._model else {}
    internal = {"shift": result._frame.shift, "further": further, **model}
    arrays = {name: value for name, value in internal.items() if isinstance(value, np.ndarray)}
    numbers = {name: value for name, value in internal.items() if value is not None and name not in arrays}
    together(
        lambda: write_arrays(location, public, _DIMENSIONS),
        lambda: files.write_group(
            location / "internal", jsonable({"numbers": numbers, "arrays": list(arrays)})
        ),
        lambda: write_arrays(location / "internal", arrays),
        lambda: saved.write_steps(location, result._steps) if result._steps else None,
        wanted=not location.local,
    )
    parts: dict[str, Any] = {"kept": result._kept is not None, "labels": result._labels is not None}
    if result._steps:
        parts["format_version"] = WITH_STEPS
    _mark_complete(location, {"written_by": __version__, **jsonable(result._summary()), **parts, **job})


def _mark_complete(location: Location, entries: dict[str, Any]) -> None:
    """One write both finishes the store and consolidates it, which xarray otherwise warns about."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        store = location.store(writable=True)
        with_retries(lambda: zarr.consolidate_metadata(store, location.member), "write", location)
    root = files.read_json(location / "zarr.json")
    assert root is not None
    root["attributes"][MARK].update(entries, complete=True)
    files.write_json(location / "zarr.json", root)


def lazy_Y(location: Location) -> Any:
    return lazy_array(location / "Y")


def _internal(group: Location) -> dict[str, Any]:
    attributes = open_node(group).attrs
    return dict(read_arrays(group, attributes["arrays"]) | attributes["numbers"])


def load(location: Location, mark: dict[str, Any]) -> Result:
    if mark.get("format_version") not in (FORMAT_VERSION, WITH_STEPS):
        raise InputError(
            f"{location} has format version {mark.get('format_version')!r}; upgrade dask-schatten"
        )
    announced = {"mean": mark["center"], "scale": mark["scale"], "kept": mark.get("kept")}
    internal, public, Y, labels, steps = together(
        lambda: _internal(location / "internal"),
        lambda: read_arrays(location, ["Z", "singular_values", *filter(announced.get, announced)]),
        lambda: lazy_Y(location),
        lambda: load_labels(location / "labels") if mark.get("labels") else None,
        lambda: saved.load_steps(location) if mark["format_version"] == WITH_STEPS else None,
        wanted=not location.local,
    )
    model: dict[str, Any] = {f.name: internal[f.name] for f in fields(ErrorModel) if f.name in internal}
    loss = mark["loss"] and named_loss(mark["loss"])
    plain = {name: mark[name] for name in ("passes", "converged", "method", "sizes", "seed")}
    plain |= {name: float(mark[name]) for name in ("error_estimate", "p", "eps", "frobenius_norm")}
    return Result(
        Y=Y,
        Z=public["Z"],
        singular_values=public["singular_values"],
        **plain,
        loss=loss,
        component_tol=mark.get("component_tol"),
        certificate=Certificate._stored(mark["certificate"]) if mark.get("certificate") else None,
        history=tuple((number, float(estimate)) for number, estimate in mark["history"]),
        path=str(location),
        _frame=Standardization(public.get("mean"), public.get("scale"), internal.get("shift")),
        _model=ErrorModel(**model) if model else None,
        _further=internal.get("further"),
        _unknown_loss=None if loss else mark["loss"],
        _kept=public.get("kept"),
        _labels=labels,
        _recipe=Recipe.from_json(mark["reading"]) if "reading" in mark else None,
        _steps=steps,
    )
