"""What runs inside the scheduler, and in workers as they join. The plugins stay after the job, for Y."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

from distributed import Client, SchedulerPlugin, Status, WorkerPlugin

_UNFIT = "schatten-unfit"


def _is_ours(key: Any) -> bool:
    name = str(key[0] if isinstance(key, tuple) else key)
    return name.startswith("schatten") or name.endswith("-schatten")


class _Rehome(SchedulerPlugin):
    """Frees our tasks from their preferred workers when the workers change."""

    name, idempotent = "schatten-rehome", True

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        """A task that finds no worker at all is later offered only to the one it prefers, which is gone."""
        if finish == "no-worker" and _is_ours(key):
            self._scheduler.set_restrictions({key: None})

    def add_worker(self, scheduler: Any, worker: str) -> None:
        """Otherwise all that a newcomer computes would be sent to the first workers to be merged."""
        waiting = (task for task in scheduler.tasks.values() if task.state == "waiting")
        scheduler.set_restrictions(
            {t.key: None for t in waiting if t.worker_restrictions and _is_ours(t.key)}
        )


def _porter() -> WorkerPlugin:
    """A nested class is pickled by value, so it also runs where the package is missing."""
    topic = _UNFIT

    class Porter(WorkerPlugin):
        """Dask ends a worker that cannot unpickle a task. This says why beforehand, there and to the driver."""

        name, idempotent = "schatten-porter", True

        async def setup(self, worker: Any) -> None:
            import importlib.util
            import logging

            if importlib.util.find_spec("dask_schatten") is None:
                logging.getLogger("distributed.worker").error(
                    "This worker does not have dask-schatten, and will stop if it is sent one of its tasks; "
                    "install the driver's version here"
                )
                await worker.scheduler.log_event(topic=topic, msg=worker.address)

    return Porter()


def install(client: Client) -> float:
    """It returns the scheduler's time from before."""
    now = float(client.run_on_scheduler(time.time))
    client.register_plugin(_Rehome())
    client.register_plugin(_porter())
    return now


class Census(NamedTuple):
    workers: set[str]
    unfit: set[str]  # those that have joined without the package, whether or not they are still there
    busy: bool  # whether any worker is running any task
    changes: int  # rises whenever a task of any client changes its state


def census(since: float, dask_scheduler: Any) -> Census:
    workers = dask_scheduler.workers.values()
    return Census(
        {worker.address for worker in workers if worker.status != Status.init},
        {address for when, address in dask_scheduler.get_events(_UNFIT) if when >= since},
        any(worker.executing for worker in workers),
        dask_scheduler.transition_counter,
    )
