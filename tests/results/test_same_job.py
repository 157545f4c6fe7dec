"""resume=True goes on only with the same job, and no job mixes two matrices."""

import functools
import http.server
import json
import os
import threading

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from click.testing import CliRunner
from matrices import power_law
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._cli.approximate import approximate
from dask_schatten._kernels.blocks import DenseBlock, sparse_block
from dask_schatten._passes import checksum
from dask_schatten._sources.opening import open_source

A = power_law(400, 120)
B = A * np.where(np.arange(120) == 100, 150, 1)
JOB = {"k": 3, "method": "sketch", "eps": 1e-5, "sizes": {"sketch_rows": 24}, "resume": True}


def run(matrix, out, stop=None, **options):
    """The result and the stages that ran."""
    stages = set()

    def note(stage, done, total):
        if stop and stage.startswith(stop):
            raise KeyboardInterrupt
        stages.add(stage.partition(":")[0])

    return ds.low_rank(matrix, out=out, progress=note, **JOB | options), stages


def interrupt(matrix, out, stop="pass 2", **options):
    with pytest.raises(KeyboardInterrupt):
        run(matrix, out, stop, **options)


def write(folder, values):
    """With the same names, sizes and times, whatever the values."""
    zarr.create_array(
        folder / "A.zarr/v",
        data=values,
        chunks=(100, 120),
        compressors=None,
        overwrite=True,
        dimension_names=("t", "x"),
    )
    zarr.open_group(folder / "A.zarr", mode="a")
    pd.DataFrame(values).to_csv(folder / "A.csv", index=False)
    for file in (folder / "A.zarr").rglob("*"):
        os.utime(file, (1e9, 1e9))


@pytest.fixture
def served(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)
    ) as web:
        threading.Thread(target=web.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{web.server_port}"
        web.shutdown()


@pytest.fixture(params=["store", "http", "dask", "xarray", "frame", "anndata"])
def opened(request, tmp_path):
    path = str(tmp_path / "A.zarr/v")
    return {
        "store": lambda: path,
        "http": functools.cache(lambda: f"{request.getfixturevalue('served')}/A.zarr/v"),
        "dask": lambda: da.from_zarr(path),
        "xarray": lambda: xr.open_zarr(tmp_path / "A.zarr", consolidated=False).v,
        "frame": lambda: dd.read_csv(tmp_path / "A.csv"),
        "anndata": lambda: anndata.AnnData(da.from_zarr(path)),
    }[request.param]


def test_rewritten_files_are_noticed_and_unchanged_ones_resume(opened, tmp_path):
    out = tmp_path / "out"
    write(tmp_path, A)
    interrupt(opened(), out, "pass 3")
    write(tmp_path, B)
    with pytest.raises(ds.SchattenError, match="cannot resume.*the input has changed"):
        run(opened(), out)
    write(tmp_path, A)
    result, stages = run(opened(), out)
    assert "pass 3" in stages and not stages & {"pass 1", "pass 2"}
    assert_same_factors(result, run(A, tmp_path / "whole")[0])
    assert run(opened(), out)[1] == {"checking the input"}
    write(tmp_path, B)
    with pytest.raises(FileExistsError, match="the input has changed"):
        run(opened(), out)
    assert run(opened(), out, overwrite=True)[0].frobenius_norm == pytest.approx(np.linalg.norm(B))


def test_another_graph_of_the_same_numbers_resumes_on_workers(tmp_path, client):
    interrupt(da.from_array(A, 130), tmp_path / "out", "writing")
    with pytest.raises(ds.SchattenError, match="the input has changed"):
        run(da.from_array(B, 130), tmp_path / "out", client=client)
    result, stages = run(da.from_array(2 * A, 70) / 2, tmp_path / "out", client=client)
    assert "pass 1" not in stages
    assert run(da.from_array(A, 50), tmp_path / "out", client=client)[1] == {"checking the input"}
    assert_same_factors(result, run(A, tmp_path / "whole")[0])


def test_a_first_pass_with_another_shift_is_run_again(tmp_path, small_tasks):
    interrupt(da.from_array(A + 1e6, (40, 120)), tmp_path / "out", center=True)
    result = run(da.from_array(A + 1e6, (400, 120)), tmp_path / "out", center=True)[0]
    np.testing.assert_allclose(result.mean - 1e6, A.mean(axis=0), atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_graph_may_differ_by_rounding_only(dtype):
    def noisy(size):
        def shake(x):
            return (x * (1 + size * np.random.default_rng().uniform(-1, 1, x.shape))).astype(dtype)

        return da.from_array(A, 100).map_blocks(shake, dtype=dtype)

    assert ds.low_rank(noisy(4 * np.finfo(dtype).eps), 3, method="sketch").passes > 1
    with pytest.raises(ds.SchattenError, match=r"changed between two passes.*persist"):
        ds.low_rank(noisy(0.01), 3, method="sketch")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_checksum(dtype):
    def of(M, step=400, sparse=False):
        def block(start):
            rows = sp.csr_array(M[start : start + step])
            if sparse:
                return sparse_block(start, rows.data, rows.indices, rows.indptr, 120, M.dtype)
            return DenseBlock(start, rows.toarray())

        sums = checksum.Checksum().zeros(120, M.dtype)
        for start in range(0, 400, step):
            checksum.Checksum().add(block(start), sums)
        return checksum.condensed(sums)

    M = (A * np.logspace(12, -12, 120) * (1 + 2j if dtype == np.complex128 else 1)).astype(dtype)
    M[:, 5] = 0
    assert checksum.agree(of(M), of(M, 7), open_source(M))
    assert checksum.agree(of(M), of(M, 33, sparse=True), open_source(M))
    nudged = M.copy()
    nudged[17, -1] += 0.01 * np.abs(M[:, -1]).max()
    for other in nudged, M[[1, 0, *range(2, 400)]], M[:, [32, *range(1, 32), 0, *range(33, 120)]], 2 * M, -M:
        assert not checksum.agree(of(M), of(other), open_source(da.from_array(M)))


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_are_part_of_a_finished_job(tmp_path, lazy):
    def field(rows="r", units="m", layer="v", scale=1):
        names = np.array([f"{rows}{i}" for i in range(400)], object)
        coordinates = {"name": ("t", names), "x": ("x", np.arange(120.0), {"units": units})}
        coordinates["depth"] = "t", np.where(np.arange(400) % 2, np.nan, 1)
        dataset = xr.Dataset({layer: (("t", "x"), A, {"scale_factor": scale})}, coordinates)
        return dataset.chunk(t=150) if lazy else dataset

    run(field(), tmp_path / "out")
    assert "writing Y" not in run(field(), tmp_path / "out")[1]
    for change in {"rows": "s"}, {"units": "km"}, {"layer": "w"}, {"scale": 2}:
        with pytest.raises(FileExistsError, match="another job"):
            run(field(**change), tmp_path / "out")


def test_two_functions_of_one_name(tmp_path):
    out, options = tmp_path / "out", {"eps": 0.01}
    interrupt(A, out, loss=lambda x: x, **options)
    with pytest.raises(ds.SchattenError, match="another function"):
        run(A, out, loss=lambda x: x**2, **options)
    assert "pass 1" not in run(A, out, loss=lambda y: 1 * y, **options)[1]
    assert run(A, out, loss=lambda x: x, **options)[1] == set()
    with pytest.raises(FileExistsError, match="another function"):
        run(A, out, loss=lambda x: np.minimum(x, 1e9), **options)


def test_members_of_a_converted_archive(tmp_path):
    def command(member):
        arguments = [f"{tmp_path}/A.npz/{member}", f"{tmp_path}/out", "-k", "2", "--resume", "--workers", "1"]
        return CliRunner().invoke(approximate, arguments)

    np.savez(tmp_path / "A.npz", a=A, b=B)
    assert command("a").exit_code == command("a").exit_code == 0
    assert "the input has changed" in str(command("b").exception)


def test_work_without_a_checksum(tmp_path):
    def forget(out):
        for file in tmp_path.glob(f"{out}.partial/passes-*/*.npz"):
            kept = {
                name: value for name, value in np.load(file).items() if name not in ("_checksum", "_shift")
            }
            np.savez(file, **kept)
        for file in tmp_path.glob(f"{out}/zarr.json"):
            root = json.loads(file.read_text())
            del root["attributes"]["dask-schatten"]["checksum"]
            file.write_text(json.dumps(root))

    write(tmp_path, A)
    for out, matrix in ("store", tmp_path / "A.zarr/v"), ("dask", da.from_zarr(tmp_path / "A.zarr/v")):
        interrupt(matrix, tmp_path / out)
        forget(out)
        assert ("pass 1" in run(matrix, tmp_path / out)[1]) == (out == "dask")
        forget(out)
    assert run(tmp_path / "A.zarr/v", tmp_path / "store")[1] == set()
    with pytest.raises(FileExistsError, match="too little to show whether it is the same.*overwrite=True"):
        run(matrix, tmp_path / "dask")


@pytest.mark.parametrize("learnt_first", [False, True])
def test_a_matrix_that_has_learnt_resumes_the_passes_of_one_that_had_not(tmp_path, learnt_first):
    """As when a notebook's cell is interrupted and run again, or the kernel is restarted."""
    A, stages = np.random.default_rng(0).standard_normal((600, 200)) / np.arange(1, 201), set()
    job = {"k": 5, "eps": 1e-8, "method": "sketch", "out": tmp_path / "out.zarr", "resume": True}
    first = ds.open_matrix(A).standardize(scale=False)
    if learnt_first:
        first.column_stats()

    def interrupt(stage, done, total):
        if "multiply" in stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ds.low_rank(first, **job, progress=interrupt)
    second = ds.open_matrix(A).standardize(scale=False) if learnt_first else first
    result = ds.low_rank(second, **job, progress=lambda stage, *_: stages.add(stage))
    assert stages and not any("sketch" in stage for stage in stages)
    np.testing.assert_allclose(result.Z, ds.low_rank(second, 5, eps=1e-8, method="sketch").Z, atol=1e-9)
