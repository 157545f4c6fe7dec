"""Moving a finished result from the work folder to its path, so that a whole result is always readable."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..._base.errors import OutputExistsError, StorageError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.placing import copy_object, copy_store, put_in_place
from ..._storage.retry import with_retries
from ..store import format
from .status import JOB, read_job, run_folder, work_folder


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
    if out.local:
        check_owner()
        new, target, aside = (Path(place.path) for place in (staged, out, set_aside(staged)))
        with_retries(lambda: put_in_place(new, target, aside), "write", out)
        return
    # An object store can neither rename nor lock. So all that is written to `out`, even the mark that it is
    # unfinished, is copied from the run's folder: a successor that clears the folder has locked us out.
    mark = replace(staged, member=f"{staged.member}.unfinished-{uuid.uuid4().hex}")
    format.mark_unfinished(mark)
    for result, to in [(out, set_aside(staged))] * format.is_complete(out) + [(staged, out)]:
        present = files.read_bytes(result / "zarr.json") is not None
        check_owner()
        if not present:
            raise StorageError(f"the finished result in {result} is gone; run again with resume=True")
        copy_object(mark / "zarr.json", to / "zarr.json", check_owner)
        copy_store(result, to, format.MEMBERS, check_owner)


def taken_over(out: Location) -> OutputExistsError:
    return OutputExistsError(f"another job has taken over {out}; let it finish, or choose another path")


def publish_for(job: dict[str, Any], staged: Location, out: Location) -> None:
    """Finish the move of another job, which may only have stalled, and may wake at any moment."""

    def check(expected: dict[str, Any] | None) -> None:
        if read_job(out) != expected:
            raise taken_over(out)

    publish(staged, out, True, partial(check, job))
    if not out.local:
        files.remove(work_folder(out) / JOB)
        for name in files.children(run := run_folder(out, job)) or []:
            if ".unfinished-" in name:
                files.remove(run / name)
        if not format.is_complete(out):
            publish(staged, out, True, partial(check, None))
