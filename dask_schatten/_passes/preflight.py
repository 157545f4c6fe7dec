"""Checks, before any work, that the scheduler and every worker can run the job."""

from __future__ import annotations

import logging
import os
import signal
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from .._base.errors import ClusterError, MissingPathError
from .._base.settings import setting
from .._base.version import __version__
from .._storage.location import Location
from .backend import WATCHED_MODULES, Worker

_log = logging.getLogger("dask_schatten")


def _questions() -> tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]:
    """Nested functions are pickled by value, so they also run where the package is missing."""

    def version() -> str | None:
        import importlib

        try:
            return str(importlib.import_module("dask_schatten").__version__)
        except ImportError:
            return None

    def describe(modules: Sequence[str], dask_worker: Any) -> dict[str, Any]:
        import sys

        import psutil
        from distributed.system import MEMORY_LIMIT

        return {
            "version": version(),
            "threads": dask_worker.state.nthreads,
            "limit": dask_worker.memory_manager.memory_limit,
            "machine": MEMORY_LIMIT,
            "host": dask_worker.ip,
            "used": psutil.Process().memory_info().rss,
            "loaded": [name for name in modules if name in sys.modules],
        }

    def unseen(paths: list[str]) -> list[str]:
        import os

        return [path for path in paths if not os.path.exists(path)]

    return version, describe, unseen


def _check_version(who: str, found: str | None) -> None:
    if found != __version__:
        has = "does not have dask-schatten" if found is None else f"has dask-schatten {found}"
        raise ClusterError(f"{who} {has}, but the driver has {__version__}; install that version everywhere")


def _ask(client: Any, question: Callable[..., Any], *arguments: Any, workers: Any = None) -> dict[str, Any]:
    """The answers of the workers that are alive; one that is leaving does not stop the job."""
    answers = client.run(question, *arguments, workers=workers, on_error="return")
    return {address: answer for address, answer in answers.items() if not isinstance(answer, BaseException)}


def check_scheduler(client: Any) -> None:
    _check_version("the scheduler", client.run_on_scheduler(_questions()[0]))


def survey_workers(client: Any) -> list[Worker]:
    """All of them, once there is one."""
    check_scheduler(client)
    workers = survey(client)
    for _ in range(3):  # a preemptible worker can be gone again before it is asked
        if not workers:
            _wait_for_a_worker(client)
            workers = survey(client)
    if not workers:
        raise ClusterError("no worker answers; check the workers' logs and that they run the driver's Python")
    return workers


def survey(client: Any, addresses: Collection[str] | None = None) -> list[Worker]:
    """Those of these workers that answer."""
    if addresses is not None and not addresses:
        return []
    answers = _ask(client, _questions()[1], WATCHED_MODULES, workers=addresses and list(addresses))
    sharing = Counter(answer["host"] for answer in answers.values())
    workers = []
    for address, answer in sorted(answers.items()):
        _check_version(f"worker {address}", answer["version"])
        limit = answer["limit"] or answer["machine"] // sharing[answer["host"]]
        workers.append(
            Worker(address, answer["threads"], int(limit), answer["used"], frozenset(answer["loaded"]))
        )
    return workers


def _wait_for_a_worker(client: Any) -> None:
    seconds = setting("worker-timeout")
    _log.warning("The cluster has no workers; waiting up to %.0f s for one.", seconds)
    demand = client.submit(int, pure=False)  # an adaptive cluster starts workers only for tasks
    try:
        demand.result(timeout=seconds)
    except TimeoutError:
        raise no_workers(seconds) from None
    finally:
        demand.release()


def no_workers(seconds: float) -> ClusterError:
    return ClusterError(
        f"no worker joined in {seconds:.0f} s; start workers or check their logs, then run again "
        "(resume=True keeps the finished passes)"
    )


def shield_from_interrupts(client: Any) -> None:
    """Ctrl-C and Jupyter's interrupt also reach a LocalCluster's workers, which then end and are not replaced.

    They still end with the driver's process.
    """
    _ask(client, _ignore_interrupts, os.getpid())


def _ignore_interrupts(driver: int) -> None:
    if os.getppid() == driver:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def check_paths(client: Any, locations: Sequence[Location]) -> None:
    paths = [location.url for location in locations if location.local]
    for address, missing in _ask(client, _questions()[2], paths).items() if paths else ():
        if missing:
            raise MissingPathError(
                f"worker {address} cannot see {missing[0]}; "
                "use a file system that all workers share, or object storage"
            )
