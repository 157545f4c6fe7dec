"""Files on a worker's own disk.

They have no names, so nothing else can change them, and the system frees them however the process ends.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import threading
import weakref

import dask.config
import numpy as np
import psutil


def _folder() -> str:
    try:
        return str(sys.modules["distributed"].get_worker().local_directory)
    except (KeyError, ValueError):
        folder = os.fspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        os.makedirs(folder, exist_ok=True)
        return str(folder)


def _in_memory(folder: str) -> bool:
    """Files on such a file system would take the memory that they are meant to save."""
    inside = os.path.join(os.path.realpath(folder), "")
    kinds = {os.path.join(mount.mountpoint, ""): mount.fstype for mount in psutil.disk_partitions(all=True)}
    nearest = max(filter(inside.startswith, kinds), key=len, default="")
    return kinds.get(nearest) in ("tmpfs", "ramfs")


class DiskFailed(Exception):
    """A scratch file is full or broken. What it should have held has to be read from the input."""


class Disk:
    """Room for files of `room` bytes in all, but for no more than half of the space that is free now."""

    def __init__(self, room: int) -> None:
        self._room, self.lock = 0, threading.RLock()
        self.files: weakref.WeakSet[Scratch] = weakref.WeakSet()
        try:
            if room and hasattr(os, "preadv"):
                self.folder = _folder()
                self._least_free = shutil.disk_usage(self.folder).free // 2
                self._room = 0 if _in_memory(self.folder) else room
        except OSError:
            pass

    def left(self) -> int:
        with self.lock:
            room = self._room - sum(file.size for file in self.files)
        try:
            return max(0, room > 0 and min(room, shutil.disk_usage(self.folder).free - self._least_free))
        except OSError:
            return 0


class Scratch:
    """One file. It is made by the first write, and freed when the last task lets go of it."""

    def __init__(self, disk: Disk) -> None:
        self._disk, self.size, self._descriptor = disk, 0, -1
        with disk.lock:
            disk.files.add(self)

    def append(self, array: np.ndarray) -> int:
        """Its position."""
        raw, done = _bytes(np.ascontiguousarray(array)), 0
        try:
            with self._disk.lock:
                if len(raw) > self._disk.left():
                    raise DiskFailed
                if self._descriptor < 0:
                    file = tempfile.TemporaryFile(buffering=0, prefix="schatten-", dir=self._disk.folder)  # noqa: SIM115
                    weakref.finalize(self, file.close)
                    self._descriptor = file.fileno()
                position, self.size = self.size, self.size + len(raw)
            while done < len(raw):
                done += os.pwrite(self._descriptor, raw[done:].data, position + done)
        except OSError:
            raise DiskFailed from None
        return position

    def fill(self, out: np.ndarray, position: int) -> np.ndarray:
        """`out`, which is contiguous, with the bytes from `position` on."""
        raw, done = _bytes(out), 0
        try:
            while done < len(raw):
                if not (count := os.preadv(self._descriptor, [raw[done:].data], position + done)):
                    raise DiskFailed
                done += count
        except OSError:
            raise DiskFailed from None
        return out


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
