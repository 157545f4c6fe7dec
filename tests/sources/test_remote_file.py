import uuid

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_schatten._base.errors import InputError
from dask_schatten._storage import remote_file
from dask_schatten._storage.location import Location

SIZE = 100 * 2**20
CONTENT = np.arange(SIZE // 4, dtype=np.uint32).tobytes()


@pytest.fixture
def requests(monkeypatch):
    asked = []

    def read_bytes(location, start, stop):
        asked.append((start, stop))
        return CONTENT[start:stop]

    monkeypatch.setattr(remote_file, "read_bytes", read_bytes)
    return asked


def opened(mark=None):
    return remote_file.RemoteFile(Location("memory://file"), {"size": SIZE, "ETag": mark})


@given(st.lists(st.tuples(st.none() | st.integers(0, SIZE + 9), st.integers(0, 2**24)), max_size=12))
def test_any_reads_give_the_files_bytes(requests, reads):
    with opened() as file:
        for place, count in reads:
            start = file.tell() if place is None else file.seek(place)
            assert file.read(count) == CONTENT[start : start + count]
            assert sum(e.stop - e.start for e in file._extents) <= remote_file.HELD_BYTES


@pytest.mark.parametrize("step", [5000, 200_000, 30_000_000])
def test_a_run_is_fetched_once_in_few_requests_and_ahead(requests, step):
    with opened() as file:
        while file.tell() < 60_000_000:
            file.read(step)
        ahead = max(extent.stop for extent in file._extents) - file.tell()
    assert 2**23 <= ahead <= 2**24 and len(requests) < 50
    assert sum(stop - start for start, stop in requests) < 1.01 * (60_000_000 + ahead)


def test_small_reads_are_shared_only_by_one_version(requests):
    first, second = uuid.uuid4().hex, uuid.uuid4().hex
    for mark, total in (first, 1), (first, 1), (second, 2), (None, 3), (None, 4):
        with opened(mark) as file:
            file.read(8)
        assert len(requests) == total


def test_a_file_that_has_shrunk(tmp_path):
    fsspec.filesystem("memory").pipe("/file", b"short")
    with opened() as file, pytest.raises(InputError, match="changed while it was read"):
        file.read(8)


def test_both_ends_can_be_fetched_beforehand(requests):
    with opened() as file:
        file.fetch_ends()
        asked = len(requests)
        for place in 0, SIZE - 400_000, SIZE - 8:
            file.seek(place)
            assert file.read(8) == CONTENT[place : place + 8]
    assert len(requests) == asked and sum(stop - start for start, stop in requests) < 2**20
