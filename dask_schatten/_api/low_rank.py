"""`low_rank`: check the request, plan it, run its method, and deliver the result."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dask import is_dask_collection

from .._base.arguments import flag
from .._base.errors import ConvergenceWarning, InputError
from .._base.jsonable import jsonable
from .._kernels.standardization import Standardization
from .._kernels.threads import single_threaded_blas
from .._methods import precision
from .._methods.losses import Loss, describe_loss
from .._methods.problem import Solution
from .._passes import row_product
from .._passes.backend import Backend, choose_backend, find_client
from .._passes.operator import Matrix
from .._passes.progress import Progress
from .._passes.runner import running
from .._results.result import Result
from .._sources.base import Source
from .._sources.labels import Labels
from .._sources.opening import named_entries, open_source
from .plan import Job, in_double, prepare

if TYPE_CHECKING:
    from .._results.work.workspace import Workspace

# Threads do not speed up a smaller solve, and after it they spin on the cores that workers need.
_SMALL_SOLVE_BYTES = 2**26


def low_rank(
    A: Any,
    k: int | None = None,
    *,
    p: float = 1,
    eps: float = 0.01,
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
        k: the rank. Leave it out to give `variance` or `relative_error` instead.
        p: the Schatten norm: 1 is nuclear, 2 Frobenius, infinity spectral.
        eps: how far above the optimum the error may be.
        loss: judge by Σ loss(σᵢ) instead of a norm: `Huber`, `Tukey`, `L1L2` or an increasing function.
        method: "auto", "sketch", "exact", "li-woodruff" or "countsketch".
        center, scale: subtract each column's mean, divide by its standard deviation. Sparse stays sparse.
        seed: the same seed gives the same factors, to rounding, for any chunking or cluster, unless one
            has too little memory to try finishing a large dense matrix in one pass.
        max_passes: give up after this many sweeps over A, with `converged=False` and a warning.
        out: a path or URL at which the workers store the result.
        overwrite: replace an earlier result at `out`. Nothing else is ever replaced.
        resume: go on from the last finished pass of the same job at `out`, if there is one.
        client: a `distributed.Client`. By default the current one or, if there is none, local threads.
        progress: True or False for bars, or a function of (stage, done, total). By default, long work
            shows bars in a terminal or notebook.
        variance: choose the smallest k that keeps this share of ‖A‖_F².
        relative_error: choose the smallest k with ‖A − Y·Zᴴ‖_F ≤ relative_error·‖A‖_F.
        max_rank: the cap on a chosen k, 100 by default. The work is that of this rank.
        exact_y: make Y exactly A·Z, which can take one more pass.
        sizes: override a method's sketch sizes, by the names in `result.sizes`.
        storage_options: passed to fsspec for `A` and `out`.
    """
    options = dict(locals())
    overwrite, resume = flag("overwrite", overwrite), flag("resume", resume)
    if resume and out is None:
        raise InputError("resume=True has nothing to resume from; give out=, where the passes are kept")
    watcher = Progress(progress)
    with _counting_on(client, A):
        source = open_source(A, storage_options)
    backend = choose_backend(client)
    job = prepare(source.narrowed(), options, backend.workers(), backend.remote)
    if out is None:
        result, complaint = _run(job, source, backend, client, watcher, None)
    else:
        from .._results.opening import open_result
        from .._results.work.sameness import Identity
        from .._results.work.workspace import Workspace, output_location

        def read_checksum() -> np.ndarray:
            with running(job.source, choose_backend(client), job.layout, watcher, checksum=True) as runner:
                return runner.read_checksum()

        identity = Identity(_request(job, source), source, loss, client, read_checksum)
        workspace = Workspace(output_location(out, storage_options), identity, overwrite, resume)
        with workspace.claimed():
            watcher.listen(workspace.note)
            complaint = (
                None if workspace.already_done else _run(job, source, backend, client, watcher, workspace)[1]
            )
        result = replace(open_result(out, storage_options=storage_options), loss=loss, _unknown_loss=None)
        if workspace.already_done and not result.converged:
            complaint = (
                f"the finished result at {result.path} did not converge; run it again with more passes"
            )
    if complaint:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return result


def _counting_on(client: Any, A: Any) -> AbstractContextManager[Any]:
    """Opening a Dask collection may count its rows, which has to happen where the job will run."""
    return find_client(client).as_current() if client is not None and is_dask_collection(A) else nullcontext()


def centred_norm(source: Source, scale: bool, client: Any) -> float:
    """The Frobenius norm about the column means, in one pass."""
    bound = inspect.signature(low_rank).bind(source, 1, center=True, scale=scale, method="sketch")
    bound.apply_defaults()
    backend = choose_backend(client)
    job = prepare(source.narrowed(), bound.arguments, backend.workers(), backend.remote)
    with running(job.source, backend, job.layout, Progress(False)) as runner:
        A = Matrix(runner, True, scale)
        A.survey()
        return A.norm


def _run(
    job: Job, source: Source, backend: Backend, client: Any, progress: Progress, workspace: Workspace | None
) -> tuple[Result, str | None]:
    """`source` is the matrix as the user sees it; the job has only its kept columns."""
    with named_entries(source):
        outcome = _attempt(job, source, backend, progress, workspace, job.source.passes_spent)
    if isinstance(outcome[0], Job):
        outcome = _attempt(outcome[0], source, choose_backend(client), progress, workspace, outcome[1])
    return outcome


def _solved(job: Job, A: Matrix) -> Solution:
    problem, dtype = job.problem, job.source.dtype
    if problem.dtype == dtype:
        return precision.verified(A, problem, job.method.solve(A, problem, job.sizes))
    tighter = replace(problem, eps=problem.eps / 2)  # the other half is for rounding the factors
    solution = precision.verified(A, problem, job.method.solve(A, tighter, job.sizes))
    return precision.rounded(solution, problem, dtype)


def _attempt(
    job: Job, source: Source, backend: Backend, progress: Progress, workspace: Workspace | None, passes: int
) -> tuple[Any, Any]:
    """The result and any complaint; or, if single precision is too coarse, the job to run instead and the passes."""
    labels = source.labels and source.labels.settled()
    journal = workspace.journal if workspace else None
    small = job.needs.thin or max(job.needs.driver, job.needs.driver_later) < _SMALL_SOLVE_BYTES
    with (
        running(job.source, backend, job.layout, progress, journal) as runner,
        single_threaded_blas() if small else nullcontext(),
    ):
        runner.passes = passes
        A = Matrix(runner, job.center, job.scale, dtype=job.problem.dtype)
        solution = _solved(job, A)
        if precision.needs_double(job.problem, solution):
            double = in_double(job, A.passes - passes, bool(workspace), backend.workers(), backend.remote)
            if double is not None:
                return double, A.passes
        complaint = _complaint(job, solution, A)
        if workspace is None:
            result = _result(job, A, solution, row_product.persist(runner, solution.Y), complaint is None)
            return _widened(result, source.kept, labels), complaint

        from .._results.store import format
        from .._results.store.labels import write_labels

        writer = format.begin(workspace.staged, (A.shape[0], solution.Y.width), solution.Y.dtype)
        row_product.write(runner, solution.Y, writer.chunk_rows, writer)
        result = _result(job, A, solution, format.lazy_Y(workspace.staged), complaint is None)
        result = _widened(result, source.kept, labels)
        if labels is not None:
            write_labels(
                workspace.staged / "labels",
                labels,
                lambda graph, keys: backend.run([(graph, keys)], {}, set(keys), lambda _: None),
            )
    format.finish(workspace.staged, result, writer, workspace.evidence)
    workspace.publish()
    return result, complaint


def _result(job: Job, A: Matrix, solution: Solution, Y: Any, converged: bool) -> Result:
    problem = job.problem
    return Result(
        Y=Y,
        Z=solution.Z,
        singular_values=solution.values.astype(solution.Z.real.dtype),
        passes=A.passes,
        error_estimate=float(solution.estimate),
        converged=converged,
        method=job.method_name,
        sizes=job.sizes | solution.sizes,
        p=problem.objective.p,
        eps=problem.eps,
        loss=problem.objective.loss,
        seed=problem.seed,
        frobenius_norm=A.norm,
        history=tuple((number, float(estimate)) for number, estimate in solution.history),
        _frame=A.standard,
        _model=solution.model,
    )


def _widened(result: Result, kept: np.ndarray | None, labels: Labels | None) -> Result:
    """With an entry for every column of the input. Those left out are as columns of zeros would be."""
    if kept is None:
        return replace(result, _labels=labels)

    def spread(values: Any, fill: int = 0) -> Any:
        if values is None:
            return None
        wide = np.full((len(kept), *values.shape[1:]), fill, values.dtype)
        wide[kept] = values
        return wide

    standard = Standardization(spread(result.mean), spread(result.scale, 1), spread(result._frame.shift))
    return replace(result, Z=spread(result.Z), _frame=standard, _kept=kept, _labels=labels)


def _complaint(job: Job, solution: Solution, A: Matrix) -> str | None:
    problem = job.problem
    if solution.limit is not None:
        single = A.dtype.itemsize // (2 if A.dtype.kind == "c" else 1) == 4
        cause = {
            "passes": "max_passes was reached; raise max_passes or eps",
            "precision": f"{A.dtype} can do no better; {'use double precision, ' * single}lower k or raise eps",
            "range": f"the data has components too small beside its largest values for {A.dtype}; "
            + "raise max_passes or the memory, so that it can go on in double precision, or " * single
            + "bring its columns and rows to like sizes, as center=True and scale=True do",
            "sizes": f'method="{job.method_name}" does not refine; raise its sizes or eps, or use method="sketch"',
        }[solution.limit]
        return f"the estimated excess is {solution.estimate:.2g}, above eps={problem.eps:g}: {cause}"
    kept = float((solution.values**2).sum()) / A.norm**2 if A.norm else 1.0
    if (
        problem.share is not None
        and len(solution.values) == problem.k < min(A.shape)
        and kept < problem.share
    ):
        return f"rank {problem.k} keeps {kept:.6g} of the variance, not {problem.share:.6g}; raise max_rank"
    return None


def _request(job: Job, source: Source) -> dict[str, Any]:
    """Everything that decides the factors. A job resumes only if this is unchanged."""
    problem = job.problem
    plain = {
        name: getattr(problem, name)
        for name in ("shape", "k", "share", "eps", "seed", "max_passes", "exact_y")
    }
    return jsonable(  # type: ignore[no-any-return]
        {
            **plain,
            "dtype": str(problem.dtype),
            "p": problem.objective.p,
            "loss": describe_loss(problem.objective.loss),
            "method": job.method_name,
            "sizes": job.sizes,
            "center": job.center,
            "scale": job.scale,
            "input": (source.origin or source.fingerprint())
            + (source.labels.digest() if source.labels else ""),
        }
    )
