"""Random families of matrices for hunt.py. Each is a function of a generator, m, n, k and four genes from 0 to 1.

The estimate's constants may be changed for what TUNING shows. UNTUNED is for the report alone.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp


def between(gene, low, high):
    """Uniform in the logarithm."""
    return low * (high / low) ** gene


def _frame(random, size, count):
    return np.linalg.qr(random.standard_normal((size, count)))[0]


def _with_values(random, m, n, values):
    """Random on the long side; on the short one, signs and a cosine transform, which is cheaper and no easier."""
    short = len(values)
    A = _frame(random, max(m, n), short) * values
    A = scipy.fft.dct(A[:, random.permutation(short)], norm="ortho") * random.choice([-1, 1], short)
    return A if m >= n else A.T


def _spikes(random, noise, sizes):
    """`sizes` are in units of the one from which a spike shows above white noise."""
    m, n = noise.shape
    sizes = sizes[: min(m, n)] * (m * n) ** 0.25 * noise.std()
    return noise + (_frame(random, m, len(sizes)) * sizes) @ _frame(random, n, len(sizes)).T


def _ranks(m, n):
    return np.arange(1.0, min(m, n) + 1)


def power_law(random, m, n, k, g):
    return _with_values(random, m, n, (_ranks(m, n) + 30 * g[1] ** 3) ** -between(g[0], 0.05, 1.8))


def geometric(random, m, n, k, g):
    return _with_values(
        random, m, n, between(g[0], 1e-3, 0.9) ** (_ranks(m, n) / k) + between(g[1], 1e-4, 0.5)
    )


def edge(random, m, n, k, g):
    """The last few of k spikes are swept through the edge of the noise, and may spill over k."""
    weak = 1 + int(4 * g[1])
    strong = np.geomspace(between(g[2], 3, 300), 3, max(0, k - weak + round(2 * g[3] ** 2)))
    sizes = np.append(strong, np.full(weak, between(g[0], 0.8, 4)))
    return _spikes(random, random.standard_normal((m, n)), sizes)


def step(random, m, n, k, g):
    values = _ranks(m, n) ** (-0.2 * g[3] ** 3)
    values[: max(1, round(k * between(g[1], 0.5, 5)))] *= 1 + between(g[0], 0.003, 10)
    values[: k - 1] *= between(g[2] ** 2, 1, 100)
    return _with_values(random, m, n, values)


def graded_columns(random, m, n, k, g):
    scales = np.geomspace(1, between(g[0], 1e-4, 0.9), n) * np.where(
        np.arange(n) < k, between(g[1] ** 2, 1, 1e3), 1
    )
    A = random.standard_normal((m, n)) * scales
    return A + between(g[2], 1e-3, 30) * scales * (g[3] > 0.5)


def heavy_rows(random, m, n, k, g):
    A = random.standard_normal((m, n))
    rows = random.choice(m, min(m, max(1, round(k * between(g[1], 0.3, 6)))), replace=False)
    least = between(g[0], 0.5, 4) * (m / n) ** 0.5
    A[rows] *= np.geomspace(least * between(g[2] ** 2, 1, 100), least, len(rows))[:, None]
    return A


def orthogonal_rows(random, m, n, k, g):
    """Each direction lies in one row, or in a few."""
    values = (_ranks(m, n) ** -between(g[0], 0.01, 1)) * np.where(_ranks(m, n) <= k, 1 + g[1] ** 3, 1)
    A, copies = np.zeros((m, n)), max(1, min(1 + int(3 * g[2]), m // len(values)))
    A[random.permutation(m)[: copies * len(values)], np.tile(np.arange(len(values)), copies)] = np.tile(
        values, copies
    )
    return scipy.fft.dct(A, norm="ortho") if g[3] > 0.5 else sp.csr_array(A)


def uneven_noise(random, m, n, k, g):
    """Spikes over noise whose size differs by row and by column."""
    noise = (
        random.standard_normal((m, n)) * random.lognormal(0, g[1], (m, 1)) * random.lognormal(0, g[2] / 2, n)
    )
    least = between(g[0], 0.8, 8)
    return _spikes(random, noise, np.geomspace(least * between(g[3], 1, 30), least, k))


def topics(random, m, n, k, g):
    """Sparse counts."""
    count = max(1, round(k * between(g[0], 0.4, 3)))
    rates = random.gamma(between(g[1], 0.05, 5), 1, (count, n)) / np.arange(1, n + 1) ** g[2]
    rates *= between(g[3], 0.02, 0.5) / rates.mean()
    return sp.csr_array(random.poisson(rates[random.integers(count, size=m)]).astype(float))


def staircase(random, m, n, k, g):
    """Clusters of nearly equal values."""
    width = max(1, round(k * between(g[0], 0.1, 4)))
    values = between(g[1], 0.5, 0.99) ** (_ranks(m, n) // width) + between(g[3], 1e-3, 0.3)
    return _with_values(random, m, n, values * (1 + between(g[2], 1e-6, 0.1) * random.random(len(values))))


def mixture(random, m, n, k, g):
    """Groups of very unequal size about their centres, in correlated noise, with the rows in order of group."""
    count = max(2, round(k * between(g[0], 0.5, 3)))
    groups = np.sort(random.choice(count, m, p=random.dirichlet(np.full(count, between(g[1], 0.1, 10)))))
    noise = random.standard_normal((m, n))
    return (
        between(g[2], 0.05, 3) * random.standard_normal((count, n))[groups]
        + noise
        + g[3] * np.roll(noise, 1, axis=1)
    )


def heavy_tails(random, m, n, k, g):
    A = random.standard_t(between(g[0], 2, 10), (m, n)) * (random.random((m, n)) < between(g[1], 0.02, 1))
    return sp.csr_array(A) if g[1] < 0.5 else A


def drifting(random, m, n, k, g):
    """A field that is smooth in time and space, with noise, an offset, and a new mode late in the record."""
    A = scipy.fft.idctn(
        random.standard_normal((m, n))
        * np.outer(np.arange(1, m + 1) ** -g[0], np.arange(1, n + 1) ** -between(g[1], 0.1, 1.2))
    )
    late = max(1, int(m * g[2] ** 4))
    A[-late:] += A.std() * between(g[3], 0.1, 2) * (m / late / k) ** 0.5 * random.standard_normal(n)
    return A + A.std() * (3 + 0.03 * random.standard_normal((m, n)))


def blocks(random, m, n, k, g):
    """Groups of rows, each on columns of its own."""
    count = min(max(2, round(k * between(g[0], 0.3, 5))), min(m, n) // 2)
    own = (np.arange(m)[:, None] * count // m) == (np.arange(n) * count // n)
    sizes = random.lognormal(0, g[1] ** 2, count)[np.arange(n) * count // n]
    return sp.csr_array(own * (between(g[2], 0.05, 3) + random.standard_normal((m, n))) * sizes)


def network(random, m, n, k, g):
    """Who links to what, in communities, with degrees that follow a power law."""
    count = max(1, round(k * between(g[0], 0.3, 3)))
    same = random.integers(count, size=(m, 1)) == random.integers(count, size=n)
    odds = np.outer(*(random.permutation(np.arange(1.0, size + 1) ** -g[1]) for size in (m, n)))
    odds *= np.where(same, between(g[2], 1, 100), 1)
    return sp.csr_array((random.random((m, n)) < odds * between(g[3], 0.03, 0.5) / odds.mean()).astype(float))


TUNING = power_law, geometric, edge, step, graded_columns, heavy_rows, orthogonal_rows, staircase, heavy_tails
UNTUNED = uneven_noise, topics, mixture, network, drifting, blocks
BY_NAME = {family.__name__: family for family in TUNING + UNTUNED}
