"""The methods' `Operator`, as passes over row blocks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._kernels.arrays import squared_norm, wide_dtype
from .._kernels.embeddings import Embedding
from .._kernels.leverage import Gather
from .._kernels.linalg import thin_qr
from .._kernels.reductions import (
    ROW_MOMENTS,
    TERMS,
    Gram,
    Multiply,
    Partial,
    Reduction,
    Shifted,
    Sketch,
    Survey,
    Triangle,
)
from .._kernels.regression import Regress
from .._kernels.row_standardization import RowStandardization
from .._kernels.samples import Sample
from .._kernels.standardization import Moments, Standardization, standardize
from .._kernels.stored_rank import BalancedSketch
from .._kernels.thin import converted, subtract_product, times
from .._methods.operator import EarlyProduct
from .panel import Panel
from .row_product import RowProduct
from .runner import Runner

_HEAD_ROWS = 256
_LEAST_SQUARED = 1e-12  # the squares of smaller entries come near to underflow in single precision


def _norm_range(dtype: np.dtype) -> tuple[float, float]:
    """The Frobenius norms at which products neither overflow nor underflow."""
    return (1e-30, 1e33) if dtype != wide_dtype(dtype) else (1e-140, 1e140)


class BlockOperator:
    """The first pass, whatever it computes, also checks the values and finds the norms, means and scales."""

    def __init__(
        self,
        runner: Runner,
        dtype: np.dtype,
        center: bool,
        scale: bool,
        standard: Standardization,
        transposed: bool = False,
    ) -> None:
        """`center` and `scale` ask for a standardization to be found; `standard` is one that is known already.

        If the source is the `transposed` matrix, they apply to its rows, and what is found is `row_standard`.
        """
        self.runner, self.dtype, self.standard, self.row_standard = runner, dtype, standard, Standardization()
        self._by_row = RowStandardization(center, scale) if transposed and (center or scale) else None
        self._wanted = (False, False) if transposed else (center, scale)
        self.shape, self.precision = runner.source.shape, runner.source.precision
        self.passes, self.norm, self.raw_norm, self.gain = 0, math.nan, math.nan, 1.0
        # The longest chain of additions in Aᴴ·(A·x): along a row, down a task's rows, then over the tasks.
        chain = self.shape[1] + max(span.stop - span.start for span in runner.spans) + len(runner.spans)
        if q := runner.source.offset_rank:  # the square of two terms' sum is at most twice their squares
            chain = 2 * (chain + 2 * q + 64)
        self.rounding = (chain + 64) * float(np.finfo(np.float64).eps)
        self._first_raw_norm = math.nan  # that of the first pass
        self._varying: np.ndarray | None = None  # set if centring makes some columns exactly zero
        self._kept_columns = 0  # of the products that the workers hold
        self._sampled: tuple[Standardization, float] | None = None  # what a sample suggested, and its norm
        self._to_balance: tuple[BalancedSketch, ...] = ()
        self._balanced: np.ndarray | None = None

    def _run(
        self, reduction: Reduction, replayable: bool = True, likely_last: bool = False, sums: bool = False
    ) -> tuple[Partial, Panel | None, Standardization]:
        """One pass over A − shift: its result, its panel, and what turns them into those of this matrix.

        `sums`: if there are means, even a later pass finds the columns' sums.
        """
        first, known = not self.passes, self.standard
        moments = first and (any(self._wanted) or known.mean is not None or known.scale is not None)
        moments = moments or (sums and known.mean is not None)
        shift = self._first_shift if first else known.shift
        shifted = Shifted(reduction, shift, self.dtype, first, moments, self._to_balance, self._by_row)
        partial, panel = self.runner.run(shifted, replayable, likely_last)
        self.passes += 1
        if first:
            self._measure(partial, shift)
        if BalancedSketch.name in partial:
            self._to_balance, self._balanced = (), partial.pop(BalancedSketch.name)
        return partial, panel, replace(self.standard, shift=shift)

    @functools.cached_property
    def _first_shift(self) -> np.ndarray | None:
        """What the first pass subtracts, which has to be chosen before the means are known."""
        if not any(self._wanted):
            return self.standard.shift
        return self._shift(self._head, self.shape[0])

    @functools.cached_property
    def _head(self) -> Moments:
        head, rows = self.runner.head(Shifted(Survey(), None, self.dtype, moments=True), _HEAD_ROWS)
        return Moments.of(head["survey_moments"], rows, None)

    def _shift(self, moments: Moments, rows: int) -> np.ndarray | None:
        source = self.runner.source
        full = len(moments.mean) if source.nnz is None else math.ceil(1.1 * source.nnz / rows)
        return moments.shift(source.dtype, full)

    def _measure(self, found: Partial, shift: np.ndarray | None) -> None:
        self.norm = self.raw_norm = self._first_raw_norm = math.sqrt(found["survey_norm"])
        low, high = _norm_range(self.dtype)
        size = math.sqrt(found["survey_norm"] + found[TERMS][1].sum()) if TERMS in found else self.norm
        if size and not low < size < high:
            raise InputError(
                f"the matrix's values are too {'small' if size <= low else 'large'} to multiply in "
                f"{self.dtype}; rescale it so that its Frobenius norm is between {low:.0e} and {high:.0e}"
            )
        if "survey_moments" in found:
            moments, (center, scale) = Moments.of(found["survey_moments"], self.shape[0], shift), self._wanted
            if center or scale:
                self.standard = moments.standardization(center, scale, self._shift(moments, moments.rows))
            if center and not moments.spread.all():
                self._varying = moments.spread > 0
            self.norm, self.raw_norm, self._first_raw_norm = (
                moments.norm_about(origin, self.standard.scale)
                for origin in (self.standard.mean, self.standard.shift, shift)
            )
        if self._by_row:
            moments = self._row_moments(*map(found.pop, ROW_MOMENTS))
            center, scale = self._by_row.center, self._by_row.scale
            self.row_standard = moments.standardization(center, scale, self._shift(moments, moments.rows))
        if TERMS in found:
            first, later = self._term_norms(found[TERMS], shift)
            self._first_raw_norm = math.hypot(self._first_raw_norm, first)
            self.raw_norm = math.hypot(self.raw_norm, later)
        self.rounding *= max(1, self._first_raw_norm / (self.raw_norm or math.inf)) ** 2
        # Scaling operands by a power of two is exact, and keeps Aᴴ·A·R inside the range of float32.
        self.gain = 2.0 ** -math.frexp(self.raw_norm)[1]

    def _row_moments(self, means: np.ndarray, spreads: np.ndarray, runs: np.ndarray) -> Moments:
        """Partial results are merged in any order."""
        order, ends = np.argsort(runs[:, 0]), np.cumsum(runs[:-1, 1])
        parts = (np.split(values, ends) for values in (means, spreads))
        mean, spread = (np.concatenate([part[i] for i in order]) for part in parts)
        return Moments(self.shape[1], mean, spread.real)

    def _term_norms(self, squares: np.ndarray, shift: np.ndarray | None) -> tuple[float, float]:
        """Bounds on the norm of the offset blocks' terms, which are multiplied apart: in this pass, and later."""
        unshifted, first = np.sqrt(squares)
        old, new = (np.zeros(len(first)) if s is None else s for s in (shift, self.standard.shift))
        moved = math.sqrt(self.shape[0]) * np.abs(new - old)
        later = np.where(new == 0, unshifted, first + moved)
        one, other = np.linalg.norm(self.standard.scaled(np.column_stack([first, later])), axis=0)
        return float(one), float(other)

    def _cleared(self, X: np.ndarray) -> np.ndarray:
        """X, which has a row for each column of A, rid of the rounding in constant columns."""
        return X if self._varying is None else X * self._varying[:, None]

    def survey(self) -> None:
        """Make the first pass, if there has been none."""
        if not self.passes:
            self._run(Survey())

    def sketch(self, S: Embedding) -> np.ndarray:
        return self.sketch_and_multiply(S, None, False)[0]

    def times(self, X: np.ndarray) -> RowProduct:
        self._before_product()
        panel = self._run(Multiply(*self.standard.operand(X, self.dtype)), replayable=False)[1]
        return RowProduct.of(panel, X.shape[1], self.dtype)

    def gram_times(self, X: np.ndarray, keep: bool = False) -> tuple[np.ndarray, RowProduct | None]:
        keep, width = keep and self._has_room(X.shape[1]), X.shape[1]
        self._kept_columns += width * keep
        H, _, panel, gain = self._fused(X, keep)
        return H, RowProduct.of(panel, width, self.dtype) @ (np.eye(width) / gain) if keep and panel else None

    def regress(self, R: Any, P: np.ndarray, Q: np.ndarray) -> tuple[RowProduct, np.ndarray, np.ndarray]:
        self._before_product()
        H, partial, panel, _ = self._fused(Q, False, Regress.of(self.standard, R, P, self.dtype))
        return RowProduct.of(panel, P.shape[1], self.dtype), partial["triangle"], H

    def _before_product(self) -> None:
        """Operands hold the means and scales and, in single precision, the gain. Those may need a pass first."""
        if any(self._wanted) or self.dtype != wide_dtype(self.dtype):
            self.survey()

    def _has_room(self, width: int) -> bool:
        nbytes = (self._kept_columns + width) * self.shape[0] * self.dtype.itemsize
        return nbytes <= self.runner.layout.panel_room

    def _fused(
        self, X: np.ndarray, keep: bool, beside: Reduction | None = None
    ) -> tuple[np.ndarray, Partial, Panel | None, float]:
        """AᴴA·X; the pass's result and panel; and the gain that X had in it."""
        self._before_product()
        gain = self.gain  # a first pass changes it
        X = converted(X, self.dtype if self.standard.scale is None else X.dtype, gain)
        multiply = Multiply(*self.standard.operand(X, self.dtype), True, keep, beside)
        partial, panel, standard = self._run(multiply, replayable=beside is None)
        H = _adjoint_product(partial, standard, gain)
        if not np.isfinite(H.sum()):
            raise InputError(
                f"a product overflowed {self.dtype}, or the input changed; rescale it and run again"
            )
        return H, partial, panel, gain

    def gram(self, first_rows: int | None = None) -> np.ndarray:
        if first_rows is not None:
            return self.runner.head(Shifted(Gram(), None, self.dtype), first_rows)[0]["gram"]
        # The means of an earlier pass carry its rounding, which the Gram matrix would show as a component.
        partial, _, standard = self._run(Gram(), sums=True)
        return self._standardized(partial, standard)

    def rough_gram(self, probes: np.ndarray) -> tuple[np.ndarray, float]:
        assert not self.passes
        center, scale = self._wanted
        guessed = self._head.standardization(center, scale) if center or scale else self.standard
        if guessed.mean is not None:  # any mean, however small, would add to the largest eigenvalue
            self._first_shift = guessed.mean.astype(self.runner.source.dtype)
        with np.errstate(all="ignore"):
            R = guessed.scaled(probes).astype(self.dtype)
            partial, _, standard = self._run(Multiply(R, None, True, False, Gram(rough=True)))
            misses = (
                self._cleared(partial["gram"] @ R - partial["product"]) if "product" in partial else 0 * R
            )
            units = standard.scale if standard.scale is not None else np.ones(1)
            misjudged = 1 if guessed.scale is None else self._cleared((guessed.scale / units)[:, None]).max()
            error = np.linalg.norm(standard.scaled(misses)) * misjudged
            underflows = units.min() * self.norm / math.sqrt(math.prod(self.shape)) < _LEAST_SQUARED
            return self._standardized(partial, standard), math.inf if underflows else float(error)

    def _standardized(self, partial: Partial, standard: Standardization) -> np.ndarray:
        """The Gram matrix of this matrix, from that of A − shift, which it may overwrite."""
        G, m, remainder = np.require(partial["gram"], requirements="W"), self.shape[0], standard.remainder()
        if remainder is not None:
            sums = partial["survey_moments"][:, 0] if "survey_moments" in partial else m * remainder
            pair = np.column_stack([remainder, sums - m * remainder / 2])
            subtract_product(G, pair.conj(), pair.T[::-1])
        if self._varying is not None:
            G[~self._varying], G[:, ~self._varying] = 0, 0
        if standard.scale is not None:
            G /= standard.scale
            G /= standard.scale[:, None]
        return G

    def triangle(self) -> np.ndarray:
        with_ones = any(self._wanted) or self.standard.mean is not None
        partial, _, standard = self._run(Triangle(with_ones))
        R = partial["triangle"]
        return self._cleared(standard.corrected(R[:, with_ones:].T, R[:, 0] if with_ones else None)).T

    def draw_rows(
        self, seed: int, stream: str, rate: float, most: int, probes: np.ndarray | None, bar: float
    ) -> Sample:
        offset = None
        if probes is not None:
            probes, offset = self.standard.operand(probes * self.gain, probes.dtype)
        sparse = self.runner.source.sparse and not self.runner.source.offset_rank
        gather = Gather(seed, rate, sparse, most, stream, probes, offset, bar)
        partial, _, standard = self._run(gather)
        return gather.sample(partial, standard, self.gain)

    def sample(self, runs: Sequence[range]) -> tuple[np.ndarray, float] | None:
        rows, standard, (low, high) = self.runner.rows(runs), Standardization(), _norm_range(self.dtype)
        if not low < math.sqrt(squared_norm(rows)) < high:
            return None  # the first pass reports bad values
        if any(self._wanted):
            standard = standardize(rows, *self._wanted)
        if not low < (norm := math.sqrt(squared_norm(rows))) < high:
            return None
        rows /= norm
        self._sampled = standard, norm * math.sqrt(self.shape[0] / len(rows))
        return rows, self._sampled[1]

    def sketch_and_multiply(
        self, S: Embedding, R: np.ndarray | None, keep: bool
    ) -> tuple[np.ndarray, EarlyProduct | None]:
        """The sample's means, scales and norm stand in for the true ones. A recalled pass brings its own guess.

        With no sample, R weighs the columns as they are stored, and the first rows stand in for the means.
        """
        reduction: Reduction = Sketch(S)
        keep = keep and R is not None and self._has_room(R.shape[1])
        if R is not None:
            standard, norm = self._sampled or (
                Standardization(self._head.mean if self._wanted[0] else None),
                1,
            )
            with np.errstate(all="ignore"):
                operand = replace(standard, shift=self._first_shift).operand(R / norm, self.dtype)
            reduction = Multiply(*operand, True, keep, reduction)
        partial, panel, standard = self._run(reduction, likely_last=keep)
        with np.errstate(all="ignore"):
            early = self._early(partial, panel if keep else None, standard) if "product" in partial else None
        sketch = self._cleared(standard.corrected(partial["sketch"], partial["ones"]))
        return sketch.conj() if self.dtype.kind == "c" else sketch, early

    def _early(self, partial: Partial, panel: Panel | None, standard: Standardization) -> EarlyProduct | None:
        """The product, corrected for the true means and scales; None if the sample misjudged them beyond repair."""
        m, H = self.shape[0], _adjoint_product(partial, standard, 1.0)
        R = partial["multiplier"].astype(H.dtype)
        if standard.scale is not None:
            R *= standard.scale[:, None]
        (low, high), longest = _norm_range(self.dtype), self.raw_norm * float(np.abs(R).max())
        if not (np.isfinite(H.sum()) and low < longest * min(1, self.raw_norm) and longest < high):
            return None
        Q, triangle = thin_qr(R)
        if not np.linalg.cond(triangle) < 1 / np.finfo(self.dtype).eps:
            return None
        to_Q, offset = np.linalg.inv(triangle), None if standard.mean is None else partial["sums"] / m
        squares = np.vecdot(R.T, H.T).real.clip(min=0) + (0 if offset is None else m * np.abs(offset) ** 2)
        C = RowProduct.of(panel, len(to_Q), self.dtype, offset) @ to_Q if panel else None
        coarseness = max(1, self._first_raw_norm / self.raw_norm)
        return EarlyProduct(Q, times(H, to_Q), C, np.sqrt(squares)[:, None] * to_Q, coarseness)

    def balanced(self, sketch: BalancedSketch, now: bool) -> tuple[np.ndarray, np.ndarray] | None:
        if self._balanced is None:
            self._to_balance = (sketch,)
            if now:
                self._run(Survey(), replayable=False)
        if self._balanced is None:
            return None
        stored, ones = self._balanced[:-1], self._balanced[-1]
        if self._by_row and self._by_row.center:
            return stored, stored - stored.mean(axis=0)
        return self.standard.scaled(stored), replace(self.standard, shift=None).corrected(stored.copy(), ones)


def _adjoint_product(partial: Partial, standard: Standardization, gain: float) -> np.ndarray:
    """A fused pass's Aᴴ·C, centred, scaled and over `gain`, in double precision. It may overwrite it."""
    H = converted(partial["product"], wide_dtype(partial["product"].dtype), 1 / gain, reuse=True)
    return standard.corrected(H, partial["sums"] / gain, conjugate=True)
