"""Real schedulers, workers, drivers and an S3 server, as processes on loopback."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil
from distributed import Client

HERE = Path(__file__).parent
PATIENCE = 180  # seconds; reached only when a test fails
ENVIRONMENT_KEY, ENVIRONMENT_SECRET = "DUMMYENVIRONMENTKEY", "dummy-environment-secret"
OPTION_KEY, OPTION_SECRET = "DUMMYOPTIONKEY", "dummy-option/secret"
SECRETS = ENVIRONMENT_KEY, ENVIRONMENT_SECRET, OPTION_KEY, OPTION_SECRET

# Three passes or more, so that there is something to interrupt and to resume.
JOB = {"k": 5, "method": "sketch", "eps": 1e-6}
FLAGS = ("-k", "5", "--method", "sketch", "--eps", "1e-6")


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def put_json(path, value):
    path.with_suffix(".tmp").write_text(json.dumps(value))
    path.with_suffix(".tmp").rename(path)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def assert_no_secret(*texts, secrets=SECRETS):
    assert not [secret for secret in secrets for text in texts if secret in str(text)]


class Processes:
    """Starts Python processes, each in its own working folder and process group, and ends what is left."""

    def __init__(self, folder, environment):
        self.folder, self.environment, self.started = Path(folder), environment, []

    def start(self, *arguments, environment=None, **options):
        home = self.folder / f"process-{len(self.started)}"
        home.mkdir(parents=True)
        with open(home / "out.log", "w") as out, open(home / "err.log", "w") as err:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                env=self.environment | (environment or {}),
                **{"cwd": home, "stdout": out, "stderr": err, "start_new_session": True} | options,
            )
        process.home = home
        self.started.append(process)
        return process

    def command(self, *arguments, **options):
        return self.start("-m", "dask_schatten", *arguments, **options)

    def logs(self):
        return "".join(path.read_text() for path in self.folder.glob("process-*/*.log"))

    def close(self):
        for process in self.started:
            if process.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        child.kill()
                process.kill()
                process.wait()


def ended(process):
    """Its exit code, output and error output."""
    code = process.wait(PATIENCE)
    return code, (process.home / "out.log").read_text(), (process.home / "err.log").read_text()


def assert_one_line(outcome, code, pattern):
    assert outcome[0] == code and not outcome[1], outcome
    assert len(outcome[2].splitlines()) == 1 and re.search(pattern, outcome[2]), outcome[2]


def run_here(*arguments):
    """The command, in this process: for what does not depend on signals, logging or the environment."""
    from click.testing import CliRunner

    from dask_schatten._cli import main

    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


def info(path):
    code, out, err = run_here("info", path, "--json")
    assert code == 0, err
    return json.loads(out)


class Rig(Processes):
    """`dask scheduler`, and as many `dask worker`s as are asked for."""

    def __init__(self, folder, environment, tls=None, scheduler_environment=None):
        super().__init__(folder, environment | {"TRIPWIRE": str(folder)})
        self.tls, self.workers = tls, []
        card = self.folder / "scheduler.json"
        self.scheduler = self._dask(
            "scheduler", "--port", 0, "--scheduler-file", card, environment=scheduler_environment
        )
        until(lambda: card.exists() and card.read_text().rstrip().endswith("}"), "the scheduler")
        self.address = json.loads(card.read_text())["address"]
        self.client = self.connect()

    def connect(self):
        return Client(
            self.address, security=self.tls and self.tls.security(), set_as_default=False, timeout=PATIENCE
        )

    def _dask(self, role, *arguments, environment=None):
        loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        flags = self.tls.flags(role) if self.tls else ()
        return self.start("-m", "dask", role, *arguments, *loopback, *flags, environment=environment)

    def start_worker(self, environment=None, tripwire=True):
        options = "--no-nanny", "--nthreads", 1, "--memory-limit", "3GB", "--local-directory", "."
        preload = ("--preload", HERE / "cluster_tripwire.py") if tripwire else ()
        self.workers.append(self._dask("worker", self.address, *options, *preload, environment=environment))
        return self.workers[-1]

    def staff(self, count):
        """Have exactly `count` workers, all known to the scheduler."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            self.kill(self.workers[-1])
        while len(self.workers) < count:
            self.start_worker()
        self.settle()

    def settle(self):
        def known():
            return set(self.pids().values()) == {w.pid for w in self.workers if w.poll() is None}

        until(lambda: known() and len(self.client.nthreads()) == len(self.pids()), "the workers")

    def pids(self):
        return self.client.run(os.getpid, on_error="ignore")

    def kill(self, worker):
        worker.kill()
        worker.wait()
        self.workers.remove(worker)

    def worker_at(self, address):
        pid = self.pids()[address]
        return next(worker for worker in self.workers if worker.pid == pid)

    def trap(self, pattern, action="hold", once=False):
        put_json(self.folder / "trap.json", {"pattern": pattern, "action": action, "once": once})

    def sprung(self):
        return [int(path.name.partition("-")[2]) for path in self.folder.glob("sprung-*")]

    def await_trap(self, driver=None):
        until(lambda: self.sprung() or (driver and driver.poll() is not None), "a task to reach the trap")
        assert self.sprung(), ended(driver)

    def release(self):
        for path in [self.folder / "trap.json", *self.folder.glob("sprung-*")]:
            path.unlink(missing_ok=True)

    def await_idle(self):
        """Until no task, result or kept block of any job is left."""

        def held(dask_worker):
            from dask_schatten._passes import block_cache

            return (
                len(dask_worker.data)
                + sum(len(s.pieces) + len(s.staged) for s in block_cache._caches.values())
                + len(block_cache._running)
            )

        def known(dask_scheduler):
            return len(dask_scheduler.tasks)

        def busy():
            return self.client.run_on_scheduler(known) or any(self.client.run(held).values())

        until(lambda: not busy(), "the workers' memory to be freed")

    def close(self):
        with contextlib.suppress(Exception):
            self.client.close(timeout=5)
        super().close()


class S3(Processes):
    def __init__(self, folder, environment):
        super().__init__(folder, environment)
        self.heal()
        self.start(HERE / "cluster_s3_server.py", folder, ENVIRONMENT_KEY, OPTION_KEY)
        until((self.folder / "port").exists, "the S3 server")
        self.endpoint = f"http://127.0.0.1:{(self.folder / 'port').read_text()}"
        self.options = {"key": OPTION_KEY, "secret": OPTION_SECRET, "endpoint_url": self.endpoint}

    def fail(self, pattern, times=10**9, after=0, status=409, code="OperationAborted"):
        """Fail each distinct matching request `times` times, once `after` have been let through.

        Neither botocore nor s3fs retries the default fault, so it reaches our own retries.
        """
        rule = {"pattern": pattern, "times": times, "after": after, "status": status, "code": code}
        put_json(self.folder / "fault.json", rule | {"id": uuid.uuid4().hex})

    def heal(self):
        put_json(self.folder / "fault.json", None)

    def take_requests(self):
        """[access key, "served" or "fault", method, path] for each request since the last call."""
        log = self.folder / "requests.log"
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [line.split(" ", 3) for line in lines]
