"""Time at equal error, beside the peers, and the other figures of docs/performance.md.

python benchmarks/speed.py FOLDER [CASE ...] [--write]

FOLDER keeps the generated matrices (25 GB) and each case's figures. Run nothing else meanwhile.
"""

import argparse
import importlib
import itertools
import json
import operator
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import costs
import dask.array as da
import footprints
import peers
import report
import threadpoolctl
import workloads
import zarr
from costs import EPS, K, ours
from harness import calm_rounds, cluster, stolen, timed, watched
from judges import DenseJudge, SparseJudge

CONTENDING = 1.5  # settings within this factor of the fastest peer are timed again, interleaved with us
NEAR = 3  # so is each tool's best setting within this factor, since a single time can be far off
SECONDS = operator.itemgetter("seconds")


def _sufficient(name, ladders, path, excess, client, tried):
    """The first setting of each ladder that meets eps."""
    met = []
    for ladder in ladders:
        for candidate in ladder:
            try:
                seconds, factors = timed(partial(candidate, path, K), client)
            except Exception as error:
                print(f"  {name} ({report.setting(candidate)}) failed: {type(error).__name__}", flush=True)
                continue
            error = float(excess(*factors))
            tried.append({"tool": name, "seconds": seconds, "excess": error})
            print(f"  {name} ({report.setting(candidate)}): {seconds:.2f} s, excess {error:.2g}", flush=True)
            if error <= EPS:
                met.append(
                    {"run": partial(candidate, path, K), "setting": report.setting(candidate), **tried[-1]}
                )
                break
    return met


def _read_once(path):
    node = zarr.open(path, mode="r")
    arrays = (
        [node] if isinstance(node, zarr.Array) else [node[name] for name in ("data", "indices", "indptr")]
    )
    corners = [
        da.from_zarr(a).map_blocks(lambda x: x.ravel()[:1].reshape([1] * x.ndim), dtype=a.dtype)
        for a in arrays
    ]
    return da.compute(*corners)


def _alone(memory, run):
    """Seconds on a new cluster that has run only this tool, once. Where memory is short, the libraries that
    one tool leaves loaded count against the next, and a worker that it kills is replaced by a cold one."""
    with cluster(memory) as client:
        run()
        return timed(run, client)[0]


def _contenders(found):
    """The peers' settings that are worth timing again, fastest first."""
    settings = sorted(itertools.chain(*found.values()), key=SECONDS)
    fastest, bests = settings[0]["seconds"], [min(met, key=SECONDS) for met in found.values() if met]
    return [row for row in settings if row["seconds"] <= fastest * (NEAR if row in bests else CONTENDING)]


def race(path, p, judge, ladders, memory, alone=False):
    excess, tried = partial(judge.excess, p=p), []
    us = {"tool": "dask-schatten", "run": partial(ours, path, p)}
    floor = {
        "tool": "One read through zarr",
        "setting": "–",
        "excess": None,
        "run": partial(_read_once, path),
    }
    with cluster(memory) as client:
        us["run"]()  # compiles the kernels; nothing else is carried over
        with watched(client) as seen:
            *factors, passes = us["run"]()
    us.update(setting=f"defaults; passes: {passes}", excess=float(excess(*factors)))

    def laps(lap):
        return calm_rounds(lambda: [lap(row["run"]) for row in (us, *close, floor)], 3)

    with cluster(memory) as client:
        found = {
            name: _sufficient(name, ladder, path, excess, client, tried) for name, ladder in ladders.items()
        }
        close = _contenders(found)
        if not alone:
            us["run"]()  # loads our libraries, as the ladders did the peers'
            rounds = laps(lambda run: timed(run, client)[0])
    if alone:
        rounds = laps(partial(_alone, memory))
    for row, seconds in zip((us, *close, floor), zip(*rounds, strict=True), strict=True):
        print(f"  {row['tool']} ({row['setting']}): {', '.join(f'{t:.2f}' for t in seconds)} s", flush=True)
        row.update(seconds=median(seconds), runs=3)
    rivals = [min([row for row in met if row in close] or met, key=SECONDS) for met in found.values() if met]
    rows = [us, *sorted(rivals, key=SECONDS), floor]
    lines = [
        (
            row["tool"],
            row["setting"],
            "" if row["excess"] is None else f"{row['excess']:.1e}",
            f"{row['seconds']:.2f}",
            row.get("runs", 1),
            f"{row['seconds'] / us['seconds']:.2f}",
        )
        for row in rows
    ]
    lines += [(name, "failed, or never met eps", "", "", "", "") for name, met in found.items() if not met]
    text = report.table(["Tool", "Setting", "True excess", "Seconds", "Runs", "Time over ours"], lines)
    text += (
        f"\n\nOur run peaked at {report.megabytes(seen['worker'])} MB on a worker, spilled {seen['spilled']:,.0f} "
        f"bytes, and restarted {'a' if seen['restarted'] else 'no'} worker."
    )
    return {"text": text, "points": [*tried, {name: us[name] for name in ("tool", "seconds", "excess")}]}


def dense(folder):
    return race(workloads.dense(folder), 1, DenseJudge(workloads.dense(folder)), peers.DENSE, "8GB")


def tight(folder):
    path = workloads.dense(folder)
    return race(path, 1, DenseJudge(path), peers.OUT_OF_CORE, "600MB", alone=True)


def sparse(folder):
    return race(workloads.sparse(folder), 2, SparseJudge(workloads.sparse(folder), K), peers.SPARSE, "8GB")


RACES = {"dense": dense, "tight": tight, "sparse": sparse}
OTHERS = costs.guess, costs.kernel, costs.scaling, costs.cold, footprints.shapes, footprints.rows
CASES = RACES | {case.__name__: case for case in OTHERS}


def plot(saved):
    import matplotlib.pyplot as plt

    titles = {"dense": "Dense, 8 GB a worker", "tight": "Dense, 600 MB a worker", "sparse": "Sparse"}
    races = {title: saved[name]["points"] for name, title in titles.items() if name in saved}
    figure, axes = plt.subplots(
        1, len(races), figsize=(11, 4), sharey=True, squeeze=False, layout="constrained"
    )
    tools, marks = list(dict.fromkeys(point["tool"] for points in races.values() for point in points)), {}
    for ax, (title, points) in zip(axes[0], races.items(), strict=True):
        for point in points:
            index = tools.index(point["tool"])
            style = (
                {"c": "k", "marker": "*", "s": 160}
                if point["tool"] == "dask-schatten"
                else {"c": f"C{index}"}
            )
            marks[point["tool"]] = ax.scatter(point["seconds"], max(point["excess"], 1e-6), **style)
        ax.axhline(EPS, color="grey", linestyle="--")
        ax.set(xscale="log", yscale="log", title=title, xlabel="seconds", xlim=(1, 150))
    axes[0, 0].set_ylabel("true excess (dashed: eps; floored at 1e-6)")
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=4)
    figure.savefig(report.DOCS / "performance.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md and its plot")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", module="dask|distributed")
    importlib.import_module("sklearn.utils.extmath")  # so that no timed call does
    kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
    print(f"{report.machine()}; BLAS kernels: {', '.join(kernels) or 'unknown'}", flush=True)
    for name in options.cases or CASES:
        with stolen(name):
            figures = CASES[name](options.folder)
        (options.folder / f"{name}.json").write_text(json.dumps(figures))
        report.publish("performance.md", name, figures["text"], options.write)
    saved = {file.stem: json.loads(file.read_text()) for file in options.folder.glob("*.json")}
    if options.write and saved.keys() & RACES:
        plot(saved)


if __name__ == "__main__":
    main()
