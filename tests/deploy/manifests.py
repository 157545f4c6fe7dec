"""The manifests as Kustomize renders them, and the pods that a cluster would make of them."""

import copy
import functools
import os
import shutil
import subprocess
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
OVERLAYS = sorted(f"kubernetes/overlays/{path.name}" for path in DEPLOY.glob("kubernetes/overlays/*/"))
OPERATOR = sorted(f"operator/{path.name}" for path in DEPLOY.glob("operator/*/"))
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def missing(reason):
    """A user's machine may lack a tool, but CI must not pass by skipping."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def tool(name):
    """From this environment, not from PATH, so that a check cannot come to rely on one machine."""
    found = shutil.which(name, path=sysconfig.get_path("scripts"))
    return found or missing(f"{name} is not installed; pip install '.[deploy-checks]'")


def kustomize(folder):
    command = [tool("kubectl"), "kustomize", str(folder)]
    return subprocess.run(command, capture_output=True, text=True, env={"KUBECONFIG": os.devnull})


@functools.cache
def _rendered(name):
    done = kustomize(DEPLOY / name)
    assert (done.returncode, done.stderr) == (0, "")
    return list(yaml.load_all(done.stdout, LOADER))


def render(name):
    return copy.deepcopy(_rendered(name))


def one(resources, kind):
    (found,) = (resource for resource in resources if resource["kind"] == kind)
    return found


@dataclass
class Pod:
    labels: dict
    spec: dict

    @property
    def container(self):
        (container,) = self.spec["containers"]
        return container

    def matches(self, labels):
        return labels.items() <= self.labels.items()

    def port(self, name):
        return {port["name"]: port["containerPort"] for port in self.container["ports"]}[name]


@dataclass
class Deployed:
    pods: dict  # by role: scheduler, worker and job
    host: str  # the Service's name, as the pods know it
    service: dict
    config_maps: dict


def deployed(name):
    resources = render(name)
    if name in OPERATOR:
        return _by_the_operator(resources)
    templates = [r["spec"]["template"] for r in resources if r["kind"] in ("Deployment", "Job")]
    pods = [Pod(template["metadata"]["labels"], template["spec"]) for template in templates]
    service = one(resources, "Service")
    return Deployed(
        {pod.labels["app.kubernetes.io/component"]: pod for pod in pods},
        service["metadata"]["name"],
        service["spec"],
        {r["metadata"]["name"]: r["data"] for r in resources if r["kind"] == "ConfigMap"},
    )


def _by_the_operator(resources):
    """Adds the labels and variables that dask_kubernetes/operator/controller/controller.py does."""
    (resource,) = (r for r in resources if r["kind"] in ("DaskCluster", "DaskJob"))
    name, spec = resource["metadata"]["name"], resource["spec"]
    parts = spec["cluster"]["spec"] | {"job": spec["job"]} if resource["kind"] == "DaskJob" else spec
    host = f"{name}-scheduler.default.svc.cluster.local"
    address = {"name": "DASK_SCHEDULER_ADDRESS", "value": f"tcp://{host}:8786"}
    added = {"worker": [{"name": "DASK_WORKER_NAME", "value": f"{name}-worker-0"}, address], "job": [address]}
    pods = {}
    for role, part in parts.items():
        labels = {"dask.org/cluster-name": name, "dask.org/component": role.replace("job", "job-runner")}
        pods[role] = Pod(labels, part["spec"])
        pods[role].container.setdefault("env", []).extend(added.get(role, []))
    return Deployed(pods, host, parts["scheduler"]["service"], {})
