"""PCA of raw single-cell counts, from the path to the scores, beside scanpy; and with ten times the cells.

    python benchmarks/cells.py FOLDER [race|scale] [--write]

FOLDER keeps the generated files: 1 GB for the race, and 10 GB more for the scale. Run nothing else meanwhile.
"""

import argparse
import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import anndata
import h5py
import harness
import numpy as np
import report
import scanpy as sc
import scipy.sparse as sp

import dask_schatten as ds

CELLS, GENES, CHOSEN, K, TOLERANCE = 150_000, 20_000, 2000, 50, 1e-3


def counts():
    """30 cell types, each with its own markers and mixed with another. Depth is lognormal, with median 1,200."""
    random = np.random.default_rng(0)
    base = random.lognormal(0, 1.8, GENES)
    rates = base * np.exp(random.normal(0, 1.5, (30, GENES)) * (random.random((30, GENES)) < 0.05))
    quantiles = (np.arange(2**20) + 0.5) / 2**20
    tables = np.stack([np.searchsorted(np.cumsum(r) / r.sum(), quantiles) for r in rates]).astype(np.int16)
    for _ in range(CELLS // 5000):
        depths = np.ceil(random.lognormal(np.log(1200), 0.5, 5000)).astype(int)
        cell, types = np.repeat(np.arange(5000), depths), random.integers(30, size=(2, 5000))
        second = random.random(len(cell), np.float32) < random.beta(1, 4, 5000)[cell]
        genes = tables[types[second.view(np.int8), cell], random.integers(2**20, size=len(cell))]
        yield sp.csr_matrix((np.ones(len(cell), np.float32), (cell, genes)), shape=(5000, GENES))


def workload(folder):
    """The file, with scanpy's choice of genes in it, and the exact variances, by NumPy in double precision."""
    path, exact = Path(folder) / "cells.h5ad", Path(folder) / "cells-variances.npy"
    if not exact.exists():
        raw = anndata.AnnData(sp.vstack(list(counts()), format="csr"))
        logged = raw.copy()
        sc.pp.normalize_total(logged, target_sum=1e4)
        sc.pp.log1p(logged)
        chosen = sc.pp.highly_variable_genes(logged, n_top_genes=CHOSEN, inplace=False)
        raw.var["highly_variable"] = mask = chosen["highly_variable"].to_numpy()
        raw.write_h5ad(path)
        gram, sums = 0, 0
        for first in range(0, CELLS, 5000):
            rows = raw.X[first : first + 5000].astype(np.float64)
            block = np.log1p(rows[:, mask].toarray() * (1e4 / np.asarray(rows.sum(axis=1))))
            gram, sums = gram + block.T @ block, sums + block.sum(axis=0)
        np.save(exact, np.linalg.eigvalsh((gram - np.outer(sums, sums) / CELLS) / (CELLS - 1))[::-1][:K])
    return path, np.load(exact)


def prepared(path):
    return ds.open_matrix(path).normalize_rows(1e4).log1p().select(columns="highly_variable")


def ours(path, **options):
    result = ds.low_rank(prepared(path), K, p=2, center=True, **options)
    return result.Y.compute(), result.singular_values.astype(float) ** 2 / (CELLS - 1)


def with_scanpy(adata, svd_solver, persist=False):
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    adata = adata[:, adata.var["highly_variable"]].copy()
    if persist:
        adata.X = adata.X.persist()
    sc.pp.pca(adata, K, svd_solver=svd_solver)
    return np.asarray(adata.obsm["X_pca"]), adata.uns["pca"]["variance"]


def in_memory(path, svd_solver):
    return with_scanpy(anndata.read_h5ad(path), svd_solver)


def on_dask(path, rows):
    with h5py.File(path) as file:
        tables = {name: anndata.io.read_elem(file[name]) for name in ("obs", "var")}
        X = anndata.experimental.read_elem_lazy(file["X"], chunks=(rows, GENES))
    return with_scanpy(anndata.AnnData(X, **tables), "covariance_eigh", persist=True)


def race(folder, rounds):
    path, exact = workload(folder)
    tools = [
        ("dask-schatten", partial(ours, path, method="exact")),
        ("dask-schatten", partial(ours, path, eps=1e-4)),
        *(
            ("scanpy in memory", partial(in_memory, path, svd_solver=s))
            for s in ("arpack", "covariance_eigh")
        ),
        *(("scanpy on Dask", partial(on_dask, path, rows=rows)) for rows in (5000, 25_000)),
    ]
    with harness.cluster() as client, harness.stolen("cells"):

        def lap():
            timed = [harness.timed(tool, client) for _, tool in tools]
            assert all(scores.shape == (CELLS, K) for _, (scores, _) in timed)
            return [(seconds, np.abs(variances / exact - 1).max()) for seconds, (_, variances) in timed]

        lap()  # every tool compiles its kernels
        laps = np.array([lap() for _ in range(rounds)])
    seconds, errors = np.median(laps[..., 0], axis=0), laps[..., 1].max(axis=0)
    rows = [
        [name, report.setting(tool), f"{time:.1f}", f"{error:.0e}" + " (too large)" * bool(error > TOLERANCE)]
        for (name, tool), time, error in zip(tools, seconds, errors, strict=True)
    ]
    counted = np.where(errors <= TOLERANCE, seconds, np.inf)
    table = report.table(["Tool", "Setting", "Seconds", "Worst relative error of a variance"], rows)
    lead = counted[2:].min() / counted[:2].min()
    return (
        f"{table}\n\nMedians of {rounds}, on {report.machine()}. We are {lead:.1f}× as fast as scanpy's best."
    )


def scale(folder, rounds):
    (path, exact), rows, found = workload(folder), [], []
    copies = [Path(folder) / f"cells-copy{i}.h5ad" for i in range(10)]
    for copy in copies:
        if not copy.exists():
            Path(shutil.copy(path, copy.with_suffix(".part"))).rename(copy)
    for count in 1, 10:
        with harness.cluster("1GB") as client, tempfile.TemporaryDirectory(dir=folder) as scratch:

            def job(files):
                options = {"eps": 1e-4, "out": f"{scratch}/out.zarr", "overwrite": True}
                return ds.low_rank(prepared(files), K, p=2, center=True, **options)

            job(copies[:1])
            with harness.watched(client) as seen:
                laps = [harness.timed(partial(job, copies[:count]), client=None) for _ in range(rounds)]
            assert not seen["restarted"]
            variances = laps[0][1].singular_values.astype(float) ** 2 / (count * (CELLS - 1))
            assert np.abs(variances / exact - 1).max() < TOLERANCE
        found.append([np.median([seconds for seconds, _ in laps]), seen["worker"], seen["driver"]])
        rows.append([f"{count * CELLS:,}", f"{found[-1][0]:.1f}", *map(report.megabytes, found[-1][1:])])
    rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in np.divide(found[1], found[0]))])
    return report.table(["Cells", "Seconds", "Peak on a worker, MB", "Peak on the driver, MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("case", nargs="?", choices=["race", "scale"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="rewrite the tables in docs/performance.md")
    given = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    Path(given.folder).mkdir(parents=True, exist_ok=True)
    for case in scale, race:  # first, while the driver holds nothing of scanpy's
        if given.case in (None, case.__name__):
            report.publish(
                "performance.md", f"cells-{case.__name__}", case(given.folder, given.rounds), given.write
            )
