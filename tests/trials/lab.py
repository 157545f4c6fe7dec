"""What every trial needs: processes with logs, patience, and the certainty that it is cut off."""

import os
import re
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def sh(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done.stdout


def until(condition, what, seconds=300, step=0.1):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(step)
    return value


def assert_cut_off():
    links = re.findall(r"^\d+: (\w+)", sh("ip", "link"), re.MULTILINE)
    assert os.getppid() == 1 and links == ["lo"], "start a trial with tests/trials/run"


def example(page, heading):
    """The first block of code under a heading of the manual."""
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"^#+ {heading}\n.*?^```\w+\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]


class Process(subprocess.Popen):
    def __init__(self, log, *words, **options):
        self.log = Path(log)
        with self.log.open("w") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            super().__init__(list(map(str, words)), start_new_session=True, **streams | options)

    def said(self):
        return self.log.read_text(errors="replace")

    def says(self, pattern, seconds=300):
        def found():
            ended, match = self.poll() is not None, re.search(pattern, self.said(), re.MULTILINE)
            assert match or not ended, self.said()[-3000:]
            return match

        return until(found, f"{pattern!r} in {self.log}", seconds, 0.02)

    def end(self):
        if self.poll() is None:
            os.killpg(self.pid, 9)
        self.wait()
