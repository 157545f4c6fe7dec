"""`certify`: bounds on how far given factors are from the optimum."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._base.arguments import flag, fraction, norm_order, whole_number
from .._base.errors import InputError
from .._kernels.standardization import Standardization
from .._methods import certificate
from .._methods.full_spectrum import by_route
from .._methods.operator import Opener
from .._passes.session import Session
from .._results.certificate import Certificate
from .._sources.base import Source
from .._sources.opening import open_source
from .._sources.selection import named_entries
from .._sources.stack import SideBySide
from .factors import Factors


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
            With a `Result`, it is read as the factored matrix was: the same layer, sample dimension and columns.
        result: a `Result`, the path of a stored one, or any tool's (Y, Z) or (u, s, vh). Each factor is
            an array, or the path of a Zarr array or .npy file; none need be orthonormal.
        p: the Schatten norm. By default the result's `p`, even if it was made with a loss; otherwise 1.
        confidence: the least probability, over the seed, that bounds which are not exact hold.
        exact: True computes both whole spectra, in memory that grows as the smaller side squared. False
            never does. By default that is done when a side is at most 2,048 long and it fits.
        center, scale: another tool's factors are of A centred, or divided by its columns' standard
            deviations (ddof=0). It takes one more pass. A `Result` knows this itself.
        seed: of the random vectors, which are independent of those of `low_rank` for the same seed.
        max_passes: at least 3, for bounds that are not exact. More can tighten them; fewer never break them.
        client, progress, storage_options: as for `low_rank`. A result that workers hold brings its own client.
    """
    order = None if p is None else norm_order(p)
    confidence, seed = fraction("confidence", confidence), whole_number("seed", seed, 0)
    exact = None if exact is None else flag("exact", exact)
    center, scale = flag("center", center), flag("scale", scale)
    max_passes = whole_number("max_passes", max_passes, 3)
    factors = Factors.of(result, storage_options)
    ours = factors.result
    if ours and ((center and ours.mean is None) or (scale and ours.scale is None)):
        raise InputError("the result was not centred or scaled in that way; leave out center and scale")
    session = Session(factors.holder() if client is None else client, progress)
    source, Y, Z, standard = factors.read(A, session.client)
    session.passes, order = source.passes_spent, order or (ours.p if ours else 1.0)
    with named_entries(source):
        session.learn(source)
        if not ours and (center or scale):
            standard = session.survey(source, center, scale).standard
        claim = claim_of(session, source, standard, Y, Z, order, lambda: factors.gather_Y(session.client))
        return judged(session, claim, exact, confidence, seed, max_passes)


def judged(
    session: Session, claim: certificate.Claim, exact: bool | None, confidence: float, seed: int, passes: int
) -> Certificate:
    bounds, exact = by_route(
        claim.shape,
        exact,
        lambda: (certificate.exactly(claim), True),
        lambda: (certificate.enclosed(claim, 1 - confidence, seed, passes), False),
    )
    lower, upper = bounds or (1.0, 1.0)
    assert not math.isnan(lower) and not math.isnan(upper)
    return Certificate(
        lower=float(lower),
        upper=float(upper),
        p=claim.p,
        k=claim.k,
        confidence=1.0 if exact else confidence,
        exact=exact,
        at_rounding=bounds is None,
        passes=session.passes,
    )


def claim_of(
    session: Session,
    A: Source,
    standard: Standardization,
    Y: Source,
    Z: np.ndarray,
    p: float,
    gather_Y: Callable[[], np.ndarray],
) -> certificate.Claim:
    """Y stays where it is, unless A is wide and has to be transposed."""
    (m, n), (unit_Z, lengths), remainder = A.shape, _unit_columns(Z), standard.remainder()
    pair = SideBySide(A, Y, lengths.astype(Z.dtype))

    def transposed() -> tuple[Opener, list[np.ndarray]]:
        """The means are one more column beside Aᵀ, and the scales divide its rows."""
        Y, lengths = _unit_columns(gather_Y())
        mean = np.zeros(n) if standard.mean is None else standard.mean
        scale = np.ones(n) if standard.scale is None else standard.scale
        side = open_source(np.column_stack([Z.conj(), mean / scale, scale]))
        weights, ones = np.append(lengths, math.sqrt(m)), np.full(m, m**-0.5)
        pair = SideBySide(A.transposed(), side, weights, divide=True)
        return session.opener(pair), [np.column_stack([0 * Y, ones]), np.column_stack([Y.conj(), ones])]

    offset = (
        0.0
        if remainder is None
        else math.sqrt(m) * float(np.linalg.norm(standard.scaled(remainder[:, None])))
    )
    alone = session.opener(A, standard, pair.dtype)
    beside = session.opener(pair, standard.widened(np.arange(pair.shape[1]) < n))
    return certificate.Claim(A.shape, pair.dtype, A.precision, offset, unit_Z, p, alone, beside, transposed)


def _unit_columns(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths go to the other factor, so that no allowance depends on how the scale was shared."""
    sizes = np.abs(X).max(axis=0)
    X = X / np.where(sizes > 0, sizes, 1)
    lengths = np.linalg.norm(X, axis=0)
    return X / np.maximum(lengths, 1), sizes * lengths
