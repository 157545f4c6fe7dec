""".npy and Parquet, read where they lie."""

import decimal
import gzip

import dask.array as da
import fsspec
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from reading import assert_factorises, assert_reads, blocks_of, refusal, sample

import dask_schatten as ds
from dask_schatten._cli import flags
from dask_schatten._convert import convert
from dask_schatten._sources.formats import parquet_rows, records
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe

pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
A = sample()


def write(path, rows=25, **columns):
    path.parent.mkdir(exist_ok=True, parents=True)
    pq.write_table(pa.table(columns), path, row_group_size=rows)
    return path


def row_labels(source, name):
    values = source.labels.coordinates[name].array()
    assert isinstance(values, da.Array)
    return values.compute(scheduler="sync").tolist()


@pytest.fixture(params=["disk", "memory"])
def placed(request, tmp_path):
    """Gives a path as it is, or the URL of a copy in a store that is not local."""
    fs = fsspec.filesystem("memory")

    def place(path):
        if request.param == "disk":
            return path
        fs.put(str(path), f"/{tmp_path.name}/{path.name}", recursive=True)
        return f"memory://{tmp_path.name}/{path.name}"

    yield place
    if fs.exists(f"/{tmp_path.name}"):
        fs.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", ">i2", "u1", "?", "c8"])
def test_npy(order, dtype, tmp_path, placed, monkeypatch):
    for name, size in ("WINDOW_BYTES", 300), ("LOCAL_GAP", 30), ("REMOTE_GAP", 200):
        monkeypatch.setattr(records, name, size)
    values = A.astype(dtype, order)
    np.save(tmp_path / "a.npy", values)
    assert_reads(open_source(placed(tmp_path / "a.npy")), values)


def test_npy_of_more_dimensions(tmp_path):
    np.save(path := tmp_path / "a.npy", A.reshape(60, 3, 4))
    assert_reads(open_source(path, recipe=Recipe(sample_dim=0)), A)
    assert_reads(open_source(path, recipe=Recipe(sample_dim=2)), A.reshape(180, 4).T)
    assert "in place" in refusal(open_source, path, recipe=Recipe(sample_dim=1))
    assert "not 2-D" in refusal(open_source, path)


def test_bad_npy(tmp_path):
    np.save(path := tmp_path / "a.npy", A)
    data, source = path.read_bytes(), open_source(path)
    for damaged, cause in (
        (data + data, "goes on"),
        (data[:30], "header"),
        (b"", "header"),
        (data[:-1], "too short"),
    ):
        path.write_bytes(damaged)
        assert cause in refusal(open_source, path)
    assert "changed size" in refusal(blocks_of, source)
    for values, cause in (A.astype(object), "pickled"), (A.astype(str), "not numbers"), (A[:0], "empty"):
        np.save(path, values)
        assert cause in refusal(open_source, path)


@pytest.mark.parametrize("seed", range(3))
def test_parquet_parts_of_any_size(seed, tmp_path, placed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(parquet_rows, "_BATCH_VALUES", int(rng.integers(1, 99)))
    monkeypatch.setattr(parquet_rows, "_BATCH_ROWS", 3)
    values = np.where(rng.random(A.shape) < 0.1, np.nan, A)
    values[0] = np.nan
    kind = [None, pa.list_(pa.float16(), 12), pa.large_list(pa.int32())][seed % 3]
    for i, rows in zip([1, 2, 10, 11], np.split(np.arange(60), np.sort(rng.integers(0, 60, 3))), strict=True):
        if kind is None:
            columns = {f"c{j}": pa.array(values[rows, j], from_pandas=True) for j in range(12)}
        else:
            lists = [None if np.isnan(row).all() else row for row in values[rows]]
            columns = {"vector": pa.array(lists, pa.list_(pa.float64()), from_pandas=True).cast(kind)}
        write(
            tmp_path / "t" / f"part.{i}.parquet",
            int(rng.integers(3, 30)),
            doc_id=[f"d{r}" for r in rows],
            **columns,
        )
    (tmp_path / "t" / "_SUCCESS").touch()
    with pytest.warns(UserWarning, match="label the rows") if kind is None else np.errstate():
        source = open_source(placed(tmp_path / "t"))
    assert_reads(source, values)
    assert source.labels.row_dim == "doc_id" and row_labels(source, "doc_id") == [f"d{r}" for r in range(60)]


def test_lists_beside_ids(tmp_path):
    labels = {"id": np.arange(60) + 2**60, "year": [None, *range(59)], "when": np.arange(60).astype("M8[ms]")}
    text = [f"{i:0999}" for i in range(60)]
    path = write(
        tmp_path / "a.parquet", meta=[{"x": 1, "y": 2}] * 60, **labels, text=text, a=list(A), b=list(-A)
    )
    assert "choose one of a, b" in refusal(open_source, path)
    with pytest.warns(UserWarning, match="left out the columns 'meta', 'text', 'a'"):
        source = open_source(path, recipe=Recipe("b"))
        ds.low_rank(source, 3, out=tmp_path / "out")
        result = ds.open_result(tmp_path / "out")
        np.testing.assert_allclose(result.transform(path).compute(), -A @ result.Z)
    assert_factorises(result, -A)
    assert row_labels(source, "year")[:2] == ["", "0"]
    assert_array_equal(result._labels.coordinates["id"].array(), labels["id"])
    assert source.labels.coordinates["when"].show({"id": 1}) == "1970-01-01T00:00:00.001"


def test_numeric_columns_are_matched_by_name(tmp_path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(A, pd.Index(np.arange(60) ** 2, name="cell"), [f"g{j}" for j in range(12)])
    frame.to_parquet(tmp_path / "a.parquet")
    frame.iloc[:, ::-1].assign(big=2**60 + 1).to_parquet(tmp_path / "b.parquet")
    result = ds.low_rank(tmp_path / "a.parquet", 3)
    assert_array_equal(result._labels.coordinates["cell"].array(), frame.index)
    np.testing.assert_allclose(result.transform(tmp_path / "b.parquet").compute(), A @ result.Z)
    assert "too long" in refusal(blocks_of, open_source(tmp_path / "b.parquet"))


def test_bad_parquet(tmp_path):
    path = tmp_path / "a.parquet"
    assert "different lengths" in refusal(open_source, write(path, a=[[1, 2], [3, 4, 5]]))
    assert "different lengths" in refusal(blocks_of, open_source(write(path, a=[[1, 2], [3], [4, 5, 6]])))
    assert "no numeric column" in refusal(open_source, write(path, a=["x"]))
    assert "no column of lists" in refusal(open_source, write(path, a=[1]), recipe=Recipe("a"))
    path.write_bytes(path.read_bytes()[:-3])
    assert "as Parquet" in refusal(open_source, path)
    write(tmp_path / "t" / "0.parquet", a=[1], b=[2])
    write(tmp_path / "t" / "1.parquet", a=[1], c=[2])
    assert "1.parquet differs from the first part in the columns b, c" in refusal(open_source, tmp_path / "t")


@pytest.mark.filterwarnings("ignore:left out")
def test_commands_read_in_place_only_what_conversion_would_give(tmp_path):
    import click

    np.save(tmp_path / "a.npy", np.asfortranarray(A, "f2"))
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress((tmp_path / "a.npy").read_bytes()))
    mixed = {"i": np.int8([1, 2]), "s": ["x", "y"], "b": [True, False], "h": np.float16([0.1, 2])}
    write(tmp_path / "mixed.parquet", **mixed)
    write(tmp_path / "exact.parquet", d=[decimal.Decimal("0.1"), decimal.Decimal("2.7")], i=[2**60, 3])
    write(tmp_path / "hive" / "k=1" / "000_0", a=[1.0], b=[2.0])
    write(tmp_path / "hive" / "k=2" / "000_0", b=[3.0], a=[4.0])
    write(tmp_path / "text_ids.parquet", id=["x", "y"], v=[[1, 2], [3, 4]])
    write(tmp_path / "number_ids.parquet", id=[7, 8], v=[[1, 2], [3, 4]])

    @click.command()
    @flags.store_or_file
    def probe(reading):
        for path in list(tmp_path.iterdir()):
            assert reading.converts(str(path)) == (path.name in ("a.npy.gz", "number_ids.parquet"))
            convert(path, copy := tmp_path / "copy.zarr", overwrite=True)
            with reading.as_store(str(path), None, print) as store:
                source, expected = open_source(store), open_source(copy)
                assert source.dtype == expected.dtype
                assert_array_equal(blocks_of(source), blocks_of(expected))

    assert CliRunner().invoke(probe, [], catch_exceptions=False).exit_code == 0
