"""Tries to break eps, component_tol and confidence: draws jobs at random, and climbs towards a large truth / estimate.

    python benchmarks/hunt.py [--runs 10000] [--tuning] [--seed N] [--write]

LAPACK judges the factors as returned. Each broken promise is printed as a `Case`, which `judged` runs again.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import traceback
import warnings
from dataclasses import dataclass, replace
from unittest import mock

import families
import numpy as np
import report
import scipy.sparse as sp
import threadpoolctl
from families import between

import dask_schatten as ds
from dask_schatten._methods import exact, one_pass, transposition

DRAWS, CLIMBS = 20, 20  # in each chain: the climb starts from the nearest miss among the draws
PATHS = {"sketch": 8, "auto": 1, "exact": 1, "transposed": 3, "sample": 2, "warm": 3, "confidence": 1}
OBJECTIVES = 1, 1, 1.5, 2, 2, 4, 20, np.inf, np.inf, np.inf, "Huber", "Tukey", "L1L2"
_ORACLE_ROUNDING = 1e-10


@dataclass(frozen=True)
class Case:
    family: str
    genes: tuple
    shape: tuple
    k: int
    dtype: str
    path: str
    objective: float | str
    eps: float
    component_tol: float | None
    form: str  # "plain", "center", "scale", or "steps": a stack of two parts, with weights and centring as steps
    seed: int


@dataclass(frozen=True)
class Run:
    case: Case
    route: str
    converged: bool
    passes: int
    estimate: float
    nearness: float  # the largest truth / estimate, of the excess or of a component
    broken: bool


def drawn(random, names, most_k=200):
    k = int(between(random.random() ** 1.5, 1, most_k + 1))
    short = int(between(random.random(), max(60, 1.6 * k + 24), max(300, 2.2 * k)))
    long = int(short * between(random.random(), 1, max(2, 1200 / short)))
    path = str(random.choice(list(PATHS), p=np.divide(list(PATHS.values()), sum(PATHS.values()))))
    wide = path == "transposed" or (path != "sample" and random.random() < 0.25)
    objective = OBJECTIVES[random.integers(len(OBJECTIVES) - 3 * (path == "confidence"))]
    return Case(
        family=str(random.choice(names)),
        genes=tuple(random.random(4).round(4).tolist()),
        shape=(short, max(long, 2 * short)) if wide else (long, short),
        k=k,
        dtype=str(random.choice(["float64", "float32", "complex128", "complex64"], p=[0.5, 0.4, 0.05, 0.05])),
        path=path,
        objective=objective,
        eps=float(f"{between(random.random(), 3e-5, 0.2):.2g}"),
        component_tol=float(f"{between(random.random(), 1e-4, 0.1):.2g}") if random.random() < 0.35 else None,
        form=str(random.choice(["plain", "center", "scale", "steps"], p=[0.6, 0.25, 0.1, 0.05])),
        seed=int(random.integers(2**31)),
    )


def mutated(random, run):
    """The genes move a little, and the seed is new. Half the time eps is put just above the last estimate."""
    case = run.case
    genes = (case.genes + random.normal(0, random.choice([0.01, 0.05, 0.15]), 4)).clip(0, 1)
    eps = 1.1 * run.estimate if random.random() < 0.5 else case.eps * random.lognormal(0, 0.5)
    eps = float(f"{np.clip(eps, 3e-5, 0.5):.2g}")
    return replace(case, genes=tuple(genes.round(4).tolist()), eps=eps, seed=int(random.integers(2**31)))


def matrices(case):
    """What is given to `low_rank`, how, and the same in double precision as it is to be judged."""
    random = np.random.default_rng([case.seed, 1])
    A = families.BY_NAME[case.family](random, *case.shape, case.k, case.genes)
    if case.dtype.startswith("complex"):
        A = A * np.exp(2j * np.pi * random.random((case.shape[0], 1))) * np.exp(1j * np.arange(case.shape[1]))
    A = sp.csr_array(A, dtype=case.dtype) if sp.issparse(A) else A.astype(case.dtype)
    dense = (A.toarray() if sp.issparse(A) else A).astype(np.result_type(A.dtype, float))
    if case.form == "plain":
        return A, {}, dense
    centred = dense - dense.mean(axis=0)
    if case.form == "scale":
        spread = (dense - dense[0]).std(axis=0)
        return A, {"center": True, "scale": True}, centred * (spread > 0) / np.where(spread > 0, spread, 1)
    if case.form == "center" or A.dtype.kind == "c" or case.path == "warm":
        return A, {"center": True}, centred
    cut, weights = case.shape[0] // 3, 2.0 ** random.integers(-1, 2, case.shape[1])
    return (
        ds.concat([A[:cut], A[cut:]]).weight(columns=weights).standardize(scale=False),
        {},
        centred * weights,
    )


@contextlib.contextmanager
def _opened(path):
    """These matrices are too small for some routes, so their least sizes are lifted."""
    lifted = {
        "_LEAST_ENTRIES": 0,
        "_MOST_SHARE": 1 / 2,
        "_ROWS_PER_COLUMN": (1, 32),
        "_promising": lambda *_: True,
    }
    with (
        mock.patch.multiple(one_pass, **lifted) if path == "sample" else contextlib.nullcontext(),
        mock.patch.object(transposition, "_LONG", 0) if path == "transposed" else contextlib.nullcontext(),
        mock.patch.object(exact, "_ROUGH_FROM", 0),
        warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning),
    ):
        yield


def _earlier(A, case, options):
    """From most of the rows, from a few, at a lower rank, or from noise."""
    kind, m = case.seed % 4, case.shape[0]
    if kind == 3:
        return ds.low_rank(
            np.random.default_rng(case.seed).standard_normal((case.k + 9, case.shape[1])), case.k
        )
    rows = m if kind == 2 else max(case.k + 1, m * 10 // 11 if kind else m // 3)
    k = -(-case.k // 2) if kind == 2 else case.k
    return ds.low_rank(A[:rows], k, method="sketch", seed=case.seed, **options)


def _total(values, objective, top):
    return objective(values).sum() if callable(objective) else np.linalg.norm(values / top, objective)


def judged(case):
    try:
        return _judged(case)
    except Exception:  # no job here is bad input
        traceback.print_exc()
        return Run(case, "raised an error", False, 0, np.inf, 0.0, broken=True)


def _judged(case):
    A, options, dense = matrices(case)
    values, k, objective = np.linalg.svd(dense, compute_uv=False), case.k, case.objective
    if isinstance(objective, str):
        level = values[k] * between(case.seed % 101 / 100, 0.2, 3) or 1.0
        objective = ds.L1L2() if objective == "L1L2" else getattr(ds, objective)(level)
    with _opened(case.path):
        result = ds.low_rank(
            A,
            k,
            **{"loss" if callable(objective) else "p": objective},
            eps=case.eps,
            component_tol=case.component_tol,
            confidence=0.999999 if case.path == "confidence" else None,
            start=_earlier(A, case, options) if case.path == "warm" else None,
            method=case.path if case.path in ("auto", "exact") else "sketch",
            exact_y=case.seed % 5 == 0,
            seed=case.seed,
            progress=False,
            **options,
        )
    Y, Z = result.Y.compute(scheduler="sync").astype(dense.dtype), result.Z.astype(dense.dtype)
    error, resolved = np.linalg.svd(dense - Y @ Z.conj().T, compute_uv=False), values[k] > 1e-6 * values[0]
    truth, errors = 0.0, np.zeros(k)
    if resolved:  # otherwise the ratio compares rounding with rounding
        truth = _total(error, objective, values[k]) / _total(values[k:], objective, values[k]) - 1
        truth -= _ORACLE_ROUNDING
        errors = np.abs((result.singular_values / values[:k]) ** 2 - 1) - _ORACLE_ROUNDING
    nearness = truth / max(result.error_estimate, _ORACLE_ROUNDING)
    broken = truth > case.eps
    if case.component_tol:
        nearness = max(nearness, errors.max() / max(result.component_errors.max(), _ORACLE_ROUNDING))
        broken |= errors.max() > case.component_tol
    broken &= result.converged
    if result.certificate:
        broken |= truth > result.certificate.upper - 1
    route = case.path if case.path != "auto" else result.method
    route += ", done in one pass" * (result.passes == 1)
    return Run(
        case, route, result.converged, result.passes, result.error_estimate, float(nearness), bool(broken)
    )


def chain(seed, names, draws=DRAWS, climbs=CLIMBS, most_k=200):
    random = np.random.default_rng(seed)
    with threadpoolctl.threadpool_limits(1):
        runs = [judged(drawn(random, names, most_k)) for _ in range(draws)]
        # A quick case can be climbed further in the same time, so one is preferred.
        best = max(runs, key=lambda run: run.nearness * (run.case.k <= 50) * (run.estimate > 1e-6))
        for _ in range(climbs):
            runs.append(run := judged(mutated(random, best)))
            best = run if run.nearness > 0.9 * best.nearness and run.estimate > 1e-6 else best
    return runs


def _row(name, runs):
    done = [run for run in runs if run.converged]
    nearness = [run.nearness for run in done]
    return (
        name,
        f"{len(runs):,}",
        f"{len(done):,}",
        sum(run.broken for run in runs),
        sum(x > 1 for x in nearness),
        f"{max(nearness, default=0):.2f}",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=10_400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tuning", action="store_true", help="the families that constants may be fitted to")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    given = parser.parse_args()
    if given.write and given.tuning:
        parser.error("the page reports the untuned families alone; leave out --write or --tuning")
    names = [family.__name__ for family in (families.TUNING if given.tuning else families.UNTUNED)]
    seeds, runs = [(given.seed, i) for i in range(given.runs // (DRAWS + CLIMBS))], []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for found in pool.imap_unordered(functools.partial(chain, names=names), seeds):
            runs += found
            for run in found:
                if run.broken or (run.converged and run.nearness > 1):
                    print(run, flush=True)
    groups = itertools.groupby(sorted(runs, key=lambda run: run.route), lambda run: run.route)
    rows = [*(_row(route, list(group)) for route, group in groups), _row("**all**", runs)]
    header = [
        "Route",
        "Runs",
        "Converged",
        "Promises broken",
        "Estimates too low",
        "Largest truth / estimate",
    ]
    report.publish("accuracy.md", "hunt", report.table(header, rows), given.write)
    raise SystemExit(any(run.broken for run in runs))


if __name__ == "__main__":
    main()
