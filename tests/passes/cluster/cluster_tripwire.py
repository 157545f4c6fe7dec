"""Preloaded into each worker, so that a test can act at the moment a given task is running.

A task checks before each block whether its job is still wanted. That check also looks at
`trap.json` in the folder named by TRIPWIRE, and the first task whose key matches springs the trap.
"""

import json
import os
import re
import signal
import time
from pathlib import Path

from distributed import get_worker

from dask_schatten._passes import row_product, tasks


def dask_setup(worker):
    folder, check_wanted = Path(os.environ["TRIPWIRE"]), tasks.check_wanted

    def check(job):
        check_wanted(job)
        try:
            trap = json.loads((folder / "trap.json").read_text())
            if not re.search(trap["pattern"], str(get_worker().get_current_task())):
                return
            if trap["once"]:
                (folder / "trap.json").unlink()
        except FileNotFoundError:
            return
        (folder / f"sprung-{os.getpid()}").touch()
        if trap["action"] == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if trap["action"] == "raise":
            raise ArithmeticError("a fault\non two lines")
        while (folder / f"sprung-{os.getpid()}").exists():
            check_wanted(job)
            time.sleep(0.02)

    tasks.check_wanted = row_product.check_wanted = check
