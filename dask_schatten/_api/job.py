"""A factorisation that is ready to run: its matrix, its problem, its method's sizes, and its layout."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import EntryError, InputError, TooLargeError
from .._base.jsonable import jsonable
from .._kernels.arrays import wide_dtype
from .._kernels.standardization import widened
from .._kernels.threads import single_threaded_blas
from .._methods import METHODS, precision, sketch, transposition
from .._methods.losses import describe_loss
from .._methods.problem import OWN_RISK, Problem, Proof, Solution
from .._passes.operator import BlockOperator
from .._passes.row_product import OnDriver
from .._passes.runner import Journal
from .._passes.session import Session
from .._results.certificate import Certificate
from .._results.result import Result
from .._sources.base import Source
from .._sources.opening import open_source
from .._sources.preparation.replay import Steps
from .certify import claim_of, judged
from .factors import Factors
from .options import Options
from .route import Route, routes

# Threads do not speed up a smaller solve, and after it they spin on the cores that workers need.
_SMALL_SOLVE_BYTES = 2**26


class Job:
    """Making one reads only metadata, and refuses what cannot fit."""

    def __init__(self, source: Source, options: Options, session: Session) -> None:
        """`source` is the matrix as the user sees it; the method works on its kept columns alone."""
        self.source, self.options, self.session = source, options, session
        session.passes = source.passes_spent
        self._posed = options.pose(source)
        self._take_first(routes(source.narrowed(), self._posed, options))

    def _take_first(self, candidates: Iterable[Route]) -> None:
        """The first that fits. If none does, the refusal is that of the last method, in its best form."""
        refusals: dict[str, TooLargeError] = {}
        for route in candidates:
            # It may still fit without its guess at finishing in one pass.
            for may_guess in dict.fromkeys([route.problem.may_guess, False]):
                try:
                    return self._lay_out(route, replace(route.problem, may_guess=may_guess))
                except TooLargeError as error:
                    refusal = error
            refusals.setdefault(route.method, refusal)
        raise refusals[route.method]

    def _lay_out(self, route: Route, problem: Problem) -> None:
        sizes = METHODS[route.method].sizes(problem)
        needs = METHODS[route.method].needs(problem, sizes)
        if max(needs.driver, needs.driver_later) < _SMALL_SOLVE_BYTES:
            needs = replace(needs, thin=True)
        needs = transposition.needs(needs, problem) if route.transposed else needs
        self.layout = self.session.lay_out(route.source, needs, self.options.out is not None)
        self.route, self.problem, self.sizes, self.needs = route, problem, sizes, needs

    def follow(self, request: Any) -> None:
        """Take the route and sizes of an earlier job like this one, perhaps of another release or cluster."""
        own, chosen = self.request(), ("method", "transposed", "sizes", "input")
        if not isinstance(request, dict) or any(
            request.get(name) != own[name] for name in own.keys() - chosen
        ):
            return
        method, transposed = str(request.get("method")), bool(request.get("transposed"))
        allowed = transposition.METHODS if self.options.method == "auto" else (self.options.method,)
        if method in allowed and (method, transposed) != (self.route.method, self.route.transposed):
            self._take_first([Route.of(self.source.narrowed(), self._posed, method, transposed, "as before")])
        sizes = request.get("sizes")
        if self.route.method == method == "sketch" and isinstance(sizes, dict) and not self.options.sizes:
            overrides = {name: sizes[name] for name in sketch.SIZES if isinstance(sizes.get(name), int)}
            if any(value != self.sizes[name] for name, value in overrides.items()):
                with suppress(InputError):  # then it is refused as another job
                    self._lay_out(self.route, replace(self.problem, overrides=overrides))

    @contextmanager
    def solved(self, journal: Journal | None = None) -> Iterator[tuple[BlockOperator, Solution]]:
        """The solution, while the workers hold its Y."""
        self.labels = self.source.labels and self.source.labels.settled()
        self.session.learn(self.source)
        self._earlier = self.session.passes  # these do not count toward max_passes
        try:
            with self._solved(journal) as found:
                yield found
        except EntryError:
            if self.route.transposed:  # the place is known in the user's terms only when A is read by rows
                self.session.survey(self.source.narrowed())
            raise

    @contextmanager
    def _solved(self, journal: Journal | None) -> Iterator[tuple[BlockOperator, Solution]]:
        """If single precision is too coarse, double follows."""
        route, problem, earlier = self.route, self.problem, self.session.passes
        standardize = self.options.center, self.options.scale
        with (
            self.session.open(
                route.source,
                self.layout,
                problem.dtype,
                *standardize,
                journal=journal,
                transposed=route.transposed,
            ) as A,
            single_threaded_blas() if self.needs.thin else nullcontext(),
        ):
            solution = precision.solve(
                METHODS[route.method].solve, A, problem, self.sizes, route.source.dtype
            )
            if not (precision.needs_double(problem, solution) and self._widen(A.passes)):
                if route.transposed:
                    solution = transposition.swapped(solution, solution.Y.fetch(A.runner))
                    solution = replace(solution, Y=OnDriver(solution.Y))
                yield A, replace(solution, history=[(earlier + i, float(x)) for i, x in solution.history])
                return
        del A, solution
        with self._solved(journal) as found:
            yield found

    def _widen(self, passes_used: int) -> bool:
        """Become the same job in double precision, if there are the passes and the memory."""
        left, dtype = self.problem.max_passes - passes_used, wide_dtype(self.problem.dtype)
        with suppress(InputError):
            if left >= 2:
                self._lay_out(
                    self.route, replace(self.problem, dtype=dtype, max_passes=left, may_guess=False)
                )
        return bool(self.problem.dtype == dtype)

    def result(self, A: BlockOperator, solution: Solution, Y: Any) -> tuple[Result, str | None]:
        """With a row of Z for every column of the input; and why it did not converge, if it did not."""
        options, kept, complaint = self.options, self.source.kept, self._complaint(A, solution)
        standard = A.row_standard if self.route.transposed else A.standard
        sizes = (
            self.sizes | solution.sizes | ({"generation": options.start.generation} if options.start else {})
        )
        further = None if solution.further is None else solution.further.astype(solution.Z.dtype)
        result = Result(
            Y=Y,
            Z=solution.Z if kept is None else widened(solution.Z, kept),
            singular_values=solution.values.astype(solution.Z.real.dtype),
            passes=A.runner.passes,
            error_estimate=solution.estimate,
            converged=complaint is None,
            method=self.route.method,
            sizes=sizes,
            p=options.p,
            eps=options.eps,
            component_tol=options.component_tol,
            certificate=self._certificate(solution, A.runner.passes),
            loss=options.loss,
            seed=options.seed,
            frobenius_norm=A.norm,
            history=tuple(solution.history),
            _frame=standard if kept is None else standard.widened(kept),
            _model=solution.model,
            _further=further if kept is None or further is None else widened(further, kept),
            _kept=kept,
            _labels=self.labels,
            _recipe=self.source.recipe,
            _orthogonal=self.route.transposed or self.route.method == "exact",
            _steps=Steps.of(self.source),
        )
        return result, complaint

    def _certificate(self, solution: Solution, passes: int) -> Certificate | None:
        if (confidence := self.options.confidence) is None:
            return None
        proof = solution.proof or Proof(math.inf, 0.0)
        return Certificate(
            lower=1.0,
            upper=float(proof.upper(solution.Z.dtype)),
            p=self.options.p,
            k=len(solution.values),
            confidence=1.0 if proof.exact else confidence,
            exact=proof.exact,
            at_rounding=False,
            passes=passes,
        )

    def proved(self, result: Result, complaint: str | None) -> tuple[Result, str | None]:
        """The same, with what `certify` can add in the passes that are left, if the method's own proof fell short."""
        options, session, found = self.options, self.session, result.certificate
        if found is None or options.confidence is None or found.upper <= 1 + options.eps:
            return result, complaint
        if (left := options.max_passes - result.passes + self._earlier) >= 3:
            factors, risk = Factors.of(result, None), (1 - OWN_RISK) * (1 - options.confidence)
            used = result._used()
            source, Z = self.source.narrowed(), result.Z[used].astype(wide_dtype(result.Z.dtype))
            standard, gather = result._frame.take(used), lambda: factors.gather_Y(session.client)
            claim = claim_of(session, source, standard, open_source(result.Y), Z, options.p, gather)
            with suppress(TooLargeError):
                second = judged(session, claim, None, 1 - risk, self.problem.seed, left)
                if second.upper < found.upper:
                    found = second if second.exact else replace(second, confidence=options.confidence)
        result = replace(result, certificate=replace(found, passes=session.passes), passes=session.passes)
        if found.upper <= 1 + options.eps:
            return result, complaint
        if left < 3 or session.passes - self._earlier >= options.max_passes:
            cause = f"max_passes={options.max_passes} was reached; raise max_passes or eps"
        else:
            cause = "raise eps, or ask certify for exact=True, which can resolve a smaller optimum"
        own = f"the proved excess is {found.upper - 1:.2g}, above eps={options.eps:g}: {cause}"
        return replace(result, converged=False), complaint or own

    def _complaint(self, A: BlockOperator, solution: Solution) -> str | None:
        problem, method, single = self.problem, self.route.method, A.dtype != wide_dtype(A.dtype)
        if solution.limit is not None:
            cause = {
                "passes": f"max_passes={self.options.max_passes} was reached; raise max_passes or eps",
                "precision": f"{A.dtype} can do no better; {'use double precision, ' * single}lower k or raise eps",
                "range": f"the data has components too small beside its largest values for {A.dtype}; "
                + "raise max_passes or the memory, so that it can go on in double precision, or " * single
                + "bring its columns and rows to like sizes, as center=True and scale=True do",
                "sizes": f'method="{method}" does not refine; raise its sizes or eps, or use method="sketch"',
            }[solution.limit]
            if solution.estimate <= problem.eps and (tolerance := self.options.component_tol):
                errors = np.sum(solution.model.component_errors(solution.values), axis=0)
                return (
                    f"component {errors.argmax()} may be off by {errors.max():.2g}, "
                    f"above component_tol={tolerance:g}: {cause.replace(' eps', ' component_tol')}"
                )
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
        plain = "k", "share", "eps", "component_tol", "confidence", "seed", "max_passes"
        request = {
            "shape": source.narrowed().shape,
            "exact_y": self.options.exact_y,
            **{name: getattr(problem, name) for name in plain},
            "dtype": str(problem.dtype),
            "p": problem.objective.p,
            "loss": describe_loss(problem.objective.loss),
            "method": self.route.method,
            "transposed": self.route.transposed or None,  # earlier releases have no such entry
            "sizes": self.sizes,
            "center": self.options.center,
            "scale": self.options.scale,
            # A converted file's labels follow from its origin, and earlier releases kept none.
            "input": source.origin
            or source.fingerprint() + (source.labels.digest() if source.labels else ""),
        }
        return jsonable(request)  # type: ignore[no-any-return]
