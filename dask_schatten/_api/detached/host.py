"""The scheduler's part in a detached job. Nothing here waits in its event loop, or imports anything slow."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import pickle
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from typing import Any

_REMEMBERED = 1000


@dataclass(frozen=True)
class Sealed:
    """The pickled job. It may hold credentials, and Dask logs the arguments of a call that fails."""

    contents: bytes = field(repr=False)


@dataclass
class _Child:
    report: dict[str, Any] = field(default_factory=lambda: {"state": "starting"})
    process: subprocess.Popen[bytes] | None = None


_children: dict[str, _Child] = {}


def launch(name: str, job: Sealed, dask_scheduler: Any = None) -> None:
    ended = [key for key, child in _children.items() if child.report["state"] not in ("starting", "running")]
    for key in ended[:-_REMEMBERED]:
        del _children[key]
    # The scheduler shows its own certificate when it connects to a worker, so that one is fit for a client.
    security = dask_scheduler.security
    tls = security.get_tls_config_for_role("scheduler")
    credentials = {
        "require_encryption": security.require_encryption,
        "tls_ca_file": tls["ca_file"],
        "tls_ciphers": tls["ciphers"],
        "tls_client_cert": tls["cert"],
        "tls_client_key": tls["key"],
        "tls_min_version": security.tls_min_version,
        "tls_max_version": security.tls_max_version,
    }
    message = dask_scheduler.address, credentials, job.contents
    child = _children[name] = _Child()
    threading.Thread(target=_supervise, args=(child, message), name="schatten-driver", daemon=True).start()


def _supervise(child: _Child, message: tuple[Any, ...]) -> None:
    """Start the driver, pass on its reports, and reap it. Its last report counts only once it has gone."""
    last: dict[str, Any] = {}
    try:
        with subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.driver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C in a notebook that holds the scheduler is not meant for the job
        ) as process:
            child.process = process
            assert process.stdin is not None and process.stdout is not None
            with contextlib.suppress(BrokenPipeError), process.stdin:
                pickle.dump(message, process.stdin)
            for line in process.stdout:
                if line.startswith(b'{"state"'):  # a site's start-up script may print too
                    last = json.loads(line)
                    if last["state"] == "running":
                        child.report, last = last, {}
        cause = f"ended with code {process.returncode}"
    except (OSError, ValueError) as error:
        cause = f"could not run ({error})"
    child.report = last or {
        "state": "failed",
        "refused": child.report["state"] == "starting",
        "error": f"the driver beside the scheduler {cause}; check the scheduler's log and memory, "
        "then run again (resume=True keeps the finished passes)",
    }
    child.process = None


async def watch(name: str, state: str, seconds: float) -> dict[str, Any] | None:
    """The job's report, once it has left `state` or after `seconds`; None if it is not known here."""
    child, deadline = _children.get(name), time.monotonic() + seconds
    while child is not None and child.report["state"] == state and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return None if child is None else child.report


def interrupt(name: str) -> bool:
    child = _children.get(name)
    if child is not None and (process := child.process) is not None:
        process.terminate()
    return child is not None
