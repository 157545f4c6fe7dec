"""The manifests against Kubernetes' and the operator's own schemas, and proof that each check can fail."""

import functools
import json
import shutil
import subprocess

import jsonschema
import kubernetes_validate
import manifests
import pytest
import yaml
from kubernetes_validate.utils import SchemaNotFoundError, latest_version
from manifests import DEPLOY, LOADER, OPERATOR, OVERLAYS, deployed, kustomize, missing, one, render, tool

OLDEST = "1.31"  # in which podFailurePolicy became stable


def closed(schema):
    """A CRD drops unknown fields silently, so a misspelt one would pass."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


@functools.cache
def custom_schema(kind, api_version):
    path = manifests.DEPLOY / ".crds" / f"{kind.lower()}.yaml"
    if not path.parent.is_dir():
        missing("the operator's CRDs are absent; run deploy/install-checks")
    crd = yaml.load(path.read_text(), LOADER)["spec"]
    (version,) = (v for v in crd["versions"] if f"{crd['group']}/{v['name']}" == api_version)
    return closed(version["schema"]["openAPIV3Schema"])


def validate(resource, version=OLDEST):
    if not resource["apiVersion"].startswith("kubernetes.dask.org/"):
        kubernetes_validate.validate(resource, version, strict=True)
        return
    schema = custom_schema(resource["kind"], resource["apiVersion"])
    body = {name: part for name, part in resource.items() if name not in ("apiVersion", "kind", "metadata")}
    jsonschema.Draft4Validator(schema).validate(body)
    # A CRD leaves metadata to the API server, where it is the same for every kind.
    validate({"apiVersion": "v1", "kind": "ConfigMap", "metadata": resource["metadata"]}, version)


@functools.cache
def validate_once(text):
    """The overlays have many resources in common."""
    for version in (OLDEST, latest_version()):
        validate(json.loads(text), version)


@pytest.mark.parametrize("name", OVERLAYS + OPERATOR)
def test_every_resource_meets_its_schema(name):
    resources = render(name)
    assert len(resources) >= 2
    for resource in resources:
        validate_once(json.dumps(resource))


@pytest.mark.parametrize("name", OPERATOR)
def test_what_the_operator_makes_meets_the_built_in_schemas(name):
    made = deployed(name)
    validate({"apiVersion": "v1", "kind": "Service", "spec": made.service})
    for pod in made.pods.values():
        validate({"apiVersion": "v1", "kind": "Pod", "spec": pod.spec})


@pytest.mark.parametrize(
    ("name", "kind", "right", "wrong"),
    [
        ("kubernetes/overlays/volume", "Job", "readOnlyRootFilesystem", "readOnlyRootFileSystem"),
        ("kubernetes/overlays/volume", "Job", "onExitCodes", "onExitCode"),
        ("kubernetes/overlays/volume", "Service", "targetPort", "targetport"),
        ("kubernetes/overlays/volume", "NetworkPolicy", "policyTypes", "policyType"),
        ("kubernetes/overlays/volume", "PersistentVolumeClaim", "accessModes", "accessMode"),
        ("operator/cluster", "DaskCluster", "livenessProbe", "livelinessProbe"),
        ("operator/cluster", "DaskCluster", "metadata:", "metadata:\n  lables: {}"),
        ("operator/cluster", "DaskCluster", "cpu: '2'", "cpu: 2"),
        ("operator/cluster", "DaskAutoscaler", "maximum", "maximun"),
        ("operator/job", "DaskJob", "restartPolicy", "restartpolicy"),
    ],
)
def test_a_misspelt_field_is_rejected(name, kind, right, wrong):
    text = yaml.safe_dump(one(render(name), kind))
    validate(yaml.load(text, LOADER))
    with pytest.raises(jsonschema.ValidationError):
        validate(yaml.load(text.replace(right, wrong), LOADER))


def test_a_misspelt_kind_is_rejected():
    with pytest.raises(SchemaNotFoundError):
        validate(one(render(OVERLAYS[0]), "Job") | {"kind": "Jobb"})


def test_kustomize_rejects_a_misspelt_field(tmp_path):
    path = shutil.copytree(DEPLOY / "kubernetes/base", tmp_path / "base") / "kustomization.yaml"
    path.write_text(path.read_text().replace("patches:", "patchs:"))
    done = kustomize(path.parent)
    assert done.returncode != 0 and "patchs" in done.stderr


def lint(text):
    command = [tool("hadolint"), "--failure-threshold", "style", "--no-color", "-"]
    return subprocess.run(command, input=text, capture_output=True, text=True)


def test_the_dockerfile_passes_hadolint():
    done = lint((DEPLOY / "Dockerfile").read_text())
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [("USER 10001:10001", "USER root", "DL3002"), ("WORKDIR", "WORKDRI", "unexpected")],
)
def test_hadolint_rejects_a_fault(right, wrong, complaint):
    done = lint((DEPLOY / "Dockerfile").read_text().replace(right, wrong))
    assert done.returncode != 0 and complaint in done.stdout


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_a_missing_tool_skips_only_outside_ci(ci, outcome, monkeypatch, tmp_path):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(manifests, "DEPLOY", tmp_path)
    for find in (lambda: tool("absent"), lambda: custom_schema.__wrapped__("DaskJob", "")):
        with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="install") as caught:
            find()
        assert caught.type is outcome
