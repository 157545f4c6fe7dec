"""The inputs of benchmarks/jobs.py. Each is written once, with its exact variances beside it.

Each function returns the path and those variances, which NumPy and SciPy find in double precision. A variant
has a quarter of the long side, and either a second spectrum or its rows sorted.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import zarr
import zoo

import dask_schatten as ds

VARIANTS = "spectrum", "sorted"
GENES, CHOSEN = 20_000, 2000


def _once(folder, name, variant, write):
    """The variances are saved last, so an interrupted run starts again."""
    path = Path(folder) / name
    path = path.with_stem(f"{path.stem}-{variant}") if variant else path
    exact = path.with_name(f"{path.stem}-variances.npy")
    if not exact.exists():
        print(f"writing {path.name}", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(exact, write(path))
    return str(path), np.load(exact)


def _long(size, variant):
    return size // 4 if variant else size


def _variances(gram, sums, m):
    return np.linalg.eigvalsh((gram - np.outer(sums, sums) / m) / (m - 1))[::-1]


def _counts(variant):
    """30 cell types, each with its own markers and mixed with another. Depth is lognormal, with median 1,200.

    The second spectrum has 80 types with weaker markers. Sorted cells are in order of type.
    """
    random, blocks = np.random.default_rng(0), _long(30, variant)
    kinds, strength = (80, 1.0) if variant == "spectrum" else (30, 1.5)
    base = random.lognormal(0, 1.8, GENES)
    rates = base * np.exp(random.normal(0, strength, (kinds, GENES)) * (random.random((kinds, GENES)) < 0.05))
    quantiles = (np.arange(2**20) + 0.5) / 2**20
    tables = np.stack([np.searchsorted(np.cumsum(r) / r.sum(), quantiles) for r in rates]).astype(np.int16)
    for block in range(blocks):
        depths = np.ceil(random.lognormal(np.log(1200), 0.5, 5000)).astype(int)
        cell, types = np.repeat(np.arange(5000), depths), random.integers(kinds, size=(2, 5000))
        if variant == "sorted":
            types[0] = (block * 5000 + np.arange(5000)) * kinds // (blocks * 5000)
        second = random.random(len(cell), np.float32) < random.beta(1, 4, 5000)[cell]
        genes = tables[types[second.view(np.int8), cell], random.integers(2**20, size=len(cell))]
        yield sp.csr_matrix((np.ones(len(cell), np.float32), (cell, genes)), shape=(5000, GENES))


def cells(folder, variant=None):
    """Raw counts as CSR, with scanpy's choice of genes. The variances are of those genes, normalised and logged."""

    def write(path):
        import anndata
        import scanpy as sc

        raw = anndata.AnnData(sp.vstack(list(_counts(variant)), format="csr"))
        logged = raw.copy()
        sc.pp.normalize_total(logged, target_sum=1e4)
        sc.pp.log1p(logged)
        chosen = sc.pp.highly_variable_genes(logged, n_top_genes=CHOSEN, inplace=False)
        raw.var["highly_variable"] = mask = chosen["highly_variable"].to_numpy()
        raw.write_h5ad(path)
        gram, sums = 0, 0
        for first in range(0, raw.n_obs, 5000):
            rows = raw.X[first : first + 5000].astype(np.float64)
            block = np.log1p(rows[:, mask].toarray() * (1e4 / np.asarray(rows.sum(axis=1))))
            gram, sums = gram + block.T @ block, sums + block.sum(axis=0)
        return _variances(gram, sums, raw.n_obs)

    return _once(folder, "cells.h5ad", variant, write)


def prepared(cells):
    return ds.open_matrix(cells).normalize_rows(1e4).log1p().select(columns="highly_variable")


def by_columns(folder, variant=None):
    """The same file as CSC. Its "variances" are the 20 largest squared singular values of the raw counts."""

    def write(path):
        import anndata

        raw = anndata.read_h5ad(cells(folder, variant)[0])
        A, raw.X = raw.X.astype(np.float64), raw.X.tocsc()
        raw.write_h5ad(path)
        gram = scipy.sparse.linalg.LinearOperator((GENES, GENES), lambda x: A.T @ (A @ x), dtype=float)
        return np.sort(scipy.sparse.linalg.eigsh(gram, 20, ncv=60, tol=1e-8, return_eigenvectors=False))[::-1]

    return _once(folder, "cells-csc.h5ad", variant, write)


def embeddings(folder, variant=None):
    """Singular values fall as i^-0.4, or else as exp(-i/150). The offset is half as long again as the spread."""

    def write(path):
        random, m, n, step = np.random.default_rng(0), _long(600_000, variant), 768, 10_000
        i = np.arange(1, n + 1)
        values = np.exp(-i / 150) if variant == "spectrum" else i**-0.4
        mixing = (np.linalg.qr(random.standard_normal((n, n)))[0] * values).T.astype(np.float32)
        offset = random.normal(0, 1.5 * np.sqrt(np.mean(values**2)), n).astype(np.float32)
        leading = random.standard_normal(m, np.float32)
        if variant == "sorted":
            leading.sort()
        array = zarr.create_array(path, shape=(m, n), chunks=(step, n), dtype=np.float32, overwrite=True)
        gram, sums = 0, 0
        for first in range(0, m, step):
            latent = random.standard_normal((step, n), np.float32)
            latent[:, 0] = leading[first : first + step]
            array[first : first + step] = block = latent @ mixing + offset
            block = block.astype(np.float64)
            gram, sums = gram + block.T @ block, sums + block.sum(axis=0)
        return _variances(gram, sums, m)

    return _once(folder, "embeddings.zarr", variant, write)


def field_blocks(count, width, variant=None):
    """Blocks of columns of 1,200 rows: 150 modes falling from 3 as i^-0.7, noise of 0.5, and a mean of 285.

    The second spectrum falls as 0.95^i. Sorted rows are in order of the first mode, as under a trend.
    """
    random, i = np.random.default_rng(0), np.arange(1, 151)
    series = random.standard_normal((1200, 150)) * 3 * (0.95**i if variant == "spectrum" else i**-0.7)
    series = (series[np.argsort(series[:, 0])] if variant == "sorted" else series).astype(np.float32)
    for _ in range(count):
        block = series @ random.standard_normal((150, width), np.float32)
        block += 0.5 * random.standard_normal(block.shape, np.float32)
        block += 285
        yield block


def _row_gram(block):
    centred = block - block.mean(axis=0, dtype=np.float64)
    return centred @ centred.T


def field(folder, variant=None):
    def write(path):
        n, width = _long(500_000, variant), 5000
        A, gram = np.empty((1200, n), np.float32), 0
        for j, block in enumerate(field_blocks(n // width, width, variant)):
            A[:, j * width : (j + 1) * width], gram = block, gram + _row_gram(block)
        array = zarr.create_array(path, shape=A.shape, chunks=(24, n), dtype=A.dtype, overwrite=True)
        for first in range(0, 1200, 24):
            array[first : first + 24] = A[first : first + 24]
        return np.linalg.eigvalsh(gram)[::-1] / 1199

    return _once(folder, "field.zarr", variant, write)


def _calls(random, populations, fst, count):
    """Variants × samples by the Balding–Nichols model, with 3 for the 0.5% of calls that are missing."""
    ancestral, spread = random.uniform(0.05, 0.95, (count, 1)), (1 - fst) / fst
    p = random.beta(ancestral * spread, (1 - ancestral) * spread)
    draws = random.integers(2**16, size=(count, len(populations)), dtype=np.uint16)
    two, some = ((share * 65535).astype(np.uint16).take(populations, 1) for share in (p**2, p * (2 - p)))
    calls = (draws < two).view(np.uint8) + (draws < some)
    calls.ravel()[random.integers(calls.size, size=calls.size // 200)] = 3
    return calls


def _leading_of_genotypes(blocks, start, k):
    """Of the standardised calls, by block Lanczos from `start` until each residual is under 1e-4 of its value.

    A value's error is of the order of that squared. The whole Gram matrix would take minutes.
    """
    tables = []
    for calls in blocks:
        ones, twos, missing = (np.count_nonzero(calls == g, axis=1)[:, None] for g in (1, 2, 3))
        p = (ones + 2 * twos) / (2 * (calls.shape[1] - missing))
        tables.append((np.arange(4) - 2 * p) * [1, 1, 1, 0] / np.sqrt(np.maximum(2 * p * (1 - p), 1e-300)))

    def times_gram(Q):
        product = np.zeros_like(Q)
        for calls, table in zip(blocks, tables, strict=True):
            X = table.take(calls + 4 * np.arange(len(calls))[:, None])
            product += X.T @ (X @ Q)
        return product

    basis, images, block = start[:, :0], start[:, :0], start
    while True:
        block = np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]
        basis, block = np.hstack([basis, block]), times_gram(block)
        images = np.hstack([images, block])
        values, vectors = (part[..., : -k - 1 : -1] for part in np.linalg.eigh(basis.T @ images))
        if (np.linalg.norm(images @ vectors - basis @ vectors * values, axis=0) < 1e-4 * values).all():
            return values / (len(basis) - 1)


def genotypes(folder, variant=None):
    """14 populations of 100 to 1,150 samples, with Fst from 0.001 to 0.1, or else from 0.002 to 0.01."""

    def write(path):
        random, m, n = np.random.default_rng(0), 6000, _long(150_000, variant)
        shares = np.geomspace(12, 1, 14)
        populations = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(m) + 0.5) / m)
        fst = random.permutation(
            np.geomspace(*((0.002, 0.01) if variant == "spectrum" else (0.001, 0.1)), 14)
        )
        if variant != "sorted":
            random.shuffle(populations)
        blocks = [_calls(random, populations, fst, 100) for _ in range(n // 100)]
        with path.open("wb") as file:
            file.write(b"\x6c\x1b\x01")
            for calls in blocks:
                codes = np.array([3, 2, 0, 1], np.uint8).take(calls)
                file.write(sum(codes[:, i::4] << 2 * i for i in range(4)).tobytes())
        variants = (f"{1 + j * 22 // n}\trs{j}\t0\t{1000 * (j + 1)}\tA\tG\n" for j in range(n))
        path.with_suffix(".bim").write_text("".join(variants))
        samples = (f"pop{group}\ts{i}\t0\t0\t0\t-9\n" for i, group in enumerate(populations))
        path.with_suffix(".fam").write_text("".join(samples))
        start = np.column_stack([np.eye(14)[populations][:, 1:], random.standard_normal((m, 3))])
        return _leading_of_genotypes(blocks, start - start.mean(axis=0), 10)

    return _once(folder, "genotypes.bed", variant, write)


def public(name, folder, variant=None):
    """A matrix of the zoo, in memory. It has no second spectrum; sorted rows are in order of length."""
    if (A := zoo.MATRICES[name]()) is None:
        raise SystemExit(
            f"{name} is missing; point DASK_SCHATTEN_DATA at the public data, or name other jobs"
        )

    def variances(_):
        X = A.astype(np.float64)
        gram = (X @ X.T).toarray() if sp.issparse(X) else X @ X.T
        gram -= gram.mean(axis=0)
        return np.linalg.eigvalsh(gram - gram.mean(axis=1, keepdims=True))[::-1] / (len(gram) - 1)

    _, exact = _once(folder, name, None, variances)
    return (A[np.argsort((A * A).sum(axis=1))] if variant == "sorted" else A), exact
