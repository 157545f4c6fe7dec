"""What a method is asked and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._kernels.linalg import fix_signs
from .bounds.estimate import ErrorModel, FirstPassStats, rounding_floor
from .bounds.krylov import Krylov, Ritz
from .losses import Objective
from .operator import Operator, Tall

Sizes = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool
    most_entries: Callable[[int], int]  # that this many rows can store
    k: int  # the rank or, if `share` is given, its cap
    share: float | None  # of the squared Frobenius norm, to keep
    objective: Objective
    eps: float
    seed: int
    max_passes: int
    exact_y: bool
    overrides: Mapping[str, int] = field(default_factory=dict)
    may_guess: bool = True  # false where memory is too short for it
    component_tol: float | None = None
    density: float = 1.0  # the expected share of the entries that are stored

    def shortfall(
        self, model: ErrorModel, values: np.ndarray, excess: tuple[float, float]
    ) -> tuple[float, float]:
        """How many times over eps, or `component_tol` if that is worse, the estimate is; in its two parts."""
        parts = np.array([excess]) / self.eps
        if self.component_tol is not None:
            parts = np.vstack([parts, np.transpose(model.component_errors(values)) / self.component_tol])
        unfinished, rounding = parts[parts.sum(axis=1).argmax()]
        return float(unfinished), float(rounding)

    def is_met(self, model: ErrorModel, values: np.ndarray, estimate: float) -> bool:
        return estimate <= self.eps and sum(self.shortfall(model, values, (0, 0))) <= 1

    def rank(self, values: np.ndarray, norm: float) -> int:
        """k or, for a share, the fewest of these singular values that reach it."""
        if self.share is None:
            return self.k
        enough = self.share * norm**2
        return min(self.k, int(np.searchsorted(np.cumsum(values**2), enough)) + 1, max(1, len(values)))

    def size(self, name: str, default: int, least: int) -> int:
        """A method's size, unless the user has set it."""
        value = self.overrides.get(name, default)
        if name in self.overrides and value < least:
            raise InputError(f"sizes[{name!r}] is {value}, too small for k={self.k}; give at least {least}")
        return int(value)


@dataclass(frozen=True)
class Solution:
    Y: Tall
    Z: np.ndarray
    values: np.ndarray
    model: ErrorModel
    history: list[tuple[int, float]]  # the estimate after each pass that gave one
    limit: str | None = (
        None  # what stopped it short of eps or component_tol: "passes", "precision", "range" or "sizes"
    )
    sizes: Sizes = field(default_factory=dict)  # what only the run could tell

    @property
    def estimate(self) -> float:
        return self.history[-1][1]


def start_space(
    A: Operator, start: np.ndarray, capacity: int, sketch_values: np.ndarray, sketch_rows: int | None
) -> tuple[Krylov, FirstPassStats]:
    unit, precision = A.raw_norm or 1.0, float(np.finfo(A.dtype).eps)
    space = Krylov(start, capacity, unit, precision, rounding_floor(precision, A.raw_norm / unit))
    return space, FirstPassStats(
        sketch_values / unit, sketch_rows, A.norm / unit, A.raw_norm / unit, min(A.shape), precision
    )


def factors(
    A: Operator, problem: Problem, space: Krylov, ritz: Ritz, k: int, AQ: Sequence[Tall | None]
) -> tuple[Tall, np.ndarray, np.ndarray]:
    """Y, Z and the singular values at rank k. `AQ` is A·Q in blocks; if one was not kept, Y takes a pass."""
    Z, signs = signed(space.vectors(ritz.right[:, :k]), A.dtype)
    weights, values = padded(ritz.preimage, k) * signs, padded(ritz.values, k) * space.unit
    kept = [C for C in AQ if C is not None]
    if len(kept) < len(AQ):
        return A.times(Z if problem.exact_y else space.vectors(weights)), Z, values
    parts = np.vsplit(weights, np.cumsum([C.shape[1] for C in kept])[:-1])
    first, *rest = (C @ part for C, part in zip(kept, parts, strict=True))
    return sum(rest, first), Z, values


def signed(Z: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Z as it is returned, with its signs fixed, and the unit factors that did it."""
    signs = fix_signs(Z.astype(dtype))  # judged after rounding, which can change the largest of near ties
    signs = signs.astype(Z.dtype) / np.abs(signs.astype(Z.dtype))
    return np.ascontiguousarray(Z * signs, dtype), signs


def padded(values: np.ndarray, k: int) -> np.ndarray:
    """The first k entries or columns, with zeros where there are fewer."""
    values = values[..., :k]
    result = np.zeros((*values.shape[:-1], k), values.dtype)
    result[..., : values.shape[-1]] = values
    return result
