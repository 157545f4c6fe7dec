"""The methods' `Operator` on a NumPy array: what each product means, with no blocks, tasks or Dask."""

import math
from contextlib import nullcontext

import numpy as np

from dask_schatten._kernels.blocks import DenseBlock, Rows
from dask_schatten._kernels.leverage import Gather
from dask_schatten._kernels.standardization import Standardization
from dask_schatten._methods import METHODS, precision
from dask_schatten._methods.losses import Objective
from dask_schatten._methods.operator import EarlyProduct
from dask_schatten._methods.problem import Problem


class NumPyOperator:
    def __init__(self, A):
        self.A, self.shape, self.dtype, self.passes = A, A.shape, A.dtype, 0
        self.norm = self.raw_norm = float(np.linalg.norm(A))
        self.gain, self.precision = 2.0 ** -math.frexp(self.norm)[1], float(np.finfo(A.dtype).eps)
        self.rounding = (sum(A.shape) + 64) * np.finfo(float).eps

    def _pass(self):
        self.passes += 1
        return self.A

    def _one_block(self):
        return [DenseBlock(0, self._pass())], Rows(0, *self.shape, self.dtype)

    def sketch(self, S):
        return S.apply(*self._one_block())[0].conj()

    def times(self, X):
        return self._pass() @ X

    def gram_times(self, X, keep=False):
        C = self.times(X)
        return self.A.conj().T @ C, C if keep else None

    def gram(self, first_rows=None):
        A = self._pass() if first_rows is None else self.A[:first_rows]
        return A.conj().T @ A

    def rough_gram(self, probes):
        G, R = self.gram(), probes.astype(self.dtype)
        wide = G.astype(np.result_type(G, float))
        return wide, np.linalg.norm(wide @ R - self.A.conj().T @ (self.A @ R))

    def triangle(self):
        return np.linalg.qr(self._pass(), mode="r")

    def regress(self, R, P, Q):
        Y = (self.A if R is None else self.A @ R) @ P
        return Y, np.linalg.qr(Y, mode="r"), self.gram_times(Q)[0]

    def draw_rows(self, seed, stream, rate, most, probes, bar):
        gather = Gather(
            seed, rate, False, most, stream, None if probes is None else probes * self.gain, None, bar
        )
        return gather.sample(gather.fold(*self._one_block())[0], Standardization(), self.gain)

    def sample(self, runs):
        rows = self.A[np.concatenate(runs)]
        return rows / np.linalg.norm(rows), np.linalg.norm(rows) * math.sqrt(len(self.A) / len(rows))

    def sketch_and_multiply(self, S, R, keep):
        if R is None:
            return self.sketch(S), None
        C = self.A @ R
        return self.sketch(S), EarlyProduct(
            R, self.A.conj().T @ C, C, np.diag(np.linalg.norm(C, axis=0)), 1.0
        )

    def balanced(self, sketch, now):
        sketch.add(DenseBlock(0, self.A), total := sketch.zeros(self.shape[1], self.dtype))
        return total[:-1], total[:-1]


def opener(A):
    return lambda needs: nullcontext(NumPyOperator(A))


def solve(method, A, k, *, p=1, eps=0.01, loss=None, seed=0, exact_y=False, **sizes):
    """The solution, and the passes that it took."""
    objective, operator = Objective(p, loss), NumPyOperator(A)
    problem = Problem(
        A.shape,
        A.dtype,
        False,
        lambda rows: rows * A.shape[1],
        k,
        None,
        objective,
        eps,
        seed,
        30,
        exact_y,
        sizes,
    )
    sizes = METHODS[method].sizes(problem)
    return precision.solve(METHODS[method].solve, operator, problem, sizes, A.dtype), operator.passes


def excess(A, solution, p):
    """error / optimum − 1, by LAPACK."""
    error = np.linalg.svdvals(A - solution.Y @ solution.Z.conj().T)
    return np.linalg.norm(error, p) / np.linalg.norm(np.linalg.svdvals(A)[len(solution.values) :], p) - 1
