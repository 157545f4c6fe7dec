"""`schatten_norm` and `ky_fan_norm`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._base.arguments import flag, norm_order, whole_number
from .._methods import norm_estimates
from .._methods.bounds.ratio import power_norm
from .._methods.full_spectrum import by_route, measurements
from .._passes.session import Session
from .._sources.base import Source
from .._sources.opening import open_source
from .._sources.selection import named_entries

_GRAM_TOLERANCE = 1e-7  # on the worst case of the rounding, which is far above the usual one


class Norm(float):
    """A float that also says how well it is known. `standard_error` is 0 if it is `exact`."""

    standard_error: float
    exact: bool

    def __new__(cls, value: float, standard_error: float = 0.0, exact: bool = True) -> Norm:
        self = super().__new__(cls, value)
        self.standard_error, self.exact = float(standard_error), exact
        return self

    def __repr__(self) -> str:
        return str(self) if self.exact else f"{self} ± {self.standard_error:.2g}"

    def __str__(self) -> str:
        return float.__repr__(self)


def schatten_norm(
    A: Any,
    p: float,
    *,
    exact: bool | None = None,
    seed: int = 0,
    max_passes: int = 40,
    client: Any = None,
    progress: bool | Callable[[str, int, int], None] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Norm:
    """(Σσᵢᵖ)^(1/p) over the singular values of A, as a float with `.standard_error` and `.exact`.

    Args:
        A: a path or URL, an array (NumPy, SciPy, sparse, Dask, Zarr), or what `open_matrix` returns.
        p: 1 is the nuclear norm, infinity the spectral. 2, the Frobenius norm, is always exact, in one pass.
        exact: True computes the whole spectrum, in memory that grows as the smaller side squared. False
            estimates. By default it is exact when a side is at most 2,048 long and it fits.
        seed: the same seed gives the same estimate for any chunking or cluster, well within its error.
        max_passes: at least 4, for an estimate. The standard error counts what is left undone.
        client, progress, storage_options: as for `low_rank`.
    """
    return _norm(open_source(A, storage_options), p, None, exact, seed, max_passes, client, progress)


def ky_fan_norm(
    A: Any,
    p: float,
    r: int,
    *,
    exact: bool | None = None,
    seed: int = 0,
    max_passes: int = 40,
    client: Any = None,
    progress: bool | Callable[[str, int, int], None] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Norm:
    """(Σσᵢᵖ)^(1/p) over the r largest singular values of A. The rest is as for `schatten_norm`."""
    source = open_source(A, storage_options)
    (m, n), most = source.shape, min(source.shape)
    r = whole_number("r", r, 1, most, f", the smaller side of this {m} × {n} matrix")
    return _norm(source, p, None if r == most else r, exact, seed, max_passes, client, progress)


def _norm(
    source: Source, p: Any, r: int | None, exact: Any, seed: Any, max_passes: Any, client: Any, progress: Any
) -> Norm:
    p, exact = norm_order(p), None if exact is None else flag("exact", exact)
    seed, max_passes = whole_number("seed", seed, 0), whole_number("max_passes", max_passes, 4)
    session = Session(client, progress)
    session.passes, shape = source.passes_spent, (source.shape[1], source.dtype)
    if p == 2 and r is None:
        with named_entries(source):
            return Norm(session.survey(source).norm)

    def exactly() -> Norm:
        tall = source if source.shape[0] >= source.shape[1] else source.transposed()
        for (found,) in measurements(session.opener(tall), tall.dtype, [np.zeros((tall.shape[1], 0))]):
            low, high = (power_norm(np.sqrt(end[:r]), p) for end in (found.spectrum.low, found.spectrum.high))
            if high - low <= _GRAM_TOLERANCE * low:
                break
        return Norm(power_norm(found.values[:r], p) * found.unit)

    def estimated() -> Norm:
        count = 1 if p == math.inf else r
        if count is None:
            return Norm(
                *norm_estimates.whole(session.opener(source), *shape, p, seed, max_passes), exact=False
            )
        return Norm(
            *norm_estimates.leading(session.opener(source), *shape, p, count, seed, max_passes), exact=False
        )

    with named_entries(source):
        return by_route(source.shape, exact, exactly, estimated)


def centred_norm(source: Source, scale: bool, client: Any) -> float:
    """The Frobenius norm about the column means, in one pass."""
    return Session(client, False).survey(source.narrowed(), True, scale).norm
