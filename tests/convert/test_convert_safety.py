"""Nothing of anyone else's is deleted, nothing is left out in silence, and absurd sizes are refused."""

import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal

import dask_schatten as ds
from dask_schatten._base.errors import OutputExistsError
from dask_schatten._convert import convert
from dask_schatten._convert.writer import write_csr, write_dense

A = np.arange(36.0).reshape(12, 3) ** 2


def write(path, sparse):
    return write_csr(path, [sp.csr_array(A)]) if sparse else write_dense(path, [A], chunk_rows=4)


def zipped(folder, nested=False):
    root = (folder.parent, folder.name) if nested else (folder,)
    return folder.parent / shutil.make_archive(str(folder), "zip", *root)


def notes(bench):
    return "; ".join(bench.done.notes)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "name", ["genes.txt", "pca/zarr.json", "c/0/notes", "c/9/0", "data/c/7", "data/a.txt"]
)
def test_overwrite_spares_foreign_files(bench, sparse, name):
    write(target := bench.folder / "a", sparse)
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    (target / name).write_text("mine")
    with pytest.raises(OutputExistsError, match="besides our matrix"):
        convert(bench.file("a.csv", "1,2\n"), target, overwrite=True)
    assert (target / name).read_text() == "mine"


@pytest.mark.parametrize("source", ["g/a", "link", "g", "shell"])
@pytest.mark.parametrize("target", ["g/a", "link"])
def test_overwrite_spares_the_input(tmp_path, source, target):
    zarr.create_group(tmp_path / "g")
    write(tmp_path / "g/a", False)
    (tmp_path / "link").symlink_to(tmp_path / "g/a")
    (tmp_path / "shell").mkdir()
    shutil.copy(tmp_path / "g/a/zarr.json", tmp_path / "shell")
    (tmp_path / "shell/c").symlink_to(tmp_path / "g/a/c")
    with pytest.raises(OutputExistsError, match="holds the input"):
        convert(tmp_path / source, tmp_path / target, overwrite=True, transpose=True)
    assert_array_equal(zarr.open_array(tmp_path / "g/a")[:], A)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("route", ["folder", "group", "zip", "nested", "named", "renamed"])
def test_a_lost_chunk_is_refused_by_any_route(bench, sparse, route):
    zarr.create_group(bench.folder / "g")
    write(store := bench.folder / "g/a", sparse)
    source = {
        "folder": lambda: store,
        "group": lambda: store.parent,
        "zip": lambda: zipped(store),
        "nested": lambda: zipped(store, nested=True),
        "named": lambda: zipped(store, nested=True) / "a",
        "renamed": lambda: zipped(store).replace(bench.folder / "a.bin"),
    }[route]
    assert_array_equal(bench.read(source()), A)
    (store / ("data/c/0" if sparse else "c/1/0")).unlink()
    assert "is missing" in bench.refusal(source())


def test_a_lost_chunk_of_a_result(bench):
    Z = ds.low_rank(A, 2, out=(store := bench.folder / "r.zarr")).Z
    (bench.folder / "link").symlink_to(store / "Z")
    assert_array_equal(bench.read(store / "Z"), Z)
    (store / "Z/c/0/0").unlink()
    for source in store / "Z", bench.folder / "link", zipped(store) / "Z":
        assert "is missing" in bench.refusal(source)


def test_absent_chunks_of_other_stores_are_their_fill_value(bench):
    zarr.create_array(bench.folder / "a", shape=(4, 2), chunks=(2, 2), dtype="f4", fill_value=7)
    assert (bench.read(zipped(bench.folder / "a")) == 7).all()


def test_a_parquet_folder_is_read_whole(bench):
    folder, frame = bench.folder / "pq", pd.DataFrame(A, columns=list("abc"))
    names = [
        "y=1/000_0",
        "y=1/p.2.parq",
        "y=1/p.10.parquet.gzip",
        "y=2/m=3/p.PARQUET",
        "y=10/p.pq",
        "z.parquet",
    ]
    for i, name in enumerate([*names, "_old/p.parquet", ".p.parquet"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        part = frame[2 * i : 2 * i + 2]
        (part[list("cab")].assign(kind="x") if i == 2 else part).to_parquet(folder / name)
    pd.DataFrame({"a": []}, dtype=object).to_parquet(folder / "empty.parquet")
    for name in "_SUCCESS", ".z.parquet.crc", "more.csv":
        (folder / name).write_text("1,2,3")
    (folder / "y=1/up").symlink_to(folder)
    assert_array_equal(bench.read(folder), A)
    assert bench.done.notes == (
        "left out the columns 'kind'",
        "left out the partition keys 'y', 'm'",
        "left out the hidden or non-Parquet files '.p.parquet', '_old/p.parquet', 'more.csv', 'y=1/up'",
    )
    for name, content in ("cut", b"PAR1\x15"), ("zero.parquet", b""):
        (folder / name).write_bytes(content)
        assert name in bench.refusal(folder)
        (folder / name).unlink()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (",\n1,2\n3,5\n", "1 empty row, at line 1"),
        ("a,b\n,\n1,2\n,\n3,5\n,\n", "3 empty rows, at lines 2, 4, 6"),
        ("1\t2\n\t\n3\t5\n", "1 empty row, at line 2"),
        ("1 2\n \n3 5\n", "1 empty row, at line 2"),
        ('a\n1\n""\n3\n', "1 empty row, at line 3"),
        ("a\n\n1\n\n3\n\n", "3 blank lines, at lines 2, 4, 6"),
        ("1 2\n# 7 8\n3 5\n", "1 comment, at line 2"),
        ("1,2\n####,####\n3,5\n", "1 comment, at line 2"),
        ("1,2,\n3,5,\n", "the empty columns after column 2"),
        ("x,,\ny,1,2\nz,3,5\n", "the title or header, down to line 1"),
    ],
)
def test_what_a_table_loses_is_noted(bench, text, note):
    assert len(bench.read(bench.file("a.csv", text))) == 2
    assert f"left out {note}" in bench.done.notes


@pytest.mark.parametrize("line", range(3))
@pytest.mark.parametrize("header", ["", "a,b\n"])
@pytest.mark.parametrize("missing", ["NA,NA", "nan,", "#N/A,#N/A", "-,-", "?,?", "NULL,NULL"])
def test_a_row_of_missing_marks_is_refused(bench, missing, header, line):
    rows = ["1,2", "3,5"]
    rows.insert(line, missing)
    assert f"line {line + 1 + bool(header)}" in bench.refusal(bench.file("a.csv", header + "\n".join(rows)))


def test_other_readers_note_what_they_pass_over(bench):
    bench.read(bench.file("a.svm", "# made by me\n1 1:2\n# 1 1:3\n\n1 2:2\n"))
    assert "2 blank or commented-out rows, at lines 3, 4" in notes(bench)
    np.savez(bench.folder / "a.npz", format=b"coo", shape=[1, 1], row=[0], col=[0], data=[1.0], more=A)
    bench.read(bench.folder / "a.npz")
    assert notes(bench) == "left out the arrays 'more'"
    write(bench.folder / "both/a", False)
    bench.file("both/b.csv", "1,2")
    bench.read(zipped(bench.folder / "both"))
    assert notes(bench) == "left out the files 'b.csv'"
    write(bench.folder / "both/b", False)
    assert "holds the stores 'a', 'b'" in bench.refusal(zipped(bench.folder / "both"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_absurd_sizes_are_refused_under_a_cap_on_memory(tmp_path):
    sizes = [
        ((10**15, 10), (1000, 10)),
        ((2 * 10**9, 1000), (1000, 1000)),
        ((10**6, 10**6), (10**6, 10**6)),
        ((10, 10), (10**9, 10**9)),
        ((20000, 20000), (1, 1)),
    ]
    for i, (shape, chunks) in enumerate(sizes):
        zarr.create_array(tmp_path / f"{i}.zarr", shape=shape, chunks=chunks, dtype="f4")
    group = zarr.create_group(
        tmp_path / "csr.zarr", attributes={"encoding-type": "csr_matrix", "shape": [2 * 10**9, 5]}
    )
    for name, size in ("data", 10**12), ("indices", 10**12), ("indptr", 2 * 10**9 + 1):
        group.create_array(name, shape=(size,), chunks=(10**6,), dtype="i8")
    write(tmp_path / "ours.zarr", False)
    metadata = tmp_path / "ours.zarr/zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"shape": [2 * 10**9, 3]}))
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.create_dataset("X", (10**9, 1000), "f4")
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\xff{")
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2000000000 9 1\n1 1 1\n")
    script = (
        "import os, resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)\n"
        "os.environ.update(OPENBLAS_NUM_THREADS='1', MALLOC_ARENA_MAX='2')\n"
        "from dask_schatten._convert import convert; from dask_schatten._base.errors import InputError\n"
        "for name in os.listdir():\n"
        "    try: convert(name, 'out')\n"
        "    except InputError as error: print(error)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=90
    )
    assert len(done.stdout.splitlines()) == 10, done.stdout + done.stderr


def test_a_pickle_codec_is_refused(bench):
    zarr.create_array(bench.folder / "a", data=A, zarr_format=2, compressors=None)
    metadata = bench.folder / "a/.zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}}))
    assert "could run code" in bench.refusal(bench.folder / "a")
