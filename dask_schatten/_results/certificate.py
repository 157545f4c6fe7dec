"""Proved bounds on how far factors are from the optimum."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any


@dataclass(frozen=True, repr=False, kw_only=True)
class Certificate:
    """lower ≤ ‖A − Y·Zᴴ‖_p / ‖A − A_k‖_p ≤ upper. Made by `certify`, or by `low_rank` with `confidence`.

    Attributes:
        lower, upper: at least 1. `upper` is infinite if the optimum cannot be told from zero.
            `low_rank` may leave `lower` at 1.
        p, k: the norm, and the number of columns of the factors.
        confidence: the bounds hold with at least this probability; 1 if `exact`.
        exact: whether both whole spectra were computed, so that the bounds differ only for rounding.
        at_rounding: the error and the optimum are both rounding in A's precision. The ratio then counts as 1.
        passes: how many times A was swept.
    """

    lower: float
    upper: float
    p: float
    k: int
    confidence: float
    exact: bool
    at_rounding: bool
    passes: int

    def _summary(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _stored(cls, summary: dict[str, Any]) -> Certificate:
        """JSON holds infinity as text."""
        numbers: dict[str, Any] = {name: float(summary[name]) for name in ("lower", "upper", "p")}
        return cls(**summary | numbers)

    def _span(self) -> str:
        """Rounded outwards, so that what is printed is still a bound."""
        ends = (self.lower, ROUND_FLOOR), (self.upper, ROUND_CEILING)
        return " to ".join(f"{float(Context(8, way).create_decimal(x)):.8g}" for x, way in ends)

    def _basis(self) -> str:
        return ("exact" if self.exact else f"confidence {self.confidence}") + (
            "; the error and the optimum are both rounding" * self.at_rounding
        )

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("error / optimum", self._span()),
            ("judged by", f"p={self.p:g}, k={self.k}"),
            ("bounds", self._basis()),
            ("passes", str(self.passes)),
        ]

    def __repr__(self) -> str:
        return f"<Certificate: error / optimum is {self._span()} (p={self.p:g}, k={self.k}, {self._basis()})>"
