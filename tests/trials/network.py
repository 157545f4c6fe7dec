"""Hosts with namespaces of their own, joined by a switch that can delay, drop and count their packets.

The switch is a process that copies packets between TUN devices, as not every kernel has `netem`.
"""

import collections
import fcntl
import multiprocessing
import os
import select
import struct
import time

import numpy as np
from lab import Process, sh

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_MTU = 65_000  # few packets, so that Python keeps up


def _shared(dtype, *shape):
    raw = multiprocessing.RawArray("b", int(np.prod(shape)) * np.dtype(dtype).itemsize)
    return np.frombuffer(raw, dtype).reshape(shape)


class Host:
    """In its view `folder`, the trial's own, holds only this host's files."""

    def __init__(self, name, number, folder):
        self.name, self.number, self.address, self._folder = name, number, f"10.77.0.{number + 1}", folder
        self._started, self._enter = [], ()

    def separate(self):
        (own := self._folder / self.name).mkdir()
        script = (
            'hostname "$0" && mount --bind "$1" "$2" && ip link set lo up && echo ready && exec sleep inf'
        )
        holder = self.start(
            "unshare", "--net", "--mount", "--uts", "sh", "-c", script, self.name, own, self._folder
        )
        holder.says("ready")
        self._enter = "nsenter", "--target", holder.pid, "--net", "--mount", "--uts", f"--wdns={self._folder}"
        return holder.pid

    def run(self, *words):
        return sh(*self._enter, *words)

    def start(self, *words, **variables):
        log = self._folder / f"{self.name}-{len(self._started)}.log"
        own = dict.fromkeys(["HOME", "TMPDIR"], str(self._folder))
        self._started.append(Process(log, *self._enter, *words, env=os.environ | own | variables))
        return self._started[-1]


class Network:
    """This process is the host "judge"."""

    def __init__(self, folder, *names):
        self.hosts = {name: Host(name, i, folder) for i, name in enumerate(["judge", *names])}
        count, devices = len(self.hosts), []
        self._delay, self._cut = _shared(float, 1), _shared(bool, count, count)
        self._bytes = _shared(np.int64, count, count)
        for host in self.hosts.values():
            name = f"wire{host.number}"
            devices.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            fcntl.ioctl(devices[-1], _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
            if host.number:
                sh("ip", "link", "set", name, "netns", host.separate())
            host.run("ip", "link", "set", name, "up", "mtu", _MTU, "txqueuelen", 10_000)
            host.run("ip", "address", "add", f"{host.address}/24", "dev", name)
        multiprocessing.get_context("fork").Process(target=self._switch, args=[devices], daemon=True).start()

    def __getitem__(self, name):
        return self.hosts[name]

    def _switch(self, devices):
        waiting = collections.deque()
        while True:
            patience = max(0, waiting[0][0] - time.monotonic()) if waiting else None
            for device in select.select(devices, [], [], patience)[0]:
                packet, source = os.read(device, _MTU), devices.index(device)
                target = packet[19] - 1
                if packet[0] >> 4 == 4 and 0 <= target < len(devices) and not self._cut[source, target]:
                    self._bytes[source, target] += len(packet)
                    waiting.append((time.monotonic() + self._delay[0], devices[target], packet))
            while waiting and waiting[0][0] <= time.monotonic():
                os.write(*waiting.popleft()[1:])

    def _between(self, some, others):
        return np.ix_(*([self[name].number for name in names] for names in (some, others)))

    def delay(self, round_trip):
        self._delay[0] = round_trip / 2

    def cut(self, some, others=None):
        """Packets vanish, with no reset and no error."""
        others = others or [name for name in self.hosts if name != "judge"]
        self._cut[self._between(some, others)] = self._cut[self._between(others, some)] = True

    def heal(self):
        self._cut[:] = False

    def count_afresh(self):
        self._bytes[:] = 0

    def sent(self, some, others):
        return int(self._bytes[self._between(some, others)].sum())
