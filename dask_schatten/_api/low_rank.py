"""`low_rank`: check the request, plan it, run its method, and deliver the result."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import ConvergenceWarning, InputError
from .._methods.losses import Loss
from .._passes.session import Session, counting_on
from .._results.result import Result
from .._sources.opening import open_source
from .._sources.selection import named_entries
from .job import Job
from .options import Options


def low_rank(
    A: Any,
    k: int | None = None,
    *,
    p: float = 1,
    eps: float = 0.01,
    component_tol: float | None = None,
    confidence: float | None = None,
    start: Result | str | os.PathLike[str] | None = None,
    loss: Loss | None = None,
    method: str = "auto",
    center: bool = False,
    scale: bool = False,
    seed: int = 0,
    max_passes: int = 30,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    client: Any = None,
    progress: bool | Callable[[str, int, int], None] | None = None,
    variance: float | None = None,
    relative_error: float | None = None,
    max_rank: int | None = None,
    exact_y: bool = False,
    sizes: Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Result:
    """Find Y (m×k) and Z (n×k) with ‖A − Y·Zᴴ‖_p ≤ (1 + eps)·‖A − A_k‖_p, where A_k is the truncated SVD.

    A_k is the best matrix for every p and every loss. They decide how the error is judged, and so
    how many passes are needed.

    Args:
        A: a path or URL, an array (NumPy, SciPy, sparse, Dask, Zarr, xarray), a DataFrame, an AnnData,
            or what `open_matrix` returns.
        k: the rank. Give exactly one of `k`, `variance` and `relative_error`.
        p: the Schatten norm, at least 1: 1 is nuclear, 2 Frobenius, infinity spectral.
        eps: how far above the optimum the error may be, as a share of it: above 0, and at most 1.
        component_tol: the relative error allowed in each squared singular value, to be met beside eps.
        confidence: go on until eps is proved, and return the proof as `certificate`. It is wrong with
            probability at most 1 − confidence. The arithmetic is then in double precision. Not with `loss`.
        start: an earlier result, or its path, whose components to begin from. Columns are matched by name.
        loss: judge by Σ loss(σᵢ) instead of a norm: `Huber`, `Tukey`, `L1L2` or an increasing function.
        method: "auto", "sketch", "exact", "li-woodruff" or "countsketch".
        center, scale: subtract each column's mean, divide by its standard deviation. Sparse stays sparse.
        seed: the same seed gives the same factors, to rounding, for any chunking or cluster, unless one
            has too little memory for the quickest way to them.
        max_passes: give up after this many passes over A, with `converged=False` and a warning.
        out: a path or URL at which the workers store the result.
        overwrite: replace an earlier result at `out`. Nothing else is ever replaced.
        resume: go on from the last finished pass of the same job at `out`, if there is one.
        client: a `distributed.Client`. By default the current one or, if there is none, local threads.
            Inside a Dask task the default is the task's own thread.
        progress: True or False for bars, or a function of (stage, done, total). By default, long work
            shows bars in a terminal or notebook.
        variance: choose the smallest k that keeps this share of ‖A‖_F².
        relative_error: choose the smallest k with ‖A − Y·Zᴴ‖_F ≤ relative_error·‖A‖_F.
        max_rank: the cap on a chosen k, 100 by default. The work is that of this rank.
        exact_y: make Y exactly A·Z, which can take one more pass.
        sizes: override a method's sketch sizes, by the names in `result.sizes`.
        storage_options: passed to fsspec for `A` and `out`.

    Returns:
        A `Result`.
    """
    options = Options(
        k=k,
        p=p,
        eps=eps,
        component_tol=component_tol,
        confidence=confidence,
        start=start,
        loss=loss,
        method=method,
        center=center,
        scale=scale,
        seed=seed,
        max_passes=max_passes,
        out=out,
        overwrite=overwrite,
        resume=resume,
        client=client,
        progress=progress,
        variance=variance,
        relative_error=relative_error,
        max_rank=max_rank,
        exact_y=exact_y,
        sizes=sizes,
        storage_options=storage_options,
    )
    return factorize(A, options)


def factorize(A: Any, options: Options) -> Result:
    if options.resume and options.out is None:
        raise InputError("resume=True has nothing to resume from; give out=, where the passes are kept")
    session = Session(options.client, options.progress)
    with counting_on(options.client, A):
        source = open_source(A, options.storage_options)
    job = Job(source, options, session)
    with named_entries(source):
        result, complaint = _held(job) if options.out is None else _stored(job)
    if complaint:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
    return result


def _held(job: Job) -> tuple[Result, str | None]:
    with job.solved() as (A, solution):
        found = job.result(A, solution, solution.Y.persist(A.runner))
    return job.proved(*found)


def _stored(job: Job) -> tuple[Result, str | None]:
    from .._results.opening import open_result
    from .._results.store import format
    from .._results.work.sameness import Identity
    from .._results.work.workspace import Workspace, earlier_request, output_location
    from .._sources.saved.labels import write_labels

    options, session, source, complaint = job.options, job.session, job.source, None

    def read_checksum() -> np.ndarray:
        with session.open(job.route.source, job.layout, source.dtype) as A:
            return A.runner.read_checksum()

    out = output_location(options.out, options.storage_options)
    if options.resume:
        job.follow(earlier_request(out))
    identity = Identity(job.request(), source, options.loss, options.client, read_checksum)
    workspace = Workspace(out, identity, options.overwrite, options.resume)
    with workspace.claimed():
        session.progress.listen(workspace.note)
        if not workspace.already_done:
            staged = workspace.staged
            with job.solved(workspace.journal) as (A, solution):
                writer = format.begin(staged, (source.shape[0], solution.Y.width), solution.Y.dtype)
                solution.Y.write(A.runner, writer.chunk_rows, writer)
                result, complaint = job.result(A, solution, format.lazy_Y(staged))
                if job.labels is not None:
                    write_labels(staged / "labels", job.labels, lambda *graph: session.backend.run([graph]))
            result, complaint = job.proved(result, complaint)
            format.finish(staged, result, writer, workspace.evidence)
            workspace.publish()
    result = open_result(options.out, storage_options=options.storage_options)
    if workspace.already_done and not result.converged:
        complaint = f"the finished result at {result.path} did not converge; run it again with more passes"
    return replace(result, loss=options.loss, _unknown_loss=None), complaint
