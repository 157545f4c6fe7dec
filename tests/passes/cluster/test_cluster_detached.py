"""Jobs whose driver runs beside the scheduler."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from cluster_rig import (
    FLAGS,
    JOB,
    OPTION_KEY,
    OPTION_SECRET,
    PATIENCE,
    assert_no_secret,
    assert_one_line,
    contents,
    ended,
    info,
    run_here,
    until,
)
from matrices import store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._base.errors import (
    ClusterError,
    InputError,
    MissingPathError,
    OutputExistsError,
    StorageError,
)


def drivers(rig):
    return psutil.Process(rig.scheduler.pid).children()


def test_the_driver_is_a_child_of_the_scheduler_and_is_reaped(rig, s3, bucket, undisturbed):
    out = f"{bucket}/out.zarr"
    rig.trap("pass2-")
    job = ds.submit(f"{bucket}/A.zarr", **JOB, out=out, client=rig.client, storage_options=s3.options)
    rig.await_trap()
    (driver,) = drivers(rig)
    assert_no_secret(driver.cmdline(), driver.environ(), job, secrets=[OPTION_KEY, OPTION_SECRET])

    driver.suspend()  # the scheduler does not wait for it
    assert rig.client.run_on_scheduler(os.getpid) == rig.scheduler.pid
    assert job.status() == "running"
    with pytest.raises(TimeoutError, match="still running"):
        job.result(timeout=0.1)
    driver.resume()

    until(lambda: info(out).get("stage", "").startswith("pass 2"), "the stage to be reported")
    assert (info(out)["state"], info(out)["finished_passes"]) == ("running", 1)
    assert_no_secret(s3.fs.cat(s3.fs.find(bucket)))
    rig.release()
    assert_same_factors(job.result(PATIENCE), undisturbed)
    assert job.status() == info(out)["state"] == "finished"
    assert not drivers(rig) and not s3.fs.find(f"{out}.partial")
    assert_no_secret(rig.logs())
    rig.await_idle()


def test_a_detached_job_outlives_the_command(rig, processes, A, undisturbed, tmp_path, background):
    out, arguments = tmp_path / "out.zarr", (*FLAGS, "--scheduler", rig.address, "--detach")
    rig.trap("pass2-")
    code, text, err = ended(
        processes.command(
            "approximate", os.path.relpath(A, tmp_path), "out.zarr", *arguments, "--json", cwd=tmp_path
        )
    )
    assert (code, err, json.loads(text)["path"]) == (0, "", str(out))
    assert info(out)["state"] == "running"
    waiting = processes.command("info", out, "--wait")
    rig.await_trap()
    assert_one_line(run_here("approximate", A, out, *arguments, "--resume"), 1, "another job is writing")
    assert waiting.poll() is None and info(out)["state"] == "running"
    rig.release()
    code, text, _ = ended(waiting)
    assert code == 0 and "finished" in text
    assert_same_factors(ds.open_result(out), undisturbed)
    until(lambda: not drivers(rig), "the driver to be reaped")
    assert os.listdir(tmp_path) == ["out.zarr"]


def test_stopping_and_resuming(rig, A, undisturbed, out):
    """Through the scheduler, then through the output; the last job's client is closed at once."""
    rig.trap("pass2-")
    job = ds.submit(A, **JOB, out=out, client=rig.client)
    rig.await_trap()
    job.stop()
    assert job.status() == info(out)["state"] == "stopped"
    with pytest.raises(ClusterError, match="was stopped"):
        job.result()
    rig.await_idle()

    rig.release()
    rig.trap("pass3-")
    job = ds.submit(A, **JOB, out=out, resume=True, client=rig.client)
    rig.await_trap()
    assert run_here("stop", out)[0] == 0
    assert (info(out)["state"], info(out)["finished_passes"]) == ("stopped", 2)
    assert_one_line(run_here("info", out, "--wait"), 1, "stopped")
    assert_one_line(run_here("stop", out), 1, "no job is writing")
    rig.await_idle()

    rig.release()
    rig.trap("pass1-", "raise")
    with rig.connect() as client:
        job = ds.submit(A, **JOB, out=out, resume=True, client=client)
    assert_same_factors(job.result(PATIENCE), undisturbed)
    until(lambda: not drivers(rig), "the driver to be reaped")


def test_stop_also_ends_a_job_that_is_not_detached(rig, processes, A, tmp_path):
    rig.trap("pass2-")
    command = processes.command("approximate", A, tmp_path / "out", *FLAGS, "--scheduler", rig.address)
    rig.await_trap(command)
    assert run_here("stop", tmp_path / "out")[0] == 0
    assert_one_line(ended(command), 1, "the job was stopped")
    rig.await_idle()


def test_a_job_that_waits_for_workers_is_shown_and_can_be_stopped(own_rig, A, tmp_path):
    job = ds.submit(A, **JOB, out=tmp_path / "out", client=own_rig.client)
    assert info(tmp_path / "out")["state"] == "running"
    assert run_here("stop", tmp_path / "out")[0] == 0
    with pytest.raises(ClusterError, match="was stopped"):
        job.result(PATIENCE)
    assert not drivers(own_rig)


def test_a_driver_that_is_killed(rig, A, undisturbed, tmp_path):
    rig.trap("pass2-")
    job = ds.submit(A, **JOB, out=tmp_path / "out", client=rig.client)
    rig.await_trap()
    drivers(rig)[0].send_signal(signal.SIGKILL)
    with pytest.raises(ClusterError, match="ended with code -9"):
        job.result(PATIENCE)
    assert not drivers(rig) and "driver is gone" in info(tmp_path / "out")["error"]
    assert_same_factors(ds.low_rank(A, **JOB, out=tmp_path / "out", resume=True), undisturbed)
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("fault", ["path", "rank", "value"])
def test_bad_input_is_raised_and_shown(rig, matrix, tmp_path, fault):
    out, holed = tmp_path / "out", matrix.copy()
    holed[700, 3] = np.nan
    path = tmp_path / "absent" if fault == "path" else store_dense(tmp_path / "A.zarr", holed)
    kind, message = {
        "path": (MissingPathError, "does not exist"),
        "rank": (InputError, "k is 999"),
        "value": (InputError, "row 700"),
    }[fault]
    job = ds.submit(path, 999 if fault == "rank" else 5, out=out, client=rig.client)
    with pytest.raises(kind, match=message):
        job.result(PATIENCE)
    assert job.status() == info(out)["state"] == "failed" and message in run_here("info", out)[1]
    assert_one_line(run_here("info", out, "--wait"), 1, message)
    with pytest.raises(InputError, match=f"its job failed: .*{message}"):
        ds.open_result(out)
    ds.low_rank(matrix, 2, out=out)
    assert info(out)["state"] == "finished" and not Path(f"{out}.partial").exists()


def test_strict_reaches_the_driver(rig, matrix, tmp_path):
    path = store_dense(tmp_path / "A.zarr", matrix)
    os.remove(f"{path}/c/1/1")
    arguments = path, tmp_path / "out", *FLAGS, "--strict", "--detach", "--scheduler", rig.address
    assert run_here("approximate", *arguments)[0] == 0
    assert_one_line(run_here("info", tmp_path / "out", "--wait"), 1, "c/1/1 of .* is missing")
    until(lambda: not drivers(rig), "the driver to be reaped")


def test_an_opened_matrix_a_function_and_no_convergence(rig, A, tmp_path):
    options = JOB | {"loss": lambda x: x**2, "max_passes": 2, "eps": 1e-12}
    job = ds.submit(ds.open_matrix(A, strict=True), **options, out=tmp_path / "out", client=rig.client)
    with pytest.warns(ds.ConvergenceWarning):
        result = job.result(PATIENCE)
    with pytest.warns(ds.ConvergenceWarning):
        assert result.error_estimate == pytest.approx(ds.low_rank(A, **options).error_estimate)
    assert run_here("info", tmp_path / "out", "--wait")[0] == 3


def test_an_output_that_cannot_be_used_is_refused_at_once(rig, s3, bucket, A, tmp_path):
    ds.low_rank(A, 2, out=tmp_path / "out")
    before = contents(tmp_path)
    with pytest.raises(OutputExistsError, match="already exists"):
        ds.submit(A, 3, out=tmp_path / "out", client=rig.client)
    assert contents(tmp_path) == before
    wrong = s3.options | {"key": "DUMMYWRONGKEY"}
    with pytest.raises(StorageError, match="check the credentials") as caught:
        ds.submit(A, 3, out=f"{bucket}/out", client=rig.client, storage_options=wrong)
    assert_no_secret(caught.value, rig.logs(), secrets=["DUMMYWRONGKEY", OPTION_SECRET])


def test_what_cannot_be_submitted(rig, A, matrix, tmp_path):
    out = tmp_path / "out"
    for source, options, message in [
        (matrix, {}, "reads its matrix from a store"),
        (A, {"progress": print}, "no progress="),
        (A, {"client": None}, "needs a scheduler"),
        (A, {"out": None}, "expected a path"),
    ]:
        with pytest.raises(InputError, match=message):
            ds.submit(source, 3, **{"out": out, "client": rig.client} | options)
    with pytest.raises(TypeError, match="centre"):
        ds.submit(A, 3, out=out, client=rig.client, centre=True)
    assert_one_line(run_here("approximate", A, out, *FLAGS, "--detach"), 2, "needs --scheduler")
    np.savetxt(tmp_path / "A.csv", matrix[:20], delimiter=",")
    outcome = run_here("approximate", tmp_path / "A.csv", out, *FLAGS, "--detach", "--scheduler", rig.address)
    assert_one_line(outcome, 2, "convert")
    assert os.listdir(tmp_path) == ["A.csv"]


def test_a_submitted_job_takes_a_start_and_a_confidence(rig, A, undisturbed, tmp_path):
    options = {"start": undisturbed, "confidence": 0.99, "eps": 1e-3, "method": "sketch"}
    result = ds.submit(A, 5, out=tmp_path / "out", client=rig.client, **options).result()
    assert result.sizes["start"] == 5 and result.certificate.upper <= 1.001
