"""`dask-schatten demo`: the real job on a generated matrix, checked against the true optimum."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import click

from .._api.commands import Cluster
from . import flags
from .printing import json_option, show

_BLOCK_ROWS = 5000


@click.command(short_help="Run the whole job on a generated matrix, and check the answer.")
@click.option("--rows", type=click.IntRange(min=2), default=100_000, show_default=True)
@click.option("--columns", type=click.IntRange(2, 5000), default=1000, show_default=True)
@click.option("-k", type=int, default=20, show_default=True, help="The rank.")
@flags.p
@flags.eps
@json_option
def demo(rows: int, columns: int, k: int, p: float, eps: float) -> None:
    """Write a matrix to a temporary Zarr store, factor it on a LocalCluster, and compare with the optimum."""
    from .._api.commands.outputs import write_dense
    from .._api.low_rank import low_rank
    from .._base.arguments import fraction, norm_order, whole_number

    def say(text: str) -> None:
        click.echo(text, err=True)

    whole_number("k", k, 1, min(rows, columns) - 1)
    norm_order(p)
    fraction("eps", eps)
    with tempfile.TemporaryDirectory(prefix="dask-schatten-demo-") as folder:
        path, out = os.path.join(folder, "A.zarr"), os.path.join(folder, "result.zarr")
        say(f"Writing a {rows:,} × {columns:,} float32 matrix ({rows * columns * 4 / 1e6:,.0f} MB) to Zarr")
        write_dense(path, _blocks(rows, columns))
        say("Starting a LocalCluster")
        with Cluster().client() as client:
            started = time.perf_counter()
            result = low_rank(path, k, p=p, eps=eps, out=out, client=client)
            seconds = time.perf_counter() - started
        say("Finding the true optimum with LAPACK")
        error, optimum = _error_and_optimum(path, out, k, p)
    facts = {"seconds": seconds, "error": error, "optimum": optimum, "true_excess": error / optimum - 1}
    table = [row for row in result._rows() if row[0] != "stored at"]
    table += [("true excess", f"{facts['true_excess']:.2g} (error {error:.6g}, optimum {optimum:.6g})")]
    show(result._summary() | facts, [*table, ("time", f"{seconds:.1f} s")])
    if facts["true_excess"] > eps:
        click.get_current_context().exit(3)


def _blocks(rows: int, columns: int) -> Iterator[Any]:
    """Gaussian rows whose singular values fall as 1/i."""
    import numpy as np

    random = np.random.default_rng(0)
    V = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    mixing = (V / np.arange(1, columns + 1)[:, None]).astype(np.float32)
    for start in range(0, rows, _BLOCK_ROWS):
        yield random.standard_normal((min(_BLOCK_ROWS, rows - start), columns), np.float32) @ mixing


def _error_and_optimum(path: str, out: str, k: int, p: float) -> tuple[float, float]:
    """From the stored matrix and the stored factors, with plain zarr and NumPy."""
    import numpy as np
    import zarr

    A: Any = zarr.open_array(path, mode="r")
    stored: Any = zarr.open_group(out, mode="r")
    Y, Z = stored["Y"][...].astype(float), stored["Z"][...].astype(float)
    grams, step = np.zeros((2, len(Z), len(Z))), A.chunks[0]
    for start in range(0, len(Y), step):
        block = A[start : start + step].astype(float)
        grams[0] += block.T @ block
        block -= Y[start : start + step] @ Z.T
        grams[1] += block.T @ block
    whole, residual = np.sqrt(np.linalg.eigvalsh(grams).clip(min=0))
    top = whole[-k - 1]
    return float(top * np.linalg.norm(residual / top, p)), float(top * np.linalg.norm(whole[:-k] / top, p))
