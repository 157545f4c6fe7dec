import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from dask_schatten._convert import recognises

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

REAL = "%%MatrixMarket matrix coordinate real general\n"
INTEGER = REAL.replace("real", "integer")


@given(data=st.data(), m=st.integers(1, 14), n=st.integers(1, 14), transpose=st.booleans())
def test_entries_in_any_order_with_duplicates(bench, tiny_buffers, data, m, n, transpose):
    entry = st.tuples(st.integers(1, m), st.integers(1, n), st.integers(-9, 9))
    entries = data.draw(st.lists(entry, min_size=data.draw(st.sampled_from([0, 60])), max_size=90))
    A = np.zeros((m, n))
    for row, column, value in entries:
        A[row - 1, column - 1] += value
    text = INTEGER + f"{m} {n} {len(entries)}\n" + "".join("{} {} {}\n".format(*e) for e in entries)
    assert_array_equal(bench.read(bench.file("a.mtx", text), transpose=transpose), A.T if transpose else A)


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_symmetry_as_scipy_writes_it(bench, tiny_buffers, layout, symmetry):
    B = np.random.default_rng(0).normal(size=(7, 7, 2)) @ [1, 1j]
    A = {"general": B[:5], "symmetric": B + B.T, "skew-symmetric": B - B.T, "hermitian": B + B.conj().T}[
        symmetry
    ]
    scipy.io.mmwrite(bench.folder / "a.mtx", layout(A), symmetry=symmetry)
    assert_array_equal(bench.read(bench.folder / "a.mtx"), A)
    assert_array_equal(bench.read(bench.folder / "a.mtx", transpose=True), A.T)


def test_public_matrix_market_files(bench, public_data):
    folder = public_data / "formats" / "mtx"
    readback = json.loads((folder / "scipy_1.17.1_readback.json").read_text())
    vectors = {
        "array": [101, 202, 0, 404],
        "coordinate": [101, 202, 0, 404],
        "complex": [101, 202 + 1j, 0, 404],
    }
    files = sorted(folder.rglob("*.mtx*"))
    assert len(files) > 100
    for path in files:
        assert recognises(path)
        known = readback.get(path.relative_to(public_data).as_posix(), {})
        if path.parent.name in ("invalid", "long_double"):
            message = bench.refusal(path)
            assert ", line " in message or "cut short" in message
            continue
        if path.name.startswith("vector_"):
            expected = np.c_[vectors[path.stem.removesuffix("_dupes").rpartition("_")[2]]]
        elif "real" in known:
            expected = np.array(known["real"]) + 1j * np.array(known.get("imag", 0))
        elif path.name == "windows_newlines.mtx":
            expected = np.eye(3)
        else:
            expected = sp.coo_array(scipy.io.mmread(path)).toarray()
        assert_array_equal(bench.read(path), expected, err_msg=str(path))


def test_public_kos_suitesparse_and_cell_ranger(bench, public_data):
    kos = bench.stored(public_data / "bagofwords" / "docword.kos.txt.gz")
    assert (kos.shape, kos.nnz, kos.dtype, kos.sum()) == ((3430, 6906), 353_160, np.float32, 467_714)
    for path in (public_data / "suitesparse").iterdir():
        assert (bench.stored(path) != sp.csr_array(scipy.io.mmread(path))).nnz == 0
    folder = public_data / "singlecell" / "10x_v3_mtx"
    assert_array_equal(bench.read(folder), scipy.io.mmread(folder / "matrix.mtx.gz").toarray().T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REAL + "2 2 2\n1 1 1\n\n% note\n2 2 1,5\n", "line 6: expected"),
        (REAL + "2 2 1\n1 1 1.5 7\n", "line 3: expected"),
        (REAL + "2 2 1\n1 1 1.5D3\n", "line 3: expected"),
        (REAL + "2 2 1\n1 1.5 2\n", "line 3: expected"),
        (INTEGER + "2 2 1\n1 1 1.5\n", "line 3: expected"),
        (REAL + "2 2 2\n1 1 1\n\n2 2 nan\n", "line 5: '2 2 nan' has a value that is not finite"),
        (REAL + "2 2 1\n0 1 1\n", "line 3: '0 1 1' is outside"),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "line 4: '2 2 1' is beyond"),
        (REAL + "2 2 3\n1 1 1\n", "ends after 1 of the 3"),
        (REAL + "0 2 0\n", "empty"),
        (REAL.replace("general", "symmetric") + "2 2 2\n2 1 5\n1 2 5\n", "line 4: '1 2 5' is in the other"),
        (REAL.replace("general", "symmetric") + "2 3 0\n", "cannot be symmetric"),
        (INTEGER + f"1 1 2\n1 1 {2**63 - 1}\n1 1 1\n", "add up to more than int64"),
        (REAL + "1 1 2\n1 1 1e308\n1 1 1e308\n", "add up to more than float64"),
        (REAL + f"{10**15} 3 1\n1 1 1\n", "beyond the limits"),
        (REAL + f"{2 * 10**9} 3 1\n1 1 1\n", "not plausible"),
        (REAL + f"3 3 {10**11}\n1 1 1\n", "cannot fit in"),
        (REAL.replace("coordinate", "array") + "1000000 1000000\n1\n", "cannot fit in"),
        (f"{10**12}\n5\n1\n1 1 1\n", "beyond the limits"),
        ("2\n2\n2\n1 1 1\n2 3 1\n", "line 5: '2 3 1' is outside"),
        ("1 1:2 1:3\n", "line 1: '1:3' is out of order"),
        ("1 1:2\n# note\n1 2:x\n", "line 3: '2:x' is not index:value"),
        ("1 1:2\n1 99999999999:1\n", "line 2: '99999999999:1' has an index outside"),
    ],
)
def test_malformed_text_is_refused_with_its_line(bench, text, message):
    assert message in bench.refusal(bench.file("a.txt", text))


def test_line_numbers_hold_across_blocks(bench, tiny_buffers):
    text = REAL + "2 2 51\n" + "1 1 1\r\n\r\n" * 50 + "1 1 x\r\n"
    assert "line 103:" in bench.refusal(bench.file("a.mtx", text))


@pytest.mark.parametrize(
    ("values", "dtype"), [([2**24], np.float32), ([2**24, 1], np.int64), ([2**63 - 1], np.int64)]
)
def test_counts_are_float32_only_when_exact(bench, values, dtype):
    text = INTEGER + f"1 1 {len(values)}\n" + "".join(f"1 1 {value}\n" for value in values)
    A = bench.read(bench.file("a.mtx", text))
    assert (A.dtype, int(A[0, 0])) == (dtype, sum(values))


def test_dtype_rounds_but_never_overflows_or_drops_the_imaginary_part(bench):
    assert bench.read(bench.file("a.mtx", REAL + "1 1 1\n1 1 0.1\n"), dtype="float32") == np.float32(0.1)
    assert "overflows" in bench.refusal(bench.file("a.mtx", REAL + "1 1 1\n1 1 1e39\n"), dtype="float32")
    A = bench.read(bench.file("a.mtx", REAL.replace("real", "complex") + "1 1 1\n1 1 1 2\n"), dtype="float32")
    assert (A.dtype, A[0, 0]) == (np.complex64, 1 + 2j)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.mtx", content)
    return buffer.getvalue()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd.compress, zipped])
def test_compression_is_found_by_content_and_truncation_is_noticed(bench, compress):
    packed = compress((REAL + "1 2 1\n1 2 2.5\n").encode())
    assert bench.read(bench.file("download", packed)).tolist() == [[0, 2.5]]
    cut = bench.file("a.mtx.gz", packed[:-4])
    assert recognises(cut)
    assert "cannot be read" in bench.refusal(cut)


def test_cell_ranger_folder_has_cells_as_rows(bench):
    bench.file("GSM1_matrix.mtx.gz", gzip.compress((INTEGER + "3 2 1\n3 1 7\n").encode()))
    bench.file("GSM1_genes.tsv", "a\tA\nb\tB\nc\tC\n")
    bench.file("GSM1_barcodes.tsv", "AA\nCC\n")
    assert recognises(bench.folder)
    assert bench.read(bench.folder).tolist() == [[0, 0, 7], [0, 0, 0]]
    assert bench.read(bench.folder, transpose=True).shape == (3, 2)
    bench.file("GSM1_barcodes.tsv", "AA\n")
    assert "lists 1 names where the matrix has 2" in bench.refusal(bench.folder)


@pytest.mark.parametrize("zero_based", [True, False])
@pytest.mark.parametrize("extra", [{}, {"query_id": np.arange(12), "comment": "note"}, {"multilabel": True}])
def test_svmlight_as_scikit_learn_writes_it(bench, tiny_buffers, zero_based, extra):
    A = np.random.default_rng(0).integers(-1, 2, (12, 5)) / 4
    A[[3, -1]] = 0
    labels = np.eye(12, 2, dtype=int) if "multilabel" in extra else np.arange(12)
    path = bench.folder / "train"
    dump_svmlight_file(A, labels, str(path), zero_based=zero_based, **extra)
    assert_array_equal(bench.read(path), A)
    assert_array_equal(bench.read(path, transpose=True), A.T)


def test_public_svmlight_files(bench, public_data):
    files = list((public_data / "formats" / "svmlight").iterdir())
    assert len(files) >= 5
    for path in files:
        if "invalid" in path.name:
            assert "line 1:" in bench.refusal(path)
        else:
            assert_array_equal(bench.read(path), load_svmlight_file(path, multilabel=True)[0].toarray())
