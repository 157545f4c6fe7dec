"""Reading the factors that are to be certified: a result of ours, or any other tool's arrays."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError, MissingPathError
from .._kernels.arrays import adjoint, wide_dtype
from .._kernels.standardization import Standardization
from .._results.result import Result
from .._sources.base import Source, is_instance
from .._sources.opening import open_source, read_whole
from .._storage.location import Location

Options = Mapping[str, Any] | None


@dataclass(frozen=True)
class Factors:
    """(Y, Z) or (u, s, vh), with paths opened and nothing computed."""

    parts: tuple[Any, ...]
    storage_options: Options
    result: Result | None = None

    @classmethod
    def of(cls, given: Any, storage_options: Options) -> Factors:
        if isinstance(given, str | os.PathLike):
            from .._results.opening import open_result

            given = open_result(given, storage_options=storage_options)
        if isinstance(given, Result):
            return cls((given.Y, given.Z), storage_options, given)
        if not isinstance(given, tuple | list) or len(given) not in (2, 3):
            raise InputError(
                f"cannot read factors from this {type(given).__name__}; give a Result, its path, (Y, Z) or (u, s, vh)"
            )
        return cls(tuple(_mapped(part) for part in given), storage_options)

    def holder(self) -> Any:
        """The client whose workers hold a factor, if one does."""
        if "distributed" not in sys.modules:
            return None
        from distributed import futures_of

        lazy = [part for part in self.parts if is_instance(part, "dask.array", "Array")]
        return next((future.client for future in futures_of(lazy)), None)

    def read(self, A: Any, client: Any) -> tuple[Source, Source, np.ndarray, Standardization]:
        """The matrix that was factored and Y, both unread; Z; and any centring and scaling that a result knows."""
        if self.result is None:
            source = open_source(A, self.storage_options)
            return source, *self._fitting(source.shape, client), Standardization()
        layer = self.result._reading().layer
        if is_instance(A, "anndata", "AnnData") and layer not in (None, "X", "raw", *A.layers):
            warnings.warn(
                f"the AnnData has no layer {layer!r}, so its X is certified", UserWarning, stacklevel=3
            )
            A = open_source(A)
        source, used = self.result._read(A, self.storage_options, same_rows=True)
        Y, Z = self._fitting((source.shape[0], len(self.result.Z)), client)
        return source, Y, Z[used], self.result._frame.take(used)

    def _fitting(self, shape: tuple[int, int], client: Any) -> tuple[Source, np.ndarray]:
        """Y and Z, once they are known to fit a matrix of this shape."""
        (m, n), svd = shape, len(self.parts) == 3
        try:
            Y = open_source(self.parts[0], self.storage_options)
        except InputError as error:
            raise type(error)(f"{'u' if svd else 'Y'}: {error}") from None
        k, wanted = Y.shape[1], "(u, s, vh) as m × k, k and k × n" if svd else "(Y, Z) as m × k and n × k"
        names = ("s", "vh") if svd else ("Z",)
        rest = [self._gather(name, part, client) for name, part in zip(names, self.parts[1:], strict=True)]
        shapes = [Y.shape, *(part.shape for part in rest)]
        if shapes != ([(m, k), (k,), (k, n)] if svd else [(m, k), (n, k)]) or k > min(m, n):
            remedy = "give the matrix that the result was made from" if self.result else f"give {wanted}"
            raise InputError(
                f"the factors have shapes {', '.join(map(str, shapes))} but the matrix is {m} × {n}; "
                f"{remedy}{f', with k at most {min(m, n)}' * (k > min(m, n))}"
            )
        return Y, adjoint(rest[1]) * rest[0].conj() if svd else rest[0]

    def gather_Y(self, client: Any) -> np.ndarray:
        return self._gather("the left factor", self.parts[0], client)

    def _gather(self, name: str, part: Any, client: Any) -> np.ndarray:
        if isinstance(part, str | os.PathLike):
            part = Location.of(part, self.storage_options)
        elif is_instance(part, "dask.array", "Array"):
            part = part.compute() if client is None else client.compute(part).result()
        array = read_whole(part)
        if np.ma.is_masked(array):
            raise InputError(f"{name} has masked values; fill them first")
        if array.dtype.kind not in "biufc":
            raise InputError(
                f"cannot read numbers from {name}, a {type(part).__name__}; give a numeric array"
            )
        array = np.array(array, wide_dtype(np.complex64 if array.dtype.kind == "c" else np.float32))
        if not np.isfinite(array).all():
            where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
            raise InputError(f"{name} is not finite at {where}; replace that value")
        return array


def _mapped(part: Any) -> Any:
    """A .npy file as a memory map; anything else as it is."""
    if not isinstance(part, str | os.PathLike) or not os.fspath(part).lower().endswith(".npy"):
        return part
    location = Location.of(part)
    if not location.local:
        raise InputError(f"{location} is a .npy file at a URL; download it, or give a Zarr array")
    try:
        return np.lib.format.open_memmap(location.url, mode="r")
    except FileNotFoundError:
        raise MissingPathError(f"{location} does not exist; check the path") from None
    except (ValueError, EOFError, IsADirectoryError):
        raise InputError(f"{location} is not a whole .npy file of numbers; save it again") from None
