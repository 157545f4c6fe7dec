"""`dask-schatten info`."""

from __future__ import annotations

from typing import Any

import click

from .._api.commands import Reading
from .._base.errors import InputError
from . import flags
from .printing import json_option, result_facts, show


@click.command(short_help="Describe a matrix, a result, or a job that is under way.")
@click.argument("path")
@click.option("--wait", is_flag=True, help="Wait for the job to end, and exit as 'approximate' would.")
@flags.store
@json_option
def info(path: str, wait: bool, reading: Reading) -> None:
    """Describe what is at PATH: a matrix, a stored result, or the job that is writing one."""
    from .._api.commands import outputs

    location = outputs.output_location(path, reading.storage_options)
    if wait:
        outputs.wait(location)
    job, result = outputs.job_and_result(location)
    if result is not None:
        facts = result_facts(result) | {"state": job["state"] if job else "finished", "job": job}
        show(facts, result._rows() + (_job_rows(job) if job else [("job", "finished")]))
        if wait and not result.converged:
            click.get_current_context().exit(3)
    elif job is not None:
        show({"kind": "job", "path": str(location), **job}, [("output", location), *_job_rows(job)])
    elif reading.converts(path):
        raise InputError(
            f"{location} is not a store; run 'dask-schatten convert' on it, which also describes it"
        )
    else:
        _show_matrix(reading.open(path))


def _show_matrix(A: Any) -> None:
    from dask.utils import format_bytes

    facts = {"shape": A.shape, "dtype": str(A.dtype), "sparse": A.sparse, "nnz": A.nnz, "bytes": A.nbytes}
    layout = f"sparse, {A.nnz:,} entries" if A.sparse else "dense"
    rows = [("matrix", A.name), ("shape", f"{A.shape[0]:,} × {A.shape[1]:,}"), ("layout", layout)]
    rows += [("computed in", str(A.dtype)), ("size in memory", format_bytes(A.nbytes))]
    show({"kind": "matrix", "path": A.name, **facts}, rows)


def _job_rows(job: dict[str, Any]) -> list[tuple[str, Any]]:
    rows = [("job", job["state"]), ("finished passes", job.get("finished_passes", 0))]
    if job.get("total"):
        rows.append(("stage", f"{job['stage']}, {job['done']} of {job['total']} tasks"))
    return rows + ([("error", job["error"])] if job.get("error") else [])
