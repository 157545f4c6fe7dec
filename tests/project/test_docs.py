"""The manual's Python examples run, and its relative links lead somewhere.

A page's blocks run in order, as one program. `<!-- not run: reason -->` just above a block skips it.
"""

import re
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import anndata
import pytest
from matrices import counts

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(
    r"^[ \t]*(?P<fence>`{3,})(?P<language>\w*).*\n(?P<code>(?s:.*?))^[ \t]*(?P=fence)[ \t]*$", re.M
)
SKIP = re.compile(r"<!-- not run: [^\s>][^>]*-->\s*\Z")
RUNNER = """
import sys, warnings, dask_schatten
warnings.simplefilter("error", dask_schatten.ConvergenceWarning)
exec(compile(sys.stdin.buffer.read(), sys.argv.pop(), "exec"))
"""


def read(page):
    return page.read_text(encoding="utf-8")


def program(text):
    """The blocks to run, each on its own lines of the page, so that a traceback points into the page."""
    code = ""
    for block in FENCE.finditer(text):
        if block["language"] in ("python", "py") and not SKIP.search(text, 0, block.start()):
            code += "\n" * (text.count("\n", 0, block.start("code")) - code.count("\n"))
            code += textwrap.dedent(block["code"])
    return code


def run(page, folder):
    command = [sys.executable, "-c", RUNNER, str(page)]
    code = program(read(page))
    return subprocess.run(command, input=code, cwd=folder, capture_output=True, encoding="utf-8", timeout=900)


def anchors(text):
    """As GitHub makes them from the headings."""
    found = []
    for heading in re.findall(r"^#+ +(.*?) *$", FENCE.sub("", text), re.M):
        found.append(re.sub(r"[^\w\- ]", "", re.sub(r"\]\(.*?\)", "", heading).lower()).replace(" ", "-"))
    return {f"{name}-{n}" if (n := found[:i].count(name)) else name for i, name in enumerate(found)}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for match in re.finditer(r"\]\(([^)\s]+)|^\[[^\]^]+\]: +(\S+)|(?:src|href)=\"([^\"]+)", prose, re.M):
        link = match[match.lastindex]
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(read(target))):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if program(read(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if page.name == "README.md":  # it starts from a user's files
        (tmp_path / "samples").mkdir()
        for name in "samples/1", "samples/2", "new":
            anndata.AnnData(counts()).write_h5ad(tmp_path / f"{name}.h5ad")
    done = run(page, tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links(page):
    assert broken_links(page) == []


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n[a](#a-title) [b](page.md#none) [c](gone.md) `x[0](y)`\n"
        "<!-- not run: it fails -->\n```python\nraise KeyError\n```\n"
        "- item\n  ```python\n  zero = 0\n  ```\n"
        "<!-- not run: -->\n```python\n1 / zero\n```\n"
    )
    assert broken_links(page) == ["page.md#none", "gone.md"]
    assert re.search(r'page.md", line 13.*ZeroDivisionError', run(page, tmp_path).stderr, re.S)
