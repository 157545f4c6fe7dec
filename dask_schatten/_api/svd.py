"""`svd`: the result of `low_rank` in the form that `dask.array.linalg.svd_compressed` returns."""

from __future__ import annotations

import numbers
from typing import Any

import dask.array as da
import numpy as np
from scipy.linalg import solve_triangular

from .._base.arguments import whole_number
from .._base.errors import InputError
from .._kernels.arrays import adjoint
from .._kernels.linalg import fix_signs
from .._passes.scores import fetch, times, triangle
from .._passes.session import counting_on
from .._results.result import Result
from .._sources.opening import open_source
from .low_rank import low_rank

_EPS_BY_POWER_ITERATIONS = 1e-2, 1e-3, 1e-4


def svd(
    a: Any,
    k: int,
    iterator: str = "power",
    n_power_iter: int = 0,
    n_oversamples: int = 10,
    seed: Any = None,
    compute: bool = False,
    coerce_signs: bool = True,
    **options: Any,
) -> tuple[Any, Any, Any]:
    """The leading k singular triplets as Dask arrays (u, s, vh), with the arguments of Dask's `svd_compressed`.

    Unlike that function, this one does the work when it is called. u has orthonormal columns and vh
    orthonormal rows even if the rank of `a` is below k; the singular values beyond it are zero.

    Args:
        a: anything that `low_rank` accepts.
        k: the rank, which is cut to the smaller side of `a`.
        iterator, n_oversamples, compute: accepted and not used, as `eps` decides the work.
        n_power_iter: sets the default `eps`: 0.01 for none, 0.001 for one, and 0.0001 for more.
        seed: a whole number, or a NumPy or Dask random generator to draw one from. None is 0.
        coerce_signs: make each row of vh sum to at least zero, as Dask does. Otherwise its largest
            entry is positive.
        options: for `low_rank`, such as `p`, `eps` and `client`.
    """
    if iterator not in ("power", "QR"):
        raise InputError(f"iterator is {iterator!r}; give 'power' or 'QR', or leave it out")
    effort = min(whole_number("n_power_iter", n_power_iter, 0), len(_EPS_BY_POWER_ITERATIONS) - 1)
    options = {"eps": _EPS_BY_POWER_ITERATIONS[effort], **options}
    k, seed = whole_number("k", k, 1), _seed(seed)
    with counting_on(options.get("client"), a):
        source = open_source(a, options.get("storage_options"))
    result = low_rank(source, min(k, *source.narrowed().shape), seed=seed, **options)
    u, s, vh = _triplets(result, coerce_signs)
    rows, columns = a.chunks if isinstance(a, da.Array) and a.shape == result.shape else (u.chunks[0], -1)
    return u.rechunk((rows, -1)), da.from_array(s, -1), da.from_array(vh, (-1, columns))


def _seed(seed: Any) -> int:
    if seed is None or isinstance(seed, numbers.Integral):
        return whole_number("seed", 0 if seed is None else seed, 0)
    if isinstance(seed, np.random.RandomState | da.random.RandomState):
        return int(seed.randint(2**31 - 1))
    if isinstance(seed, da.random.Generator):
        return int(seed.integers(2**31 - 1))
    try:
        return int(np.random.default_rng(seed).integers(2**31 - 1))
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r}; give a whole number or a random generator") from None


def seed_from(random_state: Any) -> int:
    """scikit-learn's and scanpy's argument, for which None means NumPy's global generator."""
    if isinstance(random_state, numbers.Integral):
        return whole_number("random_state", random_state, 0)
    if random_state is not None and not isinstance(random_state, np.random.RandomState):
        raise InputError(f"random_state is {random_state!r}; give a whole number, a RandomState or None")
    return int((random_state or np.random).randint(2**31 - 1))


def _triplets(result: Result, coerce_signs: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """Y / s would be orthonormal only to the rounding of the largest column, so Y is factorised again."""
    Y, k, rank = result.Y, result.k, int(np.count_nonzero(result.singular_values))
    R = triangle(Y)[:rank, :rank]
    left, values, right = np.linalg.svd(R)
    weights, V = np.zeros((k, k), R.dtype), result.Z.astype(R.dtype)
    weights[:rank, :rank] = solve_triangular(R, left)
    V[:, :rank] = V[:, :rank] @ adjoint(right)
    signs = fix_signs(V)
    if coerce_signs:
        signs = signs * np.where((V * signs).sum(axis=0).real < 0, -1, 1)
    u = times(Y, weights * signs)
    if rank < k:
        u = _completed(u, rank)
    s = np.pad(values, (0, k - rank)).astype(result.singular_values.dtype)
    return u, s, np.ascontiguousarray(adjoint(V * signs), Y.dtype)


def _completed(u: Any, rank: int) -> Any:
    """Fill the zero columns. The first k rows alone leave room for k − rank more orthonormal vectors."""
    (m, k), head = u.shape, fetch(u[: u.shape[1]])
    head[:, rank:] = np.linalg.qr(head[:, :rank], mode="complete")[0][:, rank:]
    top = da.from_array(head, -1)
    return (da.concatenate([top, u[k:]]) if m > k else top).rechunk(u.chunks)
