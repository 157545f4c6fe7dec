"""Checking what users pass. Each error names the value and what would do."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from .errors import InputError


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


def tolerance(eps: Any) -> float:
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real) or not 0 < float(eps) <= 1:
        raise InputError(f"eps is {eps!r}; give a number above 0 and at most 1, such as 0.01")
    return float(eps)
