"""How a job is doing, as any process that can see its output may find out, and asking it to stop."""

from __future__ import annotations

import contextlib
import hashlib
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from ..._base.errors import ClusterError, SchattenError
from ..._base.settings import setting
from ..._storage import files
from ..._storage.location import Location

JOB, DETACHED, STOP = "job.json", "detached.json", "stop.json"
_MISSED_BEATS, _STALE_SECONDS = 12, 60


class JobStopped(ClusterError):
    def __init__(self, message: str = "the job was stopped; resume=True (--resume) goes on with it") -> None:
        super().__init__(message)


def work_folder(out: Location) -> Location:
    return Location(f"{out.path}.partial", out.options)


def read_job(out: Location) -> dict[str, Any] | None:
    return files.read_json(work_folder(out) / JOB)


def run_folder(out: Location, job: dict[str, Any]) -> Location:
    owner = "".join(filter(str.isalnum, str(job.get("owner"))))
    return work_folder(out) / f"run-{owner}"


def this_driver() -> str:
    """Names this process. Containers can share a host name and still number their processes apart."""
    place = socket.gethostname()
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        place += boot.read() + os.readlink("/proc/self/ns/pid")
    return f"{hashlib.sha256(place.encode()).hexdigest()[:16]}-{os.getpid()}"


def is_alive(driver: Any) -> bool | None:
    """None for a process of another machine."""
    place, _, pid = str(driver).partition("-")
    if place != this_driver().partition("-")[0] or not pid.isdecimal():
        return None
    try:
        return bool(psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return None if psutil.pid_exists(int(pid)) else False


def write_status(location: Location, status: dict[str, Any]) -> None:
    now, patience = time.time(), max(_STALE_SECONDS, _MISSED_BEATS * setting("heartbeat"))
    files.write_json(location, {**status, "driver": this_driver(), "updated": now, "expires": now + patience})


def read_status(location: Location) -> dict[str, Any] | None:
    """A job that says it is running has stopped if its process is gone or has long been silent."""
    status = files.read_json(location)
    if status is None or not isinstance(status.get("expires"), int | float) or "state" not in status:
        return None
    silent = time.time() > status["expires"]
    if status["state"] == "running" and (silent or is_alive(status.get("driver")) is False):
        if files.read_json(location) != status:  # it ended properly, just now
            return read_status(location)
        status.update(state="stopped", error="its driver is gone; resume=True (--resume) goes on with it")
    return status


def run_status(out: Location) -> dict[str, Any] | None:
    job = read_job(out)
    if job is None:
        return None
    status = read_status(run_folder(out, job) / "status.json")
    if status is None and read_job(out) != job:
        return run_status(out)
    return status or {"state": "stopped", "updated": 0}


def job_status(out: Location) -> dict[str, Any] | None:
    """What the unfinished job for `out` last reported; None if there is none."""
    run, detached = run_status(out), read_status(work_folder(out) / DETACHED)
    if detached is None or is_running(run):
        return run
    return {"finished_passes": (run or {}).get("finished_passes", 0), **detached}


def is_running(status: dict[str, Any] | None) -> bool:
    return status is not None and status["state"] == "running"


@contextlib.contextmanager
def heartbeat(beat: Callable[[], None]) -> Iterator[None]:
    stop, seconds = threading.Event(), max(0.05, setting("heartbeat"))

    def repeat() -> None:
        while not stop.wait(seconds):
            with contextlib.suppress(SchattenError):  # the job itself finds out if the store is gone for good
                beat()

    thread = threading.Thread(target=repeat, name="schatten-heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def wait_for_job(out: Location, timeout: float | None = None) -> dict[str, Any] | None:
    """The job's status once it no longer runs, or after `timeout` seconds."""
    start = time.monotonic()
    while is_running(status := job_status(out)):
        waited = time.monotonic() - start
        if timeout is not None and waited >= timeout:
            break
        time.sleep(min(5, 0.1 + waited / 20, 5 if timeout is None else timeout - waited))
    return status


def stop_requested(out: Location) -> bool:
    return (files.read_json(work_folder(out) / STOP) or {}).get("driver") == this_driver()


def stop_job(out: Location) -> bool:
    """Ask the job that is writing `out` to stop, and wait until it has. False if none is running."""
    status = job_status(out)
    if status is None or not is_running(status):
        return False
    request = {"driver": status.get("driver")}
    try:
        while status is not None and is_running(status) and status.get("driver") == request["driver"]:
            files.write_json(work_folder(out) / STOP, request)  # again, as a starting job clears the folder
            status = wait_for_job(out, 2)
    finally:
        withdraw(out, STOP)
    return True


def withdraw(out: Location, name: str) -> None:
    """Remove one file of the work folder, and the folder if that was the last."""
    files.remove(work_folder(out) / name)
    if out.local:
        with contextlib.suppress(OSError):
            os.rmdir(work_folder(out).path)
