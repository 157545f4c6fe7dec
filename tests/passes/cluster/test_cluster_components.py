"""Schedulers and workers from Dask's own commands, TLS, and the cluster that our command starts."""

import contextlib
import ipaddress
import os
import signal
import sys

import psutil
import pytest
from cluster_rig import FLAGS, HERE, JOB, PATIENCE, Rig, assert_one_line, ended, put_json, run_here, until
from cluster_tls import Certificates
from dask.utils import key_split
from distributed import get_task_stream
from matrices import counts, store_sparse
from oracle import assert_same_factors, true_excess

import dask_schatten as ds
from dask_schatten._base.errors import ClusterError, MissingPathError
from dask_schatten._passes.plugins import _is_ours


def test_relative_paths_are_the_clients(rig, A, undisturbed, tmp_path, monkeypatch, small_tasks):
    monkeypatch.chdir(tmp_path)
    assert psutil.Process(rig.workers[0].pid).cwd() != str(tmp_path)
    ds.low_rank(os.path.relpath(A), **JOB, out="out.zarr", client=rig.client)
    assert_same_factors(ds.open_result(tmp_path / "out.zarr"), undisturbed)
    assert os.listdir(tmp_path) == ["out.zarr"]
    rig.await_idle()


def test_sparse_input(rig, tmp_path, small_tasks):
    matrix = counts()
    path = store_sparse(tmp_path / "A.zarr", matrix)
    result = ds.low_rank(path, 5, center=False, out=tmp_path / "out.zarr", client=rig.client)
    assert true_excess(matrix, result) <= 0.01


def test_passes_have_readable_names(rig, A, tmp_path, small_tasks):
    with get_task_stream(rig.client) as stream:
        result = ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client)
    shown = {key_split(task["key"]) for task in stream.data}  # as the dashboard groups them
    assert all(_is_ours(task["key"]) for task in stream.data)
    assert all(
        name.startswith("schatten-") or (name.startswith("pass") and len(name) <= 15) for name in shown
    )
    assert {"pass1-sketch", f"pass{result.passes}-multiply", "pass2-merge", "schatten-write-Y"} <= shown


def test_a_path_that_a_worker_cannot_see_is_an_error_not_zeros(rig, A):
    # This name for the input is valid only in a process that has the descriptor open.
    descriptor = os.dup2(opened := os.open(A, os.O_RDONLY), 700)
    try:
        with pytest.raises(MissingPathError, match="worker tcp://.* cannot see"):
            ds.low_rank(f"/dev/fd/{descriptor}/", **JOB, client=rig.client)
    finally:
        os.close(opened)
        os.close(descriptor)


def _package(folder, source):
    (folder / "dask_schatten").mkdir(parents=True)
    (folder / "dask_schatten/__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


MISSING = "raise ModuleNotFoundError(\"No module named 'dask_schatten'\", name='dask_schatten')"


@pytest.mark.parametrize(
    ("source", "message"),
    [(MISSING, "does not have dask-schatten"), ("__version__ = '0.0.0'", "has dask-schatten 0.0.0")],
)
def test_a_worker_without_this_version_is_named_at_the_start(rig, A, tmp_path, source, message):
    odd = rig.start_worker(_package(tmp_path / "site", source), tripwire=False)
    try:
        rig.settle()
        with pytest.raises(ClusterError, match=f"worker tcp://.* {message}, but the driver has"):
            ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=rig.client)
        assert os.listdir(tmp_path) == ["site"]
    finally:
        rig.kill(odd)


def test_a_worker_of_another_version_that_comes_later(rig, A):
    def become(version):
        sys.modules["dask_schatten._passes.tasks"].__version__ = version

    def change(stage, done, total):
        if done == total:
            rig.client.run(become, "0.0.0")

    try:
        with pytest.raises(ClusterError, match="worker tcp://.* has dask-schatten 0.0.0 but the driver"):
            ds.low_rank(A, **JOB, client=rig.client, progress=change)
    finally:
        rig.client.run(become, ds.__version__)


def test_a_scheduler_without_the_package(tmp_path, environment, A):
    odd = _package(tmp_path / "site", MISSING)
    with contextlib.closing(Rig(tmp_path, environment, scheduler_environment=odd)) as rig:
        for function in ds.low_rank, ds.submit:
            with pytest.raises(ClusterError, match="the scheduler does not have dask-schatten"):
                function(A, **JOB, out=tmp_path / "out.zarr", client=rig.client)


@pytest.fixture(scope="module")
def secure(tmp_path_factory, environment):
    tls = Certificates(tmp_path_factory.mktemp("certificates"))
    with contextlib.closing(Rig(tmp_path_factory.mktemp("secure"), environment, tls)) as rig:
        rig.staff(2)
        assert rig.address.startswith("tls://127.0.0.1")
        yield rig


def test_mutual_tls(secure, A, undisturbed, tmp_path, small_tasks):
    assert_same_factors(ds.low_rank(A, **JOB, out=tmp_path / "out.zarr", client=secure.client), undisturbed)


def test_a_submitted_job_uses_the_schedulers_certificate(secure, A, undisturbed, tmp_path):
    job = ds.submit(A, **JOB, out=tmp_path / "out.zarr", client=secure.client)
    assert_same_factors(job.result(PATIENCE), undisturbed)


@pytest.mark.parametrize("way", ["flags", "environment"])
def test_the_command_with_tls(secure, processes, A, undisturbed, tmp_path, way):
    arguments = "approximate", A, tmp_path / "out.zarr", *FLAGS, "--scheduler"
    if way == "flags":
        command = processes.command(
            *arguments, secure.address.removeprefix("tls://"), *secure.tls.flags("client")
        )
    else:
        command = processes.command(*arguments, secure.address, environment=secure.tls.environment())
    code, _, err = ended(command)
    assert (code, err) == (0, "")
    assert_same_factors(ds.open_result(tmp_path / "out.zarr"), undisturbed)


@pytest.mark.parametrize("fault", ["no certificate", "another authority", "no encryption"])
def test_wrong_tls_settings_get_one_line(secure, processes, A, tmp_path, fault):
    flags = Certificates(tmp_path).flags("client") if fault == "another authority" else ()
    address = secure.address.replace("tls", "tcp") if fault == "no encryption" else secure.address
    command = processes.command(
        *("approximate", A, tmp_path / "out.zarr", *FLAGS, "--scheduler", address, *flags),
        environment={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"},
    )
    assert_one_line(ended(command), 1, "cannot reach the scheduler.*TLS")


def test_tls_flags_need_a_scheduler(A, tmp_path):
    outcome = run_here("approximate", A, tmp_path / "out", *FLAGS, *Certificates(tmp_path).flags("client"))
    assert_one_line(outcome, 2, "go with --scheduler")


def test_our_own_cluster_listens_on_loopback_and_ends_on_ctrl_c(processes, A, tmp_path):
    put_json(tmp_path / "trap.json", {"pattern": "pass2", "action": "hold", "once": False})
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(HERE / "cluster_tripwire.py")])}
    command = processes.command(
        *("approximate", A, tmp_path / "out.zarr", *FLAGS, "--workers", 2),
        environment=preload | {"TRIPWIRE": str(tmp_path)},
    )
    until(lambda: list(tmp_path.glob("sprung-*")) or command.poll() is not None, "the second pass")
    family = [psutil.Process(command.pid), *psutil.Process(command.pid).children(recursive=True)]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert len(listening) >= 8  # the scheduler, its dashboard, two nannies, and two workers with theirs
    assert all(ipaddress.ip_address(ip).is_loopback for ip in listening), listening

    os.killpg(command.pid, signal.SIGINT)  # as a terminal does
    assert_one_line(ended(command), 130, "^Stopped: .*--resume")

    def gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    until(lambda: all(map(gone, family)), "the workers to end")
