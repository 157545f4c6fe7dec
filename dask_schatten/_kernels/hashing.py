"""Counter-based randomness: a value depends on (seed, stream, index) and on nothing else.

That is what makes a random operator the same for any chunking or worker count, and lets workers
rebuild it from its seed.
"""

from __future__ import annotations

import functools
import zlib

import numpy as np


def _entropy(seed: int, stream: str) -> np.random.SeedSequence:
    return np.random.SeedSequence([seed, zlib.crc32(stream.encode())])


@functools.lru_cache(64)
def _state(seed: int, stream: str) -> np.uint64:
    return np.uint64(_entropy(seed, stream).generate_state(1, np.uint64)[0])


def hashed(seed: int, stream: str, indices: np.ndarray) -> np.ndarray:
    """64 random bits for each index: SplitMix64, started at a state drawn from the seed."""
    x = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x += _state(seed, stream)
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


def generator(seed: int, stream: str) -> np.random.Generator:
    """A generator for draws made on the driver."""
    return np.random.default_rng(_entropy(seed, stream))
