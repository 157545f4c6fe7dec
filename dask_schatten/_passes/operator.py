"""The matrix as the methods see it: products that each cost one pass, centred and scaled as asked."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._kernels import reductions
from .._kernels.arrays import wide_dtype
from .._kernels.embeddings import Embedding
from .._kernels.reductions import Partial, Reduction, Shifted
from .._kernels.standardization import Standardization, choose_shift, mean_and_scatter
from .._kernels.stored_rank import BalancedSketch, balanced, stored_rank
from .._kernels.thin import converted
from .row_product import RowProduct
from .runner import RowBlocks, Runner
from .tasks import Mixture

_HEAD_ROWS = 256


def norm_range(dtype: np.dtype) -> tuple[float, float]:
    """The Frobenius norms at which products neither overflow nor underflow."""
    return (1e-30, 1e33) if dtype != wide_dtype(dtype) else (1e-140, 1e140)


def corrected_product(partial: Partial, standard: Standardization, gain: float = 1.0) -> np.ndarray:
    """A fused sweep's product, centred, scaled and over `gain`, in double precision. It may overwrite it."""
    product, remainder = partial["product"], standard.remainder()
    H = converted(product, wide_dtype(product.dtype), 1 / gain, reuse=True)
    if remainder is not None:
        H -= np.outer(remainder.conj(), partial["sums"] / gain)
    return standard.scaled(H)


class Matrix:
    """The first pass, whatever it computes, also checks the values and finds `norm` and `standard`."""

    def __init__(
        self,
        runner: Runner,
        center: bool = False,
        scale: bool = False,
        standard: Standardization | None = None,
        dtype: object = None,
    ) -> None:
        """`standard` is a centring and scaling that is known already; `dtype` overrides the working precision."""
        self.runner, self.center, self.scale = runner, center, scale
        self.shape, self.sparse = runner.source.shape, runner.source.sparse
        self.dtype = np.dtype(dtype or runner.source.dtype)  # type: ignore[call-overload]
        self.standard = standard or Standardization()
        self.norm = math.nan  # Frobenius
        self.raw_norm = math.nan  # of the numbers that are multiplied, which sets the level of rounding
        self.first_raw_norm = math.nan  # that of the first pass
        self.gain = 1.0
        self.first_pass = runner.passes + 1
        self._surveyed = False
        self._wanted: BalancedSketch | None = None  # of the next pass
        self._balanced: np.ndarray | None = None
        self._varying: np.ndarray | None = None  # set if centring makes some columns exactly zero

    @property
    def passes(self) -> int:
        return self.runner.passes

    def run(
        self, reduction: Reduction, replayable: bool = True, likely_last: bool = False
    ) -> tuple[Partial, RowBlocks | None, Standardization]:
        """One pass over A − standard.shift, with the frame that turns its result into that for this matrix."""
        first, standard = not self._surveyed, self.standard
        moments = first and (
            self.center or self.scale or standard.mean is not None or standard.scale is not None
        )
        shift = self.first_shift if first else standard.shift
        standardized = Shifted(reduction, shift, first, moments, self.dtype, self._wanted)
        partial, panel = self.runner.run(standardized, reduction.name, replayable, likely_last)
        if "survey_balanced" in partial:
            self._wanted, self._balanced = None, partial.pop("survey_balanced")
        if first:
            self._survey(partial, shift)
        return partial, panel, replace(self.standard, shift=shift)

    @functools.cached_property
    def first_shift(self) -> np.ndarray | None:
        """What the first pass subtracts, which has to be chosen before the means are known."""
        if not (self.center or self.scale):
            return self.standard.shift
        head = self.runner.head(Shifted(reductions.Survey(), None, True, True, self.dtype), _HEAD_ROWS)
        mean, scatter = mean_and_scatter(head["survey_moments"], int(head["rows"]), None)
        return self._shift(mean, np.sqrt(scatter / head["rows"]))

    def _shift(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray | None:
        (m, n), nnz, dtype = self.shape, self.runner.source.nnz, self.runner.source.dtype
        return choose_shift(mean, spread, dtype, n if nnz is None else math.ceil(1.1 * nnz / m))

    def _survey(self, found: Partial, shift: np.ndarray | None) -> None:
        m, self._surveyed = self.shape[0], True
        self.norm = self.raw_norm = self.first_raw_norm = math.sqrt(found["survey_norm"])
        low, high = norm_range(self.dtype)
        if self.norm and not low < self.norm < high:
            raise InputError(
                f"the matrix's values are too {'small' if self.norm <= low else 'large'} to multiply in "
                f"{self.dtype}; rescale it so that its Frobenius norm is between {low:.0e} and {high:.0e}"
            )
        if "survey_moments" in found:
            mean, scatter = mean_and_scatter(found["survey_moments"], m, shift)
            spread = np.sqrt(scatter / m)
            if self.center or self.scale:
                scale = np.where(spread > 0, spread, 1.0) if self.scale else None
                self.standard = (
                    Standardization(mean, scale, self._shift(mean, spread))
                    if self.center
                    else Standardization(scale=scale)
                )
            if self.center and not spread.all():
                self._varying = spread > 0
            standard = self.standard

            def norm_about(origin: np.ndarray | None) -> float:
                squares = scatter + m * np.abs(mean if origin is None else mean - origin) ** 2
                return math.sqrt(np.sum(squares if standard.scale is None else squares / standard.scale**2))

            self.norm, self.raw_norm = norm_about(standard.mean), norm_about(standard.shift)
            self.first_raw_norm = norm_about(shift)
        # Scaling operands by a power of two is exact, and keeps Aᴴ·A·R inside the range of float32.
        self.gain = 2.0 ** -math.frexp(self.raw_norm)[1]

    def _finished(self, standard: Standardization, X: np.ndarray) -> np.ndarray:
        """X, which has a row for each column of A, scaled, and rid of the rounding in constant columns."""
        return standard.scaled(X if self._varying is None else X * self._varying[:, None])

    def survey(self) -> None:
        if not self._surveyed:
            self.run(reductions.Survey())

    def expect_rank(self, values: np.ndarray, k: int) -> None:
        """If a sketch's singular values reach rounding within k + 1, the next pass also finds `stored_rank`."""
        resolved = np.count_nonzero(values > 100 * np.finfo(self.dtype).eps * self.raw_norm)
        if self.norm and resolved <= min(k, len(values) - 1, min(self.shape) - 1):
            self._wanted = BalancedSketch.for_rank(k, self.shape[1])

    def balanced_sketch(self, sketch: BalancedSketch) -> np.ndarray:
        """In a pass of its own, unless one was made already."""
        if self._balanced is None:
            self._wanted = sketch
            self.run(reductions.Survey(), replayable=False)
        assert self._balanced is not None
        return self._balanced

    def stored_rank(self, k: int, spare_pass: bool) -> int | None:
        """How many singular values are more than the rounding of A's entries, counted at least to k + 1."""
        if self._balanced is None and not spare_pass:
            return None
        found = self.balanced_sketch(BalancedSketch.for_rank(k, self.shape[1]))
        raw = found[:-1]
        centred = raw if self.standard.mean is None else raw - np.outer(self.standard.mean, found[-1])
        return stored_rank(
            balanced(raw, centred), self.shape[0], float(np.finfo(self.runner.source.dtype).eps)
        )

    def sketch(self, S: Embedding) -> np.ndarray:
        """(SA)ᴴ, which is n×s."""
        partial, _, standard = self.run(reductions.Sketch(S))
        return self.sketch_in(partial, standard)

    def sketch_in(self, partial: Partial, standard: Standardization) -> np.ndarray:
        sketch, remainder = partial["sketch"], standard.remainder()
        if remainder is not None:
            sketch = sketch - np.outer(remainder.astype(self.dtype), partial["ones"].astype(self.dtype))
        sketch = self._finished(standard, sketch)
        return sketch.conj() if self.dtype.kind == "c" else sketch

    def gram(self) -> np.ndarray:
        """AᴴA."""
        assert not self._surveyed or self.standard.remainder() is None, "centring needs the first pass's sums"
        partial, _, standard = self.run(reductions.Gram())
        G, remainder = partial["gram"], standard.remainder()
        if remainder is not None:
            deviation = partial["survey_moments"][:, 0] - self.shape[0] * remainder / 2
            cross = np.outer(remainder.conj(), deviation)
            G = G - cross - cross.conj().T
        return self._finished(standard, self._finished(standard, G).T).T

    def head_gram(self, rows: int) -> np.ndarray:
        """The Gram matrix of the first rows as stored: a cheap guess at the conditioning."""
        return self.runner.head(Shifted(reductions.Gram(), None, True, False, self.dtype), rows)["gram"]

    def factor(self) -> np.ndarray:
        """A matrix of at most n + 1 rows with the singular values and right singular vectors of A, by TSQR."""
        with_ones = self.center or self.scale or self.standard.mean is not None
        partial, _, standard = self.run(reductions.Triangle(with_ones))
        R, remainder = partial["triangle"], standard.remainder()
        if with_ones:
            R = R[:, 1:] if remainder is None else R[:, 1:] - np.outer(R[:, 0], remainder)
        return self._finished(standard, R.T).T

    def gram_times(self, R: np.ndarray, keep: bool = False) -> tuple[np.ndarray, RowBlocks | None]:
        """AᴴA·R in one read. With `keep`, C = A·R stays with the workers if they have room; see `combine`."""
        assert self._surveyed, "the gain comes from the first pass"
        keep = keep and self.reserve_panel(R.shape[1])
        R = converted(R, self.dtype if self.standard.scale is None else R.dtype, self.gain)
        partial, panel, _ = self.run(
            reductions.Multiply.standardized(self.standard, R, self.dtype, True, keep)
        )
        return self.corrected(partial, self.gain), panel if keep else None

    def reserve_panel(self, width: int) -> bool:
        return self.runner.reserve_panel(width * self.dtype.itemsize // self.runner.source.dtype.itemsize)

    def corrected(self, partial: Partial, gain: float) -> np.ndarray:
        """Aᴴ·C from the result of a fused sweep whose operand was multiplied by `gain`."""
        H = corrected_product(partial, self.standard, gain)
        if not np.isfinite(H.sum()):
            raise InputError(
                f"a product overflowed {self.dtype}, or the input changed; rescale it and run again"
            )
        return H

    def combine(self, panels: list[tuple[RowBlocks, slice]], weights: np.ndarray) -> RowProduct:
        """Σ Cᵢ·weights[rowsᵢ] for panels that `gram_times` kept. It costs no pass."""
        return RowProduct.of(
            [C for C, _ in panels], [weights[rows] / self.gain for _, rows in panels], self.dtype
        )

    def times(self, X: np.ndarray) -> RowProduct:
        """A·X."""
        _, panel, _ = self.run(
            reductions.Multiply.standardized(self.standard, X, self.dtype, False, True), replayable=False
        )
        assert panel is not None
        return RowProduct([panel], Mixture([None]), X.shape[1], self.dtype)
