"""The manifests and the commands of docs/kubernetes.md, on a real control plane, kubelet and Dask operator.

The manifests are changed as that page tells a user to: in their sizes and the Job's arguments.
"""

import contextlib
import json
import os
import re
import shutil
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest
import store
import yaml
import zarr
from distributed import Client, get_task_stream
from lab import ROOT, Process, sh, until
from node import ADDRESS, Node, get, kubectl
from oracle import true_excess

import dask_schatten as ds

TRIALS, PAGE = Path(os.environ["TRIALS"]), (ROOT / "docs/kubernetes.md").read_text()
COMMANDS = set(re.findall(r"^kubectl .*?(?= +#|$)|(?<=`)kubectl [^`]+(?=`)", PAGE, re.MULTILINE))
SMALLER = {
    'requests: {cpu: "2", memory: 8Gi}': "requests: {cpu: 50m, memory: 256Mi}",
    'limits: {cpu: "2", memory: 8Gi}': 'limits: {cpu: "1", memory: 1536Mi}',
    "replicas: 4": "replicas: 2",
    "minimum: 4": "minimum: 1",
    "maximum: 20": "maximum: 3",
}
S3, INPUT, RESULT = "deploy/kubernetes/overlays/s3", "s3://my-bucket/A.zarr", "s3://my-bucket/result.zarr"
LONG = "--method=sketch", "--eps=1e-7", "--max-passes=60", "--progress"  # many passes, to be disturbed in
used = set()


def documented(start, overlay=S3):
    """The page's one command that starts so, to be given to a shell."""
    (command,) = [start] if start in COMMANDS else (c for c in COMMANDS if c.startswith(start))
    used.add(command)
    return "bash", "-c", f"overlay={overlay}; {command}"


@pytest.fixture(scope="module")
def A():
    return np.random.default_rng(0).standard_normal((60_000, 600)) / np.arange(1, 601) ** 0.1


@pytest.fixture(scope="module", autouse=True)
def node(tmp_path_factory, A):
    (image,) = TRIALS.glob("image-*.tar")
    node = Node(tmp_path_factory.mktemp("node"), image)
    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
    os.chdir(tmp_path_factory.mktemp("checkout"))
    for path in Path(shutil.copytree(ROOT / "deploy", "deploy")).rglob("*.yaml"):
        path.write_text(re.sub("|".join(map(re.escape, SMALLER)), lambda m: SMALLER[m[0]], path.read_text()))
    node.start(*store.command(ADDRESS), cwd=tmp_path_factory.mktemp("store"))
    node.files = store.connect(ADDRESS, "my-bucket")
    zarr.create_array(INPUT, data=A, chunks=(2000, 600), compressors=None)
    Path("s3.env").write_text("".join(f"{k}={v}\n" for k, v in store.variables(ADDRESS).items()))
    sh(*documented("kubectl create secret generic dask-schatten-s3"))
    return node


@pytest.fixture(autouse=True)
def _no_result(node):
    kubectl("delete", "jobs", "--field-selector=metadata.name!=hopeless", "--cascade=foreground")
    for name in node.files.find("my-bucket", prefix="result.zarr"):
        node.files.rm_file(name)


def start_job(name, *arguments, memory=None):
    """The overlay's Job, under another name and with other arguments."""
    (job,) = (r for r in yaml.safe_load_all(kubectl("kustomize", S3)) if r["kind"] == "Job")
    job["metadata"]["name"], (container,) = name, job["spec"]["template"]["spec"]["containers"]
    container["args"] = list(arguments)
    container["resources"] = {"limits": {"memory": memory}} if memory else container["resources"]
    kubectl("create", "--filename=-", input=json.dumps(job))


def outcome(name, seconds=400):
    def ended():
        conditions = get("job", name)["status"].get("conditions", [])
        return next((c for c in conditions if c["type"] in ("Complete", "Failed")), None)

    condition = until(ended, f"job {name}", seconds, 2)
    return condition["type"], condition.get("reason")


def pods(job):
    found = get("pods", f"--selector=job-name={job}")["items"]
    return sorted(found, key=lambda pod: pod["metadata"]["creationTimestamp"])


def endings(job):
    states = [status["state"] for pod in pods(job) for status in pod["status"].get("containerStatuses", [])]
    return [state["terminated"] for state in states if "terminated" in state]


def has_finished(node, number):
    """Waits until the job has stored this pass."""
    until(
        lambda: any(f"/{number}-" in name for name in node.files.find(f"{RESULT}.partial")),
        "a pass",
        step=0.01,
    )


def processes(word):
    return [p for p in psutil.process_iter(["cmdline"]) if word in p.info["cmdline"]]


@contextlib.contextmanager
def frozen(some):
    assert some
    for process in some:
        process.suspend()
    try:
        yield
    finally:
        for process in some:
            process.resume()


def judge(A, path=RESULT, eps=0.01):
    result = ds.open_result(path)
    assert result.k == 20 and -1e-12 < true_excess(A, result) <= eps
    return result


def client_of(service):
    return Client(f"tcp://{get('service', service)['spec']['clusterIP']}:8786", timeout=120)


def scale(count):
    sh(*documented("kubectl scale")[:2], re.sub(r"\d+$", str(count), documented("kubectl scale")[2]))
    kubectl("rollout", "status", "deployment/dask-schatten-worker")


def test_every_overlay_is_admitted():
    for overlay in Path("deploy/kubernetes/overlays").iterdir():
        kubectl("apply", "--dry-run=server", "--warnings-as-errors", "-k", overlay)


def test_run_a_job(A, tmp_path):
    sh(*documented("kubectl apply -k $overlay"))
    sh(*documented("kubectl wait"))
    assert re.search("converged +yes", sh(*documented("kubectl logs")))
    assert outcome("dask-schatten")[0] == "Complete"
    judge(A)
    assert "60,000" in sh(*documented("kubectl exec"))
    Process(tmp_path / "forward.log", *documented("kubectl port-forward")).says("Forwarding from")
    assert b"Dask" in urllib.request.urlopen("http://127.0.0.1:8787/status").read()
    sh(*documented("kubectl delete job"))
    start_job("hopeless", "s3://my-bucket/absent.zarr", "s3://my-bucket/never.zarr", "-k", "20")


def test_wrong_usage_fails_at_once():
    start_job("usage", INPUT, RESULT, "--no-such-option")
    assert outcome("usage") == ("Failed", "PodFailurePolicy")
    assert [end["exitCode"] for end in endings("usage")] == [2]


def test_no_convergence_fails_at_once_and_leaves_the_result(A):
    start_job("short", INPUT, RESULT, "-k", "20", "--method=sketch", "--eps=1e-9", "--max-passes=2")
    assert outcome("short") == ("Failed", "PodFailurePolicy")
    assert [end["exitCode"] for end in endings("short")] == [3]
    assert not judge(A).converged


def test_a_pod_that_runs_out_of_memory_is_tried_again():
    start_job("starved", INPUT, RESULT, "-k", "20", memory="40Mi")
    until(lambda: len(pods("starved")) > 1, "a second pod", step=2)
    assert endings("starved")[0]["reason"] == "OOMKilled" and get("job", "starved")["status"]["failed"] >= 1
    kubectl("delete", "job", "starved")


def test_a_pod_is_killed_in_a_pass_and_the_next_is_evicted(node, A):
    """The workers are held still meanwhile, so that the job cannot end first."""
    start_job("killed", INPUT, RESULT, "-k", "20", *LONG)
    has_finished(node, 2)
    with frozen(processes("--multiprocessing-fork")):
        (driver,) = processes(LONG[1])
        driver.kill()
        until(
            lambda: [pod["status"]["phase"] for pod in pods("killed")] == ["Failed", "Running"],
            "a pod",
            step=1,
        )
        assert endings("killed")[0]["exitCode"] == 137
        name = pods("killed")[1]["metadata"]["name"]
        eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}})
        kubectl("create", f"--raw=/api/v1/namespaces/default/pods/{name}/eviction", "-f", "-", input=eviction)
    assert outcome("killed")[0] == "Complete" and get("job", "killed")["status"]["failed"] == 1
    last = pods("killed")[-1]["metadata"]["name"]
    stages = set(re.findall(r"pass (\d+):", kubectl("logs", last)))
    assert last != name and stages and not stages & {"1", "2"}
    assert judge(A, eps=1e-7).converged


def test_the_workers_are_scaled_during_a_job(node, A):
    """The driver is held still while the new pods start."""
    scale(1)
    with client_of("dask-schatten-scheduler") as client, get_task_stream(client) as stream:
        until(lambda: len(client.nthreads()) == 1, "a worker to leave")
        start_job("scaled", INPUT, RESULT, "-k", "20", *LONG)
        has_finished(node, 1)
        with frozen(processes(LONG[1])):
            scale(3)
            client.wait_for_workers(3)
        assert outcome("scaled")[0] == "Complete"
    passes = judge(A, eps=1e-7).passes
    first, last = ({t["worker"] for t in stream.data if f"pass{i}-" in str(t["key"])} for i in (1, passes))
    assert (len(first), len(last)) == (1, 3)


def test_bad_input_is_tried_seven_times():
    assert outcome("hopeless", 900) == ("Failed", "BackoffLimitExceeded")
    assert [end["exitCode"] for end in endings("hopeless")] == [1] * 7
    kubectl("delete", "jobs", "--all")
    kubectl("delete", "-k", S3, "--ignore-not-found")


def test_a_volume_with_tls(A, tmp_path):
    overlay, claim = "deploy/kubernetes/overlays/volume-tls", "persistentvolumeclaim/dask-schatten-data"
    zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(2000, 600), compressors=None)
    tmp_path.chmod(0o777)
    spec = {
        "capacity": {"storage": "100Gi"},
        "accessModes": ["ReadWriteMany"],
        "hostPath": {"path": str(tmp_path)},
    }
    volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "data"}, "spec": spec}
    kubectl("create", "--filename=-", input=json.dumps(volume))
    sh("bash", "-c", re.search(r"^deploy/make-certificates.*", PAGE, re.MULTILINE)[0])
    sh(*documented("kubectl create secret generic dask-schatten-tls"))
    sh(*documented("kubectl apply -k $overlay", overlay))
    assert outcome("dask-schatten")[0] == "Complete"
    assert "tls://" in kubectl("logs", "deployment/dask-schatten-scheduler")
    judge(A, tmp_path / "result.zarr")
    sh(*documented("kubectl delete deployment"))
    assert claim in kubectl("get", "pvc", "--output=name")
    sh(*documented("kubectl apply -k $overlay", overlay))
    sh(*documented("kubectl delete -k", overlay))
    assert claim not in kubectl("get", "pvc", "--output=name")


@pytest.fixture(scope="module")
def operator(node):
    (definitions,) = (TRIALS / "operator").glob("lib/*/site-packages/dask_kubernetes/**/helm/*/crds")
    kubectl("create", "--filename", definitions)
    kubectl("wait", "crd", "--all", "--for=condition=Established")
    module = "--module=dask_kubernetes.operator.controller"
    node.start(TRIALS / "operator/bin/kopf", "run", module, "--all-namespaces", "--standalone")


def test_a_dask_job(A, operator):
    sh(*documented("kubectl apply -k deploy/operator/job"))

    def state():
        return get("daskjob", "schatten-job").get("status", {}).get("jobStatus")

    until(lambda: state() in ("Successful", "Failed"), "the DaskJob", step=2)
    assert state() == "Successful", kubectl("logs", "schatten-job-runner")
    judge(A)
    until(lambda: not get("daskclusters")["items"], "its cluster to be removed", step=2)


def test_a_dask_cluster_is_scaled_with_its_load(A, operator):
    sh(*documented("kubectl apply -k deploy/operator/cluster"))
    until(lambda: "schatten-scheduler" in kubectl("get", "services"), "the Service", step=1)
    with client_of("schatten-scheduler") as client:
        until(lambda: len(client.nthreads()) == 1, "the idle cluster to shrink", step=1)
        tall, seen = ds.concat([INPUT] * 16), set()  # Dask asks for a worker for each 5 s of waiting work
        options = {"method": "sketch", "component_tol": 1e-3, "max_passes": 60, "out": RESULT}
        result = ds.low_rank(tall, 20, **options, progress=lambda *_: seen.add(len(client.nthreads())))
        assert max(seen) > 1
        until(lambda: len(client.nthreads()) == 1, "the cluster to shrink again", step=1)
    exact = 4 * np.linalg.svd(A, compute_uv=False)[:20]
    np.testing.assert_allclose(result.singular_values, exact, rtol=1e-3)


def test_every_command_was_run():
    assert used == COMMANDS
