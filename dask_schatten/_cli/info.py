"""`dask-schatten info`."""

from __future__ import annotations

from typing import Any

import click

from .._base.errors import ClusterError, InputError
from .printing import json_option, result_facts, show_json, show_rows, storage_option


@click.command(short_help="Describe a matrix, a result, or a job that is under way.")
@click.argument("path")
@click.option("--wait", is_flag=True, help="Wait for the job to end, and exit as 'approximate' would.")
@storage_option
@json_option
def info(path: str, wait: bool, storage_options: dict[str, Any] | None, as_json: bool) -> None:
    """Describe what is at PATH: a matrix, a stored result, or the job that is writing one."""
    if wait:
        from .._results.work.status import wait_for_job
        from .._results.work.workspace import output_location

        location = output_location(path, storage_options)
        if (job := wait_for_job(location)) is not None:
            raise ClusterError(f"the job for {location} {job['state']}: {job.get('error', 'run it again')}")
    facts, rows = _describe(path, storage_options)
    if as_json:
        show_json(facts)
    else:
        show_rows(rows)
    if wait and facts.get("converged") is False:
        click.get_current_context().exit(3)


def _describe(path: str, options: dict[str, Any] | None) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    from dask.utils import format_bytes

    from .. import _convert
    from .._results.opening import open_result
    from .._results.store.format import read_mark
    from .._results.work.status import job_status
    from .._results.work.workspace import output_location
    from .._sources.opening import open_source

    location = output_location(path, options)
    job, mark = job_status(location), read_mark(location)
    job_rows = [("job", "finished")] if job is None else _job_rows(job)
    if job is not None and not (mark or {}).get("complete"):
        return {"kind": "job", "path": str(location), **job}, [("output", location), *job_rows]
    if mark is not None:
        result = open_result(path, storage_options=options)
        return result_facts(result) | {
            "state": job["state"] if job else "finished",
            "job": job,
        }, result._rows() + job_rows
    if _convert.recognises(path):
        raise InputError(
            f"{location} is not a store; run 'dask-schatten convert' on it, which also describes it"
        )
    A = open_source(path, options)
    facts = {"shape": A.shape, "dtype": str(A.dtype), "sparse": A.sparse, "nnz": A.nnz, "bytes": A.nbytes}
    layout = f"sparse, {A.nnz:,} entries" if A.sparse else "dense"
    rows = [("matrix", A.name), ("shape", f"{A.shape[0]:,} × {A.shape[1]:,}"), ("layout", layout)]
    rows += [("computed in", str(A.dtype)), ("size in memory", format_bytes(A.nbytes))]
    return {"kind": "matrix", "path": A.name, **facts}, rows


def _job_rows(job: dict[str, Any]) -> list[tuple[str, Any]]:
    rows = [("job", job["state"]), ("finished passes", job.get("finished_passes", 0))]
    if job.get("total"):
        rows.append(("stage", f"{job['stage']}, {job['done']} of {job['total']} tasks"))
    return rows + ([("error", job["error"])] if job.get("error") else [])
