"""Which files of a store are ours."""

import uuid

import numpy as np
import pytest
import zarr

from dask_schatten._storage import files
from dask_schatten._storage.location import Location
from dask_schatten._storage.ownership import first_foreign

NODES = ["Y", "absent", "labels/time"]
HEX = uuid.uuid4().hex


@pytest.fixture(params=["local", "memory"])
def store(request, tmp_path):
    location = Location.of(tmp_path / "a" if request.param == "local" else f"memory://{uuid.uuid4().hex}/a")
    group = zarr.create_group(location.url)
    group.create_array("Y", data=np.ones((5, 2)), chunks=(2, 2))
    group.create_array("labels/time", data=np.ones(5))
    yield location
    files.remove(location)


def test_temporary_files_and_a_damaged_node_are_ours(store):
    for name in f"zarr.json.{HEX}.tmp", f"Y/zarr.{HEX}.partial", f"Y/c/2/0.{HEX}.partial", "Y/c/.DS_Store":
        files.write_bytes(store / name, b"")
    assert first_foreign(store, NODES) is None
    files.write_bytes(store / "Y/zarr.json", b"{")
    assert first_foreign(store, NODES) is None


@pytest.mark.parametrize(
    "name",
    [
        "a.txt",
        "c/0",
        "absent",
        "Y/c/3/0",
        "Y/c/0/1",
        "Y/c/0/00",
        "Y/c/0/0.bak",
        "labels/own/zarr.json",
        "a.tmp",
    ],
)
def test_anything_else_is_named(store, name):
    files.write_bytes(store / name, b"")
    assert name.startswith(first_foreign(store, NODES))


def test_links_and_empty_folders_are_named(tmp_path):
    zarr.create_array(tmp_path / "a", data=np.ones(4), chunks=(2,))
    (tmp_path / "a/c/1").rename(tmp_path / "moved")
    (tmp_path / "a/c/1").symlink_to(tmp_path / "moved")
    assert first_foreign(Location.of(tmp_path / "a")) == "c/1"
    (tmp_path / "a/b").mkdir()
    assert first_foreign(Location.of(tmp_path / "a")) == "b"
