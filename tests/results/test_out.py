"""What out= stores, and what it refuses to destroy."""

import json
import warnings
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from dask import delayed
from matrices import power_law, store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._passes import layout
from dask_schatten._results.work.journal import PassJournal
from dask_schatten._sources.saved import arrays
from dask_schatten._storage.location import Location

A = power_law()


@pytest.fixture
def out(tmp_path):
    ds.low_rank(A, 4, p=np.inf, center=True, out=tmp_path / "out.zarr")
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("chunk_bytes", [100, 1000, 2**22])
@pytest.mark.parametrize("panel_bytes", [2**12, 2**25])
def test_workers_write_y_whatever_its_chunks(
    tmp_path, client, small_tasks, monkeypatch, chunk_bytes, panel_bytes
):
    M = A[:300]
    expected = ds.low_rank(M, 4, eps=1e-5, method="sketch", sizes={"sketch_rows": 48})
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(layout, "_PANEL_BYTES", panel_bytes)  # the small one sends the panels through scratch
    path = store_dense(tmp_path / "A", M, (37, 200))
    result = ds.low_rank(path, 4, eps=1e-5, sizes={"sketch_rows": 48}, client=client, out=tmp_path / "out")
    assert_same_factors(result, expected)
    assert result.passes == expected.passes > 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A", "out"]


def test_it_opens_as_it_was_and_with_plain_zarr_and_xarray(out):
    result, expected = ds.open_result(out), ds.low_rank(A, 4, p=np.inf, center=True)
    assert_same_factors(result, expected)
    assert result._summary() == expected._summary()
    group = zarr.open_group(out, mode="r")
    np.testing.assert_array_equal(group["Z"][...], result.Z)
    assert group.attrs["dask-schatten"]["format_version"] == 1
    json.loads((out / "zarr.json").read_text(), parse_constant=pytest.fail)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        dataset = xarray.open_zarr(out)
    np.testing.assert_allclose(dataset.Y.dot(dataset.Z, dim="component"), expected.Y.compute() @ expected.Z.T)


@pytest.mark.parametrize("chunk", ["Y/c/0/0", "Z/c/0/0", "singular_values/c/0", "mean/c/0"])
@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_damage_is_detected(out, chunk, damage):
    raw = bytearray((out / chunk).read_bytes())
    raw[-10] ^= 4
    (out / chunk).unlink() if damage == "missing" else (out / chunk).write_bytes(raw)
    with pytest.raises(ds.SchattenError, match=damage):
        ds.open_result(out).Y.compute()


@pytest.mark.parametrize(
    "change, match", [({"complete": False}, "not finished"), ({"format_version": 99}, "upgrade")]
)
def test_unfinished_and_future_stores_do_not_open(out, change, match):
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["dask-schatten"].update(change)
    (out / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ds.SchattenError, match=match):
        ds.open_result(out)


def test_a_running_job_does_not_open(tmp_path):
    stages = []

    def look(stage, done, total):
        with pytest.raises(ds.SchattenError, match="not finished"):
            ds.open_result(tmp_path / "out")
        stages.append(stage)

    ds.low_rank(A, 4, out=tmp_path / "out", progress=look)
    assert "writing Y" in stages


def test_overwriting(out):
    before = ds.open_result(out)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ds.low_rank(A, 2, out=out)
    with pytest.raises(ValueError, match="NaN"):
        ds.low_rank(A * np.nan, 2, out=out, overwrite=True)
    assert_same_factors(ds.open_result(out), before, 0)
    assert ds.low_rank(A, 2, out=out, overwrite=True).k == ds.open_result(out).k == 2
    with pytest.raises(ds.SchattenError, match="overwritten after it was opened"):
        before.Y.compute()


def test_overwrite_deletes_only_our_results(out, tmp_path):
    (tmp_path / "file").write_text("thesis")
    (out / "notes.txt").write_text("mine")
    path = store_dense(tmp_path / "A.zarr", A)
    before = sorted(tmp_path.rglob("*"))
    for target in tmp_path / "file", out, path, tmp_path:
        with pytest.raises(FileExistsError, match="never overwritten"):
            ds.low_rank(path, 2, out=target, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "name",
    ["Y/c/0/mine", "Y/c/7/0", "labels/zarr.json", "scale/zarr.json", "internal/mine/zarr.json", "Z/link"],
)
@pytest.mark.parametrize("resume", [False, True])
def test_a_foreign_file_at_any_depth_is_refused_before_any_work(out, name, resume):
    (out / name).parent.mkdir(exist_ok=True)
    (out / name).symlink_to(out / "Y") if "link" in name else (out / name).write_text("{}")
    with pytest.raises(FileExistsError, match="never overwritten"):
        ds.low_rank(A, 2, out=out, overwrite=True, resume=resume, progress=lambda *_: pytest.fail("it ran"))
    assert (out / name).exists()


@pytest.mark.parametrize(
    "name",
    [
        "run-notes.txt",
        "job.json",
        "locked",
        "passes-xxx/mine.txt",
        f"passes-{'0' * 16}/1-mine.npz",
        "lock/mine",
    ],
)
def test_a_foreign_file_in_the_work_folder_is_refused(tmp_path, name):
    file = tmp_path / "out.partial" / name
    file.parent.mkdir(parents=True)
    file.write_text("mine")
    with pytest.raises(FileExistsError, match="not ours"):
        ds.low_rank(A, 2, out=tmp_path / "out", overwrite=True)
    assert file.read_text() == "mine"


def test_files_put_in_the_work_folder_during_the_job_stay(tmp_path):
    work = tmp_path / "out.partial"

    def drop(stage, done, total):
        for folder in [work, *work.glob("passes-*")]:
            (folder / "mine.txt").write_text("mine")

    ds.low_rank(A, 2, out=tmp_path / "out", progress=drop)
    assert [file.name for file in work.rglob("*.*")] == ["mine.txt"] * 2


def linked(out, part):
    (out.parent / "link").mkdir()
    for name in "zarr.json", "c":
        (out.parent / "link" / name).symlink_to(out / "Y" / name)
    (out.parent / "whole").symlink_to(out / "Y")
    return out.parent / part


OWN = {
    "path": lambda out: out / "Y",
    "link": lambda out: linked(out, "whole"),
    "linked chunks": lambda out: linked(out, "link"),
    "zarr": lambda out: zarr.open_array(out / "Y"),
    "dask": lambda out: 2 * da.from_zarr(str(out), "Y"),
    "delayed": lambda out: da.from_delayed(delayed(zarr.load)(f"{out}/Z"), (A.shape[1], 4), float),
    "result": lambda out: ds.open_result(out).Y,
    "frame": lambda out: ds.open_result(out).Y.to_dask_dataframe(),
    "xarray": lambda out: xarray.open_zarr(out).Y,
    "lazy xarray": lambda out: xarray.open_zarr(out, chunks=None).Y,
    "columns": lambda out: ds.open_matrix(out / "Y", columns=[0, 1, 2]),
    "memmap": lambda out: np.asarray(np.memmap(out / "Y/c/0/0", np.uint8, "r", shape=(20, 5))),
}


@pytest.mark.parametrize("kind", OWN)
def test_a_job_never_replaces_its_own_input(out, kind):
    own = OWN[kind](out)
    with pytest.raises(FileExistsError, match="the input is read from"):
        ds.low_rank(own, 2, out=out, overwrite=True)
    assert ds.open_result(out).k == 4
    for _ in range(2):
        ds.low_rank(own, 2, out=f"{out}2", overwrite=True)


def test_how_the_matrix_was_read_is_stored_and_shown(out):
    assert "read with" not in dict(ds.open_result(out)._rows())
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["dask-schatten"]["reading"].update(sample_dim=1, strict=True, from_a_later_release=1)
    (out / "zarr.json").write_text(json.dumps(root))
    result = ds.open_result(out)
    assert dict(result._rows())["read with"] == "sample_dim=1, strict=True"
    assert result._read(A.T, same_rows=True)[0].shape == A.shape


def test_the_passes_of_a_new_reduction_are_ours(tmp_path):
    folder = Location.of(tmp_path / "out.partial")
    journal = PassJournal(folder / "scratch", lambda: None)
    journal.open(folder / f"passes-{'0' * 16}", resuming=True, listed=True)
    journal.checksum, reduction = np.zeros(1), SimpleNamespace(operand=lambda: np.ones(2))
    journal.record(1, "novel", reduction, {"total": np.ones(1)})
    assert journal.recall(1, "novel", reduction) is not None
    ds.low_rank(A, 2, out=tmp_path / "out")
    assert not (tmp_path / "out.partial").exists()
