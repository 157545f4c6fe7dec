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
OWN_RISK = 0.9  # of 1 − confidence, for a method's proof; the rest is for `certify`, if it must follow
_MOST_SPARE_ENTRIES = 2**22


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
    confidence: float | None = None
    stored_precision: float = 0.0  # the machine epsilon to which the factors are to be rounded
    start: np.ndarray | None = None  # weights of the columns as stored, whose scores are likely components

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
class Proof:
    """That error / optimum is at most `ratio`, and `leverage` more for each epsilon that rounds the factors."""

    ratio: float
    leverage: float
    final: bool = False  # whether more passes of its method would be of no use
    exact: bool = False  # whether it cannot fail

    def upper(self, dtype: np.dtype) -> float:
        return self.ratio + self.leverage * float(np.finfo(dtype).eps)

    def suffices(self, problem: Problem) -> bool:
        """With room for the rounding to come, unless that is so coarse that the factors had better stay as they are."""
        room = min(self.leverage * problem.stored_precision, problem.eps / 2)
        return max(self.ratio + room, self.upper(problem.dtype)) <= 1 + problem.eps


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
    proof: Proof | None = None
    further: np.ndarray | None = None  # the directions that follow Z, for a later job to start from

    @property
    def estimate(self) -> float:
        return self.history[-1][1]


def start_space(
    A: Operator,
    start: np.ndarray,
    capacity: int,
    sketch_values: np.ndarray,
    sketch_rows: int | None,
    rigorous: bool = False,
    given: int = 0,
) -> tuple[Krylov, FirstPassStats]:
    unit, precision = A.raw_norm or 1.0, float(np.finfo(A.dtype).eps)
    space = Krylov(
        start, capacity, unit, precision, rounding_floor(precision, A.raw_norm / unit), rigorous, given
    )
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


def spare_directions(n: int, k: int) -> int:
    """How many a result keeps after its k. Without them a warm start could not rule out a larger k-th component."""
    return min(max(14, k // 2), _MOST_SPARE_ENTRIES // n)


def following(space: Krylov, ritz: Ritz, k: int) -> np.ndarray:
    stop = min(len(ritz.values), k + spare_directions(len(space.pending), k))
    return space.vectors(ritz.right[:, k:stop])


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
