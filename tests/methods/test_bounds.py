"""The mathematics of the certificate, on spectra that are known."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import norm, singular_values

from dask_schatten._methods.bounds.lanczos import Lanczos, gaussian
from dask_schatten._methods.bounds.ratio import Spectrum, ratio_bounds


def blurred(values, width, listed, random):
    """Random intervals around the squares, with those after `listed` lumped together."""
    squares = values**2
    low = np.sort((squares - width * random.random(len(values))).clip(min=0))[::-1][:listed]
    high = np.sort(squares + width * random.random(len(values)))[::-1][:listed]
    low[-1] *= listed == len(values)
    return Spectrum(
        low, high, len(values), (squares.sum() - width * random.random(), squares.sum() + width / 9)
    )


@settings(max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    k=st.integers(1, 4),
    p=st.sampled_from([1, 1.5, 2, 2.5, 4, 40, 1e4, math.inf]),
    noise=st.sampled_from([0, 0.01, 0.3, 5]),
    width=st.sampled_from([0, 1e-4, 0.02, 1]),
    listed=st.sampled_from([5, 12, 20]),
)
def test_any_intervals_around_the_spectra_give_an_interval_around_the_ratio(seed, k, p, noise, width, listed):
    random = np.random.default_rng(seed)
    values = np.sort(random.random(20) ** random.choice([0.1, 1, 4]))[::-1]
    Y, Z = (np.eye(20, k) + noise * random.standard_normal((20, k)) / 4 for _ in range(2))
    error = singular_values(np.diag(values) - Y * values[:k] @ Z.T)
    optimum = blurred(values, width, listed, random).tail(k)
    lower, upper = ratio_bounds(blurred(error, width, listed, random), optimum, k, p)
    truth = norm(error, p) / norm(values[k:], p)
    assert lower <= truth * (1 + 1e-11)
    assert upper >= truth * (1 - 1e-11)
    if width == 0 and listed == 20:
        assert upper == pytest.approx(lower, rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("probes", [1, 16])
def test_a_ceiling_fails_no_more_often_than_its_risk(dtype, probes):
    """One eigenvalue hides over a flat bulk, where the bound has little to spare: it does fail at times."""
    random, squares = np.random.default_rng(0), np.append(1.02, np.linspace(0, 1, 299))
    failures = 0
    for _ in range(150):
        run, ceiling = Lanczos(gaussian(random, (300, probes), np.dtype(dtype))), math.inf
        for step in range(1, 25):
            run.absorb(squares[:, None] * run.pending)
            ceiling = min(ceiling, run.ceiling(0.3, 0.0)) if step % 8 == 0 else ceiling
        assert run.largest() <= 1.02 + 1e-12
        assert ceiling < 1.04
        failures += ceiling < 1.02
    assert failures <= 0.3 * 150
    assert failures > 0 or probes > 1


def test_gauss_and_radau_lie_on_opposite_sides():
    random, squares = np.random.default_rng(0), np.geomspace(1, 1e-6, 200)
    start = random.standard_normal((200, 5))
    run, truth = Lanczos(start), np.sqrt(squares) @ start**2
    for _ in range(12):
        run.absorb(squares[:, None] * run.pending)
        gauss, radau = ((w * np.sqrt(x.clip(min=0))).sum(axis=1) for x, w in (run.gauss(), run.radau(1e-16)))
        assert (radau < truth).all()
        assert (truth < gauss).all()
