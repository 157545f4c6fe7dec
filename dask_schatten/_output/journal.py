"""The finished passes of a job, kept so that it can be resumed.

The driver's work is a function of the passes' results, so resuming replays it from them and needs
nothing from the methods. Another machine may round differently and ask for another product; each
pass is therefore stored with its operand, and is reused only for the same one.
"""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable

import numpy as np

from .._kernels.sweeps import Partial
from .._storage import files
from .._storage.location import Location


class PassJournal:
    def __init__(
        self, folder: Location, scratch: Location, resuming: bool, check_owner: Callable[[], None]
    ) -> None:
        self._folder, self.scratch, self._check_owner = folder, scratch, check_owner
        self._replaying = resuming
        self.finished = 0

    def recall(self, number: int, name: str, operand: np.ndarray) -> Partial | None:
        stored = self._load(number, name) if self._replaying else None
        self._replaying = stored is not None and _same(stored.pop("_operand"), operand)
        if not self._replaying:
            return None
        self.finished = number
        return stored

    def record(self, number: int, name: str, operand: np.ndarray, partial: Partial) -> None:
        self._check_owner()
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, _operand=operand, **partial)
        files.write_bytes(self._folder / f"{number}-{name}.npz", buffer.getvalue())
        self.finished = number

    def _load(self, number: int, name: str) -> Partial | None:
        """None if the pass is absent or damaged (a zip has a CRC for each member); it is then run again."""
        raw = files.read_bytes(self._folder / f"{number}-{name}.npz")
        try:
            with np.load(io.BytesIO(raw or b""), allow_pickle=False) as archive:
                return dict(archive) if "_operand" in archive else None
        except (EOFError, ValueError, TypeError, OSError, zipfile.BadZipFile):
            return None


def _same(stored: np.ndarray, wanted: np.ndarray) -> bool:
    if stored.shape != wanted.shape or stored.dtype != wanted.dtype:
        return False
    if wanted.dtype.kind not in "fc":
        return bool(np.array_equal(stored, wanted))
    return bool(np.linalg.norm(stored - wanted) <= 2 * np.finfo(wanted.dtype).eps * np.linalg.norm(wanted))
