"""The work folder `OUT.partial`: who owns the output, how far the job is, and its unfinished files.

    job.json            the owner and what it was asked
    passes-<digest>/    finished passes
    run-<owner>/        status.json, scratch/, and result/ until it is published
    detached.json       the status of a submitted job
    stop.json           a request that a job stop

Each run writes only under its own name, so two jobs aimed at one output cannot mix their data. On a
local disk a lock keeps the second job out. In an object store a heartbeat does, and a job that
resumes takes over at once; the job it displaced stops at its next check.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import locket

from ..._base.errors import InputError, MissingPathError, OutputExistsError, SchattenError
from ..._base.jsonable import jsonable
from ..._storage import files
from ..._storage.location import Location
from ..._storage.placing import no_empty_parents
from ..._storage.retry import with_retries
from ..store import format
from . import status
from .guards import check_apart, check_work_folder, remove_ours
from .journal import PassJournal
from .publish import publish, publish_for, set_aside, taken_over, unpublished
from .sameness import Identity
from .status import job_status, read_job, run_folder, work_folder

FORMAT_VERSION = 1


def output_location(out: Any, options: Any) -> Location:
    location = Location.of(out, options)
    return Location(os.path.realpath(location.path) if location.local else location.path, location.options)


def earlier_request(out: Location) -> Any:
    """What the unfinished job at `out` was asked or, if there is none, the finished one."""
    return (read_job(out) or format.read_mark(out) or {}).get("request")


def _busy(out: Location) -> OutputExistsError:
    remedy = "" if out.local else ", or take over with resume=True (--resume)"
    return OutputExistsError(f"another job is writing {out}; wait for it, choose another path{remedy}")


def check_free(out: Location, overwrite: bool, resume: bool) -> None:
    """Refuse early what `Workspace` would refuse whatever the request."""
    check_work_folder(work_folder(out))
    job = job_status(out)
    if job is not None and status.is_running(job):
        # On a local disk the lock has the last word, as a driver on another machine may just have died.
        if status.is_alive(job.get("driver")) if out.local else not resume:
            raise _busy(out)
    elif not (resume and format.read_mark(out)):
        format.check_replaceable(out, overwrite)


@contextlib.contextmanager
def _locked(out: Location) -> Iterator[None]:
    """Lock a local work folder. If nothing is left in it afterwards, it goes too."""
    folder = work_folder(out)
    with no_empty_parents(Path(folder.path)):
        with_retries(lambda: os.makedirs(folder.path, exist_ok=True), "create", folder)
        lock = locket.lock_file((folder / "lock").path, timeout=0)
        try:
            lock.acquire()
        except (locket.LockError, FileNotFoundError):
            raise _busy(out) from None
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                if set(os.listdir(folder.path)) <= {"lock", status.DETACHED, status.STOP}:
                    os.remove((folder / "lock").path)
            lock.release()
            with contextlib.suppress(OSError):
                os.rmdir(folder.path)


class Workspace:
    def __init__(self, out: Location, identity: Identity, overwrite: bool, resume: bool) -> None:
        self.out, self._identity, self._overwrite, self._resume = out, identity, overwrite, resume
        self._folder = work_folder(out)
        self._asked = {"request": identity.request, "loss_digest": identity.loss_digest}
        self._job = {"format_version": FORMAT_VERSION, "owner": uuid.uuid4().hex, **self._asked}
        self._run = run_folder(out, self._job)
        self.staged = self._run / "result"
        self.journal = PassJournal(self._run / "scratch", self.check_owner)
        self.already_done = False  # resume=True found the finished result of this very request
        self._status: dict[str, Any] = {"state": "running", "stage": "starting", "done": 0, "total": 0}
        self._verdict: SchattenError | None = None  # why the job must end, as the heartbeat found

    @property
    def evidence(self) -> dict[str, Any]:
        """What the finished result keeps, so that this job can be told from others."""
        return self._asked | {"checksum": jsonable(self.journal.checksum)}

    def note(self, stage: str, done: int, total: int) -> None:
        if self._verdict is not None:
            raise self._verdict
        self._status.update(stage=stage, done=done, total=total)

    def check_owner(self) -> None:
        if not self._owned():
            raise taken_over(self.out)

    def publish(self) -> None:
        publish(self.staged, self.out, self._overwrite, self.check_owner)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Own the output for as long as the block runs."""
        check_apart(self._identity.source, self.out)
        check_work_folder(self._folder)
        if not (self._resume and format.read_mark(self.out)):
            format.check_replaceable(self.out, self._overwrite)  # before anything is created
        with _locked(self.out) if self.out.local else contextlib.nullcontext():
            previous = self._unfinished_job()
            self.already_done = self._resume and self._holds_our_result()
            if not self.already_done:
                format.check_replaceable(self.out, self._overwrite)
            resumed = self._resume and not self.already_done and self._adopt(previous)
            request = json.dumps(self._job["request"], sort_keys=True)
            passes = f"passes-{hashlib.sha256(request.encode()).hexdigest()[:16]}"
            self.journal.open(self._folder / passes, resumed, self._identity.listed)
            owned = False
            try:
                self._report()  # first, so that the new owner is never seen without a status
                files.write_json(self._folder / status.JOB, self._job)
                owned = True
                self._clear(status.JOB, self._run.member, passes if resumed else "")
                if self.out.local:
                    scratch = self.journal.scratch
                    with_retries(lambda: os.makedirs(scratch.path, exist_ok=True), "create", scratch)
                with status.heartbeat(self._beat):
                    yield
            except BaseException as error:
                displaced = False
                with contextlib.suppress(SchattenError):  # the store may be what failed
                    displaced = self._after_failure(error, resumed) and owned
                if displaced and isinstance(error, Exception):
                    raise taken_over(
                        self.out
                    ) from None  # whatever failed did so because our files were cleared
                raise
            with contextlib.suppress(SchattenError):  # the result is in place whether or not this works
                self._clear()

    def _unfinished_job(self) -> dict[str, Any] | None:
        """The job that held the folder before. One that had only to move its result is finished here."""
        job = read_job(self.out)
        if job is None:
            return None
        if not self.out.local and not self._resume and status.is_running(status.run_status(self.out)):
            raise _busy(self.out)
        if self._resume and job.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"{self._folder} has format version {job.get('format_version')!r}; upgrade dask-schatten"
            )
        if (staged := unpublished(self.out)) is None:
            return job
        publish_for(job, staged, self.out)
        self._clear(owned=False)
        return None

    def _holds_our_result(self) -> bool:
        mark = format.read_mark(self.out) or {}
        if not mark.get("complete"):
            return False
        doubts = self._identity.doubts(self.out, mark)
        if doubts and not self._overwrite:
            raise OutputExistsError(
                f"{self.out} holds the result of {doubts}; choose another path, "
                "or pass overwrite=True (--overwrite)"
            )
        return not doubts

    def _adopt(self, previous: dict[str, Any] | None) -> bool:
        """Go on with the earlier job, if there is one. It has to be the same as ours."""
        if previous is None:
            return False
        if changed := self._identity.differences(previous):
            raise InputError(
                f"cannot resume the job at {self.out}: {changed}; repeat its parameters and input, "
                "or start afresh without resume"
            )
        self._job["request"] = previous["request"]  # it names the passes; a graph's name may differ
        return True

    def _owned(self) -> bool:
        return (read_job(self.out) or {}).get("owner") == self._job["owner"]

    def _report(self) -> None:
        status.write_status(
            self._run / "status.json", self._status | {"finished_passes": self.journal.finished}
        )

    def _beat(self) -> None:
        if not self._owned():
            self._verdict = taken_over(self.out)
            return
        if status.stop_requested(self.out):
            self._verdict = status.JobStopped()
        self._report()

    def _clear(self, *keep: str, owned: bool = True) -> None:
        names = set(files.children(self._folder) or []) - {"lock", *keep}
        if status.DETACHED in names and status.is_running(status.read_status(self._folder / status.DETACHED)):
            names.remove(status.DETACHED)
        if owned and names:
            self.check_owner()  # after the listing, so that nothing in it is a successor's
        # The owner goes first: one without a status would be taken for a job that died.
        remove_ours(self._folder, *sorted(names, key=lambda name: name != status.JOB))

    def _after_failure(self, error: BaseException, resumed: bool) -> bool:
        """Keep what a resumed run can use; bad input leaves nothing. True if the folder is not ours."""
        if not self._owned():
            remove_ours(self._folder, self._run.member)
            return True
        bad_input = isinstance(error, InputError) and not isinstance(error, MissingPathError)
        awaits_publication = unpublished(self.out) is not None
        if not resumed and not awaits_publication and self.journal.finished <= bad_input:
            self._clear()
            return False
        with contextlib.suppress(SchattenError):  # before the report, which a full disk has no room for
            results = [] if awaits_publication else [self.staged, set_aside(self.staged)]
            remove_ours(self._folder, *(part.member for part in (self.journal.scratch, *results)))
        stopped = isinstance(error, status.JobStopped) or not isinstance(error, Exception)
        cause = str(error) if isinstance(error, SchattenError) else type(error).__name__
        self._status.update(state="stopped" if stopped else "failed", error=cause)
        self._report()
        return False
