"""`certify`: bounds on how far given factors are from the optimum."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from .._base.arguments import flag, fraction, norm_order, whole_number
from .._base.errors import InputError
from .._kernels.standardization import Standardization
from .._methods import certificate
from .._methods.full_spectrum import by_route
from .._passes.backend import find_client
from .._passes.progress import Progress
from .._passes.session import Session, product_needs
from .._sources.opening import named_entries, open_source
from .factors import Factors


@dataclass(frozen=True, repr=False, kw_only=True)
class Certificate:
    """lower ≤ ‖A − Y·Zᴴ‖_p / ‖A − A_k‖_p ≤ upper. Made by `certify`.

    Attributes:
        lower, upper: at least 1. `upper` is infinite if the optimum cannot be told from zero.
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


def certify(
    A: Any,
    result: Any,
    *,
    p: float | None = None,
    confidence: float = 0.999,
    exact: bool | None = None,
    center: bool = False,
    scale: bool = False,
    seed: int = 0,
    max_passes: int = 20,
    client: Any = None,
    progress: bool | Callable[[str, int, int], None] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Certificate:
    """Bound ‖A − Y·Zᴴ‖_p / ‖A − A_k‖_p from both sides, trusting nothing about the factors.

    Args:
        A: a path or URL, an array (NumPy, SciPy, sparse, Dask, Zarr), or what `open_matrix` returns.
        result: a `Result`, the path of a stored one, or any tool's (Y, Z) or (u, s, vh). Each factor is
            an array, or the path of a Zarr array or .npy file; none need be orthonormal.
        p: the Schatten norm. By default the result's `p`, even if it was made with a loss; otherwise 1.
        confidence: the least probability, over the seed, that bounds which are not exact hold.
        exact: True computes both whole spectra, in memory that grows as the smaller side squared. False
            never does. By default that is done when a side is at most 2,048 long and it fits.
        center, scale: another tool's factors are of A centred, or divided by its columns' standard
            deviations (ddof=0). It takes one more pass. A `Result` knows this itself.
        seed: of the random vectors, which are independent of those of `low_rank` for the same seed.
        max_passes: the most passes for bounds that are not exact. More can tighten them; fewer never break them.
        client, progress, storage_options: as for `low_rank`.
    """
    order = None if p is None else norm_order(p)
    confidence, seed = fraction("confidence", confidence), whole_number("seed", seed, 0)
    exact = None if exact is None else flag("exact", exact)
    center, scale = flag("center", center), flag("scale", scale)
    max_passes, watcher = whole_number("max_passes", max_passes, 3), Progress(progress)
    source, factors = open_source(A, storage_options), Factors.of(result, storage_options)
    ours = factors.result
    if ours and ((center and ours.mean is None) or (scale and ours.scale is None)):
        raise InputError("the result was not centred or scaled in that way; leave out center and scale")
    client = find_client(factors.holder() if client is None else client)
    Y, Z = factors.read(source.shape, client)
    session = Session(client, watcher, source.passes_spent)

    standard = ours._frame if ours else Standardization()
    if not ours and (center or scale):
        needs = product_needs(source.shape[1], source.dtype, 2, 0, 1)
        with named_entries(source), session.matrix(source, needs, center=center, scale=scale) as matrix:
            matrix.survey()
            standard = matrix.standard
    order = order or (ours.p if ours else 1.0)
    claim = certificate.Claim(source, standard, Y, lambda: factors.gather_Y(client), Z, order)
    with named_entries(source):
        bounds, exact = by_route(
            source.shape,
            exact,
            lambda: (certificate.exactly(session, claim), True),
            lambda: (certificate.enclosed(session, claim, 1 - confidence, seed, max_passes), False),
        )
    lower, upper = bounds or (1.0, 1.0)
    assert not math.isnan(lower) and not math.isnan(upper)
    return Certificate(
        lower=float(lower),
        upper=float(upper),
        p=order,
        k=claim.k,
        confidence=1.0 if exact else confidence,
        exact=exact,
        at_rounding=bounds is None,
        passes=session.passes,
    )
