"""The work folder `OUT.partial`: who owns the output, how far the job is, and its unfinished files.

    job.json            the owner and what it was asked
    passes-<digest>/    finished passes
    run-<owner>/        status.json, scratch/, and result/ until it is published

Each run writes only under its own name, so two jobs aimed at one output cannot mix their data. On a
local disk a lock keeps the second job out. In an object store a heartbeat does, and a job that
resumes takes over at once; the job it displaced stops at its next check.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import locket

from .._errors import InputError, MissingPathError, OutputExistsError, SchattenError
from .._storage import files
from .._storage.location import Location
from .._storage.retry import with_retries
from . import format
from .journal import PassJournal
from .publish import check_replaceable, publish

FORMAT_VERSION = 1
_HEARTBEAT_SECONDS = 5
_STALE_SECONDS = 60


def output_location(out: Any, options: Any) -> Location:
    location = Location.of(out, options)
    return Location(os.path.realpath(location.path) if location.local else location.path, location.options)


def work_folder(out: Location) -> Location:
    return Location(f"{out.path}.partial", out.options)


def _run_folder(out: Location, job: dict[str, Any]) -> Location:
    owner = "".join(filter(str.isalnum, str(job.get("owner"))))
    return work_folder(out) / f"run-{owner}"


def job_status(out: Location) -> dict[str, Any] | None:
    """What the unfinished job for `out` last reported; None if there is none."""
    job = files.read_json(work_folder(out) / "job.json")
    if job is None:
        return None
    status = files.read_json(_run_folder(out, job) / "status.json") or {"state": "stopped", "updated": 0}
    if status["state"] == "running" and time.time() - status["updated"] > _STALE_SECONDS:
        status["state"] = "stopped"
    return status


def unpublished(out: Location) -> Location | None:
    """A finished result whose move to `out` was interrupted."""
    job = files.read_json(work_folder(out) / "job.json")
    if job is None or format.is_complete(out):
        return None
    staged = _run_folder(out, job) / "result"
    return staged if format.is_complete(staged) else None


def differences(before: Any, now: dict[str, Any]) -> str:
    before = before if isinstance(before, dict) else {}
    return ", ".join(
        "the input has changed" if name == "input" else f"{name} was {before.get(name)}, not {value}"
        for name, value in now.items()
        if before.get(name) != value
    )


class Workspace:
    def __init__(self, out: Location, request: dict[str, Any], overwrite: bool, resume: bool) -> None:
        self.out, self.request, self._overwrite, self._resume = out, request, overwrite, resume
        self._folder = work_folder(out)
        self._job = {"format_version": FORMAT_VERSION, "owner": uuid.uuid4().hex, "request": request}
        self._run = _run_folder(out, self._job)
        self.staged = self._run / "result"
        self._passes = (
            "passes-" + hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
        )
        self.journal = PassJournal(
            self._folder / self._passes, self._run / "scratch", resume, self.check_owner
        )
        self.already_done = False  # resume=True found the finished result of this very request
        self._status: dict[str, Any] = {"state": "running", "stage": "starting", "done": 0, "total": 0}

    def note(self, stage: str, done: int, total: int) -> None:
        self._status.update(stage=stage, done=done, total=total)

    def check_owner(self) -> None:
        if not self._owned():
            raise OutputExistsError(
                f"another job has taken over {self.out}; let it finish, or choose another path"
            )

    def publish(self) -> None:
        check_replaceable(self.out, self._overwrite)
        publish(self.staged, self.out, self.check_owner)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        self._check_output()  # before anything is created
        with self._locked():
            previous = self._previous_job()
            if (staged := unpublished(self.out)) is not None:
                check_replaceable(self.out, overwrite=True)
                publish(staged, self.out, lambda: None)
            self._check_output()
            resumed = previous is not None and self._resume and not self.already_done
            if (
                previous is not None
                and resumed
                and (changed := differences(previous["request"], self.request))
            ):
                raise InputError(
                    f"cannot resume the job at {self.out}: {changed}; repeat its parameters and input, "
                    "or start afresh without resume"
                )
            try:
                files.write_json(self._folder / "job.json", self._job)
                self._clear(keep={"job.json", "lock", self._passes if resumed else ""})
                with self._heartbeat():
                    yield
            except BaseException as error:
                with contextlib.suppress(SchattenError):  # the store may be what failed
                    self._after_failure(error, resumed)
                raise
            with contextlib.suppress(SchattenError):  # the result is in place whether or not this works
                self._discard()

    def _check_output(self) -> None:
        mark = format.read_mark(self.out) or {}
        if self._resume and mark.get("complete"):
            changed = differences(mark.get("request"), self.request)
            self.already_done = not changed
            if changed and not self._overwrite:
                raise OutputExistsError(
                    f"{self.out} holds the result of another job ({changed}); choose another path, "
                    "or pass overwrite=True (--overwrite)"
                )
        elif not (mark and unpublished(self.out)):
            check_replaceable(self.out, self._overwrite)
        names = files.children(self._folder) or []
        if not all(name.startswith(("job.json", "lock", "passes-", "run-", ".nfs")) for name in names):
            raise OutputExistsError(f"{self._folder} is needed as a work folder but is not ours; move it")

    def _busy(self) -> OutputExistsError:
        remedy = "" if self.out.local else ", or take over with resume=True (--resume)"
        return OutputExistsError(
            f"another job is writing {self.out}; wait for it, choose another path{remedy}"
        )

    def _previous_job(self) -> dict[str, Any] | None:
        job = files.read_json(self._folder / "job.json")
        if job is None:
            return None
        if not self.out.local and not self._resume and (job_status(self.out) or {}).get("state") == "running":
            raise self._busy()
        if self._resume and job.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"{self._folder} has format version {job.get('format_version')!r}; upgrade dask-schatten"
            )
        return job

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        if not self.out.local:
            yield
            return
        created, path = [self._folder.path], os.path.dirname(self._folder.path)
        while not os.path.exists(path):
            created.append(path)
            path = os.path.dirname(path)
        with_retries(lambda: os.makedirs(self._folder.path, exist_ok=True), "create", self._folder)
        lock = locket.lock_file((self._folder / "lock").path, timeout=0)
        try:
            lock.acquire()
        except (locket.LockError, FileNotFoundError):
            raise self._busy() from None
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                if os.listdir(self._folder.path) == ["lock"]:
                    os.remove((self._folder / "lock").path)
            lock.release()
            with contextlib.suppress(OSError):
                for path in created:
                    os.rmdir(path)

    def _owned(self) -> bool:
        return (files.read_json(self._folder / "job.json") or {}).get("owner") == self._job["owner"]

    def _report(self) -> None:
        status = {**self._status, "finished_passes": self.journal.finished, "updated": time.time()}
        files.write_json(self._run / "status.json", status)

    @contextlib.contextmanager
    def _heartbeat(self) -> Iterator[None]:
        stop = threading.Event()

        def beat() -> None:
            while not stop.wait(_HEARTBEAT_SECONDS):
                with contextlib.suppress(SchattenError):
                    if self._owned():
                        self._report()

        self._report()
        if self.out.local:
            with_retries(
                lambda: os.makedirs(self.journal.scratch.path, exist_ok=True), "create", self._folder
            )
        thread = threading.Thread(target=beat, name="schatten-heartbeat", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _clear(self, keep: set[str]) -> None:
        for name in set(files.children(self._folder) or []) - keep:
            files.remove(self._folder / name)

    def _discard(self) -> None:
        if self._owned():
            self._clear(keep={"job.json", "lock"})
            files.remove(self._folder / "job.json")

    def _after_failure(self, error: BaseException, resumed: bool) -> None:
        """Keep what a resumed run can use; bad input leaves nothing."""
        if not self._owned():
            files.remove(self._run)
            return
        bad_input = isinstance(error, InputError) and not isinstance(error, MissingPathError)
        if not resumed and self.journal.finished <= bad_input:
            self._discard()
            return
        files.remove(self.journal.scratch)
        if unpublished(self.out) is None:
            files.remove(self.staged)
        cause = str(error) if isinstance(error, SchattenError) else type(error).__name__
        self._status.update(state="failed" if isinstance(error, Exception) else "stopped", error=cause)
        self._report()
