"""Runs rendered pods as local processes, with a kubelet's rules for environment, `$(NAME)` and probes.

Only places are changed: addresses become loopback, ports free ones, mounts folders, and the bucket's
endpoint comes from the Secret. Nothing is inherited from the tests' own environment but PATH.
"""

import contextlib
import http.client
import os
import re
import socket
import subprocess
import sysconfig
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from dask.utils import parse_bytes
from manifests import DEPLOY

LOOPBACK = "127.0.0.1"
PATIENCE = 300


def free_port():
    with socket.socket() as listener:
        listener.bind((LOOPBACK, 0))
        return listener.getsockname()[1]


def get(port, path):
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()


@dataclass
class Running:
    pod: object
    process: psutil.Popen
    ports: dict
    tmp: Path
    log: Path

    def port(self, name):
        return self.ports[self.pod.port(name)]

    def passes(self, probe):
        request = self.pod.container[probe]["httpGet"]
        try:
            return 200 <= get(self.port(request["port"]), request["path"])[0] < 400
        except OSError:
            return False

    def wait_until_started(self):
        deadline = time.monotonic() + PATIENCE
        while not self.passes("startupProbe"):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.1)

    def ends_with(self, code):
        assert self.process.wait(PATIENCE) == code, self.log.read_text()

    def family(self):
        return [self.process, *self.process.children(recursive=True)] if self.process.is_running() else []

    def listens_on(self):
        connections = [c for process in self.family() for c in process.net_connections()]
        return {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN}


class Kubelet:
    def __init__(self, made, folder, secrets):
        """`secrets` holds a dict for a Secret that becomes variables, and a folder for one that is mounted."""
        self.made, self.folder, self.secrets, self.started = made, folder, secrets, []
        scheduler = made.pods["scheduler"]
        assert scheduler.matches(made.service["selector"])
        self._scheduler_ports = self._free_ports(scheduler)
        self._service = {
            f"{made.host}:{port['port']}": self._scheduler_ports[scheduler.port(port["targetPort"])]
            for port in made.service["ports"]
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for running in self.started:
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in running.family():
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
            running.process.wait()

    def claim(self, name):
        (self.folder / name).mkdir(exist_ok=True)
        return self.folder / name

    def start(self, role, *more):
        pod, home = self.made.pods[role], self.folder / f"{role}-{len(self.started)}"
        home.mkdir()
        ports = self._scheduler_ports if role == "scheduler" else self._free_ports(pod)
        mounts = self._mounts(pod, home)
        places = {
            "0.0.0.0": LOOPBACK,
            **{name: f"{LOOPBACK}:{port}" for name, port in self._service.items()},
            **{str(declared): str(port) for declared, port in ports.items()},
            **{path: str(folder) for path, folder in mounts.items()},
        }
        pattern = "|".join(rf"(?<![\w/]){re.escape(p)}\b|(?<=://){re.escape(p)}\b" for p in places)

        def moved(text):
            return re.sub(pattern, lambda match: places[match[0]], text)

        environment = self._environment(pod)
        words = [*pod.container["command"], *pod.container["args"], *more]
        words = [moved(re.sub(r"\$\((\w+)\)", lambda match: environment[match[1]], word)) for word in words]
        environment = {name: moved(value) for name, value in environment.items()}
        self._check_loopback(role, words)
        environment |= {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "TMPDIR": str(mounts["/tmp"]),
        }
        with (home / "log").open("w") as log:
            process = psutil.Popen(
                words, env=environment, cwd=mounts["/tmp"], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.started.append(Running(pod, process, ports, mounts["/tmp"], home / "log"))
        return self.started[-1]

    @staticmethod
    def _check_loopback(role, words):
        """Without these options Dask listens on every interface, which a test must never do."""
        line = " ".join(words)
        if role != "job":
            assert f"--host={LOOPBACK}" in words and f"--dashboard-address={LOOPBACK}:" in line, line
        assert set(re.findall(r"(?:tcp|tls)://([^:]*)", line)) <= {LOOPBACK}, line

    @staticmethod
    def _free_ports(pod):
        return {port["containerPort"]: free_port() for port in pod.container.get("ports", [])}

    def _mounts(self, pod, home):
        folders = {}
        for volume in pod.spec["volumes"]:
            if "secret" in volume:
                folder = self.secrets[volume["secret"]["secretName"]]
            elif "persistentVolumeClaim" in volume:
                folder = self.claim(volume["persistentVolumeClaim"]["claimName"])
            else:
                (folder := home / volume["name"]).mkdir()
            folders[volume["name"]] = folder
        return {mount["mountPath"]: folders[mount["name"]] for mount in pod.container["volumeMounts"]}

    def _environment(self, pod):
        values = dict(re.findall(r"^ENV (\w+)=(.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE))
        for source in pod.container["envFrom"]:
            ((kind, reference),) = source.items()
            values |= {"configMapRef": self.made.config_maps, "secretRef": self.secrets}[kind][
                reference["name"]
            ]
        for entry in pod.container.get("env", []):
            values[entry["name"]] = entry["value"] if "value" in entry else _downward(pod, entry["valueFrom"])
        return values


def _downward(pod, source):
    if source == {"fieldRef": {"fieldPath": "status.podIP"}}:
        return LOOPBACK
    section, resource = source["resourceFieldRef"]["resource"].split(".")
    return str(parse_bytes(pod.container["resources"][section][resource]))
