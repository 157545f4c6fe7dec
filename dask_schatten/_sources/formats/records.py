"""A file of records of one length, such as the rows of a .npy or the variants of a .bed."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError, MissingPathError
from ..._storage.files import read_bytes
from ..._storage.location import Location
from ..._storage.retry import with_retries
from ..._storage.rows import LOCAL_GAP, REMOTE_GAP

WINDOW_BYTES = 2**22  # what is read at a time, on the way through all the records
_REQUESTS = 16


def file_size(location: Location) -> int | None:
    """None if there is no such file."""
    fs, path = location.filesystem()

    def attempt() -> int | None:
        try:
            info = fs.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        if info["type"] == "directory":
            return None
        if info["size"] is None:
            raise InputError(f"the server does not give the size of {location}; download the file")
        return int(info["size"])

    return with_retries(attempt, "read", location)


def whole_size(location: Location) -> int:
    if (size := file_size(location)) is None:
        raise MissingPathError(f"{location} does not exist; check the path")
    return size


@dataclass(frozen=True)
class Records:
    location: Location
    offset: int  # of the first record
    count: int
    length: int  # in bytes

    def read(self, start: int, stop: int, out: np.ndarray | None = None) -> np.ndarray:
        """These records, as the rows of an array of bytes."""
        out = np.empty((stop - start, self.length), np.uint8) if out is None else out
        self._fill([self.offset + start * self.length], out.reshape(1, -1))
        return out

    def bytes_read(self, wanted: int) -> int:
        """What `strips` reads of each record, to get so many bytes of it."""
        gap = LOCAL_GAP if self.location.local else REMOTE_GAP
        return wanted if self.length - wanted > gap else self.length

    def strips(self, first: int, last: int) -> Iterator[tuple[int, np.ndarray]]:
        """Bytes first to last of every record: a record's number, and rows from it on that the next overwrite."""
        width = self.bytes_read(last - first)
        window = np.empty((min(self.count, max(1, WINDOW_BYTES // width)), width), np.uint8)
        for start in range(0, self.count, len(window)):
            stop = min(start + len(window), self.count)
            rows = window[: stop - start]
            if width == self.length:
                yield start, self.read(start, stop, rows)[:, first:last]
            else:
                self._fill([self.offset + i * self.length + first for i in range(start, stop)], rows)
                yield start, rows

    def _fill(self, places: list[int], rows: np.ndarray) -> None:
        """Each row, with the bytes from its place in the file on."""
        if self.location.local:
            with_retries(lambda: self._fill_from_disk(places, rows), "read", self.location)
        else:
            with ThreadPoolExecutor(_REQUESTS) as pool:
                list(pool.map(self._fetch, places, rows))

    def _fill_from_disk(self, places: list[int], rows: np.ndarray) -> None:
        with open(self.location.path, "rb", buffering=0) as file:
            for place, row in zip(places, rows, strict=True):
                file.seek(place)
                view = row.data
                while len(view):
                    if not (count := file.readinto(view)):
                        raise self._changed()
                    view = view[count:]

    def _fetch(self, place: int, row: np.ndarray) -> None:
        data = read_bytes(self.location, place, place + len(row))
        if data is None or len(data) != len(row):
            raise self._changed()
        row[:] = np.frombuffer(data, np.uint8)

    def _changed(self) -> InputError:
        return InputError(f"{self.location} changed size while it was read; restore it and run again")
