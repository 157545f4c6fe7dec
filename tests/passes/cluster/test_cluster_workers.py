"""Workers die, join and leave, and the factors are those of an undisturbed run."""

import gc
import os
import re
import signal

import dask.config
import numpy as np
import pytest
from cluster_rig import FLAGS, JOB, PATIENCE, assert_one_line, ended, until
from distributed import futures_of, get_task_stream
from matrices import power_law, store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._base.errors import ClusterError
from dask_schatten._passes import cluster, exchange, layout, preflight, runner
from dask_schatten._results.store import format

pytestmark = pytest.mark.usefixtures("small_tasks")


@pytest.mark.parametrize("scratch", [False, True], ids=["panels in memory", "on disk, and operands relayed"])
def test_a_worker_is_killed_in_each_pass_and_while_y_is_written(
    rig, A, undisturbed, tmp_path, monkeypatch, background, scratch
):
    if scratch:
        monkeypatch.setattr(layout, "_PANEL_BYTES", 2**15)
        monkeypatch.setattr(runner.Runner, "_relays", lambda self: True)
    victims = [f"pass{i + 1}-" for i in range(undisturbed.passes)] + ["write-Y"]
    rig.staff(len(victims) + 1)
    # A task that is waiting on a worker when that dies is suspected too, and Dask gives up after three.
    allow = lambda dask_scheduler, count: setattr(dask_scheduler, "allowed_failures", count)  # noqa: E731
    rig.client.run_on_scheduler(allow, count=len(victims))
    run = rig.client.get

    def arm_and_run(graph, *arguments, **options):
        if victims and any(victims[0] in str(key) for key in graph):
            rig.trap(victims.pop(0), "kill", once=True)
        return run(graph, *arguments, **options)

    monkeypatch.setattr(rig.client, "get", arm_and_run)
    try:
        result = ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client)
    finally:
        rig.client.run_on_scheduler(allow, count=3)
    killed = [worker.wait(PATIENCE) for worker in rig.workers if worker.pid in rig.sprung()]
    assert killed == [-signal.SIGKILL] * (undisturbed.passes + 1)
    assert_same_factors(result, undisturbed)
    assert result.passes == undisturbed.passes and os.listdir(tmp_path) == ["out.zarr"]


def test_panels_on_disk_outlive_their_workers(rig, A, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_PANEL_BYTES", 2**15)
    begin = format.begin

    def lose_a_worker_and_begin(*arguments):
        rig.staff(1)
        rig.trap("_pass", "raise")
        return begin(*arguments)

    monkeypatch.setattr(format, "begin", lose_a_worker_and_begin)
    assert_same_factors(ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client), undisturbed)


@pytest.mark.parametrize("task", ["schatten-read", "pass2-"])
def test_a_worker_is_killed_with_its_share_of_a_transpose(rig, task, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "_TILE_BYTES", 2**14)
    wide, stages = power_law(4200, 90).T, []
    rig.trap(task, "kill", once=True)
    path = store_dense(tmp_path / "wide.zarr", wide, (7, 4200))
    result = ds.low_rank(path, **JOB, client=rig.client, progress=lambda stage, *_: stages.append(stage))
    assert rig.sprung() and "transposing" in stages
    assert_same_factors(result, ds.low_rank(wide, **JOB))
    rig.await_idle()


def test_the_workers_are_freed_without_a_garbage_collection(rig, A, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 1e-4)
    gc.disable()
    try:
        ds.low_rank(A, **JOB, client=rig.client)
        rig.await_idle()
    finally:
        gc.enable()


def _kill_holder(rig, future):
    rig.kill(rig.worker_at(rig.client.who_has([future])[future.key][0]))


@pytest.mark.parametrize("direct", [False, True], ids=["through the scheduler", "directly"])
def test_a_worker_is_killed_as_its_result_is_gathered(rig, A, undisturbed, monkeypatch, direct):
    gather, calls = rig.client.gather, []

    def kill_and_gather(futures, **options):
        calls.append(options["direct"])
        if len(calls) == 2:
            _kill_holder(rig, futures[0])
        return gather(futures, **options)

    monkeypatch.setattr(rig.client, "direct_to_workers", direct)
    with monkeypatch.context() as patch:
        patch.setattr(rig.client, "gather", kill_and_gather)
        result = ds.low_rank(A, **JOB, client=rig.client)
    assert len(rig.workers) == 1 and calls[1] is direct
    with rig.client.as_current():
        assert_same_factors(result, undisturbed)


def test_a_worker_is_killed_between_passes(rig, A, undisturbed, tmp_path, monkeypatch):
    gather, calls = rig.client.gather, []

    def gather_and_kill(futures, **options):
        calls.append(gather(futures, **options))
        if len(calls) == 2:
            rig.kill(rig.workers[0])
        return calls[-1]

    monkeypatch.setattr(rig.client, "gather", gather_and_kill)
    assert_same_factors(ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client), undisturbed)
    assert len(rig.workers) == 1


def test_y_outlives_every_worker_that_held_it(rig, A, matrix, undisturbed):
    results = [ds.low_rank(source, **JOB, client=rig.client) for source in (A, matrix)]
    assert all(futures_of(result.Y) for result in results)
    rig.staff(0)
    rig.staff(2)
    for result in results:
        np.testing.assert_allclose(
            rig.client.compute(result.Y).result(PATIENCE), undisturbed.Y.compute(), atol=1e-8
        )


def test_a_worker_dies_while_it_is_being_surveyed(rig, A, undisturbed, monkeypatch):
    (version, describe, unseen), victim = preflight._questions(), rig.workers[0].pid

    def die_or_describe(modules, dask_worker):
        if os.getpid() == victim:
            os.kill(victim, signal.SIGKILL)
        return describe(modules, dask_worker)

    monkeypatch.setattr(preflight, "_questions", lambda: (version, die_or_describe, unseen))
    result = ds.low_rank(A, **JOB, client=rig.client)
    assert rig.workers[0].wait(PATIENCE) == -signal.SIGKILL
    with rig.client.as_current():
        assert_same_factors(result, undisturbed)


def test_workers_join_and_leave(rig, A, undisturbed, tmp_path, background):
    """The job starts with none; one joins, retires for a second, and that is terminated for a third."""
    rig.await_idle()
    rig.staff(0)
    seen = set()

    def change_workers(stage, done, total):
        if done == total and stage not in seen and len(seen) < 2:
            seen.add(stage)
            (old,) = rig.pids()
            worker = rig.worker_at(old)
            rig.staff(2)
            if len(seen) == 1:
                rig.client.retire_workers([old], close_workers=True)
            else:
                worker.terminate()
            worker.wait(PATIENCE)

    with get_task_stream(rig.client) as stream:
        job = background(
            ds.low_rank, A, **JOB, out=tmp_path / "out.zarr", client=rig.client, progress=change_workers
        )
        until(
            lambda: rig.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)),
            "demand",
        )
        rig.start_worker()
        assert_same_factors(job.result(PATIENCE), undisturbed)
    assert len({task["worker"] for task in stream.data if "pass" in str(task["key"])}) == 3


def test_a_worker_that_joins_takes_a_share(rig, A, undisturbed, background):
    rig.staff(1)
    rig.trap("pass2-", once=True)
    job = background(ds.low_rank, A, **JOB, client=rig.client)
    rig.await_trap()
    newcomer = rig.start_worker()
    rig.settle()
    address = next(address for address, pid in rig.pids().items() if pid == newcomer.pid)
    until(lambda: any("pass2" in str(key) for key in rig.client.has_what()[address]), "the newcomer to work")
    rig.release()
    with rig.client.as_current():
        assert_same_factors(job.result(PATIENCE), undisturbed)


@pytest.mark.parametrize("scratch", [False, True], ids=["panels in memory", "panels on disk"])
def test_a_job_is_cut_again_for_a_cluster_that_has_doubled(
    rig, A, undisturbed, tmp_path, monkeypatch, scratch
):
    """Y is made of panels from before and after."""
    monkeypatch.setattr(layout, "_TASK_BYTES", 2**20)
    monkeypatch.setattr(layout, "_PANEL_BYTES", 2**15 if scratch else 2**25)
    rig.staff(1)
    totals = {}

    def grow(stage, done, total):
        totals[stage] = total
        if stage.startswith("pass 2"):
            rig.staff(3)

    with get_task_stream(rig.client) as stream:
        result = ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client, progress=grow)
    assert_same_factors(result, undisturbed)
    assert totals["pass 3: multiply"] != totals["pass 2: multiply"]
    assert len({task["worker"] for task in stream.data if "pass3-multiply-" in str(task["key"])}) == 3


def test_a_late_worker_without_the_package_is_named(rig, A, undisturbed, tmp_path, background, caplog):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['dask_schatten'] = None")
    rig.staff(1)
    rig.trap("pass2-", once=True)
    job = background(ds.low_rank, A, **JOB, client=rig.client)
    rig.await_trap()
    late = rig.start_worker({"PYTHONPATH": str(tmp_path)}, tripwire=False)
    until(lambda: re.search(r"Worker tcp://\S+ does not have dask-schatten", caplog.text), "the warning")
    assert "install the driver's version here" in (late.home / "err.log").read_text()
    rig.kill(late)
    rig.release()
    with rig.client.as_current():
        assert_same_factors(job.result(PATIENCE), undisturbed)


def test_a_job_whose_workers_run_nothing_gives_up(rig, A, monkeypatch):
    def pause(paused, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8

    def pause_in_pass_2(stage, done, total):
        if stage.startswith("pass 1") and done == total:
            rig.client.run(pause, True)
            until(
                lambda: not rig.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)),
                "a pause",
            )

    monkeypatch.setattr(cluster, "_CENSUS_SECONDS", 0.1)
    try:
        with (
            dask.config.set({"schatten.stall-timeout": 1}),
            pytest.raises(ClusterError, match="no worker has run"),
        ):
            ds.low_rank(A, **JOB, client=rig.client, progress=pause_in_pass_2)
    finally:
        rig.client.run(pause, False)


def test_every_worker_is_lost_at_once_and_another_comes(rig, A, undisturbed, tmp_path, background):
    rig.trap("pass2-")
    job = background(ds.low_rank, A, **JOB, out=tmp_path / "out.zarr", client=rig.client)
    rig.await_trap()
    rig.staff(0)
    rig.release()
    rig.staff(2)
    assert_same_factors(job.result(PATIENCE), undisturbed)


def test_a_job_left_without_workers_gives_up_and_resumes(rig, A, undisturbed, tmp_path):
    out = tmp_path / "out.zarr"
    rig.trap("pass2-", "kill")
    with dask.config.set({"schatten.worker-timeout": "100ms"}):
        for _ in "during a pass", "at the start":
            with pytest.raises(ClusterError, match="no worker joined"):
                ds.low_rank(A, **JOB, out=out, resume=True, client=rig.client)
    assert_same_factors(ds.low_rank(A, **JOB, out=out, resume=True), undisturbed)


def test_a_task_that_keeps_killing_workers_ends_the_job(rig, A):
    allow = lambda dask_scheduler, count: setattr(dask_scheduler, "allowed_failures", count)  # noqa: E731
    rig.client.run_on_scheduler(allow, count=0)
    rig.trap("pass1-", "kill", once=True)
    try:
        with pytest.raises(ClusterError, match="workers kept dying while running .*schatten"):
            ds.low_rank(A, **JOB, client=rig.client)
    finally:
        rig.client.run_on_scheduler(allow, count=3)


def test_the_command_reports_a_workers_unforeseen_error_in_one_line(rig, processes, A, tmp_path):
    rig.trap("pass2-", "raise")
    command = processes.command("approximate", A, tmp_path / "out.zarr", *FLAGS, "--scheduler", rig.address)
    assert_one_line(ended(command), 1, "^Error: ArithmeticError: a fault on two lines")
    rig.await_idle()
