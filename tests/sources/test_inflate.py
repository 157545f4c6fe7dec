"""Gzipped HDF5 chunks that are decoded outside h5py, judged by h5py."""

import h5py
import numpy as np
import pytest
from reading import read, refusal

from dask_schatten._sources.formats import inflate


@pytest.fixture(autouse=True)
def _small_chunks_too(monkeypatch):
    monkeypatch.setattr(inflate, "_LEAST_BYTES", 1)


def test_any_box_of_any_chunks(tmp_path):
    rng = np.random.default_rng(0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for trial in range(60):
            shape = rng.integers(1, 9, rng.integers(1, 4))
            dtype, chunks = (
                rng.choice(["i1", "<i2", ">i4", "i8", "f2", ">f4", "f8"]),
                rng.integers(1, shape + 1),
            )
            options = {"compression": "gzip", "shuffle": trial % 2 == 0, "fillvalue": 3}
            dataset = file.create_dataset(str(trial), tuple(shape), dtype, chunks=tuple(chunks), **options)
            written = rng.integers(shape[0] + 1)  # the other chunks are absent
            dataset[:written] = rng.integers(-99, 99, (written, *shape[1:]))
            if trial % 5 == 0:  # a chunk that skipped its filters
                raw = rng.integers(9, size=chunks).astype(dtype).tobytes()
                dataset.id.write_direct_chunk((0,) * len(shape), raw, filter_mask=3)
    with h5py.File(tmp_path / "a.h5") as file:
        for dataset in file.values():
            box = tuple(slice(*np.sort(rng.integers(size + 2, size=2))) for size in dataset.shape)
            assert inflate.inflatable(dataset)
            for index in box, box[0], slice(None):
                np.testing.assert_array_equal(inflate.Inflated(dataset)[index], dataset[index], strict=True)


def test_a_damaged_chunk_is_an_error(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("A", data=np.eye(6), chunks=(3, 6), compression="gzip")
        checked = file.create_dataset("b", data=np.ones(6), compression="gzip", fletcher32=True)
        assert not inflate.inflatable(checked)
    np.testing.assert_array_equal(read(path), np.eye(6))
    with h5py.File(path, "a") as file:
        dataset = file["A"]
        dataset.id.write_direct_chunk((3, 0), dataset.id.read_direct_chunk((3, 0))[1][:-1] + b"?")
    assert "cannot be read" in refusal(read, path)
