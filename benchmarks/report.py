"""Tables, and the places in the docs where the benchmarks write them."""

import os
import platform
import re
from pathlib import Path

import psutil

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def megabytes(count):
    return f"{count / 1e6:,.0f}"


def setting(candidate):
    return ", ".join(f"{name}={value}" for name, value in candidate.keywords.items()) or "–"


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = psutil.virtual_memory().total / 2**30
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"


def _parts(page, name):
    return re.split(f"<!-- /?{name} -->", (DOCS / page).read_text())


def _write(page, name, before, text, after):
    (DOCS / page).write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}")


def publish(page, name, text, write=True):
    """Print `text`, and put it between the page's `<!-- name -->` and `<!-- /name -->`."""
    print(f"\n{text}\n", flush=True)
    if write:
        before, _, after = _parts(page, name)
        _write(page, name, before, text, after)


def publish_rows(page, name, header, rows, write=True):
    """Print a table. On the page, each row replaces the one with the same first cell, and the others stay."""
    print(f"\n{table(header, rows)}\n", flush=True)
    if write:
        before, old, after = _parts(page, name)
        cells = [line[2:-2].split(" | ") for line in old.strip().splitlines()[2:]]
        merged = {row[0]: row for row in (*cells, *rows)}
        _write(page, name, before, table(header, merged.values()), after)
