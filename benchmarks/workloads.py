"""The matrices that speed is measured on. Each is written once, with plain zarr, and then reused."""

import shutil
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr


def once(folder, name, write):
    path = Path(folder) / f"{name}.zarr"
    if not path.exists():
        print(f"writing {name}", flush=True)
        unfinished = path.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        write(str(unfinished))
        unfinished.rename(path)
    return str(path)


def dense(folder, rows=200_000, columns=2000, chunks=(8000, 2000)):
    """Gaussian rows whose singular values fall as 1/i, in float32 with Zarr's default Zstd."""

    def write(path):
        random, rank = np.random.default_rng(0), min(rows, columns)
        V = np.linalg.qr(random.standard_normal((min(columns, 4 * rank), rank)))[0]
        decay = 1 / np.arange(1, rank + 1, dtype=np.float32)
        array = zarr.create_array(path, shape=(rows, columns), chunks=chunks, dtype=np.float32)
        if rows >= columns:
            mixing, step = (V * decay).T.astype(np.float32), chunks[0] * -(-8000 // chunks[0])
            for i in range(0, rows, step):
                array[i : i + step] = random.standard_normal((min(step, rows - i), rank), np.float32) @ mixing
        else:  # the same construction, transposed
            mixing = (np.linalg.qr(V[:rank])[0] * decay).astype(np.float32)
            for j in range(0, columns, chunks[1]):
                width = min(chunks[1], columns - j)
                array[:, j : j + width] = mixing @ random.standard_normal((rank, width), np.float32)

    return once(folder, f"dense-{rows}x{columns}-in-{chunks[0]}x{chunks[1]}", write)


def _documents(rows, columns, spread, by_length):
    """Log-normal lengths; Zipf words from one of 60 topics, each with a shuffled vocabulary; log counts."""
    random = np.random.default_rng(0)
    vocabularies = np.stack([random.permutation(columns) for _ in range(60)]).astype(np.int32)
    zipf = np.cumsum(1 / np.arange(1, columns + 1))
    lengths = np.ceil(random.lognormal(np.log(107) - spread**2 / 2, spread, rows)).astype(np.int64)
    if by_length:
        lengths.sort()
    for start in range(0, rows, 50_000):
        own = lengths[start : start + 50_000]
        row = np.repeat(np.arange(len(own), dtype=np.int32), own)
        ranks = np.searchsorted(zipf, random.random(len(row)) * zipf[-1])
        words = vocabularies[random.integers(60, size=len(own))[row], ranks]
        block = sp.coo_array((np.ones(len(row), np.float32), (row, words)), shape=(len(own), columns)).tocsr()
        block.data = np.log1p(block.data)
        yield block


def sparse(folder, rows=1_000_000, columns=50_000, uneven=False):
    """About 80 entries a row, as CSR in AnnData's encoding. `uneven`: very unequal rows, shortest first."""

    def write(path):
        attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": [rows, columns]}
        group = zarr.create_group(path, attributes=attributes)
        data, indices, indptr = (
            group.create_array(name, shape=(size,), chunks=(2**21,), dtype=dtype)
            for name, size, dtype in (("data", 0, "f4"), ("indices", 0, "i4"), ("indptr", 1, "i8"))
        )
        for block in _documents(rows, columns, 2.0 if uneven else 0.6, uneven):
            indptr.append(block.indptr[1:].astype(np.int64) + data.shape[0])
            data.append(block.data)
            indices.append(block.indices.astype(np.int32))

    return once(folder, f"sparse-{rows}x{columns}{'-uneven' * uneven}", write)


def load_sparse(path):
    group = zarr.open_group(path, mode="r")
    data, indices, indptr = (group[name][...] for name in ("data", "indices", "indptr"))
    if indptr[-1] < 2**31:
        indptr = indptr.astype(np.int32)  # or SciPy would widen the indices, which slows its products
    return sp.csr_array((data, indices, indptr), shape=tuple(group.attrs["shape"]))


def repeated(path, times):
    """The rows of a dense workload `times` over, as separate files, so that each is really read."""

    def write(target):
        source = zarr.open_array(path, mode="r")
        count = source.shape[0] // source.chunks[0]
        zarr.create_array(
            target, shape=(source.shape[0] * times, source.shape[1]), chunks=source.chunks, dtype="f4"
        )
        for i in range(count * times):
            shutil.copytree(f"{path}/c/{i % count}", f"{target}/c/{i}")

    return once(Path(path).parent, f"{Path(path).stem}-times-{times}", write)


AWKWARD = {
    "Sparse, 400,000 × 1,000,000": lambda folder: sparse(folder, 400_000, 1_000_000),
    "Sparse, 400,000 rows of very uneven length, sorted": lambda folder: sparse(folder, 400_000, uneven=True),
    "Dense, in 20,000 chunks": lambda folder: dense(folder, chunks=(10, 2000)),
    "Dense, 2,000 × 400,000 in 2,000 × 8,000 chunks": lambda folder: dense(
        folder, 2000, 400_000, (2000, 8000)
    ),
}
