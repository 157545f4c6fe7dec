"""The methods, one file each, written as passes and small solves.

Each module has `SIZES` (what a user may override), `sizes`, `needs` and `solve`.
"""

from __future__ import annotations

import logging
from types import ModuleType

from . import exact, sketch
from .paper import countsketch, li_woodruff
from .problem import Problem

METHODS: dict[str, ModuleType] = {
    "sketch": sketch,
    "exact": exact,
    "li-woodruff": li_woodruff,
    "countsketch": countsketch,
}

_log = logging.getLogger("dask_schatten")


def choose(problem: Problem) -> str:
    """The cheaper of "exact" and "sketch", by the arithmetic for each row.

    Sparsity and the cluster are left out, so that the same matrix always gets the same method.
    """
    if problem.overrides:
        return "sketch"
    n, sizes = problem.shape[1], sketch.sizes(problem)
    passes = sketch.needs(problem, sizes).passes
    exact_flops = 2 * n + 2 * problem.k  # per entry; the Gram matrix is always in double precision
    sketch_flops = 32 + 4 * sizes["block"] * (passes - 1) + 64 * (passes - 2)
    method = "exact" if exact_flops <= sketch_flops or n <= 2 * sizes["block"] else "sketch"
    _log.info(
        "method=%r: about %d flops an entry for exact, %d for sketch", method, exact_flops, sketch_flops
    )
    return method
