"""A factorisation that is ready to run: its matrix, its problem, its method's sizes, and its layout."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from .._base.errors import InputError, TooLargeError
from .._base.jsonable import jsonable
from .._kernels.arrays import wide_dtype
from .._kernels.standardization import widened
from .._kernels.threads import single_threaded_blas
from .._methods import METHODS, precision
from .._methods.losses import describe_loss
from .._methods.problem import Problem, Solution
from .._passes.operator import BlockOperator
from .._passes.runner import Journal
from .._passes.session import Session
from .._results.result import Result
from .._sources.base import Source
from .._sources.preparation.replay import Steps
from .options import Options

# Threads do not speed up a smaller solve, and after it they spin on the cores that workers need.
_SMALL_SOLVE_BYTES = 2**26


class Job:
    """Making one reads only metadata, and refuses what cannot fit."""

    def __init__(self, source: Source, options: Options, session: Session) -> None:
        """`source` is the matrix as the user sees it; the method works on its kept columns alone."""
        self.source, self.options, self.session = source, options, session
        session.passes = source.passes_spent
        problem, self.method = options.pose(source)
        try:
            self._lay_out(problem)
        except TooLargeError:  # it may still fit without its guess at finishing in one pass
            self._lay_out(replace(problem, may_guess=False))

    def _lay_out(self, problem: Problem) -> None:
        sizes = METHODS[self.method].sizes(problem)
        needs = METHODS[self.method].needs(problem, sizes)
        self.layout = self.session.lay_out(self.source.narrowed(), needs, self.options.out is not None)
        self.problem, self.sizes, self.needs = problem, sizes, needs

    @contextmanager
    def solved(self, journal: Journal | None = None) -> Iterator[tuple[BlockOperator, Solution]]:
        """The solution, while the workers hold its Y. If single precision is too coarse, double follows."""
        self.labels = self.source.labels and self.source.labels.settled()
        self.session.learn(self.source)
        small = self.needs.thin or max(self.needs.driver, self.needs.driver_later) < _SMALL_SOLVE_BYTES
        source, problem, earlier = self.source.narrowed(), self.problem, self.session.passes
        standardize = self.options.center, self.options.scale
        with (
            self.session.open(source, self.layout, problem.dtype, *standardize, journal=journal) as A,
            single_threaded_blas() if small else nullcontext(),
        ):
            solution = precision.solve(METHODS[self.method].solve, A, problem, self.sizes, source.dtype)
            if not (precision.needs_double(problem, solution) and self._widen(A.passes)):
                yield A, replace(solution, history=[(earlier + i, float(x)) for i, x in solution.history])
                return
        del A, solution
        with self.solved(journal) as found:
            yield found

    def _widen(self, passes_used: int) -> bool:
        """Become the same job in double precision, if there are the passes and the memory."""
        left, dtype = self.problem.max_passes - passes_used, wide_dtype(self.problem.dtype)
        with suppress(InputError):
            if left >= 2:
                self._lay_out(replace(self.problem, dtype=dtype, max_passes=left, may_guess=False))
        return bool(self.problem.dtype == dtype)

    def result(self, A: BlockOperator, solution: Solution, Y: Any) -> tuple[Result, str | None]:
        """With a row of Z for every column of the input; and why it did not converge, if it did not."""
        options, kept, complaint = self.options, self.source.kept, self._complaint(A, solution)
        result = Result(
            Y=Y,
            Z=solution.Z if kept is None else widened(solution.Z, kept),
            singular_values=solution.values.astype(solution.Z.real.dtype),
            passes=A.runner.passes,
            error_estimate=solution.estimate,
            converged=complaint is None,
            method=self.method,
            sizes=self.sizes | solution.sizes,
            p=options.p,
            eps=options.eps,
            loss=options.loss,
            seed=options.seed,
            frobenius_norm=A.norm,
            history=tuple(solution.history),
            _frame=A.standard if kept is None else A.standard.widened(kept),
            _model=solution.model,
            _kept=kept,
            _labels=self.labels,
            _recipe=self.source.recipe,
            _steps=Steps.of(self.source),
        )
        return result, complaint

    def _complaint(self, A: BlockOperator, solution: Solution) -> str | None:
        problem, single = self.problem, A.dtype != wide_dtype(A.dtype)
        if solution.limit is not None:
            cause = {
                "passes": f"max_passes={self.options.max_passes} was reached; raise max_passes or eps",
                "precision": f"{A.dtype} can do no better; {'use double precision, ' * single}lower k or raise eps",
                "range": f"the data has components too small beside its largest values for {A.dtype}; "
                + "raise max_passes or the memory, so that it can go on in double precision, or " * single
                + "bring its columns and rows to like sizes, as center=True and scale=True do",
                "sizes": f'method="{self.method}" does not refine; raise its sizes or eps, or use method="sketch"',
            }[solution.limit]
            return f"the estimated excess is {solution.estimate:.2g}, above eps={problem.eps:g}: {cause}"
        kept = float((solution.values**2).sum()) / A.norm**2 if A.norm else 1.0
        capped = len(solution.values) == problem.k < min(A.shape)
        if problem.share is not None and capped and kept < problem.share:
            return (
                f"rank {problem.k} keeps {kept:.6g} of the variance, not {problem.share:.6g}; raise max_rank"
            )
        return None

    def request(self) -> dict[str, Any]:
        """Everything that decides the factors. A job resumes only if this is unchanged."""
        problem, source = self.problem, self.source
        plain = "shape", "k", "share", "eps", "seed", "max_passes", "exact_y"
        request = {
            **{name: getattr(problem, name) for name in plain},
            "dtype": str(problem.dtype),
            "p": problem.objective.p,
            "loss": describe_loss(problem.objective.loss),
            "method": self.method,
            "sizes": self.sizes,
            "center": self.options.center,
            "scale": self.options.scale,
            # A converted file's labels follow from its origin, and earlier releases kept none.
            "input": source.origin
            or source.fingerprint() + (source.labels.digest() if source.labels else ""),
        }
        return jsonable(request)  # type: ignore[no-any-return]
