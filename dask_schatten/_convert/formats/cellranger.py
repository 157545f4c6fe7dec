"""A Cell Ranger folder. Its matrix is features × cells; samples are our rows, so it is turned round."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..._base.errors import InputError
from ..files import listed, reading
from ..inputs import Input
from ..paths import cellranger_files
from ..pieces import Dense, Sparse
from . import mtx


def _only(folder: Path, *stems: str) -> Path:
    with reading(folder):
        files = cellranger_files(folder, *stems)
    # An unpacked copy often sits beside the compressed file.
    files = [file for file in files if file.with_suffix("") not in files]
    if len(files) != 1:
        found = listed([file.name for file in files]) or "none"
        raise InputError(
            f"a Cell Ranger folder has one {' or '.join(stems)}, and {folder} has {found}; "
            "give the .mtx file itself, with --transpose for cells as rows"
        )
    return files[0]


def _check_count(names: Input, expected: int) -> None:
    count = sum(bool(line.strip()) for _, block in names.lines().blocks() for line in block)
    if count != expected:
        raise InputError(
            f"{names.path} lists {count:,} names where the matrix has {expected:,}; "
            "use the files of one run, or give the .mtx file itself"
        )


def read(folder: Input) -> Dense | Sparse:
    path = folder.path
    if not path.is_dir():
        raise InputError(f"{path} is a file; give the Cell Ranger folder that holds matrix.mtx")
    values = _only(path, "matrix.mtx")
    matrix = mtx.read(replace(folder, path=values))
    assert matrix.shape is not None
    features, cells = matrix.shape[::-1] if matrix.flipped else matrix.shape
    names = _only(path, "features.tsv", "genes.tsv"), _only(path, "barcodes.tsv")
    _check_count(replace(folder, path=names[0]), features)
    _check_count(replace(folder, path=names[1]), cells)
    folder.notes.append(f"read as {cells:,} cells × {features:,} features")
    others = {file.name for file in path.iterdir() if file not in (values, *names)} - {".DS_Store"}
    folder.left_out("files", sorted(others))
    return replace(matrix, flipped=not matrix.flipped)
