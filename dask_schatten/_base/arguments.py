"""Checking what users pass. Each error names the value and what would do."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._methods import METHODS, choose
from .._methods.losses import Objective
from .._methods.problem import Problem
from .._sources.base import Source
from .errors import InputError

DEFAULT_MAX_RANK = 100


def whole_number(name: str, value: Any, least: int, most: float = math.inf, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}; give a whole number {span}{why}")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}; give a number above 0 and below 1")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def norm_order(p: Any) -> float:
    if isinstance(p, str) and p.lower() in ("inf", "infinity"):
        return math.inf
    if isinstance(p, bool) or not isinstance(p, numbers.Real) or not float(p) >= 1:
        raise InputError(f"p is {p!r}; give a number of at least 1, or infinity")
    return float(p)


def _rank(
    source: Source, k: Any, variance: Any, relative_error: Any, max_rank: Any
) -> tuple[int, float | None]:
    (m, n), most = source.shape, min(source.shape)
    if sum(value is not None for value in (k, variance, relative_error)) != 1:
        raise InputError("the rank is not settled; give exactly one of k, variance and relative_error")
    if k is not None:
        if max_rank is not None:
            raise InputError("max_rank caps a rank that is chosen for you; give either it or k")
        return whole_number("k", k, 1, most, f", the smaller side of this {m} × {n} matrix"), None
    cap = min(most, whole_number("max_rank", DEFAULT_MAX_RANK if max_rank is None else max_rank, 1))
    share = (
        fraction("variance", variance)
        if relative_error is None
        else 1 - fraction("relative_error", relative_error) ** 2
    )
    least = 4 * float(np.finfo(source.dtype).eps)
    if 1 - share < least:
        raise InputError(
            f"{source.dtype} cannot measure so small a remainder; ask for variance ≤ {1 - 2 * least:.15g} or "
            f"relative_error ≥ {math.sqrt(2 * least):.0e}, or give k"
        )
    return cap, share


def pose(source: Source, options: Mapping[str, Any]) -> tuple[Problem, str]:
    """The problem and the name of its method, from the keyword arguments of `low_rank`."""
    eps, overrides, method = options["eps"], options["sizes"] or {}, options["method"]
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real) or not 0 < float(eps) <= 1:
        raise InputError(f"eps is {eps!r}; give a number above 0 and at most 1, such as 0.01")
    if not isinstance(method, str) or (method != "auto" and method not in METHODS):
        raise InputError(f"method is {method!r}; give one of auto, {', '.join(METHODS)}")
    allowed = METHODS["sketch" if method == "auto" else method].SIZES
    if not isinstance(overrides, Mapping) or not set(overrides) <= set(allowed):
        raise InputError(
            f"sizes is {overrides!r}; give a dict whose keys are among {list(allowed)} for this method"
        )
    objective = Objective(norm_order(options["p"]), options["loss"])
    objective.check()
    flag("center", options["center"])
    flag("scale", options["scale"])
    k, share = _rank(source, *(options[name] for name in ("k", "variance", "relative_error", "max_rank")))
    problem = Problem(
        shape=source.shape,
        dtype=source.dtype,
        sparse=source.sparse,
        entries=source.entries,
        k=k,
        share=share,
        objective=objective,
        eps=float(eps),
        seed=whole_number("seed", options["seed"], 0),
        max_passes=whole_number("max_passes", options["max_passes"], 2),
        exact_y=flag("exact_y", options["exact_y"]),
        overrides={name: whole_number(f"sizes[{name!r}]", value, 1) for name, value in overrides.items()},
    )
    return problem, choose(problem) if method == "auto" else method
