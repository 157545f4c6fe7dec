"""The driver or the scheduler is killed or interrupted, and the job is resumed."""

import os
import re
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from cluster_rig import FLAGS, JOB, PATIENCE, assert_one_line, contents, ended, info, run_here, until
from matrices import store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._base.errors import ClusterError, InputError, OutputExistsError
from dask_schatten._passes.cluster import Cluster
from dask_schatten._results.work import publish
from dask_schatten._storage import files


def resume(A, out, **options):
    """The result, and the numbers of the passes that were really run."""
    stages = set()
    result = ds.low_rank(
        A, **JOB | options, out=out, resume=True, progress=lambda stage, *_: stages.add(stage)
    )
    return result, sorted(int(match[1]) for stage in stages if (match := re.match(r"pass (\d+)", stage)))


def interrupt(A, out, at="pass 3", **options):
    def press(stage, done, total):
        if stage.startswith(at):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ds.low_rank(A, **JOB | options, out=out, progress=press)


def test_a_killed_driver_is_resumed_from_its_last_pass(rig, processes, A, undisturbed, out):
    rig.trap("pass3-")
    driver = processes.command("approximate", A, out, *FLAGS, "--scheduler", rig.address, "--resume")
    rig.await_trap(driver)
    assert info(out)["state"] == "running"
    driver.kill()
    driver.wait()
    rig.release()
    rig.await_idle()
    assert info(out)["state"] == "stopped"
    with pytest.raises(InputError, match="not finished"):
        ds.open_result(out)

    result, ran = resume(A, out, client=rig.client)
    assert ran[0] == 3
    assert_same_factors(result, undisturbed)
    assert info(out)["state"] == "finished"
    assert resume(A, out)[1] == []


def test_a_driver_killed_while_y_is_written_leaves_the_earlier_result(
    rig, processes, A, undisturbed, tmp_path
):
    out = tmp_path / "out.zarr"
    ds.low_rank(A, 2, out=out)
    earlier = contents(out)
    arguments = "approximate", A, out, *FLAGS, "--scheduler", rig.address, "--resume", "--overwrite"
    rig.trap("write-Y")
    driver = processes.command(*arguments)
    rig.await_trap(driver)
    driver.kill()
    driver.wait()
    rig.release()
    rig.await_idle()
    assert contents(out) == earlier
    rig.trap("pass1-", "raise")  # it must not be run again
    assert ended(processes.command(*arguments))[0] == 0
    assert_same_factors(ds.open_result(out), undisturbed)
    assert os.listdir(tmp_path) == ["out.zarr"]


def test_every_kind_of_driver_ends_when_the_scheduler_is_killed(
    own_rig, A, undisturbed, tmp_path, background
):
    rig, outs = own_rig, [tmp_path / name for name in ("library", "command", "submitted")]
    rig.staff(3)
    idle = Cluster(rig.client)
    rig.trap("pass2-")
    with rig.connect() as client:
        command = rig.command("approximate", A, outs[1], *FLAGS, "--scheduler", rig.address)
        job = ds.submit(A, **JOB, out=outs[2], client=rig.client)
        library = background(ds.low_rank, A, **JOB, out=outs[0], client=client)
        until(lambda: all(Path(f"{out}.partial/job.json").exists() for out in outs), "the jobs to start")
        rig.await_trap()
        rig.scheduler.kill()
        with pytest.raises(ClusterError, match="the scheduler was lost"):
            library.result(PATIENCE)
    assert_one_line(ended(command), 1, "the scheduler was lost.*resume")
    with pytest.raises(ClusterError, match="the scheduler was lost"):
        job.result(PATIENCE)
    for step in (
        idle.refresh,
        lambda: idle.put(1, "x"),
        lambda: idle.gather([]),
        lambda: idle.run([], {}, set(), print),
    ):
        with pytest.raises(ClusterError, match="the scheduler was lost"):
            step()
    passes = [resume(A, out) for out in outs]
    assert any(ran[0] == 2 for _, ran in passes)
    for result, _ in passes:
        assert_same_factors(result, undisturbed)


def test_a_job_that_waits_for_workers_ends_with_the_scheduler(own_rig, A, background):
    job = background(ds.low_rank, A, **JOB, client=own_rig.client)
    until(lambda: own_rig.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), "demand")
    own_rig.scheduler.terminate()
    with pytest.raises(ClusterError, match="scheduler"):
        job.result(PATIENCE)


LIBRARY = """
import signal, sys
import dask_schatten as ds
from distributed import Client
client = Client(sys.argv[1])
try:
    ds.low_rank(sys.argv[2], 5, method="sketch", progress=False)
except KeyboardInterrupt as error:
    kept = error  # with its traceback, as a notebook keeps it
    print("interrupted", flush=True)
    signal.pause()
"""
LARGE_BYTES = 40_000 * 500 * 8


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "A.zarr"
    matrix = np.random.default_rng(0).random((40_000, 500)) / np.arange(1, 501)
    yield store_dense(path, matrix, chunks=(2000, 500), compressors=None)
    shutil.rmtree(path)


@pytest.mark.parametrize(
    ("driver", "number"),
    [
        ("library", "SIGINT"),
        ("library", "SIGTERM"),
        ("command", "SIGINT"),
        ("command", "SIGTERM"),
        ("command", "SIGKILL"),
    ],
)
def test_a_signal_cancels_the_work_and_frees_the_workers(rig, processes, large, tmp_path, driver, number):
    def memory():
        return sum(psutil.Process(worker.pid).memory_info().rss for worker in rig.workers)

    out, number = tmp_path / "out.zarr", getattr(signal, number)
    rig.trap("pass2-")
    if driver == "library":
        process = processes.start("-c", LIBRARY, rig.address, large)
    else:
        process = processes.command("approximate", large, out, *FLAGS, "--scheduler", rig.address)
    rig.await_trap(process)
    holding = memory()
    process.send_signal(number)
    if (driver, number) == ("library", signal.SIGINT):
        until(lambda: (process.home / "out.log").read_text() == "interrupted\n", "the interruption")
    elif driver == "library" or number == signal.SIGKILL:
        assert ended(process)[0] == -number
        rig.release()  # nobody is left to cancel the running tasks, which end by themselves
    else:
        assert_one_line(ended(process), 128 + number, "^Stopped: the work was cancelled")
        assert (info(out)["state"], info(out)["finished_passes"]) == ("stopped", 1)
    rig.await_idle()
    until(lambda: memory() < holding - 0.75 * LARGE_BYTES, "the memory to go back to the system")


def test_resume_simply_starts_if_there_is_nothing(A, undisturbed, out):
    result, ran = resume(A, out)
    assert ran == list(range(1, undisturbed.passes + 1))
    assert_same_factors(result, undisturbed)


@pytest.mark.parametrize("method", ["sketch", "exact"])
def test_resuming_at_any_stage_gives_the_same_factors(A, tmp_path, method):
    options, stages = {"method": method, "center": True, "scale": True}, {}
    expected = ds.low_rank(
        A, **JOB | options, out=tmp_path / "whole", progress=lambda s, *_: stages.setdefault(s)
    )
    for i, stage in enumerate(stages):
        interrupt(A, tmp_path / str(i), stage, **options)
        result, ran = resume(A, tmp_path / str(i), **options)
        assert (1 in ran) == (i == 0)
        assert_same_factors(result, expected)


@pytest.mark.parametrize(
    "change", [{"k": 4}, {"seed": 1}, {"p": 2}, {"eps": 0.1}, {"center": True}, {"method": "exact"}], ids=str
)
def test_resuming_with_other_parameters_is_refused(A, tmp_path, change):
    interrupt(A, tmp_path / "out")
    kept = contents(tmp_path)
    with pytest.raises(InputError, match=f"cannot resume .*{next(iter(change))} was"):
        resume(A, tmp_path / "out", **change)
    assert contents(tmp_path) == kept


def test_resuming_with_a_changed_input_is_refused(matrix, out):
    path = store_dense(out.replace("out.zarr", "B.zarr"), matrix, chunks=(600, 200), compressors=None)
    interrupt(path, out)
    zarr.open_array(path, mode="r+")[700, 3] = 1  # no file changes its size
    with pytest.raises(InputError, match="the input has changed"):
        resume(path, out)


def test_a_damaged_pass_is_run_again(A, undisturbed, tmp_path):
    interrupt(A, tmp_path / "out")
    (path,) = tmp_path.glob("out.partial/passes-*/2-*.npz")
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)
    result, ran = resume(A, tmp_path / "out")
    assert ran[0] == 2
    assert_same_factors(result, undisturbed)


def test_a_work_folder_of_a_later_format_is_not_resumed(A, tmp_path):
    interrupt(A, tmp_path / "out")
    path = tmp_path / "out.partial/job.json"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="format version 2; upgrade"):
        resume(A, tmp_path / "out")


def test_a_second_job_is_kept_out(rig, processes, A, undisturbed, out):
    rig.trap("pass2-")
    first = processes.command("approximate", A, out, *FLAGS, "--scheduler", rig.address)
    rig.await_trap(first)
    for options in [{}, {"overwrite": True}] + [{"resume": True}] * ("://" not in out):
        with pytest.raises(OutputExistsError, match="another job is writing"):
            ds.low_rank(A, 3, out=out, **options)
    assert_one_line(run_here("approximate", A, out, "-k", 3), 1, "another job is writing")
    rig.release()
    assert ended(first)[0] == 0
    assert_same_factors(ds.open_result(out), undisturbed)


@pytest.mark.parametrize("stage", ["pass2-", "write-Y"])
def test_a_job_that_was_taken_over_cannot_touch_the_result(rig, processes, s3, bucket, A, undisturbed, stage):
    """The first job is frozen, as behind a broken network, and wakes when another result is in place."""
    out = f"{bucket}/out.zarr"
    rig.trap(stage)
    first = processes.command("approximate", A, out, *FLAGS, "--scheduler", rig.address)
    rig.await_trap(first)
    first.send_signal(signal.SIGSTOP)
    assert_same_factors(resume(A, out)[0], undisturbed)
    ds.low_rank(A, 3, out=out, overwrite=True)
    stored = s3.fs.cat(s3.fs.find(out))
    rig.release()
    first.send_signal(signal.SIGCONT)
    assert_one_line(ended(first), 1, "another job has taken over")
    assert s3.fs.cat(s3.fs.find(out)) == stored
    assert not s3.fs.find(f"{out}.partial")


@pytest.mark.parametrize("wakes", ["after", "as the other clears up"])
@pytest.mark.parametrize("before", ["mark_unfinished", "copy_object", "copy_store"])
def test_a_driver_that_stalls_as_it_publishes(
    s3, bucket, A, undisturbed, monkeypatch, background, before, wakes
):
    """Another job finishes the move meanwhile."""
    out, stalled, go = f"{bucket}/out.zarr", threading.Event(), threading.Event()
    home, remove = publish.format if before == "mark_unfinished" else publish, files.remove
    step = getattr(home, before)

    def stall(*arguments):
        begins_y = before == "mark_unfinished" and str(arguments[0]).endswith("result")
        if not stalled.is_set() and not begins_y:
            stalled.set()
            go.wait(PATIENCE)
        return step(*arguments)

    def wake_and_remove(location):
        """The first driver gets as far as its mark, which undoes the other's finished copy."""
        if wakes != "after" and str(location).endswith("job.json") and not go.is_set():
            monkeypatch.setattr(publish, "copy_store", stall_again)
            go.set()
            until(lambda: again.is_set() or first.done(), "the first driver to go on")
        remove(location)

    def stall_again(*arguments):
        if threading.current_thread() is not threading.main_thread():
            again.set()
            done.wait(PATIENCE)
        copy_store(*arguments)

    again, done, copy_store = threading.Event(), threading.Event(), publish.copy_store
    monkeypatch.setattr(home, before, stall)
    monkeypatch.setattr(files, "remove", wake_and_remove)
    first = background(ds.low_rank, A, **JOB, out=out)
    assert stalled.wait(PATIENCE)
    assert_same_factors(ds.low_rank(A, **JOB, out=out, resume=True), undisturbed)
    stored = s3.fs.cat(s3.fs.find(out))
    go.set()
    done.set()
    assert first.exception(PATIENCE) is None or "another job has taken over" in str(first.exception())
    assert s3.fs.cat(s3.fs.find(out)) == stored
    assert not s3.fs.find(f"{out}.partial")


def test_of_jobs_that_start_together_one_wins_whole(A, out, background):
    expected = {k: ds.low_rank(A, k) for k in (3, 4)}
    jobs = {k: background(ds.low_rank, A, k, out=out) for k in expected}
    errors = {k: job.exception(PATIENCE) for k, job in jobs.items()}
    (winner,) = (k for k, error in errors.items() if error is None)
    assert isinstance(errors[7 - winner], OutputExistsError)
    assert_same_factors(ds.open_result(out), expected[winner])
