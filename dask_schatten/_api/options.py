"""The keyword arguments of `low_rank` as one checked value, which `plan`, `submit` and the commands share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arguments import flag, fraction, norm_order, tolerance, whole_number
from .._base.errors import InputError
from .._kernels.arrays import wide_dtype
from .._kernels.hashing import generator
from .._methods import METHODS
from .._methods.losses import Loss, Objective
from .._methods.problem import Problem
from .._sources.base import Source
from .start import Start

METHOD_NAMES = ("auto", *METHODS)
_DEFAULT_MAX_RANK = 100


def _density(source: Source) -> float:
    """That of the inputs. The columns and rows that steps choose are taken to be like the others."""
    if not (parts := source.parts()):
        return source.entries / math.prod(source.shape)
    return float(
        np.average(
            [_density(part) for part in parts], weights=[float(math.prod(part.shape)) for part in parts]
        )
    )


@dataclass(frozen=True, kw_only=True)
class Options:
    """`low_rank` documents them. What needs the matrix is checked by `pose`, and the rest at once."""

    k: int | None = None
    p: float = 1
    eps: float = 0.01
    component_tol: float | None = None
    confidence: float | None = None
    start: Any = None
    loss: Loss | None = None
    method: str = "auto"
    center: bool = False
    scale: bool = False
    seed: int = 0
    max_passes: int = 30
    out: Any = None
    overwrite: bool = False
    resume: bool = False
    client: Any = None
    progress: Any = None
    variance: float | None = None
    relative_error: float | None = None
    max_rank: int | None = None
    exact_y: bool = False
    sizes: Mapping[str, int] | None = None
    storage_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHOD_NAMES:
            raise InputError(f"method is {self.method!r}; give one of {', '.join(METHOD_NAMES)}")
        sizes, allowed = self.sizes or {}, METHODS["sketch" if self.method == "auto" else self.method].SIZES
        if not isinstance(sizes, Mapping) or not set(sizes) <= set(allowed):
            raise InputError(
                f"sizes is {sizes!r}; give a dict whose keys are among {list(allowed)} for this method"
            )
        flags = "center", "scale", "exact_y", "overwrite", "resume"
        optional = "component_tol", "confidence"
        checked = {
            "p": norm_order(self.p),
            "eps": tolerance(self.eps),
            **{name: fraction(name, v) for name in optional if (v := getattr(self, name)) is not None},
            "seed": whole_number("seed", self.seed, 0),
            "max_passes": whole_number("max_passes", self.max_passes, 2),
            "sizes": {name: whole_number(f"sizes[{name!r}]", value, 1) for name, value in sizes.items()},
            **{name: flag(name, getattr(self, name)) for name in flags},
        }
        vars(self).update(checked)
        Objective(self.p, self.loss).check()
        if self.confidence is not None and self.loss is not None:
            raise InputError(
                "only a norm can be proved, not a loss; give p with confidence, or leave one out"
            )
        if self.start is not None:
            vars(self).update(start=Start.of(self.start, self.storage_options))

    def pose(self, source: Source) -> Problem:
        """The problem for the columns of `source` that are in use."""
        start, seed = self.start and self.start.matched(source), self.seed
        if self.start:  # the earlier components must owe nothing to the random numbers that will judge them
            seed = int(generator(seed, f"generation {self.start.generation}").integers(2**63))
        source = source.narrowed()
        k, share = self._rank(source)
        return Problem(
            shape=source.shape,
            dtype=wide_dtype(source.dtype) if self.confidence else source.dtype,
            sparse=source.sparse,
            # Rows with a low-rank term are gathered dense.
            most_entries=source.shape[1].__mul__ if source.offset_rank else source.most_entries,
            k=k,
            share=share,
            objective=Objective(self.p, self.loss),
            eps=self.eps,
            seed=seed,
            max_passes=self.max_passes,
            exact_y=self.exact_y,
            overrides=self.sizes or {},
            component_tol=self.component_tol,
            density=_density(source) if source.sparse else 1.0,
            confidence=self.confidence,
            stored_precision=float(np.finfo(source.dtype).eps),
            start=start,
        )

    def _rank(self, source: Source) -> tuple[int, float | None]:
        (m, n), most = source.shape, min(source.shape)
        if sum(value is not None for value in (self.k, self.variance, self.relative_error)) != 1:
            raise InputError("the rank is not settled; give exactly one of k, variance and relative_error")
        if self.k is not None:
            if self.max_rank is not None:
                raise InputError("max_rank caps a rank that is chosen for you; give either it or k")
            return whole_number("k", self.k, 1, most, f", the smaller side of this {m} × {n} matrix"), None
        cap = whole_number("max_rank", _DEFAULT_MAX_RANK if self.max_rank is None else self.max_rank, 1)
        if self.relative_error is None:
            share = fraction("variance", self.variance)
        else:
            share = 1 - fraction("relative_error", self.relative_error) ** 2
        if 1 - share < (least := 4 * float(np.finfo(source.dtype).eps)):
            raise InputError(
                f"{source.dtype} cannot measure so small a remainder; ask for variance ≤ {1 - 2 * least:.15g} or "
                f"relative_error ≥ {math.sqrt(2 * least):.0e}, or give k"
            )
        return min(most, cap), share
