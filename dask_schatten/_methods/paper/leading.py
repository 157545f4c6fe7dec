"""T and W′ of Algorithm 1: the leading left singular vectors of SAT, on the driver."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels.embeddings import CountSketch
from ..._kernels.hashing import generator
from ..._kernels.leverage import PROBES
from ..._kernels.linalg import leading_left_vectors, thin_qr
from ..._kernels.samples import Sample
from ..bounds.estimate import rounding_floor
from ..bounds.krylov import Krylov

_SPREAD = 8  # entries in each row of T; with one, two heavy columns of A could merge
_DIRECT_SIDE, _DIRECT_ENTRIES = 256, 2**22  # up to here, factorising SAT is quicker than iterating
BASIS_BLOCKS = 8
_MOST_STEPS = 100


def subspace_embedding(n: int, t: int, seed: int) -> sp.csr_array:
    """A sparse sign embedding, n×t (Nelson and Nguyen's OSNAP): several CountSketches side by side."""
    widths = np.diff(np.linspace(0, t, min(t, _SPREAD) + 1).astype(int))
    parts = [CountSketch(int(w), seed, f"T{i}").matrix(0, n, np.dtype(float)).T for i, w in enumerate(widths)]
    return sp.csr_array(sp.hstack(parts, format="csr") / len(parts) ** 0.5)


def left_vectors(SA: Sample, T: Any, k: int, count: int, tolerance: float, seed: int) -> np.ndarray:
    """Up to `count` leading left singular vectors of SAT. The first k have relative residual `tolerance`."""
    s, t = len(SA), SA.columns if T is None else T.shape[1]
    count = min(count, s, t)
    if not count:
        return np.zeros((s, 0), SA.dtype)
    if min(s, t) <= 2 * count or (min(s, t) <= _DIRECT_SIDE and s * t <= _DIRECT_ENTRIES):
        SAT = SA.times(sp.eye_array(t, format="csr") if T is None else T)
        return leading_left_vectors(SAT, count)[0]

    # Block Lanczos on SAT·(SAT)ᴴ, which needs only products with the sparse factors.
    def through_T(X: np.ndarray) -> np.ndarray:
        return X if T is None else np.asarray(T @ (T.T @ X))

    start = SA.times(through_T(generator(seed, "lanczos").standard_normal((SA.columns, count))))
    precision = float(np.finfo(float).eps)
    space = Krylov(thin_qr(start)[0], BASIS_BLOCKS * count, 1.0, precision, rounding_floor(precision, 1.0))
    for _ in range(_MOST_STEPS):
        if space.full:
            space.restart()
        space.absorb(SA.times(through_T(SA.adjoint_times(space.pending))))
        ritz = space.solve()
        squares, residuals = ritz.rayleigh[:k], np.linalg.norm(ritz.residuals[:, :k], axis=0)
        if not space.width or (residuals <= tolerance * np.sqrt(squares * squares[-1:])).all():
            break
    return space.vectors(ritz.right[:, :count])


def right_vectors(SA: Sample, W: np.ndarray, gain: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(SA)ᴴW; and, over `gain`, the singular values of SA along W, then stand-ins for the rest.

    The stand-ins are equal, and have the rest's Σσ² and Σσ⁴ as random probes estimate them.
    """
    probed = SA.times(generator(seed, "rest").standard_normal((SA.columns, PROBES))) / PROBES**0.5
    probed -= W @ (W.conj().T @ probed)
    second, fourth = (float(np.linalg.norm(X)) ** 2 for X in (probed, SA.adjoint_times(probed)))
    count = min(len(SA) - W.shape[1], max(1, round(second**2 / fourth))) if fourth else 0
    directions, rest = SA.adjoint_times(W), np.full(count, (second / max(1, count)) ** 0.5)
    return directions, np.concatenate([np.linalg.norm(directions, axis=0), rest]) / gain
