"""Each mistake gets one line with its cause and a remedy, and leaves nothing behind."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from matrices import counts, power_law, store_dense, store_sparse

import dask_schatten as ds

A = power_law(600, 100)


@pytest.fixture
def refused(tmp_path):
    def check(source, match, k=3, **options):
        before = sorted(tmp_path.rglob("*"))
        with pytest.raises(ds.SchattenError, match=match) as caught:
            ds.low_rank(source, k, out=tmp_path / "new" / "out.zarr", **options)
        assert "\n" not in str(caught.value) and "; " in str(caught.value)
        assert sorted(tmp_path.rglob("*")) == before

    return check


@pytest.mark.parametrize(
    "options, match",
    [
        *(({"k": k}, "k is .* from 1 to 100") for k in (0, -1, 101, 2.5, "3", True)),
        *(({"p": p}, "p is .* at least 1") for p in (0.5, -np.inf, np.nan, "two", None)),
        *(({"eps": eps}, "eps is") for eps in (0, -0.1, 2, np.nan, None)),
        ({"k": None}, "exactly one of"),
        ({"variance": 0.9}, "exactly one of"),
        ({"k": None, "variance": 90}, "variance is 90"),
        ({"k": None, "relative_error": 1e-12}, "cannot measure"),
        ({"max_rank": 5}, "max_rank"),
        ({"method": "fast"}, "one of auto, sketch"),
        ({"seed": -1}, "seed is -1"),
        ({"max_passes": 1}, "at least 2"),
        ({"center": "no"}, "True or False"),
        ({"sizes": {"rows": 5}}, "keys are among"),
        ({"sizes": {"block": 2}}, "too small for k=3"),
        ({"client": "tcp://127.0.0.1:1"}, "give a distributed.Client"),
        ({"progress": "yes"}, "progress is"),
    ],
)
def test_arguments(refused, options, match):
    refused(A, match, **options)


@pytest.mark.parametrize(
    "source, match",
    [
        (np.ones(5), "not 2-D"),
        (np.ones((3, 4, 5)), "not 2-D"),
        (np.ones((0, 4)), "empty"),
        (sp.csr_array((4, 0)), "empty"),
        (np.full((4, 4), "a"), "not numeric"),
        (object(), "cannot read a matrix"),
        (A * 1e200, "too large"),
        (A * 1e-200, "too small"),
        ((A * 1e37).astype("f4"), "too large"),
    ],
)
def test_arrays(refused, source, match):
    refused(source, match)


def test_paths(refused, tmp_path):
    refused(tmp_path / "typo.zarr", "does not exist")
    (tmp_path / "folder").mkdir()
    refused(tmp_path / "folder", "no Zarr array or group")
    refused(store_dense(tmp_path / "cube", np.ones((3, 4, 5)), (3, 4, 5)), "not 2-D")


@pytest.mark.parametrize("value, name", [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("options", [{"method": "sketch"}, {"method": "exact"}, {"center": True}])
@pytest.mark.parametrize("row", [3, 517])
def test_values_that_are_not_finite(refused, tmp_path, client, small_tasks, value, name, options, row):
    M = A.astype(np.float32)
    M[row, 42] = value
    match = f"{name} at row {row}, column 42"
    refused(M, match, **options)
    refused(store_sparse(tmp_path / "sparse", sp.csr_array(M)), match, client=client, **options)


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:-9], lambda raw: b"junk" + raw, lambda raw: b"", lambda raw: raw * 2]
)
@pytest.mark.parametrize("compressors", ["auto", None, zarr.codecs.GzipCodec(), zarr.codecs.BloscCodec()])
def test_a_corrupt_chunk(refused, tmp_path, damage, compressors):
    path = store_dense(tmp_path / "A.zarr", A, compressors=compressors)
    chunk = Path(path, "c/2/1")
    raw = chunk.read_bytes()
    if isinstance(compressors, zarr.codecs.BloscCodec) and damage(raw)[:4] == raw[:4]:
        chunk.write_bytes(b"\xff" * len(raw))  # Blosc itself checks no length
    else:
        chunk.write_bytes(damage(raw))
    refused(path, "corrupt")


def test_a_flipped_bit_under_a_checksum(refused, tmp_path):
    path = store_dense(tmp_path / "A.zarr", A, compressors=zarr.codecs.ZstdCodec(checksum=True))
    chunk = Path(path, "c/4/0")  # an edge chunk, whose padding has to be decoded too
    raw = bytearray(chunk.read_bytes())
    raw[len(raw) // 2] ^= 1
    chunk.write_bytes(raw)
    refused(path, "corrupt")


@pytest.mark.parametrize(
    "name, position, value, match",
    [
        ("indices", 700, 300, "column index 300"),
        ("indices", 700, -1, "column index -1"),
        ("indices", 700, 2**32 + 1, "column index 4294967297"),
        ("indptr", 50, 0, "indptr decreases"),
        ("indptr", 0, 1, "indptr"),
        ("indptr", -1, 10**9, "indptr"),
    ],
)
def test_inconsistent_csr(refused, tmp_path, name, position, value, match):
    M = counts()
    M.indices, M.indptr = M.indices.astype(np.int64), M.indptr.astype(np.int64)
    getattr(M, name)[position] = value
    refused(M, match)
    refused(store_sparse(tmp_path / "A.zarr", M), match)


def test_csr_arrays_of_the_wrong_length(refused, tmp_path):
    path = store_sparse(tmp_path / "A.zarr", counts())
    zarr.open_array(os.path.join(path, "indices"), mode="r+").resize((10,))
    refused(path, "inconsistent")


def test_a_path_that_workers_cannot_see(refused, tmp_path, client):
    """/proc/self/fd/N is the store in this process, and nothing in a worker."""
    folder = os.open(store_dense(tmp_path / "A.zarr", A), os.O_RDONLY)
    descriptor = os.dup2(folder, 987)
    try:
        if not os.path.isdir("/proc/self/fd/987"):
            pytest.skip("needs /proc")
        assert ds.low_rank("/proc/self/fd/987", 3).converged
        refused("/proc/self/fd/987", "cannot see", client=client)
    finally:
        os.close(folder)
        os.close(descriptor)


@pytest.mark.parametrize(
    "job",
    [
        lambda A: ds.low_rank(A, 1),
        lambda A: ds.schatten_norm(A, 1),
        lambda A: ds.schatten_norm(A, 2),
        lambda A: ds.certify(A, (np.ones((3, 1)), np.ones((4, 1)))),
    ],
)
def test_a_missing_value_is_named_by_its_labels(job):
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(np.eye(3, 4), index=list("xyz"), columns=list("abcd"))
    table.loc["y", "d"] = np.nan
    with pytest.raises(ValueError, match=r"row 1, column 3 \(row='y', column='d'\)"):
        job(table)


@pytest.mark.parametrize("name", ["Y", "Z"])
def test_a_result_that_declares_an_absurd_shape(name, tmp_path):
    ds.low_rank(np.eye(4), 2, out=tmp_path / "out")
    file = tmp_path / "out" / name / "zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"shape": [10**15, 2]}))
    with pytest.raises(ds.SchattenError, match="declared shape"):
        ds.open_result(tmp_path / "out")


def test_a_rectilinear_chunk_grid(tmp_path):
    """Only newer releases of zarr can open it at all."""
    zarr.create_array(path := tmp_path / "A.zarr", shape=(10, 4), chunks=(5, 4), dtype="f8")
    grid = {"name": "rectilinear", "configuration": {"kind": "inline", "chunk_shapes": [[3, 7], [4]]}}
    (path / "zarr.json").write_text(
        json.dumps(json.loads((path / "zarr.json").read_text()) | {"chunk_grid": grid})
    )
    for enabled in False, True:
        with (
            zarr.config.set({"array.rectilinear_chunks": enabled}),
            pytest.raises(ValueError, match="has a rectilinear chunk grid; write it again"),
        ):
            ds.low_rank(path, 2)
