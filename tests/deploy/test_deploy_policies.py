"""What no schema says: that the manifests are closed to the outside and agree with one another."""

import re

import pytest
from manifests import DEPLOY, OPERATOR, OVERLAYS, deployed, one, render

from dask_schatten import __version__

everywhere = pytest.mark.parametrize("name", OVERLAYS + OPERATOR)


@everywhere
def test_pods_are_restricted(name):
    (user,) = re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    for pod in deployed(name).pods.values():
        context = pod.spec["securityContext"]
        assert context["runAsNonRoot"] and f"{context['runAsUser']}:{context['runAsGroup']}" == user
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod.container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert pod.spec["automountServiceAccountToken"] is pod.spec["enableServiceLinks"] is False
        assert not {"hostNetwork", "hostPID", "hostIPC", "initContainers"} & set(pod.spec)
        for volume in pod.spec["volumes"]:
            assert set(volume) <= {"name", "emptyDir", "secret", "persistentVolumeClaim"}


@everywhere
def test_nothing_is_exposed(name):
    made, resources = deployed(name), render(name)
    kinds = {"ConfigMap", "Deployment", "Job", "NetworkPolicy", "PersistentVolumeClaim", "Service"}
    assert {r["kind"] for r in resources} <= kinds | {"DaskCluster", "DaskJob", "DaskAutoscaler"}
    assert made.service["type"] == "ClusterIP" and "externalIPs" not in made.service
    policy = one(resources, "NetworkPolicy")["spec"]
    assert policy["policyTypes"] == ["Ingress"]
    own, *others = policy["ingress"]
    assert own == {"from": [{"podSelector": policy["podSelector"]}]} and policy["podSelector"]["matchLabels"]
    for pod in made.pods.values():
        assert pod.matches(policy["podSelector"]["matchLabels"])
        assert not any("hostPort" in port for port in pod.container.get("ports", []))
    assert len(others) == (name in OPERATOR)
    for rule in others:
        # As two entries, these would admit either.
        assert [set(peer) for peer in rule["from"]] == [{"namespaceSelector", "podSelector"}]
        assert [made.pods["scheduler"].port(port["port"]) for port in rule["ports"]] == [8786, 8787]


@everywhere
def test_the_service_leads_to_the_scheduler_alone(name):
    made = deployed(name)
    assert [role for role, pod in made.pods.items() if pod.matches(made.service["selector"])] == ["scheduler"]
    ports = {port["name"]: made.pods["scheduler"].port(port["targetPort"]) for port in made.service["ports"]}
    assert ports == {"tcp-comm": 8786, "http-dashboard": 8787}


@everywhere
def test_pods_share_this_version_their_storage_and_their_settings(name):
    made = deployed(name)
    for role, pod in made.pods.items():
        container = pod.container
        assert container["image"] == f"dask-schatten:{__version__}"
        assert container["resources"]["requests"] == container["resources"]["limits"]
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert set(mounts) == {volume["name"] for volume in pod.spec["volumes"]} and mounts["tmp"] == "/tmp"
        for field in ("envFrom", "volumeMounts"):
            assert container[field] == made.pods["scheduler"].container[field]
        if role != "job":
            assert {"startupProbe", "readinessProbe", "livenessProbe"} <= set(container)


@pytest.mark.parametrize("name", OVERLAYS)
def test_an_overlay_has_what_its_name_says(name):
    made = deployed(name)
    (settings,) = made.config_maps.values()
    job = made.pods["job"]
    assert settings["DASK_SCHEDULER_ADDRESS"].startswith("tls://") == name.endswith("-tls")
    assert ({"secretRef": {"name": "dask-schatten-s3"}} in job.container["envFrom"]) == ("s3" in name)
    claims = [v["persistentVolumeClaim"]["claimName"] for v in job.spec["volumes"] if v["name"] == "data"]
    assert claims == [r["metadata"]["name"] for r in render(name) if r["kind"] == "PersistentVolumeClaim"]
    assert bool(claims) == ("volume" in name)


def test_the_operator_does_not_repeat_a_job_that_did_not_converge():
    assert deployed("operator/job").pods["job"].spec["restartPolicy"] == "Never"


def test_the_dask_cluster_has_the_pods_of_the_dask_job():
    """The DaskJob's pods are the ones that are run."""
    resources = render("operator/cluster")
    cluster, job = one(resources, "DaskCluster"), one(render("operator/job"), "DaskJob")
    for role in ("scheduler", "worker"):
        assert cluster["spec"][role]["spec"] == job["spec"]["cluster"]["spec"][role]["spec"]
    assert one(resources, "DaskAutoscaler")["spec"]["cluster"] == cluster["metadata"]["name"]
