"""Has a change slowed the tuned path? Times this checkout beside another, in turn, on the two workloads.

    git worktree add ../before COMMIT
    python benchmarks/against.py FOLDER ../before

FOLDER keeps the generated matrices, as for speed.py. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import report
import workloads

LAPS = """
import json, sys
from harness import cluster, timed
import dask_schatten as ds

def job(path, p):
    result = ds.low_rank(path, 20, p=p, eps=1e-3)
    return result.Y.compute(), result.passes

found = []
for path, p in zip(sys.argv[1:], (1, 2)):
    with cluster() as client:
        passes = job(path, p)[1]
        found.append([passes, [timed(lambda: job(path, p), client)[0] for _ in range(3)]])
print(json.dumps(found))
"""


def laps(checkout, paths):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(Path(__file__).parent)])}
    command = [sys.executable, "-P", "-c", LAPS, *paths]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("other", type=lambda path: Path(path).resolve())
    parser.add_argument("--rounds", type=int, default=4)
    options = parser.parse_args()
    paths = workloads.dense(options.folder), workloads.sparse(options.folder)
    found = {Path(__file__).resolve().parents[1]: [], options.other: []}
    for round_ in range(options.rounds):
        for checkout in list(found)[:: (-1) ** round_]:
            found[checkout].append(laps(checkout, paths))
    lines = []
    for i, name in enumerate(("dense", "sparse")):
        ours, theirs = (np.median([run[i][1] for run in runs]) for runs in found.values())
        passes = " / ".join(str(runs[0][i][0]) for runs in found.values())
        lines.append((name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}", passes))
    print(report.table(["Workload", "This checkout, s", "The other, s", "Ratio", "Passes"], lines))


if __name__ == "__main__":
    main()
