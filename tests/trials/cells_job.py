"""A user's script: python cells_job.py SCHEDULER FILES OUT. It says what it does, for the trial to act on."""

import json
import sys
import time

from distributed import Client

import dask_schatten as ds

scheduler, files, out = sys.argv[1:]
try:
    with Client(scheduler):
        began = time.monotonic()
        cells = (
            ds.open_matrix(files).normalize_rows(1e4).log1p().select(columns="highly_variable").standardize()
        )
        job = {"k": 20, "p": 2, "eps": 1e-5, "method": "sketch", "out": out, "resume": True}
        print("plan", json.dumps(vars(ds.plan(cells, **job))), flush=True)
        result = ds.low_rank(
            cells,
            **job,
            progress=lambda *report: print(f"{time.monotonic() - began:.2f}", *report, flush=True),
        )
        print(f"finished in {time.monotonic() - began:.2f} s and {result.passes} passes")
except ds.SchattenError as error:
    sys.exit(f"Error: {error}")
