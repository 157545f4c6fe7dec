"""Moving a finished result from the work folder to its path, so that a whole result is always readable."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from ..._base.errors import OutputExistsError, StorageError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.retry import with_retries
from ..store import format
from .guards import foreign_in_result


def check_replaceable(out: Location, overwrite: bool) -> None:
    names = files.children(out)
    if names is None:
        return
    mark = format.read_mark(out)
    foreign = names if mark is None else foreign_in_result(out, mark)
    if foreign:
        what = f"holds {foreign!r} besides our result" if mark else "exists and is not a dask-schatten result"
        raise OutputExistsError(f"{out} {what}, so it is never overwritten; choose another path or move it")
    if not overwrite:
        raise OutputExistsError(
            f"{out} already exists; choose another path, or pass overwrite=True (--overwrite)"
        )


def set_aside(staged: Location) -> Location:
    """Where the earlier result stays, whole, while `staged` takes its place."""
    return replace(staged, member=f"{staged.member}.previous")


def publish(staged: Location, out: Location, check_owner: Callable[[], None]) -> None:
    """If this is interrupted after `out` was touched, both results are whole in the work folder."""
    check_owner()
    if out.local:
        with_retries(lambda: _rename(staged, out.path), "write", out)
        return
    # Object stores cannot rename, so they copy on the server.
    if format.is_complete(out):
        _copy(out, set_aside(staged), check_owner)
    _copy(staged, out, check_owner)


def _rename(staged: Location, out: str) -> None:
    previous = set_aside(staged).path
    if os.path.lexists(out):
        os.rename(out, previous)
    try:
        os.rename(staged.path, out)
    except BaseException:
        if os.path.lexists(previous) and not os.path.lexists(out):
            os.rename(previous, out)
        raise


def _copy(result: Location, to: Location, check_owner: Callable[[], None]) -> None:
    """Mark the target unfinished, empty it, fill it, and write its root last."""
    (fs, source), (_, target) = result.filesystem(), to.filesystem()
    names = [name.removeprefix(source) for name in with_retries(lambda: fs.find(source), "list", result)]
    check_owner()
    if "/zarr.json" not in names:
        raise StorageError(f"the finished result in {result} is gone; run again with resume=True")
    names.remove("/zarr.json")

    def copy(name: str) -> None:
        with_retries(lambda: fs.cp_file(source + name, target + name), "write", to)

    format.write_mark(to)
    for member in set(files.children(to) or []) & (format.MEMBERS - {"zarr.json"}):
        check_owner()
        files.remove(to / member)
    with ThreadPoolExecutor(16) as pool:
        for first in range(0, len(names), 256):
            check_owner()
            list(pool.map(copy, names[first : first + 256]))
    check_owner()
    copy("/zarr.json")
