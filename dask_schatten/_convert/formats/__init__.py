"""The formats that can be converted. A new one is a module here and a line in `TABLE`.

Each module has ``read(file: Input)``, which returns a `Dense` or a `Sparse`. It is imported only when
it is needed, as the readers load NumPy, Zarr or Arrow.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    module: str
    suffixes: tuple[str, ...] = ()
    magic: bytes | None = None  # How its files start, once decompressed.
    text: bool = False  # It takes --encoding.
    options: tuple[str, ...] = ()  # The other reading options that mean something for it.
    container: bool = False  # A path may go on inside it.
    direct: bool = False  # It can also be approximated without being converted.


TABLE = {
    "mtx": Format("mtx", (".mtx", ".mm"), text=True),
    "cellranger": Format("cellranger", text=True),
    "uci": Format("uci", text=True),
    "svmlight": Format("svmlight", (".svm", ".svmlight", ".libsvm"), text=True),
    "csv": Format(
        "csv",
        (".csv", ".tsv", ".tab"),
        text=True,
        options=("delimiter", "decimal", "skip_rows", "skip_columns"),
    ),
    "parquet": Format("parquet", (".parquet", ".pq"), b"PAR1\x15", options=("skip_columns",)),
    "npy": Format("npy", (".npy",), b"\x93NUMPY"),
    "npz": Format("npz", (".npz",), container=True),
    "zarr": Format("stores", container=True, direct=True),
    "h5ad": Format("stores", (".h5ad",), b"\x89HDF\r\n", container=True, direct=True),
}
FORMATS = tuple(TABLE)
