"""A Cell Ranger folder. Its matrix is features × cells; samples are our rows, so it is turned round."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from ..._sources.labels import GENE_IDS, Coordinate, Labels
from ..files import listed, quoted, reading
from ..inputs import Input
from ..names import RowNames
from ..paths import cellranger_files
from ..pieces import Dense, Sparse
from . import mtx

_GENES = "Gene Expression"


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


def _records(names: Input, expected: int) -> Iterator[list[str]]:
    """The lines that are not blank, in batches."""
    count = 0
    for _, block in names.lines().blocks():
        lines = [line.strip() for line in block if line.strip()]
        count += len(lines)
        yield lines
    if count != expected:
        raise InputError(
            f"{names.path} lists {count:,} names where the matrix has {expected:,}; "
            "use the files of one run, or give the .mtx file itself"
        )


def _features(file: Input, count: int) -> dict[str, Coordinate]:
    """Each line has an id, then perhaps a symbol, then perhaps a type."""
    rows = [line.split("\t") for lines in _records(file, count) for line in lines]
    columns, width = {"var": np.array([row[:2][-1] for row in rows], object)}, min(map(len, rows))
    if width > 1:
        columns[GENE_IDS] = np.array([row[0] for row in rows], object)
    if width > 2:
        columns["gene_expression"] = np.array([row[2] == _GENES for row in rows])
        if others := Counter(row[2] for row in rows if row[2] != _GENES):
            kinds = listed([f"{number:,} {quoted(kind)}" for kind, number in others.items()], str)
            remedy = "; to keep only the genes, choose the columns 'gene_expression'"
            some = others.total() < count
            file.notes.append(f"the features are not all gene expression ({kinds}){remedy * some}")
    return {name: Coordinate(("var",), values) for name, values in columns.items()}


def read(folder: Input) -> Dense | Sparse:
    path = folder.path
    if not path.is_dir():
        raise InputError(f"{path} is a file; give the Cell Ranger folder that holds matrix.mtx")
    values = _only(path, "matrix.mtx")
    matrix = mtx.read(replace(folder, path=values))
    assert matrix.shape is not None
    features, cells = matrix.shape[::-1] if matrix.flipped else matrix.shape
    names = _only(path, "features.tsv", "genes.tsv"), _only(path, "barcodes.tsv")
    others = {file.name for file in path.iterdir() if file not in (values, *names)} - {".DS_Store"}
    barcodes = RowNames(folder)
    coordinates = _features(replace(folder, path=names[0]), features)
    for lines in _records(replace(folder, path=names[1]), cells):
        barcodes.append([line.partition("\t")[0] for line in lines])
    labels = Labels("obs", ("var",), (features,), {"obs": Coordinate(("obs",), barcodes), **coordinates})
    folder.notes.append(f"read as {cells:,} cells × {features:,} features")
    folder.left_out("files", sorted(others))
    return replace(matrix, flipped=not matrix.flipped, labels=lambda shape: labels)
