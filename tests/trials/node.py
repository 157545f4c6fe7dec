"""A Kubernetes cluster of one node: etcd, the control plane, kube-proxy, and a kubelet on containerd.

Services' names come from dnsmasq, and not CoreDNS. The bridge plug-in does not enforce NetworkPolicies.
"""

import json
import os
import subprocess
import threading
import time
from pathlib import Path

from lab import Process, sh, until

ADDRESS, PODS, SERVICES, TOKEN = "10.66.0.1", "10.66.0.0/24", "10.96.0.0/24", "dummy-token"
# The kubelet would set these for the whole machine, so it is shown files that have its values already.
_TUNABLES = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/keys/root_maxbytes": 25_000_000,
}
_CONTAINERD = """
version = 2
root = "{folder}/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {{bin_dir = "/usr/lib/cni", conf_dir = "{folder}/cni"}}
"""
_BRIDGE = {"type": "bridge", "bridge": "pods", "isDefaultGateway": True, "hairpinMode": True}
_KUBELET = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
    "clusterDNS": [ADDRESS],
    "clusterDomain": "cluster.local",
    "resolvConf": "",
    "failSwapOn": False,
    "oomScoreAdj": 0,
    "protectKernelDefaults": True,
    "evictionHard": {"memory.available": "100Mi"},
    "imageGCHighThresholdPercent": 100,
    "volumePluginDir": "/run/volume-plugins",
}


def kubectl(*words, **options):
    return sh("kubectl", *words, **options)


def get(*words):
    return json.loads(kubectl("get", *words, "--output=json"))


def _works(*words):
    return subprocess.run(words, capture_output=True).returncode == 0


class Node:
    def __init__(self, folder, image):
        self.folder = folder
        self._isolate()
        self._control_plane()
        self._runtime(image)
        config, access = self._write("kubelet.json", _KUBELET), f"--kubeconfig={os.environ['KUBECONFIG']}"
        self.start(
            "kubelet", access, f"--config={config}", f"--root-dir={folder}/kubelet", f"--node-ip={ADDRESS}"
        )
        conntrack = "--conntrack-max-per-core=0", "--conntrack-min=0"
        self.start("kube-proxy", access, f"--cluster-cidr={PODS}", "--oom-score-adj=0", *conntrack)
        self._names()
        until(lambda: _works("kubectl", "wait", "node/trial", "--for=condition=Ready"), "the node", 120, 1)
        until(lambda: _works("kubectl", "get", "serviceaccount", "default"), "the controllers", 120, 1)

    def start(self, *words, **options):
        return Process(self.folder / f"{Path(words[0]).name}.log", *words, **{"cwd": self.folder} | options)

    def _write(self, name, value):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(value if isinstance(value, str) else json.dumps(value))
        return path

    def _isolate(self):
        """All of it is in the trial's own namespaces."""
        for path in "/run", "/var/lib", "/var/log":
            sh("mount", "-t", "tmpfs", "tmpfs", path)
        for name, value in _TUNABLES.items():
            sh("mount", "--bind", self._write(f"tunables/{name}", f"{value}\n"), f"/proc/sys/{name}")
        sh("mount", "--bind", "/dev/null", "/dev/kmsg")
        resolver = self._write("resolv.conf", f"nameserver {ADDRESS}\nsearch svc.cluster.local\n")
        sh("mount", "--bind", resolver, "/etc/resolv.conf")
        # Mounted afresh, the hierarchies show only the trial's own groups.
        groups = [
            line.split() for line in Path("/proc/mounts").read_text().splitlines() if " cgroup " in line
        ]
        assert groups, "this trial needs version 1 of cgroups"
        sh("umount", "--recursive", "/sys/fs/cgroup")
        sh("mount", "-t", "tmpfs", "tmpfs", "/sys/fs/cgroup")
        for _, path, _, options, *_ in groups:
            sh("mount", "--mkdir", "-t", "cgroup", "-o", options, "cgroup", path)
        sh("mount", "--make-rshared", "/")
        sh("ip", "link", "add", "pods", "up", "address", "02:00:00:00:00:01", "type", "bridge")
        sh("ip", "address", "add", f"{ADDRESS}/24", "dev", "pods")
        sh("ip", "route", "add", SERVICES, "dev", "pods")

    def _control_plane(self):
        folder, key = self.folder, self.folder / "accounts.key"
        sh("openssl", "genrsa", "-out", key, 2048)
        self.start("etcd", "--data-dir=/run/etcd")
        self.start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            *(f"--{flag}-address={ADDRESS}" for flag in ("advertise", "bind")),
            *(f"--service-account-{flag}-file={key}" for flag in ("key", "signing-key")),
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-cluster-ip-range={SERVICES}",
            f"--cert-dir={folder}",
            "--kubelet-preferred-address-types=InternalIP",
            f"--token-auth-file={self._write('tokens.csv', f'{TOKEN},admin,admin,system:masters')}",
        )
        server = {"server": f"https://{ADDRESS}:6443", "certificate-authority": f"{folder}/apiserver.crt"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "trial",
            "clusters": [{"name": "trial", "cluster": server}],
            "users": [{"name": "trial", "user": {"token": TOKEN}}],
            "contexts": [{"name": "trial", "context": {"cluster": "trial", "user": "trial"}}],
        }
        os.environ["KUBECONFIG"] = str(self._write("kubeconfig", config))
        until(lambda: _works("kubectl", "get", "--raw=/readyz"), "the API server", 120, 1)
        common = f"--kubeconfig={folder}/kubeconfig", "--leader-elect=false", "--secure-port=0"
        self.start("kube-controller-manager", *common, "--flex-volume-plugin-dir=/run/volume-plugins")
        self.start("kube-scheduler", *common)

    def _runtime(self, image):
        folder = self.folder
        addresses = {"ipam": {"type": "host-local", "subnet": PODS}}
        self._write(
            "cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [_BRIDGE | addresses]}
        )
        self.start(
            "containerd", "--config", self._write("containerd.toml", _CONTAINERD.format(folder=folder))
        )
        buildah = "buildah", "--root", folder / "buildah", "--storage-driver", "vfs"
        pause = sh(*buildah, "from", "scratch").strip()
        sh(*buildah, "copy", pause, "/usr/bin/catatonit", "/pause")
        sh(*buildah, "config", "--entrypoint", '["/pause", "-P"]', pause)
        sh(*buildah, "commit", pause, f"oci-archive:{folder}/pause.tar:localhost/pause:1")
        until(lambda: _works("ctr", "version"), "containerd")
        for archive in folder / "pause.tar", image:
            sh("ctr", "--namespace=k8s.io", "images", "import", archive)

    def _names(self):
        (hosts := self.folder / "hosts").mkdir()
        options = "--no-daemon", "--no-resolv", "--no-hosts", "--local=/#/", f"--hostsdir={hosts}"
        self.start("dnsmasq", "--conf-file=/dev/null", f"--listen-address={ADDRESS}", *options)

        def follow():
            line = '{.spec.clusterIP} {.metadata.name}.{.metadata.namespace}.svc.cluster.local{"\\n"}'
            words = ["kubectl", "get", "services", "--watch", f"--output=jsonpath={line}"]
            while True:
                with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as watch:
                    for entry in watch.stdout:
                        (hosts / entry.split()[1]).write_text(entry)
                time.sleep(1)

        threading.Thread(target=follow, daemon=True).start()
