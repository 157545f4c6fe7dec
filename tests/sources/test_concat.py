"""Stacks of open sources, against NumPy's concatenate."""

import warnings
from contextlib import closing
from itertools import pairwise

import anndata
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from dask.task_spec import Task

import dask_schatten as ds
from dask_schatten._base.errors import InputError
from dask_schatten._kernels.offset import OffsetBlock
from dask_schatten._sources.base import ReadBudget
from dask_schatten._sources.concat import concatenated
from dask_schatten._sources.labels import Coordinate, Labels
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.steps.step import Step, Stepped


def read(source, rng=None):
    """Through cuts, inputs and readers as a pass does, with a budget so small that every part is cut."""
    rng = rng or np.random.default_rng(0)
    budget = ReadBudget(int(rng.integers(40, 900)), int(rng.integers(300, 4000)), 8, 2, gaps=True)
    cuts = source.cuts(budget, lambda function, arguments: [function(*values) for values in arguments])
    assert (cuts.bounds[0], cuts.bounds[-1]) == (0, source.shape[0])
    assert np.diff(cuts.bounds).min() > 0 < cuts.weights.min()
    assert min(source.footprint(budget), source.most_tasks(budget), source.amplification(budget, 2)) > 0

    def task(bounds, reuse, *inputs):
        rows, at = [], bounds[0]
        with closing(source.opener(budget)(*inputs)) as reader:
            for start, stop in pairwise(bounds):
                for block in reader.blocks(start, stop, reuse):
                    assert block.start == at
                    at += block.shape[0]
                    rows.append(block.dense().copy() if reuse else block)
        return np.vstack([block if reuse else block.dense() for block in rows])

    spans = [cuts.bounds[i : i + 3].tolist() for i in range(0, len(cuts.weights), 2)]
    tasks = {
        f"t{i}": Task(f"t{i}", task, span, bool(i % 2), *source.inputs(span[0], span[-1]))
        for i, span in enumerate(spans)
    }
    values = np.vstack(dask.get({**source.graph(), **tasks}, list(tasks)))
    assert (values.shape, values.dtype) == (source.shape, source.dtype)
    return values


def labelled(source, rows, columns):
    names = {"obs": Coordinate.of(("obs",), rows), "var": Coordinate.of(("var",), columns)}
    source.labels = Labels("obs", ("var",), (len(columns),), names)
    return source


def names(source, dim):
    return np.asarray(source.labels.coordinates[dim].array()).tolist()


def held_somehow(values, rng, path):
    chunks, kind = tuple(int(rng.integers(1, size + 1)) for size in values.shape), rng.integers(7)
    if kind == 0:
        zarr.create_array(path, data=values, chunks=(chunks[0], values.shape[1]))
        return path
    if kind == 1:
        anndata.AnnData((sp.csr_matrix, sp.csc_matrix)[rng.integers(2)](values)).write_h5ad(f"{path}.h5ad")
        return f"{path}.h5ad"
    lazy = da.from_array(values, chunks)
    return (lazy, lazy.map_blocks(sp.csr_array), sp.csr_array(values), values, values)[kind - 2]


@pytest.mark.filterwarnings("ignore:only the")
@pytest.mark.parametrize("seed", range(36))
def test_any_stack_is_numpys(seed, tmp_path):
    rng, axis, join = np.random.default_rng(seed), seed % 2, ("exact", "inner", "outer")[seed % 3]
    parts, frames = [], []
    for i in range(rng.integers(1, 5)):
        shared = rng.permutation(9) if rng.random() < 0.6 else np.arange(9)
        shared = [f"s{j}" for j in shared if join == "exact" or j == 0 or rng.random() < 0.8]
        own = [f"p{i}-{j}" for j in range(rng.integers(1, 14))]
        rows, columns = (shared, own) if axis else (own, shared)
        values = rng.poisson(0.7, (len(rows), len(columns))).astype(rng.choice(["f4", "f8", "i2"]))
        source = open_source(held_somehow(values, rng, str(tmp_path / str(i))))
        parts.append(labelled(source, rows, columns))
        frames.append(pd.DataFrame(values, rows, columns))
    stack = concatenated(parts, axis, join)
    expected = pd.concat(frames, axis=axis, join="inner" if join == "inner" else "outer")
    assert (names(stack, "obs"), names(stack, "var")) == (list(expected.index), list(expected.columns))
    assert stack.sparse == any(part.sparse for part in parts)
    expected = (expected.fillna(0) if stack.sparse else expected).to_numpy()
    np.testing.assert_array_equal(read(stack, rng), expected)
    np.testing.assert_array_equal(read(stack.transposed(), rng), expected.T)
    if stack.nnz is not None:
        assert stack.most_entries(3) >= np.sort((expected != 0).sum(1))[-3:].sum()
    mask = rng.random(stack.shape[1]) < 0.5
    mask[0] = True
    np.testing.assert_array_equal(
        read(open_source(stack, None, Recipe(columns=mask)), rng), np.where(mask, expected, 0)
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_parts_without_labels_go_by_position_and_factor_as_one(axis):
    A = np.random.default_rng(0).standard_normal((60, 30))
    a, b, c = np.array_split(A, 3, axis)
    inner = concatenated([open_source(da.from_array(b, 7)), open_source(sp.csr_array(c))], axis, "exact")
    stack = concatenated([open_source(a), inner], axis, "outer")
    assert stack.labels is None
    assert np.isclose(ds.schatten_norm(stack, 1), np.linalg.norm(A, "nuc"))
    with pytest.raises(InputError, match="matrix 1 has 5 (rows|columns) without labels"):
        concatenated([open_source(A), open_source(A[:5, :5])], axis, "inner")


class PlusRowNumber(Step):
    def apply(self, blocks, start, stop):
        for block in blocks:
            left = block.start + np.arange(block.shape[0], dtype=float)[:, None]
            yield OffsetBlock(block, left, np.arange(block.shape[1], dtype=float)[None])

    def token(self):
        return b"plus"


@pytest.mark.parametrize("axis", [0, 1])
def test_a_low_rank_term_is_carried_through(axis):
    A, ours = sp.random_array((20, 20), density=0.3, rng=0).toarray(), np.arange(20)
    theirs = np.random.default_rng(0).permutation(20) + 2
    offset = labelled(Stepped(open_source(sp.csr_array(A)), PlusRowNumber()), theirs, theirs)
    offset.offset_rank = 1
    stack = concatenated([labelled(open_source(A), ours, ours), offset], axis, "outer")
    frames = pd.DataFrame(A), pd.DataFrame(A + np.outer(ours, ours), theirs, theirs)
    expected = pd.concat(frames, axis=axis, sort=True).fillna(0).to_numpy()
    np.testing.assert_allclose(read(stack), expected)
    assert np.isclose(ds.low_rank(stack, 1, p=2).singular_values[0], np.linalg.norm(expected, 2))


def frame(columns, rows=3):
    return open_source(pd.DataFrame(np.arange(rows * len(columns)).reshape(rows, -1), columns=list(columns)))


def test_labels_that_differ_are_refused_or_noted():
    with pytest.raises(InputError, match="columns of matrix 1 .* lacks 1 .*'c'.* 2 more.*'d'.*'e'.*; give"):
        concatenated([frame("abc"), frame("deba")], 0, "exact")
    with pytest.warns(UserWarning, match="only the 2 columns .* matrix 1 loses the most, 2"):
        concatenated([frame("abc"), frame("deba")], 0, "inner")
    with pytest.raises(InputError, match="no columns in common"):
        concatenated([frame("ab"), frame("cd")], 0, "inner")
    with pytest.raises(InputError, match="is repeated"):
        concatenated([frame("aab"), frame("aba")], 0, "exact")
    with pytest.raises(InputError, match="in matrix 1, which lacks that column"):
        ds.low_rank(concatenated([frame("abc"), frame("ab")], 0, "outer"), 1)
    for parts, axis, join in ([], 0, "exact"), ([frame("a")], 2, "exact"), ([frame("a")], 0, "left"):
        with pytest.raises(InputError, match="; give"):
            concatenated(parts, axis, join)


def test_columns_that_a_part_left_out():
    A = np.arange(1.0, 13).reshape(3, 4)
    a, b = (open_source(A, None, Recipe(columns=columns)) for columns in ([0, 1], [1, 3]))
    same = concatenated([a, a], 0, "exact")
    np.testing.assert_array_equal(read(same.narrowed()), np.vstack([A, A])[:, :2])
    wide = concatenated([a, open_source(A), b], 1, "exact")
    np.testing.assert_array_equal(read(wide), np.hstack([A * [1, 1, 0, 0], A, A * [0, 1, 0, 1]]))
    with pytest.raises(InputError, match="2 columns are left out of only some parts"):
        concatenated([a, b], 0, "exact")
    with pytest.warns(UserWarning, match="left out of all"):
        assert concatenated([a, b], 0, "inner").kept.tolist() == [False, True, False, False]
    expected = np.vstack([A * [1, 1, 0, np.nan], A * [np.nan, 1, 0, 1]])
    np.testing.assert_array_equal(read(concatenated([a, b], 0, "outer")), expected)


def field(time, lat, lon, seed):
    values = np.random.default_rng(seed).standard_normal((len(time), len(lat), len(lon)))
    coordinates = {"time": time, "lat": lat, "lon": lon, "weight": ("lat", np.cos(lat))}
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"))


def stacked(fields, axis, join):
    return concatenated([open_source(f, None, Recipe(sample_dim="time")) for f in fields], axis, join)


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_grids_are_joined_as_xarray_joins_them(join):
    a, b = field([0, 1], [0.0, 2, 4], [5, 6], 0), field([2], [4.0, 1, 0], [7, 6, 5], 1)
    with warnings.catch_warnings(action="ignore"):
        stack = stacked([a, b.transpose("lon", "time", "lat")], 0, join)
    expected = xr.concat([a.drop_vars("weight"), b.drop_vars("weight")], "time", join=join)
    np.testing.assert_array_equal(read(stack), expected.values.reshape(3, -1))
    np.testing.assert_array_equal(names(stack, "weight"), np.cos(expected.lat))


def test_grids_side_by_side():
    a, b = field([0, 1], [0.0, 2], [5, 6], 0), field([1, 0], [4.0], [5, 6], 1)
    stack = stacked([a, b], 1, "exact")
    assert (stack.labels.column_shape, names(stack, "lat")) == ((3, 2), [0, 2, 4])
    np.testing.assert_array_equal(read(stack), xr.concat([a, b], "lat", join="outer").values.reshape(2, -1))
    assert names(stacked([a, b.assign_coords(lon=[7, 8])], 1, "exact"), "lon") == [5, 6, 5, 6, 7, 8]


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_times_are_brought_to_one_unit(calendar):
    units = "days since 2000-01-01", "hours since 2001-03-01 06:00", "days since 1500-1-1"
    times = [xr.Variable("time", np.int32([0, 70]), {"units": u, "calendar": calendar}) for u in units]
    fields = [field(time, [0.0], [1, 2], 0) for time in times]
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    time = stacked(fields, 0, "exact").labels.coordinates["time"]
    joined = coder.decode(xr.Variable("time", time.array(), time.attrs))
    assert joined.values.tolist() == [day for own in times for day in coder.decode(own).values]
    fields[1].time.attrs["calendar"] = "julian"
    with pytest.raises(InputError, match="calendar julian in matrix 1"):
        stacked(fields, 0, "exact")


def test_the_fingerprint_tells_order_and_matching():
    a, b, c = frame("abc"), frame("abc", 4), frame("cba", 4)
    marks = [concatenated(parts, 0, "exact").fingerprint() for parts in ([a, b], [b, a], [a, c], [a, b])]
    assert len(set(marks)) == 3 and marks[0] == marks[3]


@pytest.mark.filterwarnings("ignore:only the")
@pytest.mark.parametrize(("join", "ids"), [("inner", [2, 3]), ("outer", [1, 2, 3, 4])])
def test_genes_of_one_name_are_told_apart_by_their_ids(join, ids):
    def genes(symbols, numbers):
        source = labelled(open_source(sp.csr_array([numbers])), ["cell"], list(symbols))
        source.labels.coordinates["gene_ids"] = Coordinate.of(("var",), [f"id{i}" for i in numbers])
        return source

    stack = concatenated([genes("aab", [1, 2, 3]), genes("bca", [3, 4, 2])], 0, join)
    assert names(stack, "var") == [" aabc"[i] for i in ids]
    assert read(stack).tolist() == [[i * (i != 4) for i in ids], [i * (i != 1) for i in ids]]


def test_times_that_would_overflow_are_refused():
    days = np.array(["1000-01-01"], "M8[s]"), np.array(["2000-01-01"], "M8[ns]")
    stack = stacked([field(day, [0.0], [1, 2], 0) for day in days], 0, "exact")
    with pytest.raises(InputError, match="too far apart"):
        names(stack, "time")
