"""The process that drives a detached job. It reads the job on stdin, and reports on stdout in lines of JSON.

`low_rank` has a status of its own only while it holds the output, and leaves none after bad input.
So this process keeps a second one, from before the input is opened until the result is in place.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import dask.config

from ..._base.errors import ConvergenceWarning, SchattenError
from ..._passes.cluster import connect
from ..._results.work import status
from ..._sources.opening import open_source
from ..._storage import files
from ..._storage.location import Location
from ..commands.outputs import check_usable, output_location
from ..commands.steps import applied
from ..low_rank import low_rank


class _Record:
    """The job's `detached.json`."""

    def __init__(self, out: Location) -> None:
        self._out, self._file = out, status.work_folder(out) / status.DETACHED

    def open(self) -> None:
        status.write_status(self._file, {"state": "running"})

    def _displaced(self) -> bool:
        found = files.read_json(self._file)
        return found is None or found.get("driver") != status.this_driver()

    def beat(self) -> None:
        if not self._displaced():
            self.open()
        # While `low_rank` holds the output it sees the request itself.
        if status.stop_requested(self._out) and not status.is_running(status.run_status(self._out)):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def close(self, outcome: dict[str, Any]) -> None:
        if self._displaced():
            return
        if outcome["state"] == "finished":
            status.withdraw(self._out, status.DETACHED)
        else:
            status.write_status(self._file, outcome)


def _ignore_signals() -> None:
    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda *_: None)


def _interrupt(*_: Any) -> None:
    _ignore_signals()  # a second signal must not cut the cleaning up short
    raise KeyboardInterrupt


def _outcome(error: BaseException, out: Location) -> dict[str, Any]:
    if isinstance(error, KeyboardInterrupt | status.JobStopped):
        return {"state": "stopped", "error": str(status.JobStopped())}
    name = type(error).__name__
    cause = str(error) if isinstance(error, SchattenError) else f"{name}: {out.scrub(error)}"
    return {"state": "failed", "error": cause, "error_type": name}


def drive(address: str, credentials: dict[str, Any], job: dict[str, Any], say: Callable[..., None]) -> None:
    output = job["output"]
    out = output_location(output["out"], output["storage_options"])
    record = _Record(out)
    try:
        check_usable(job["path"], output)
        record.open()
    except SchattenError as error:
        say(_outcome(error, out) | {"refused": True})
        return
    outcome: dict[str, Any] = {"state": "finished"}
    try:
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, _interrupt)
        with status.heartbeat(record.beat):
            say({"state": "running"})
            A, recipe, steps, options = pickle.loads(job["work"])  # here, so a missing module is reported
            source = applied(open_source(A, output["storage_options"], recipe), steps)
            with connect(address, credentials) as client:
                low_rank(source, **options, **output, client=client, progress=False)
                _ignore_signals()
    except BaseException as error:
        _ignore_signals()
        outcome = _outcome(error, out)
    with contextlib.suppress(SchattenError):
        record.close(outcome)
    say(outcome)


def main() -> None:
    channel = os.dup(1)
    os.dup2(2, 1)  # whatever else is printed goes to the scheduler's log

    def say(report: dict[str, Any]) -> None:
        with contextlib.suppress(BrokenPipeError):  # the scheduler is gone
            os.write(channel, f"\n{json.dumps(report)}\n".encode())

    address, credentials, contents = pickle.load(sys.stdin.buffer)
    job = pickle.loads(contents)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the stored result says so
    dask.config.update(dask.config.config, {"schatten": job["settings"]})
    drive(address, credentials, job, say)


if __name__ == "__main__":
    main()
