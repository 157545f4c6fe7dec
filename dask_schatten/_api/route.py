"""How a job is to be run: by which method, and on the matrix or on its transpose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

from .._methods import costs, transposition
from .._methods.problem import Problem
from .._sources.base import Source
from .options import Options

_WORTH_SKETCHING = 1.1  # a tie goes to the better answer


@dataclass(frozen=True)
class Route:
    method: str
    transposed: bool
    source: Source  # what the method sees
    problem: Problem
    why: str

    @classmethod
    def of(cls, source: Source, problem: Problem, method: str, transposed: bool, why: str) -> Route:
        own = _posed(problem, method, transposed)
        why += "; start is of no use to it" * (own.start is None and problem.start is not None)
        return cls(method, transposed, source.transposed() if transposed else source, own, why)


def _posed(problem: Problem, method: str, transposed: bool) -> Problem:
    if transposed:  # Y is A·Z of itself, and a sample of columns could cost a whole read
        return replace(problem, shape=problem.shape[::-1], exact_y=False, may_guess=False, start=None)
    return problem if method == "sketch" else replace(problem, start=None)


def routes(source: Source, problem: Problem, options: Options) -> Iterator[Route]:
    """The ways to factor the columns in use, best first. A later one is taken only for lack of memory."""

    def reason(method: str) -> str | None:
        entries, warm = round(prod(source.shape) * problem.density), problem.start is not None
        return transposition.reason(source.shape, entries, source.by_columns, method, warm)

    if options.method != "auto" or options.sizes:
        methods = {"sketch" if options.method == "auto" else options.method: "as was asked"}
    else:
        exact, sketch = (_posed(problem, method, bool(reason(method))) for method in ("exact", "sketch"))
        if (ratio := costs.of_exact(exact) / costs.of_sketch(sketch)) > _WORTH_SKETCHING:
            methods = {"sketch": f'"exact" would take about {ratio:.1f} times as long'}
        else:
            methods = {
                "exact": f'"sketch" would take about {1 / ratio:.1f} times as long',
                "sketch": '"exact" would be quicker, but does not fit in memory',
            }
    for method, why in methods.items():
        if since := reason(method):
            turned = Route.of(source, problem, method, True, f"{why}; on the transpose, since {since}")
            # Steps may leave blocks with a low-rank term, which cannot be centred by rows or have to be made dense.
            awkward = turned.source.offset_rank and (options.center or options.scale)
            if turned.source.sparse == source.sparse and not awkward:
                yield turned
                why += "; the transpose does not fit in memory"
        yield Route.of(source, problem, method, False, why)
