"""`open_result`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from .._base.errors import InputError, MissingPathError
from .._storage import files
from .result import Result
from .store import format
from .work.publish import set_aside, unpublished
from .work.status import job_status
from .work.workspace import output_location


def open_result(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Result:
    """Open what `low_rank(..., out=path)` stored. Y is read lazily, and checked against its checksums."""
    location = output_location(path, storage_options)
    mark = format.read_mark(location)
    if not (mark and mark.get("complete")) and (staged := unpublished(location)) is not None:
        location = set_aside(staged) if format.is_complete(set_aside(staged)) else staged
        mark = format.read_mark(location)
    if mark and mark.get("complete") is True:
        try:
            return format.load(location, mark)
        except (KeyError, TypeError, MissingPathError) as error:
            raise InputError(
                f"the result at {location} is damaged ({error}); restore it or run again"
            ) from None
    job = job_status(location)
    if job and job.get("error"):
        cause = " ".join(str(job["error"]).split())
        raise InputError(f"the result at {location} is not finished, as its job {job['state']}: {cause}")
    if mark or job:
        raise InputError(
            f"the result at {location} is not finished; wait for its job, or rerun it with resume=True"
        )
    if files.children(location) is None:
        raise MissingPathError(f"{location} does not exist; check the path")
    raise InputError(f"{location} is not a dask-schatten result; give the path that was passed as out=")
