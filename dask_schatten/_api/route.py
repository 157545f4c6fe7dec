"""How a job is to be run: by which method, and on the matrix or on its transpose."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

from .._methods import costs, transposition
from .._methods.problem import Problem
from .._sources.base import Source
from .options import Options


@dataclass(frozen=True)
class Route:
    method: str
    transposed: bool
    source: Source  # what the method sees
    problem: Problem
    why: str

    @classmethod
    def of(cls, source: Source, problem: Problem, method: str, transposed: bool, why: str) -> Route:
        if problem.start is not None and (transposed or method != "sketch"):
            problem, why = replace(problem, start=None), why + "; start is of no use to it"
        if not transposed:
            return cls(method, False, source, problem, why)
        turned = source.transposed()
        # Y is A·Z of itself, and a sample of columns could cost a whole read.
        problem = replace(problem, shape=turned.shape, exact_y=False, may_guess=False)
        return cls(method, True, turned, problem, why)


def routes(source: Source, problem: Problem, options: Options) -> list[Route]:
    """The ways to factor the columns in use, best first. A later one is taken only for lack of memory."""
    if options.method != "auto" or options.sizes:
        method = "sketch" if options.method == "auto" else options.method
        return _of_method(source, problem, options, method, "as was asked")
    exact, sketch = (_of_method(source, problem, options, method, "") for method in ("exact", "sketch"))
    ratio = costs.of_exact(exact[0].problem) / costs.of_sketch(sketch[0].problem)
    if ratio > 1:
        return [_with(route, f'"exact" would take about {ratio:.1f} times as long') for route in sketch]
    return [
        *(_with(route, f'"sketch" would take about {1 / ratio:.1f} times as long') for route in exact),
        *(_with(route, '"exact" would be quicker, but does not fit in memory') for route in sketch),
    ]


def _with(route: Route, why: str) -> Route:
    return replace(route, why=why + route.why)


def _of_method(source: Source, problem: Problem, options: Options, method: str, why: str) -> list[Route]:
    plain = Route.of(source, problem, method, False, why)
    entries = round(prod(source.shape) * plain.problem.density)
    if reason := transposition.reason(
        source.shape, entries, source.by_columns, method, problem.start is not None
    ):
        turned = Route.of(source, problem, method, True, f"{why}; on the transpose, since {reason}")
        # Steps may leave blocks with a low-rank term, which cannot be centred by rows or have to be made dense.
        awkward = turned.source.offset_rank and (options.center or options.scale)
        if turned.source.sparse == source.sparse and not awkward:
            return [turned, plain]
    return [plain]
