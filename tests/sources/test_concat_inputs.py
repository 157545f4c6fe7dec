"""Lists, globs and folders as inputs."""

import os
import uuid

import anndata
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from click.testing import CliRunner
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds
from dask_schatten._cli import main
from dask_schatten._sources.concat import concatenated
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._storage.globs import matches, shards
from dask_schatten._storage.location import Location

A = sample(36, 6)
GENES = np.array(list("abcdef"))


def cells(values, number, order=slice(None)):
    obs = pd.DataFrame({"depth": values.sum(1)}, [f"c{number}-{i}" for i in range(len(values))])
    var = pd.DataFrame({"chosen": GENES < "e", "own": np.arange(6) == number}, GENES)
    data = anndata.AnnData(sp.csr_matrix(values), obs, var, layers={"twice": 2 * values})
    return data[:, order].copy()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A in three files, of which the second has its genes in another order."""
    folder = tmp_path_factory.mktemp("many") / "run[1]"
    folder.mkdir()
    for number, values in zip((1, 2, 10), np.split(A, 3), strict=True):
        cells(values, number, slice(None, None, -1 if number == 2 else 1)).write_h5ad(
            folder / f"s{number}.h5ad"
        )
    return folder


def test_a_glob_is_factored_stored_resumed_and_projected(folder, tmp_path):
    result = ds.low_rank(folder / "s*.h5ad", 3, method="exact", out=tmp_path / "out.zarr")
    assert_factorises(result, A)
    rows = result.to_xarray()
    assert [os.path.basename(name) for name in rows.file.values[::12]] == ["s1.h5ad", "s2.h5ad", "s10.h5ad"]
    assert rows.obs.values[[0, 13, 35]].tolist() == ["c1-0", "c2-1", "c10-11"]
    ds.low_rank(folder / "s*.h5ad", 3, method="exact", out=tmp_path / "out.zarr", resume=True)
    paths = [folder / "s2.h5ad", str(folder / "s1*.h5ad")]
    assert "has changed" in refusal(
        ds.low_rank, paths, 3, method="exact", out=tmp_path / "out.zarr", resume=True
    )
    np.testing.assert_allclose(result.transform(paths), A[np.r_[12:24, :12, 24:36]] @ result.Z, atol=1e-9)
    np.testing.assert_allclose(ds.SchattenSVD(3).fit(paths).singular_values_, result.singular_values)


def test_options_and_annotations_reach_every_file(folder):
    source = open_source(folder / "*.h5ad", None, Recipe(layer="twice", columns="chosen"))
    np.testing.assert_array_equal(read(source), 2 * A * (GENES < "e"))
    np.testing.assert_array_equal(read(folder / "*.h5ad/layers/twice"), 2 * A)
    np.testing.assert_array_equal(source.row_annotation("depth"), A.sum(1))
    assert source.row_annotation("file")[-1] == str(folder / "s10.h5ad")
    assert "'own' differs between" in refusal(source.annotation, "own")
    assert "s1.h5ad" in refusal(source.row_annotation, "absent")


def test_the_command_takes_a_glob(folder):
    assert "36 × 6" in CliRunner().invoke(main, ["info", str(folder / "*.h5ad")]).output


def test_errors_name_the_file(tmp_path):
    assert "nothing matches" in refusal(open_source, tmp_path / "*.h5ad")
    cells(A, 1).write_h5ad(tmp_path / "1.h5ad")
    cells(A, 2, slice(1, None)).write_h5ad(tmp_path / "2.h5ad")
    message = refusal(open_source, tmp_path / "*.h5ad")
    assert "2.h5ad are not those of" in message and "var='a'" in message
    bad = A.copy()
    bad[5, 1] = np.nan
    cells(bad, 2).write_h5ad(tmp_path / "2.h5ad")
    for columns in None, ["b", "c"]:
        message = refusal(ds.low_rank, open_source(tmp_path / "*.h5ad", None, Recipe(columns=columns)), 2)
        assert "row 41, column 1" in message and "2.h5ad, row 5;" in message
    os.truncate(tmp_path / "2.h5ad", 2000)
    assert "2.h5ad" in refusal(open_source, tmp_path / "*.h5ad")


def test_a_task_opens_only_the_files_of_its_rows(tmp_path):
    for i in range(3):
        zarr.create_array(tmp_path / f"{i}.zarr", data=A)
    source = open_source(tmp_path / "?.zarr")
    (tmp_path / "2.zarr/c/0/0").write_bytes(b"damaged")
    open_source(source, None, Recipe(drop_missing=True))  # which reads row 0
    assert "2.zarr" in refusal(ds.low_rank, source, 2)


def test_a_job_never_replaces_one_of_its_files(tmp_path):
    out = tmp_path / "out.zarr"
    Y = ds.low_rank(A, 3, out=out).Y.compute()
    zarr.create_array(tmp_path / "other.zarr/Y", data=Y)
    assert "the input is read from" in refusal(ds.low_rank, tmp_path / "*.zarr/Y", 2, out=out, overwrite=True)


def test_lists_of_objects_and_nested_sequences():
    a, b = A[:10], A[10:]
    for parts in [a, b], (sp.csr_array(a), b), [pd.DataFrame(a), pd.DataFrame(b)], [cells(a, 1), cells(b, 2)]:
        np.testing.assert_array_equal(read(parts), A)
    np.testing.assert_array_equal(read(list(A)), A)
    maps = list(A.reshape(36, 2, 3))
    result = ds.low_rank(open_source(maps, None, Recipe(sample_dim=0)), 2)
    np.testing.assert_allclose(result.transform(maps[:4]), A[:4] @ result.Z)
    assert "concat" in refusal(open_source, [ds.open_matrix(a), b])
    years = [xr.DataArray(part.reshape(-1, 2, 3), dims=("time", "y", "x")) for part in (a, b)]
    np.testing.assert_array_equal(read(open_source(years, None, Recipe(sample_dim="time"))), A)
    variables = [years[0].to_dataset(name="tas"), years[1].to_dataset(name="pr")]
    assert "holds 'pr'" in refusal(open_source, variables, None, Recipe(sample_dim="time"))


def test_columns_that_are_missing_are_dropped_from_the_whole_stack():
    land = np.where(np.arange(6) == 2, np.nan, A)
    source = open_source([land[:5], land[5:]], None, Recipe(drop_missing=True))
    np.testing.assert_array_equal(read(source), np.nan_to_num(land))
    assert "in matrix 1, row 0" in refusal(
        ds.low_rank, open_source([land, A], None, Recipe(drop_missing=True)), 2
    )


@pytest.mark.parametrize("remote", [False, True])
def test_what_a_pattern_matches(remote, tmp_path):
    root = f"memory://{uuid.uuid4().hex}" if remote else str(tmp_path)
    for name in "a10.npy", "a2.npy", "a[2].npy", ".a3.npy", "deep/er/a1.npy":
        with fsspec.open(f"{root}/{name}", "wb", auto_mkdir=True) as file:
            np.save(file, A)

    def found(pattern):
        files = matches(Location.of(f"{root}/{pattern}"))
        return files and [file.url.removeprefix(f"{root}/") for file in files]

    assert found("*.npy") == ["a2.npy", "a10.npy", "a[2].npy"]
    assert found("a[0-9].npy") == found("a?.npy") == ["a2.npy"]
    assert found("deep/**/*.npy") == ["deep/er/a1.npy"]
    assert found("a[2].npy") is found("a2.npy") is found("absent") is None
    with pytest.warns(UserWarning, match="leaves out 1, such as deep"):
        assert len(shards(Location.of(root), ".npy")) == 3


def test_a_query_or_a_host_is_no_pattern():
    for url in "https://127.0.0.1/a.zarr?sig=*", "http://[::1]:1/a.zarr", "http://u:p*@127.0.0.1/a.zarr":
        assert matches(Location.of(url)) is None


def test_a_folder_of_shards(tmp_path):
    for i, part in enumerate(np.split(A, 12)):
        np.save(tmp_path / f"part-{i}.npy", part.astype("f2" if i % 2 else "f8"))
    np.testing.assert_array_equal(read(tmp_path), A)


def test_a_netcdf_file_for_each_year(tmp_path):
    time = xr.date_range("2001-01-01", periods=36, freq="MS", calendar="noleap", use_cftime=True)
    field = xr.DataArray(A.reshape(36, 2, 3), {"time": time, "lat": [1.0, 2]}, ("time", "lat", "lon"), "tas")
    for year, part in field.groupby("time.year"):
        part = part.isel(lat=slice(None, None, -1 if year == 2002 else 1))
        units = f"{'hours' if year == 2002 else 'days'} since {year}-01-01"
        part.to_netcdf(tmp_path / f"{year}.nc", engine="scipy", encoding={"time": {"units": units}})
    source = open_source(tmp_path / "*.nc", None, Recipe(sample_dim="time"))
    np.testing.assert_array_equal(read(source), A)
    assert source.labels.coordinates["time"].variable().values.tolist() == time.tolist()


def test_a_bed_for_each_chromosome_and_for_each_cohort(tmp_path):
    to_bed = pytest.importorskip("bed_reader").to_bed
    G, rng = A % 3, np.random.default_rng(0)

    def write(name, rows, columns, values=G, **properties):
        labels = {"iid": [f"i{i}" for i in rows], "sid": GENES[columns], **properties}
        to_bed(tmp_path / name, values[rows][:, columns], labels)
        return tmp_path / name

    everyone = np.arange(36)
    write("chr2.bed", everyone, [0, 1])
    write("chr10.bed", rng.permutation(36), [2, 3, 4, 5])
    np.testing.assert_array_equal(read(tmp_path / "chr*.bed"), G)
    write("chr10.bed", everyone[1:], [2, 3])
    assert "chr10.bed are not those of" in refusal(open_source, tmp_path / "chr*.bed")
    twins = [
        write(f"{i}.bed", [0, 1], [i], iid=["x", "x"], fid=f) for i, f in enumerate((["a", "b"], ["b", "a"]))
    ]
    assert "its 'family' differs" in refusal(open_source, twins)
    first = write("a.bed", everyone[:9], [0, 1], allele_1=["A", "C"], allele_2=["G", "T"])
    second = write(
        "b.bed",
        everyone[9:],
        [1, 0],
        np.where(GENES == "a", 2 - G, G),
        allele_1=["C", "G"],
        allele_2=["T", "A"],
    )
    np.testing.assert_array_equal(
        read(concatenated([open_source(first), open_source(second)], 0, "exact")), G[:, :2]
    )
