"""An output path and the job that writes it, which may run in any process that sees that path."""

from __future__ import annotations

from typing import Any

from ..._base.errors import ClusterError, InputError
from ..._convert.writer import write_dense as write_dense
from ..._results.opening import open_result
from ..._results.result import Result
from ..._results.store.format import read_mark
from ..._results.work import status
from ..._results.work.guards import check_apart
from ..._results.work.workspace import check_free
from ..._results.work.workspace import output_location as output_location
from ..._storage.location import Location as Location


def check_usable(source: str | None, options: dict[str, Any]) -> None:
    """Refuse, before any slow work, an output that `low_rank(source, **options)` would refuse."""
    out = output_location(options["out"], options["storage_options"])
    if source is not None:
        check_apart(Location.of(source), out)
    check_free(out, options["overwrite"], options["resume"])


def job_and_result(out: Location) -> tuple[dict[str, Any] | None, Result | None]:
    """The status of an unfinished job and the stored result. There are both while one is overwritten."""
    job, mark = status.job_status(out), read_mark(out)
    if mark is None or (job is not None and not mark.get("complete")):
        return job, None
    return job, open_result(out.path, storage_options=out.options)


def wait(out: Location) -> None:
    if (job := status.wait_for_job(out)) is not None:
        raise ClusterError(f"the job for {out} {job['state']}: {job.get('error', 'run it again')}")


def stop(out: Location) -> None:
    if not status.stop_job(out):
        raise InputError(f"no job is writing {out}; check the path with 'dask-schatten info'")
