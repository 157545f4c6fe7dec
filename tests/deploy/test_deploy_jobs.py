"""The manifests' own commands, environment and probes complete a job, whose factors LAPACK judges."""

import json
import shutil
import socket
import ssl
import subprocess
import uuid

import pytest
import zarr
from distributed.system import MEMORY_LIMIT
from kubelet import LOOPBACK, Kubelet, get
from manifests import DEPLOY, deployed, missing, one, render
from matrices import counts, power_law, store_sparse
from moto.server import ThreadedMotoServer
from oracle import true_excess
from s3fs import S3FileSystem

import dask_schatten as ds


class Bucket:
    def __init__(self, port):
        key, secret, endpoint = "testing", f"dummy-{uuid.uuid4().hex}", f"http://{LOOPBACK}:{port}"
        self.options = {"key": key, "secret": secret, "endpoint_url": endpoint}
        self.secret = {
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret,
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.A, self.files = power_law(), S3FileSystem(**self.options, skip_instance_cache=True)
        self.files.mkdir("my-bucket")
        zarr.create_array(
            "s3://my-bucket/A.zarr", storage_options=self.options, data=self.A, chunks=(300, 200)
        )

    def result(self):
        return ds.open_result("s3://my-bucket/result.zarr", storage_options=self.options)


@pytest.fixture
def bucket(monkeypatch):
    """The manifests' example bucket and input, on a local S3 server."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    try:
        yield (bucket := Bucket(server.get_host_and_port()[1]))
        bucket.files.invalidate_cache()
        bucket.files.rm("my-bucket", recursive=True)  # moto's servers in one process share their state
    finally:
        server.stop()


@pytest.fixture
def certificates(tmp_path):
    if not shutil.which("openssl"):
        missing("openssl is not installed")
    subprocess.run([DEPLOY / "make-certificates", tmp_path / "tls"], check=True, capture_output=True)
    assert {path.name for path in (tmp_path / "tls").iterdir()} == {"ca.crt", "tls.crt", "tls.key"}
    return tmp_path / "tls"


def check(A, result, converged=True):
    assert (result.k, result.converged) == (20, converged)
    assert -1e-12 < true_excess(A, result) <= 0.01


def run_to_the_end(kubelet, *more, code=0):
    """Kubernetes starts pods in no order, so they start here in the worst one."""
    job, worker, scheduler = kubelet.start("job", *more), kubelet.start("worker"), kubelet.start("scheduler")
    for server in (scheduler, worker):
        server.wait_until_started()
    job.ends_with(code)
    for server in (scheduler, worker):
        assert server.passes("readinessProbe") and server.passes("livenessProbe")
        assert server.listens_on() == {LOOPBACK}
    (seen,) = workers_of(scheduler).values()
    assert (seen["nthreads"], seen["memory_limit"]) == (2, min(8 * 2**30, MEMORY_LIMIT))
    return scheduler, worker


def workers_of(scheduler):
    return json.loads(get(scheduler.port("http-dashboard"), "/json/identity.json")[1])["workers"]


def test_volume(tmp_path):
    A, name = counts(), "kubernetes/overlays/volume"
    fatal = one(render(name), "Job")["spec"]["podFailurePolicy"]["rules"][0]
    assert fatal["action"] == "FailJob" and fatal["onExitCodes"]["values"] == [2, 3]
    with Kubelet(deployed(name), tmp_path, {}) as kubelet:
        data = kubelet.claim("dask-schatten-data")
        store_sparse(data / "A.zarr", A, chunk=10_000)
        scheduler, worker = run_to_the_end(kubelet, "--method=sketch")
        check(A, ds.open_result(data / "result.zarr"))
        assert any((worker.tmp / "numba").rglob("compiled.gather-*.nbi"))

        kubelet.start("job", "--no-such-option").ends_with(2)

        for server in (worker, scheduler):
            server.process.terminate()
            server.ends_with(0)
            assert not server.passes("livenessProbe")


def is_greeted(port, certificates, with_certificate):
    """Dask speaks first to a peer that it admits."""
    context = ssl.create_default_context(cafile=certificates / "ca.crt")
    context.check_hostname = False
    if with_certificate:
        context.load_cert_chain(certificates / "tls.crt", certificates / "tls.key")
    try:
        with context.wrap_socket(socket.create_connection((LOOPBACK, port), timeout=60)) as connection:
            return bool(connection.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


def test_s3_with_tls(tmp_path, bucket, certificates):
    secrets = {"dask-schatten-s3": bucket.secret, "dask-schatten-tls": certificates}
    with Kubelet(deployed("kubernetes/overlays/s3-tls"), tmp_path, secrets) as kubelet:
        scheduler, _ = run_to_the_end(kubelet)
        check(bucket.A, bucket.result())

        (address,) = workers_of(scheduler)
        for port in (scheduler.port("tcp-comm"), int(address.removeprefix(f"tls://{LOOPBACK}:"))):
            assert is_greeted(port, certificates, with_certificate=True)
            assert not is_greeted(port, certificates, with_certificate=False)
    for running in kubelet.started:
        assert bucket.options["secret"] not in running.log.read_text()


def test_dask_job(tmp_path, bucket):
    with Kubelet(deployed("operator/job"), tmp_path, {"dask-schatten-s3": bucket.secret}) as kubelet:
        # An eps out of reach shows the exit code on which the restart policies rest.
        scheduler, _ = run_to_the_end(kubelet, "--method=sketch", "--eps=1e-9", "--max-passes=2", code=3)
        check(bucket.A, bucket.result(), converged=False)

        # What the operator relies on to scale a cluster.
        assert [worker["name"] for worker in workers_of(scheduler).values()] == ["schatten-job-worker-0"]
        status, body = get(scheduler.port("http-dashboard"), "/api/v1/adaptive_target")
        assert status == 200 and json.loads(body)["workers"] in (0, 1)
        assert get(scheduler.port("http-dashboard"), "/status")[0] == 200
