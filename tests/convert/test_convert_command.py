import json
import subprocess
import sys
import tracemalloc

import click
import numpy as np
import pytest
import zarr
from click.testing import CliRunner

from dask_schatten import _convert
from dask_schatten._base.errors import OutputExistsError
from dask_schatten._cli import flags
from dask_schatten._cli.convert import convert


def test_summary_json_and_overwrite(bench):
    arguments = [str(bench.file("a.csv", "a;b\n1,5;2\n")), str(bench.folder / "a.zarr")]
    result = CliRunner().invoke(convert, arguments)
    assert result.stdout == f"Wrote {arguments[1]}: 1 x 2, float64, dense\n"
    assert "took the column names from line 1" in result.stderr
    assert isinstance(CliRunner().invoke(convert, arguments).exception, OutputExistsError)

    given = ["--json", "--overwrite", "--transpose", "--dtype", "float32", "--skip-rows", "1"]
    assert json.loads(CliRunner().invoke(convert, arguments + given).stdout) == {
        "path": arguments[1],
        "shape": [2, 1],
        "dtype": "float32",
        "sparse": False,
        "nnz": 2,
        "format": "csv",
        "notes": ["took the column names from line 1"],
    }
    assert zarr.open_array(arguments[1])[:].tolist() == [[1.5], [2]]


def test_file_options_keep_the_order_of_stored_fingerprints():
    command = click.command()(flags.conversion(lambda conversion: click.echo(" ".join(conversion))))
    listed = "format transpose delimiter decimal encoding skip_rows skip_columns dtype keep_missing\n"
    assert CliRunner().invoke(command, ["--dtype", "float32"]).output == listed


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("absent.csv", {}, "does not exist"),
        ("a.csv/inner", {}, "does not exist"),
        ("a.xyz", {}, "pass --format"),
        ("", {}, "is no Zarr store"),
        ("a.csv", {"format": "xls"}, "is not a format"),
        ("a.csv", {"format": "npy", "delimiter": ";"}, "--delimiter does not apply"),
        ("a.csv", {"delimiter": ";;"}, "give one character"),
        ("a.csv", {"decimal": "x"}, "--decimal"),
        ("a.csv", {"encoding": "nope"}, "not a text encoding"),
        ("a.csv", {"encoding": "utf-16"}, "--encoding"),
        ("a.csv", {"dtype": "int8"}, "float32 or float64"),
        ("a.csv", {"skip_rows": -1}, "whole number"),
        *(("a.csv", {"format": name}, "a.csv") for name in _convert.FORMATS if name != "csv"),
    ],
)
def test_bad_arguments(bench, name, options, message):
    for file in ("a.csv", "a.xyz"):
        bench.file(file, "a,b\n1,2\n")
    assert message in bench.refusal(bench.folder / name, **options)


def test_what_is_not_ours_is_not_recognised(bench):
    for path in (bench.folder, bench.folder / "absent.csv", "s3://bucket/a.csv", bench.file("a.xyz", "?")):
        assert not _convert.recognises(path)
    assert "local" in bench.refusal("s3://bucket/a.csv")


def test_base_formats_need_no_extra(bench):
    sources = [
        bench.file("a.csv", "1,2\n"),
        bench.file("a.svm", "1 1:2\n"),
        bench.file("a", "1\n1\n1\n1 1 1\n"),
    ]
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pandas', 'pyarrow', 'sklearn', 'h5py', 'anndata']))\n"
        "from dask_schatten._convert import convert\n"
        "print(*(convert(path, path + '.zarr').format for path in sys.argv[1:]))"
    )
    output = subprocess.run([sys.executable, "-c", script, *sources], capture_output=True, text=True)
    assert output.stdout == "csv svmlight uci\n", output.stderr


@pytest.mark.parametrize("sparse", [False, True])
def test_memory_does_not_grow_with_the_matrix(tmp_path, monkeypatch, sparse):
    for name in (
        "sort.RUN",
        "formats.npy.PIECE",
        "formats.npz.PIECE",
        "tiles.BLOCK_BYTES",
        "writer.CHUNK_BYTES",
    ):
        monkeypatch.setattr(f"dask_schatten._convert.{name}", 2**17)
    rng = np.random.default_rng(0)
    peaks = []
    for count in (2**20, 2**22) if sparse else (2**17, 2**19):
        path = tmp_path / f"{count}.npz"
        if sparse:
            row, col = rng.integers(0, 2**16, (2, count), np.int32)
            np.savez(path, format=b"coo", shape=[2**16] * 2, row=row, col=col, data=np.ones(count))
        else:
            np.savez(path, np.ones((count // 2**8, 2**8)))
        tracemalloc.start()
        try:
            _convert.convert(path, tmp_path / "out", transpose=True, overwrite=True)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
