"""Norms of a matrix with two long sides, each with a standard error. See docs/norms.md."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.arrays import EPS, adjoint
from .._kernels.hashing import generator
from .bounds.krylov import Krylov
from .bounds.lanczos import Lanczos, gaussian
from .bounds.ratio import power_norm
from .operator import Opener, Operator, product_needs
from .problem import padded

_DEFLATED, _PROBES, _DEFLATION_PASSES = 32, 32, 3
_ENOUGH = 1e-6  # a relative error for which no further pass is spent
_BLUR = 4 * EPS  # the rounding of a squared singular value, over ‖A‖_F²


def _started(A: Operator, random: np.random.Generator, block: int, capacity: int) -> Krylov:
    start = np.linalg.qr(gaussian(random, (A.shape[1], block), A.dtype))[0]
    product = A.gram_times(start)[0]
    space = Krylov(start, capacity, A.norm or 1.0, EPS, 4 * EPS)
    space.absorb(product)
    return space


def leading(
    opener: Opener, n: int, dtype: np.dtype, p: float, r: int, seed: int, max_passes: int
) -> tuple[float, float]:
    """The p-norm of the r largest singular values, by block Krylov, which approaches it from below."""
    block = math.ceil(max(r + 10, 1.25 * r) / 8) * 8
    capacity = max(3 * block, min(16 * block, 512, 2**27 // n))
    with opener(product_needs(n, dtype, block, capacity + block, max_passes)) as A:
        space, value = _started(A, generator(seed, "norm"), min(n, block), capacity), 0.0
        if not A.norm:
            return 0.0, 0.0
        for step in range(1, max_passes + 1):
            values = padded(space.solve().values, r)
            before, value = value, power_norm(values, p)
            # The error falls as 1/step² where the spectrum has no gap, and then is step/2 times the last gain.
            remaining = step * abs(value - before) if space.width else 0.0
            if remaining <= _ENOUGH * value or step == max_passes:
                break
            if space.full:
                space.restart()
            space.absorb(A.gram_times(space.pending)[0])
    rounding = power_norm(np.sqrt(values**2 + _BLUR), p) - value
    return value * space.unit, (remaining + rounding + _BLUR * value) * space.unit


def whole(
    opener: Opener, n: int, dtype: np.dtype, p: float, seed: int, max_passes: int
) -> tuple[float, float]:
    """The Schatten norm, from tr f(AᴴA) with f(t) = t^(p/2), by Lanczos quadrature.

    The trace is summed over a basis Q of the leading directions, and sampled on the rest with random signs.
    That is unbiased for any Q; a good one takes most of the variance away.
    """
    random = generator(seed, "norm")
    block, steps = min(n, _DEFLATED), min(_DEFLATION_PASSES, max_passes // 2)
    needs = product_needs(n, dtype, block + _PROBES, (steps + 1) * block, max_passes)
    with opener(needs) as A:
        space = _started(A, random, block, steps * block)
        if not A.norm:
            return 0.0, 0.0
        for _ in range(steps - 1):
            if space.width:
                space.absorb(A.gram_times(space.pending)[0])
        Q, unit = space.vectors(space.solve().right[:, :block]), space.unit
        del space
        signs = random.choice([-1.0, 1.0], (n, _PROBES))
        run, value = Lanczos(np.hstack([Q, signs - Q @ (adjoint(Q) @ signs)])), 0.0
        while True:
            run.absorb(A.gram_times(run.pending)[0] / unit**2)
            before, (value, sampling, quadrature) = value, _quadrature(run, block, p)
            if 4 * run.steps <= p:  # the two rules do not yet lie on opposite sides of the truth
                quadrature += run.steps * abs(value - before)
            if A.passes >= max_passes or quadrature <= max(sampling / 2, _ENOUGH * value):
                return value * unit, (math.hypot(sampling, quadrature) + _BLUR * value) * unit


def _quadrature(run: Lanczos, summed: int, p: float) -> tuple[float, float, float]:
    """The norm midway between the Gauss and Radau rules, its sampling error, and half the rules' gap."""
    rules = [
        ((nodes + blur).clip(min=0) * (weights > 0), weights)
        for nodes, weights in (run.gauss(), run.radau(_BLUR))
        for blur in (-_BLUR, _BLUR)
    ]
    norms, errors = [], []
    for nodes, weights in rules:
        top = float(nodes.max()) or 1.0
        with np.errstate(under="ignore"):
            forms = (weights * (nodes / top) ** (p / 2)).sum(axis=1)
        trace, samples = float(forms[:summed].sum() + forms[summed:].mean()), forms[summed:]
        norms.append(math.sqrt(top) * trace ** (1 / p))
        spread = float(np.std(samples / trace, ddof=1)) if trace else 0.0
        errors.append(norms[-1] * spread / math.sqrt(len(samples)) / p)
    return (max(norms) + min(norms)) / 2, max(errors), (max(norms) - min(norms)) / 2
