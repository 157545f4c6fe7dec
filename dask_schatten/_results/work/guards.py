"""What a job may delete: only files that we wrote, and never those that it reads."""

from __future__ import annotations

import re

from ..._base.errors import OutputExistsError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.ownership import TEMPORARY
from ..._storage.references import reads_from
from ..store.format import ARRAYS, INTERNAL, MEMBERS
from .journal import PASS_FILE
from .status import DETACHED, JOB, STOP, work_folder

_RUN = "run-[0-9a-f]{32}"
_RESULT = rf"{_RUN}/result(\.previous|\.unfinished-[0-9a-f]{{32}})?"
_GROUP = f"{_RESULT}(/labels|/internal|/steps|/input_labels)?"
_ARRAY = rf"{_RESULT}/({'|'.join(ARRAYS)}|(labels|steps|input_labels)/[\w-]+|internal/({'|'.join(INTERNAL)}))"
_PASSES, _SCRATCH = "passes-[0-9a-f]{16}", rf"{_RUN}/scratch/schatten_pass\d+-\w+"
# The work folder's entries go by their names, as a killed job leaves any of them without the others.
_WORK = {
    "folder": re.compile(rf"{_PASSES}|{_RUN}(/scratch)?|{_SCRATCH}|{_GROUP}|{_ARRAY}(/c(/\d+)*)?"),
    "file": re.compile(
        rf"(lock|(job|detached|stop|{_RUN}/status)\.json|{_PASSES}/{PASS_FILE}|{_SCRATCH}/\d+"
        rf"|({_GROUP}|{_ARRAY})/zarr(\.json|(?=\.))|{_ARRAY}/c(/\d+)+)({TEMPORARY.pattern})?"
        r"|(.*/)?(\.DS_Store|\.nfs[0-9a-f]+)"
    ),
}
_SIGNATURES = {JOB: "format_version", DETACHED: "driver", STOP: "driver"}


def _foreign_in_work(folder: Location) -> list[str]:
    return [
        name
        for name, kind in files.entries(folder)
        if not (kind in _WORK and _WORK[kind].fullmatch(name))
        or (name in _SIGNATURES and not _signed(folder / name, _SIGNATURES[name]))
    ]


def _signed(file: Location, key: str) -> bool:
    return key in (files.read_json(file) or {}) or not files.read_bytes(file)


def check_work_folder(folder: Location) -> None:
    names = files.children(folder) or []
    foreign = _foreign_in_work(folder) if names else []
    if foreign or folder.path.rpartition("/")[2] in names:  # a file lists itself
        what = f"holds {foreign[-1]!r}, which is" if foreign else "is"
        raise OutputExistsError(f"{folder} is needed as a work folder but {what} not ours; move it")


def remove_ours(folder: Location, *names: str) -> None:
    """Remove these entries of a work folder, less whatever was put there while the job ran."""
    foreign = _foreign_in_work(folder) if names else []

    def remove(name: str) -> None:
        if name in foreign:
            return
        if any(other.startswith(f"{name}/") for other in foreign):
            for child in files.children(folder / name) or []:
                remove(f"{name}/{child}")
        else:
            files.remove(folder / name)

    for name in names:
        remove(name)


def check_apart(source: object, out: Location) -> None:
    """Refuse an input that is read from `out` or from its work folder."""
    for home in out, work_folder(out):
        if files.children(home) and reads_from(source, home, "|".join(MEMBERS)):
            raise OutputExistsError(
                f"the input is read from {home}, so that is never overwritten; choose another output path"
            )
