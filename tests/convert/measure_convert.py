"""Time and peak memory of converting large files: python tests/convert/measure_convert.py FOLDER

It writes up to 5 GB in FOLDER, and removes it again. pytest does not run this.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

MILLION = 10**6


def shuffled_mtx(path, millions):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(1, MILLION, MILLION), rng.integers(100, 500, MILLION)
    # One million random lines, with other last digits of the column each time.
    text = "".join(f"{r} {c}@ {v:.6f}\n" for r, c, v in zip(rows, columns, rng.random(MILLION), strict=True))
    with path.open("w") as file:
        file.write(f"%%MatrixMarket matrix coordinate real general\n{MILLION} 50000 {millions * MILLION}\n")
        for repeat in range(millions):
            file.write(text.replace("@", f"{repeat:02}"))


def dense_npy(path, millions):
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (millions * 500, 2000)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(millions):
            file.write(rng.random(MILLION, np.float32).data)


def table(path, millions):
    rows = np.random.default_rng(0).normal(size=(5000, 200))
    text = "".join(",".join(f"{value:.6f}" for value in row) + "\n" for row in rows)
    with path.open("w") as file:
        file.writelines([text] * millions)


def measure(path, transpose):
    from dask_schatten._convert import convert

    start = time.perf_counter()
    convert(path, path.with_suffix(".zarr"), transpose=transpose)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    for make, name, transpose, sizes in [
        (shuffled_mtx, "shuffled.mtx", False, (10, 60)),
        (dense_npy, "transposed.npy", True, (50, 400)),
        (table, "table.csv", False, (10, 50)),
    ]:
        for millions in sizes:
            with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
                path = Path(folder, name)
                in_new_process(make, path, millions)
                seconds, peak = in_new_process(measure, path, transpose)
                size = path.stat().st_size / MILLION
                print(
                    f"{name}, {millions}M values, {size:.0f} MB: {seconds:.1f} s, peak {peak // MILLION} MB"
                )
