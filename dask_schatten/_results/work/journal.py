"""The finished passes of a job, kept so that it can be resumed.

The driver's work is a function of the passes' results, so resuming replays it from them and needs
nothing from the methods. Another machine may round differently and ask for another product; each
pass is therefore stored with its operand and shift, and is reused only for the same ones. It also has
the checksum of the matrix, which the runner holds against the input.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable

import numpy as np

from ..._kernels.reductions import Partial, Reduction
from ..._storage import files
from ..._storage.location import Location

# A file's name must show that it is ours. These bare names are part of the format; all others get a prefix.
_BARE_NAMES = ("survey", "sketch", "multiply", "gram", "tsqr", "sample", "regress")
PASS_FILE = rf"\d+-({'|'.join(_BARE_NAMES)}|schatten_\w+)\.npz"


class PassJournal:
    def __init__(self, scratch: Location, check_owner: Callable[[], None]) -> None:
        self.scratch, self._check_owner = scratch, check_owner
        self.checksum: np.ndarray | None = None
        self.finished = 0

    def open(self, folder: Location, resuming: bool, listed: bool) -> None:
        """A pass without a checksum is reused only if the input is `listed`: known by its files or bytes."""
        self._folder, self._replaying, self._listed = folder, resuming, listed
        names = (files.children(folder) or []) if resuming else []
        self._first = min((int(n.partition("-")[0]) for n in names if re.fullmatch(PASS_FILE, n)), default=0)
        self._offset = 0

    def recall(
        self, number: int, name: str, reduction: Reduction
    ) -> tuple[Partial, np.ndarray | None] | None:
        """The pass's result, and the checksum of what it read."""
        if self._first:  # a Matrix that has learnt before makes fewer passes ahead of ours
            self._offset, self._first = self._first - number, 0
        stored = self._load(number, name) if self._replaying else None
        if (
            stored is None
            or not (self._listed or "_checksum" in stored)
            or not all(_same(stored.pop(key, value), value) for key, value in _given(reduction).items())
        ):
            self._replaying = False  # the later passes followed from this one
            return None
        self.finished = number
        return stored, stored.pop("_checksum", None)

    def record(self, number: int, name: str, reduction: Reduction, partial: Partial) -> None:
        assert self.checksum is not None
        self._check_owner()
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, _checksum=self.checksum, **_given(reduction), **partial)
        files.write_bytes(self._file(number, name), buffer.getvalue())
        self.finished = number

    def _file(self, number: int, name: str) -> Location:
        marked = name if name in _BARE_NAMES else f"schatten_{name}"
        return self._folder / f"{number + self._offset}-{marked}.npz"

    def _load(self, number: int, name: str) -> Partial | None:
        """None if the pass is absent or damaged (a zip has a CRC for each member); it is then run again."""
        raw = files.read_bytes(self._file(number, name))
        try:
            with np.load(io.BytesIO(raw or b""), allow_pickle=False) as archive:
                return dict(archive) if "_operand" in archive else None
        except (EOFError, ValueError, TypeError, OSError, zipfile.BadZipFile):
            return None


def _given(reduction: Reduction) -> Partial:
    shift = getattr(reduction, "shift", None)  # that of the first pass depends on how the rows were cut
    return {"_operand": reduction.operand(), "_shift": np.zeros(0) if shift is None else shift}


def _same(stored: np.ndarray, wanted: np.ndarray) -> bool:
    if stored.shape != wanted.shape or stored.dtype != wanted.dtype:
        return False
    if wanted.dtype.kind not in "fc":
        return bool(np.array_equal(stored, wanted))
    return bool(np.linalg.norm(stored - wanted) <= 2 * np.finfo(wanted.dtype).eps * np.linalg.norm(wanted))
