"""PCA on the shapes that users have, from the input to the scores, beside the tools that they run today.

    DASK_SCHATTEN_DATA=path/to/data python benchmarks/jobs.py FOLDER [JOB ...] [--write]

FOLDER keeps the generated inputs (6 GB) and the peers' chosen settings. Run nothing else meanwhile.
`wide` and `tenfold` are not races, and run only when named. They need up to 19 GB more while they run.
"""

import argparse
import contextlib
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import floors
import harness
import job_data
import job_peers
import limits
import numpy as np
import report

import dask_schatten as ds

TOLERANCE = 1e-3
CONTENDING = 1.5  # a setting is timed again if its first time is within this factor of the fastest peer's
PAGE = "performance.md"


class Found(NamedTuple):
    scores: np.ndarray
    components: Any
    variances: np.ndarray
    how: str = ""


def pca(A, k, prepare=lambda A: A):
    model = ds.SchattenPCA(k)
    scores = np.asarray(model.fit_transform(prepare(A)))
    how = f"{model._fitted.method}, passes: {model.n_passes_}"
    return scores, model.components_, model.explained_variance_, how


def raw_counts(path, k):
    result = ds.low_rank(path, k, p=2, eps=TOLERANCE)
    how = f"{result.method}, passes: {result.passes}"
    return result.Y.compute(), result.Z.T, result.singular_values.astype(float) ** 2, how


def by_rows(path, k):
    return raw_counts(path.replace("cells-csc", "cells"), k)


def standardized(path):
    return ds.open_matrix(path).standardize_genotypes()


def worst_variance(found, exact, A):
    assert isinstance(found.scores, np.ndarray) and found.scores.shape[1] == len(exact)
    return float(np.abs(found.variances / exact - 1).max())


def excess(found, exact, path):
    """At p = 2, from the factors themselves."""
    import anndata

    X = anndata.read_h5ad(path.replace("cells-csc", "cells")).X
    Y, Z, total = (
        found.scores.astype(float),
        found.components.T.astype(float),
        np.square(X.data).sum(dtype=float),
    )
    error = total - 2 * np.sum((X @ Z) * Y) + np.sum((Y.T @ Y) * (Z.T @ Z))
    return float(np.sqrt(error / (total - exact.sum())) - 1)


@dataclass
class Job:
    title: str
    data: Callable
    k: int
    peers: dict
    target: float
    ours: Callable = pca
    memory: str | None = "8GB"  # of a worker; None for no cluster
    rounds: int = 3
    warm_peers: bool = False  # they compile kernels, or are so quick that their imports would show
    judge: Callable = worst_variance


_SMALL = {"peers": job_peers.SMALL, "target": 1, "memory": None, "rounds": 21, "warm_peers": True}
JOBS = {
    "cells": Job(
        "Cells",
        job_data.cells,
        50,
        job_peers.CELLS,
        3,
        partial(pca, prepare=job_data.prepared),
        warm_peers=True,
    ),
    "embeddings": Job("Embeddings", job_data.embeddings, 128, job_peers.EMBEDDINGS, 1.3),
    "field": Job("Field", job_data.field, 20, job_peers.FIELD, 1.5),
    "genotypes": Job(
        "Genotypes", job_data.genotypes, 10, job_peers.GENOTYPES, 5, partial(pca, prepare=standardized)
    ),
    "pbmc68k": Job("pbmc68k", partial(job_data.public, "pbmc68k"), 50, **_SMALL),
    "kos": Job("KOS", partial(job_data.public, "KOS"), 20, **_SMALL),
    "columns": Job(
        "By columns",
        job_data.by_columns,
        20,
        {"ourselves, on CSR": [[partial(by_rows)]]},
        1 / 1.5,
        raw_counts,
        "1GB",
        judge=excess,
    ),
}
LIMITS = {"wide": limits.wide, "tenfold": limits.tenfold}


@dataclass(eq=False)
class Entrant:
    tool: str
    setting: str
    run: Callable
    error: float = np.inf
    times: list = field(default_factory=list)

    @property
    def seconds(self):
        return median(self.times)


class Race:
    """One job's input, on a running cluster."""

    def __init__(self, job, A, exact, client):
        self.job, self.A, self.exact, self.client = job, A, exact[: job.k], client
        self.us = self.entrant("dask-schatten", partial(job.ours))

    def entrant(self, tool, candidate):
        def run():
            # We set our own limits, as for any user. One that is in force here would overrule them.
            with (
                contextlib.nullcontext()
                if tool == "dask-schatten" or tool.startswith("ourselves")
                else harness.blas_threads(2)
            ):
                return Found(*candidate(self.A, self.job.k))

        return Entrant(tool, report.setting(candidate), run)

    def lap(self, entrant):
        """Every tool is seeded, so its first answer is judged for all."""
        seconds, found = harness.timed(entrant.run, self.client)
        if not entrant.times:
            entrant.error = self.job.judge(found, self.exact, self.A)
            entrant.setting = found.how or entrant.setting
            print(
                f"  {entrant.tool} ({entrant.setting}): {_time(seconds)}, error {entrant.error:.1e}",
                flush=True,
            )
        entrant.times.append(seconds)

    def _climb(self, tool, ladder):
        """The first setting that is accurate enough or, with none, the most accurate. Time plays no part."""
        if len(ladder) == 1:
            return report.setting(ladder[0])
        tried = []
        for candidate in ladder:
            tried.append(self.entrant(tool, candidate))
            self.lap(tried[-1])
            if tried[-1].error <= TOLERANCE:
                break
        return min(tried, key=lambda entrant: entrant.error).setting

    def peers(self, file):
        """One setting from each ladder. `file` remembers it, for as long as the ladder stays the same."""
        chosen, entrants = json.loads(file.read_text()) if file.exists() else {}, []
        for tool, ladders in self.job.peers.items():
            for ladder in ladders:
                rungs = {report.setting(candidate): candidate for candidate in ladder}
                if (key := f"{tool}: {'; '.join(rungs)}") not in chosen:
                    chosen[key] = self._climb(tool, ladder)
                    file.write_text(json.dumps(chosen, indent=1))
                entrants.append(self.entrant(tool, rungs[chosen[key]]))
        return entrants

    def run(self, peers, rounds):
        """Each tool at its best setting, the best tool first."""
        for entrant in self.us, *{peer.tool: peer for peer in peers[::-1] if self.job.warm_peers}.values():
            entrant.run()
        for round_ in range(rounds):
            if round_ == 0 or self.client is None:
                close = peers
            elif round_ == 1:
                best = min(peers, key=_rank)
                close = [peer for peer in peers if _rank(peer) <= (_rank(best)[0], CONTENDING * best.seconds)]
                # Beside a peer that takes a minute, the noise of one run is small.
                close = [peer for peer in close if peer.seconds < 40]
            for entrant in (self.us, *close)[:: (-1) ** round_]:
                self.lap(entrant)
        for entrant in self.us, *close:
            print(
                f"  {entrant.tool} ({entrant.setting}): {', '.join(map(_time, entrant.times[:7]))}",
                flush=True,
            )
        bests = {}
        for peer in sorted(peers, key=_rank):
            bests.setdefault(peer.tool, peer)
        return list(bests.values())

    def alone(self, rounds):
        self.us.run()
        laps = []
        for _ in range(rounds):
            if self.client is None:
                seconds, found = harness.timed(self.us.run)
                laps.append((seconds, np.nan))
            else:
                box = []
                seconds, *cpu = harness.cpu_use(self.client, lambda box=box: box.append(self.us.run()))
                found = box[0]
                laps.append((seconds, sum(cpu)))
        seconds, cpu = np.median(laps, axis=0)
        took = _time(seconds) + (f" ({cpu:.1f} s of CPU)" if self.client else "")
        error = worst_variance(found, self.exact, self.A)
        print(f"{self.job.title}: {took}; {found.how}; worst variance error {error:.1e}", flush=True)


def _rank(entrant):
    return not entrant.error <= TOLERANCE, entrant.seconds


def _time(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _error(entrant):
    return f"{entrant.error:.0e}" + ("" if entrant.error <= TOLERANCE else " (**too large**)")


def _named(entrant):
    return entrant.tool + ("" if entrant.setting == "–" else f" ({entrant.setting})")


def _once(entrant):
    return _time(entrant.seconds) + ", once" * (len(entrant.times) == 1)


def rows(job, us, peers, floor):
    """The job's line in the main table, and in that of the other peers."""
    best, *others = peers
    ratio = best.seconds / us.seconds
    verdict = "met" if ratio >= job.target else "**missed**" if ratio >= min(1, job.target) else "**lost**"
    main = [
        job.title,
        f"{_time(us.seconds)} ({us.setting})",
        f"{_once(best)}: {_named(best)}",
        f"**{ratio:.2f}×**",
        f"{job.target:.2g}×, {verdict if us.error <= TOLERANCE else '**void**'}",
        f"{_time(sum(floor))} ({floor[0] / sum(floor):.0%} decoding)" if floor else "–",
        f"{_error(us)} / {_error(best)}" + " (excess)" * (job.judge is excess),
    ]
    return main, [job.title, "<br>".join(f"{_once(p)}: {_named(p)}, error {_error(p)}" for p in others)]


def publish(job, us, peers, floor, write):
    main, others = rows(job, us, peers, floor)
    header = ["Job", "dask-schatten", "Best peer", "Its time over ours", "Target", "Floor"]
    report.publish_rows(PAGE, "jobs", [*header, "Worst variance error: ours / its"], [main], write)
    if others[1]:
        report.publish_rows(PAGE, "other-peers", ["Job", "The other peers"], [others], write)


def compete(name, given):
    job = JOBS[name]
    A, exact = job.data(given.folder, given.variant)
    with harness.cluster(job.memory) if job.memory else contextlib.nullcontext() as client:
        race = Race(job, A, exact, client)
        if given.ours:
            return race.alone(given.rounds or (1 if client else job.rounds))
        with harness.stolen(name):
            stem = f"{name}-{given.variant}" if given.variant else name
            peers = race.run(race.peers(given.folder / f"{stem}-settings.json"), given.rounds or job.rounds)
    floor = None if given.variant else getattr(floors, name)(A, job.k)
    publish(job, race.us, peers, floor, given.write)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS | LIMITS)}")
    parser.add_argument("--write", action="store_true", help=f"rewrite these jobs' figures in docs/{PAGE}")
    parser.add_argument("--variant", choices=job_data.VARIANTS, help="a second spectrum, or sorted rows")
    parser.add_argument("--ours", action="store_true", help="time only dask-schatten")
    parser.add_argument("--rounds", type=int, help="how many times to time each job")
    parser.add_argument("--width", type=int, default=5_000_000, help="wide: the number of columns")
    parser.add_argument("--estimator", action="store_true", help="wide: run SchattenPCA, not low_rank")
    parser.add_argument("--keep", action="store_true", help="wide: keep the store afterwards")
    given = parser.parse_intermixed_args()
    if unknown := set(given.jobs) - {*JOBS, *LIMITS}:
        parser.error(f"there is no job {unknown.pop()!r}; give any of {', '.join(JOBS | LIMITS)}")
    if given.write and (given.variant or given.ours):
        parser.error("the page reports the standard races; leave out --write, or --variant and --ours")
    return given


def main():
    given = arguments()
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", FutureWarning)
    names = given.jobs or list(JOBS)
    for name in names:
        if name in LIMITS:
            LIMITS[name](given)
        else:
            compete(name, given)
    if JOBS.keys() & names and not (given.ours or given.variant):
        rates = f"{floors.dense_rate() / 1e9:.0f} Gflop/s dense, and {floors.sparse_rate() / 1e9:.0f} sparse"
        report.publish(PAGE, "machine", f"Measured on {report.machine()}: {rates}.", given.write)


if __name__ == "__main__":
    main()
