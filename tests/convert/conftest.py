import itertools

import pytest
import scipy.sparse as sp
import zarr

from dask_schatten._base.errors import InputError
from dask_schatten._convert import convert, sort, tiles


class Bench:
    """Converts files in a scratch folder, and reads the stores back with plain Zarr."""

    def __init__(self, folder):
        self.folder = folder
        self.done = None
        self._numbers = itertools.count()

    def file(self, name, content):
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def stored(self, source, **options):
        self.done = convert(source, self.folder / f"out{next(self._numbers)}", **options)
        node = zarr.open(self.done.path, mode="r")
        if self.done.sparse:
            arrays = (node["data"][:], node["indices"][:], node["indptr"][:])
            matrix = sp.csr_array(arrays, shape=node.attrs["shape"])
            matrix.check_format()
            assert matrix.has_canonical_format
        else:
            matrix = node[:]
        assert (matrix.shape, matrix.dtype, matrix.size) == (self.done.shape, self.done.dtype, self.done.nnz)
        return matrix

    def read(self, source, **options):
        matrix = self.stored(source, **options)
        return matrix.toarray() if self.done.sparse else matrix

    def refusal(self, source, **options):
        """The message of the error, which has to be one line and to leave nothing behind."""
        before = set(self.folder.iterdir())
        with pytest.raises(InputError) as caught:
            convert(source, self.folder / "refused", **options)
        assert set(self.folder.iterdir()) == before
        assert "\n" not in str(caught.value)
        return str(caught.value)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture
def tiny_buffers(monkeypatch):
    """Send small matrices down the paths that large ones take."""
    monkeypatch.setattr(sort, "RUN", 8)
    monkeypatch.setattr(sort, "STRIDE", 2)
    monkeypatch.setattr(sort, "BLOCK_ROWS", 5)
    monkeypatch.setattr(tiles, "BLOCK_BYTES", 100)
    for name, value in {
        "files.BLOCK_CHARACTERS": 20,
        "compressed_rows.PIECE": 3,
        "formats.npy.PIECE": 7,
        "formats.npz.PIECE": 3,
        "formats.parquet.PIECE": 3,
        "formats.stores.TILE_BYTES": 64,
        "formats.csv.BATCH_CELLS": 6,
    }.items():
        monkeypatch.setattr(f"dask_schatten._convert.{name}", value)
