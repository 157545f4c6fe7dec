"""`submit`: `low_rank` with its driver inside the cluster."""

from __future__ import annotations

import inspect
import math
import os
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import dask.config

from .._base import errors
from .._base.arguments import flag
from .._base.errors import ClusterError, ConvergenceWarning, InputError
from .._passes import preflight
from .._passes.backend import find_client
from .._results.opening import open_result
from .._results.result import Result
from .._results.store import format
from .._results.work import status
from .._results.work.workspace import output_location
from .._sources.opening import open_source
from .._sources.recipe import Recipe
from .._storage.location import Location
from .commands.steps import Call
from .detached import host
from .low_rank import low_rank
from .start import Start

_WATCH_SECONDS = 30.0  # the scheduler logs each call, so one call waits this long


class Submission:
    """A job that runs in the cluster, whatever becomes of this object or its client.

    It is followed through the scheduler while the client is open, and through its output after that.
    """

    def __init__(self, client: Any, name: str, out: Location) -> None:
        self._client, self._name, self._out = client, name, out

    def __repr__(self) -> str:
        return f"<submitted job for {self._out}>"

    def status(self) -> str:
        """One of "running", "finished", "failed" and "stopped"."""
        return str(self._wait(0)["state"])

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job and open its result, or raise its error. After `timeout` seconds, TimeoutError."""
        report = self._wait(timeout)
        if report["state"] == "running":
            raise TimeoutError(f"the job for {self._out} is still running; call result() again to wait on")
        if report["state"] != "finished":
            raise _error(report)
        result = open_result(self._out.path, storage_options=self._out.options)
        if not result.converged:
            complaint = f"the result at {self._out} did not converge; see its error_estimate and history"
            warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
        return result

    def stop(self) -> None:
        """Stop the job, and wait until it has. Its finished passes are kept for `resume=True`."""
        if not self._ask(host.interrupt):
            status.stop_job(self._out)
        self._wait(None)

    def _ask(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """The scheduler's answer, or None if it is out of reach."""
        try:
            running = self._client.status == "running"
            return self._client.run_on_scheduler(question, self._name, *arguments) if running else None
        except (OSError, RuntimeError):
            return None

    def _wait(self, timeout: float | None) -> dict[str, Any]:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while report := self._ask(host.watch, "running", min(_WATCH_SECONDS, deadline - time.monotonic())):
            if report["state"] != "running" or time.monotonic() >= deadline:
                return report  # type: ignore[no-any-return]
        report = status.wait_for_job(self._out, None if timeout is None else deadline - time.monotonic())
        if report is None and not format.is_complete(self._out):
            raise ClusterError(
                f"neither the scheduler nor {self._out} can be seen from here; "
                "run 'dask-schatten info' where the output can be seen"
            )
        return report or {"state": "finished"}


def _error(report: dict[str, Any]) -> Exception:
    kind = getattr(errors, str(report.get("error_type")), None)
    ours = isinstance(kind, type) and issubclass(kind, errors.SchattenError)
    return (kind if kind and ours else ClusterError)(report.get("error", "the job has stopped; run it again"))


def submit(
    A: Any, k: int | None = None, *, out: str | os.PathLike[str], client: Any = None, **options: Any
) -> Submission:
    """Start `low_rank(A, k, out=out, **options)` in a process beside the scheduler, and return.

    The sketches then never leave the cluster, and the job goes on when this client has gone.
    `dask-schatten info OUT` shows how it is doing. An output that is taken or cannot be written is
    refused here; any other error is raised by `result()`, and shown by `info`.

    Args:
        A: a path or URL as the cluster sees it, or a stored matrix from `open_matrix`.
        out: where the result goes. The scheduler's machine and the workers must all see it.
        client: a `distributed.Client`. By default the current one.
        options: those of `low_rank`, except `progress`.

    Returns:
        A job. Its `status()` is "running", "finished", "failed" or "stopped". `result(timeout=None)` waits and
        opens the result, or raises the job's error, or TimeoutError. `stop()` keeps the finished passes.
    """
    return start(A, Recipe(), client, {"k": k, "out": out, **options})


def start(
    A: Any, recipe: Recipe, client: Any, options: dict[str, Any], steps: Sequence[Call] = ()
) -> Submission:
    """`submit`, of a matrix that the driver opens with this recipe, and gives these steps."""
    from .._passes.cluster import cluster_errors

    inspect.signature(low_rank).bind(A, **options)  # a misspelt option is a TypeError now, not later
    if options.pop("progress", None):
        raise InputError("a submitted job has no progress= here; follow it with 'dask-schatten info'")
    output: dict[str, Any] = {name: flag(name, options.pop(name, False)) for name in ("overwrite", "resume")}
    output["out"] = Location.of(options.pop("out")).path  # links are followed on the cluster's machines
    output["storage_options"] = storage_options = options.pop("storage_options", None)
    client = find_client(client)
    if client is None or client.scheduler.address.startswith("inproc"):
        raise InputError(
            "submit needs a scheduler that another process can reach; give client=, or use low_rank"
        )
    A = _stored(A, storage_options)
    if isinstance(earlier := options.get("start"), str | os.PathLike):
        options["start"] = Location.of(earlier).path
    elif earlier is not None:
        options["start"] = Start.of(earlier, storage_options)
    job = {
        "path": A if isinstance(A, str) else None,
        "output": output,
        "settings": dask.config.get("schatten", {}),
    }
    try:
        sealed = host.Sealed(
            cloudpickle.dumps(job | {"work": cloudpickle.dumps((A, recipe, steps, options))})
        )
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the job cannot be sent to the cluster ({error}); give plain values") from None
    name, report = uuid.uuid4().hex, {"state": "starting"}
    with cluster_errors(client):
        preflight.check_scheduler(client)
        client.run_on_scheduler(host.launch, name, sealed)
        try:
            while report and report["state"] == "starting":
                report = client.run_on_scheduler(host.watch, name, "starting", _WATCH_SECONDS)
        except KeyboardInterrupt:  # the caller has no handle yet with which to stop it
            client.run_on_scheduler(host.interrupt, name)
            raise
    if report and report.get("refused"):
        raise _error(report)
    return Submission(client, name, output_location(output["out"], storage_options))


def _stored(A: Any, storage_options: Any) -> Any:
    """What the driver opens. A path is not looked at, as only the cluster may be able to see it."""
    if isinstance(A, str | os.PathLike):
        return Location.of(A).path
    if isinstance(A, list | tuple) and A and all(isinstance(path, str | os.PathLike) for path in A):
        return [Location.of(path).path for path in A]
    source = open_source(A, storage_options)
    if source.shipped_bytes or source.graph_backed:
        raise InputError(
            "a submitted job reads its matrix from a store; write it to Zarr and give the path, or use low_rank"
        )
    return source
