import csv
import errno
import json
import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matrices import power_law
from numpy.testing import assert_array_equal

import dask_schatten as ds
from dask_schatten._cli import main
from dask_schatten._passes import scores

formats = pytest.mark.parametrize("format", ["npy", "csv"])


@pytest.fixture(scope="module")
def result():
    return ds.low_rank(power_law(50, 8), 3)


def contents(folder):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def load(folder, name, format, like):
    if format == "npy":
        return np.load(folder / f"{name}.npy")
    return np.loadtxt(folder / f"{name}.csv", like.dtype, delimiter=",", skiprows=1).reshape(like.shape)


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@formats
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_every_digit_comes_back(format, dtype, tmp_path, small_tasks, monkeypatch):
    monkeypatch.setattr(scores, "_BATCH_BYTES", 2000)
    result = ds.low_rank(power_law(900, 20, dtype=dtype), 3, center=True, scale=True)
    assert result.Y.numblocks[0] > 1
    result.export(tmp_path / "new" / "out", format=format)
    for name in "Y", "Z", "singular_values", "mean", "scale":
        expected = np.asarray(getattr(result, name))
        assert_array_equal(load(tmp_path / "new/out", name, format, expected), expected, strict=True)
    assert os.listdir(tmp_path / "new") == ["out"]


def test_y_is_streamed(result, tmp_path, monkeypatch):
    monkeypatch.setattr(scores, "_BATCH_BYTES", 2**20)
    Y = da.arange(2_000_000, chunks=50_000, dtype=float)[:, None] * np.ones(3)
    tracemalloc.start()
    replace(result, Y=Y).export(tmp_path / "out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Y.nbytes / 4
    assert_array_equal(np.load(tmp_path / "out/Y.npy")[:, 2], np.arange(2_000_000))


def test_y_held_by_a_cluster_that_is_not_the_default(client, small_tasks, tmp_path):
    from distributed import Client

    with Client(client.scheduler.address, set_as_default=False) as own:
        result = ds.low_rank(power_law(900, 20), 3, client=own)
        result.export(tmp_path / "out")
        assert_array_equal(np.load(tmp_path / "out/Y.npy"), result.Y.compute(scheduler=own))
    with pytest.raises(ds.SchattenError, match="client is closed; run again with out="):
        result.export(tmp_path / "late")
    assert os.listdir(tmp_path) == ["out"]


@formats
@pytest.mark.parametrize("stored", [False, True])
def test_labels_stay_text(format, stored, tmp_path):
    names = ["=1+1", 'a,"b"\nc', "Zürich", "@x"]
    times = pd.Index(
        pd.to_datetime(["2024-02-29 00:00", "2024-03-01 12:30", "2025-01-01 00:00"]), name="+when"
    )
    frame = pd.DataFrame(power_law(4, 3).T, times, names)
    ds.low_rank(frame, 1, out=tmp_path / "r" if stored else None).export(tmp_path / "out", format=format)
    rows, columns = (
        [row[0] for row in table(tmp_path / "out" / f"{name}.csv")]
        for name in (("Y", "Z") if format == "csv" else ("rows", "columns"))
    )
    assert rows == ["'+when", "2024-02-29", "2024-03-01T12:30", "2025-01-01"]
    assert columns == ["column", "'=1+1", 'a,"b"\nc', "Zürich", "'@x"]


def test_the_columns_of_a_grid_are_labelled_in_order(tmp_path):
    import xarray as xr

    coordinates = {"lat": ("lat", [-10.0, 20.0], {"units": "degrees_north"})}
    field = xr.DataArray(power_law(9, 6).reshape(9, 2, 3), coordinates, ("time", "lat", "x"))
    ds.low_rank(ds.open_matrix(field, sample_dim="time"), 1, center=True).export(tmp_path / "o", format="csv")
    means = pd.read_csv(tmp_path / "o/mean.csv", index_col=["lat (degrees_north)", "x"])["mean"]
    np.testing.assert_allclose(means[-10.0, 2], field.sel(lat=-10, x=2).mean())
    assert len(means) == 6


def test_an_export_is_replaced_only_on_request_and_whole(result, tmp_path):
    result.export(tmp_path)  # an empty folder holds nothing to lose
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.export(tmp_path)
    result.export(tmp_path, format="csv", overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["Y.csv", "Z.csv", "export.json", "singular_values.csv"]


@pytest.mark.parametrize("kind", ["file", "folder", "manifest", "added", "result", "link", "current"])
def test_nothing_else_is_ever_replaced(kind, result, tmp_path, monkeypatch):
    target = tmp_path / "out"
    if kind == "file":
        target.write_text("mine")
    elif kind == "result":
        ds.low_rank(np.eye(3), 1, out=target)
    elif kind == "link":
        (tmp_path / "mine").write_text("mine")
        target.symlink_to(tmp_path / "mine")
    elif kind == "current":
        result.export(target)
        monkeypatch.chdir(target)
    else:
        result.export(target) if kind == "added" else target.mkdir()
        (target / {"folder": "Y.npy", "manifest": "export.json", "added": "notes.txt"}[kind]).write_text("[]")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="never overwritten|current folder"):
        result.export(target, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["listed", "link", "mapped", "named"])
def test_an_earlier_export_is_kept_if_not_all_ours_or_still_read(kind, result, tmp_path):
    result.export(target := tmp_path / "out")
    Y = target / "Y.npy"
    if kind == "listed":
        manifest = json.loads((target / "export.json").read_text())
        manifest["dask-schatten"]["files"].append("notes.txt")
        (target / "export.json").write_text(json.dumps(manifest))
        (target / "notes.txt").write_text("mine")
    elif kind == "link":
        Y.symlink_to(Y.rename(tmp_path / "mine.npy"))
    else:
        load = (np.load, str(Y)) if kind == "named" else (np.array, np.load(Y, mmap_mode="r"))
        lazy = da.Array({("Y", 0, 0): load}, "Y", ((50,), (3,)), dtype=result.Y.dtype)
        result = replace(result, Y=lazy * 2)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="never overwritten"):
        result.export(target, format="csv", overwrite=True)
    assert contents(tmp_path) == before


@formats
@pytest.mark.parametrize("fault", ["full disk", "interrupt", "rename"])
def test_a_failure_leaves_the_earlier_export(format, fault, result, tmp_path, monkeypatch):
    result.truncate(1).export(tmp_path / "out")
    before, rename = contents(tmp_path), Path.rename

    def fail(*_):
        raise KeyboardInterrupt if fault == "interrupt" else OSError(errno.ENOSPC, "No space left on device")

    if fault == "rename":
        monkeypatch.setattr(Path, "rename", lambda a, b: fail() if a.name == "new" else rename(a, b))
    else:
        monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else ds.SchattenError):
        result.export(tmp_path / "out", format=format, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("folder", "options", "message"),
    [("out", {"format": "xlsx"}, "format is"), ("", {}, "folder is"), ("memory://out", {}, "not a URL")],
)
def test_bad_arguments(folder, options, message, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ds.SchattenError, match=message):
        result.export(folder, **options)
    assert not os.listdir(tmp_path)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y = ds.low_rank(power_law(50, 8), 3, p=np.inf, out="r.zarr").Y.compute()

    def run(line):
        return CliRunner().invoke(main, ["export", *line.split()])

    assert "Y.npy" in json.loads(run("r.zarr out --json").stdout)["files"]
    assert_array_equal(np.load("out/Y.npy"), Y)
    for line, cause in ("r.zarr out", "--overwrite"), ("typo other", "does not exist"):
        refused = run(line)
        assert (refused.exit_code, refused.stderr.count("\n")) == (1, 1)
        assert cause in refused.stderr
    assert run("r.zarr out --format csv --overwrite").exit_code == 0
    assert_array_equal(load(Path("out"), "Y", "csv", Y), Y)
