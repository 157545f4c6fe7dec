"""Prints a benchmark's table, and can put it between its marker comments in docs/algorithm.md."""

import os
import platform
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "algorithm.md"


def machine():
    return f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"


def publish(name, lines, write):
    text = "\n".join(lines)
    print(text)
    if write:
        begin, end = f"<!-- {name}: begin -->\n", f"<!-- {name}: end -->"
        before, _, rest = PAGE.read_text(encoding="utf-8").partition(begin)
        if end not in rest:
            raise SystemExit(f"{PAGE} has no {name} markers; restore them")
        PAGE.write_text(f"{before}{begin}{text}\n{rest[rest.index(end) :]}", encoding="utf-8")
