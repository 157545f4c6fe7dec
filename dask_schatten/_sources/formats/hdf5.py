"""Datasets in an HDF5 file, such as .h5ad, loom or NetCDF 4."""

from __future__ import annotations

import contextlib
import importlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, MissingPathError, SchattenError, require
from ..._kernels.arrays import Buffer
from ..._storage.location import Location
from ..._storage.remote_file import HELD_BYTES, RemoteFile
from ..._storage.retry import with_retries
from ..request import Axis, each_axis
from .inflate import Inflated, inflatable
from .stored import StoredArray, Unfolded, folded_shape, grain_of, named_as_file

_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(location: Location) -> bool:
    if location.url.partition("?")[0].endswith(".h5ad"):
        return not location.local or os.path.isfile(location.url)
    return first_bytes(location) == _MAGIC


def first_bytes(location: Location) -> bytes:
    """Of the file that holds this location, if there is one."""
    if location.local:
        if not os.path.isfile(location.url):
            return b""
        with with_retries(lambda: open(location.url, "rb"), "read", location) as file:
            return bytes(file.read(8))
    if not named_as_file(location):
        return b""
    fs, path = Location(location.url, location.options).filesystem()

    def read() -> bytes:
        try:
            return bytes(fs.cat_file(path, start=0, end=8)[:8])
        except (FileNotFoundError, IsADirectoryError):
            return b""

    return with_retries(read, "read", location)


@contextmanager
def open_hdf5(location: Location, browsed: bool = False) -> Iterator[Any]:
    """The group or dataset at `location`, read-only. `browsed`: its other groups will be looked at too."""
    extra = "netcdf" if ".nc" in os.path.basename(location.url) else "anndata"
    h5py = require("h5py", extra, "Reading an HDF5 file")
    with ExitStack() as stack:
        source = location.url if location.local else stack.enter_context(_open_remote(location))
        if browsed and isinstance(source, RemoteFile):
            source.fetch_ends()
        try:
            try:
                file = h5py.File(source, "r")
            except OSError:  # the user's own process may hold it open for writing, as a backed AnnData does
                if not location.local:
                    raise
                file = h5py.File(source, "r", locking=False)
        except SchattenError:
            raise
        except OSError as error:
            raise InputError(
                f"cannot open {location} as HDF5: {location.scrub(error)}; check that it is intact"
            ) from None
        stack.enter_context(file)
        if location.member and location.member not in file:
            raise MissingPathError(
                f"{Location(location.url)} holds nothing named {location.member}; check the path"
            )
        yield file[location.member or "/"]


def _open_remote(location: Location) -> Any:
    file = Location(location.url, location.options)
    fs, path = file.filesystem()

    def attempt() -> Any:
        try:
            # A web server may tell no size, or serve no ranges.
            return fs.open(path, "rb") if file.url.startswith("http") else RemoteFile(file, fs.info(path))
        except FileNotFoundError:
            raise MissingPathError(f"{location} does not exist; check the path") from None

    return with_retries(attempt, "read", location)


def hdf5_array(dataset: Any, location: Location, axis: Axis = 0) -> StoredArray:
    _load_filters(dataset, location)
    chunks = dataset.chunks or tuple(
        1 if i in each_axis(axis) else size for i, size in enumerate(dataset.shape)
    )
    streams = dataset.id.get_create_plist().get_nfilters() == 0 and axis == 0 and dataset.ndim <= 2
    shape, reopen = folded_shape(dataset.shape, axis), partial(_Hdf5Rows, location, axis)
    grain = grain_of(dataset, axis, location, dataset.chunks)
    return StoredArray(
        location,
        shape,
        dataset.dtype,
        folded_shape(chunks, axis),
        streams,
        reopen,
        f"axis {axis}",
        grain=grain,
        buffers=0 if location.local else HELD_BYTES,
    )


def _load_filters(dataset: Any, location: Location) -> None:
    from h5py import h5z

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # registers Blosc, Zstd and others
        if not h5z.filter_avail(code):
            shown = name.decode(errors="replace")[:40] or code
            raise InputError(f"{location} needs the codec {shown!r}; install it with pip install hdf5plugin")


class _Hdf5Rows:
    def __init__(self, location: Location, axis: Axis) -> None:
        self._location, self._axis, self._stack = location, axis, ExitStack()
        self._dataset = self._stack.enter_context(open_hdf5(location))
        _load_filters(self._dataset, location)
        if inflatable(self._dataset):
            self._dataset = Inflated(self._dataset)
        self._rows = Unfolded(self._dataset, axis)

    def read(self, start: int, stop: int, buffer: Buffer | None = None) -> np.ndarray:
        dataset = self._dataset
        if buffer is None or self._axis or dataset.ndim > 2 or start == stop:
            return self._guarded(lambda: self._rows[start:stop], f"rows {start} to {stop - 1}")
        out = buffer.take((min(stop, dataset.shape[0]) - start, *dataset.shape[1:]), dataset.dtype)
        self._guarded(lambda: dataset.read_direct(out, np.s_[start:stop]), f"rows {start} to {stop - 1}")
        return out

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        for start in rows:
            stop = min(start + rows.step, rows.stop)
            read = partial(self._rows.__getitem__, (slice(start, stop), columns))
            yield self._guarded(read, f"rows {start} to {stop - 1}")

    def _guarded(self, read: Any, what: str) -> Any:
        if not self._location.local:
            return with_retries(read, "read", self._location)
        try:
            return read()
        except OSError as error:
            cause = self._location.scrub(error)
        raise InputError(f"{what} of {self._location} cannot be read ({cause}); restore the file")

    def expect(self, start: int, stop: int) -> None:
        pass

    def close(self) -> None:
        self._stack.close()
