"""Moving a finished result from the work folder to its path, so that a whole result is always readable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..._base.errors import StorageError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.placing import copy_store, put_in_place
from ..._storage.retry import with_retries
from ..store import format
from .status import read_job, run_folder


def unpublished(out: Location) -> Location | None:
    """A finished result whose move to `out` was interrupted."""
    job = read_job(out)
    if job is None or format.is_complete(out):
        return None
    staged = run_folder(out, job) / "result"
    return staged if format.is_complete(staged) else None


def set_aside(staged: Location) -> Location:
    """Where the earlier result stays, whole, while `staged` takes its place."""
    return replace(staged, member=f"{staged.member}.previous")


def publish(staged: Location, out: Location, overwrite: bool, check_owner: Callable[[], None]) -> None:
    """If this is interrupted after `out` was touched, both results are whole in the work folder."""
    format.check_replaceable(out, overwrite)
    check_owner()
    if out.local:
        new, target, aside = (Path(place.path) for place in (staged, out, set_aside(staged)))
        with_retries(lambda: put_in_place(new, target, aside), "write", out)
        return
    # Object stores cannot rename, so they copy on the server.
    if format.is_complete(out):
        _copy(out, set_aside(staged), check_owner)
    _copy(staged, out, check_owner)


def _copy(result: Location, to: Location, check_owner: Callable[[], None]) -> None:
    present = files.read_bytes(result / "zarr.json") is not None
    check_owner()
    if not present:
        raise StorageError(f"the finished result in {result} is gone; run again with resume=True")
    format.mark_unfinished(to)
    copy_store(result, to, format.MEMBERS, check_owner)
