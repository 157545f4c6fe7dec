"""The errors and warnings we raise. Every message is one line: the cause, then the remedy."""

from __future__ import annotations

import importlib
import re
from types import ModuleType


class SchattenError(Exception):
    """Base of every error that dask-schatten raises on purpose.

    Each is also the built-in kind that you would expect: ValueError for bad input, FileNotFoundError,
    FileExistsError, MemoryError for a job that cannot fit, OSError for a failing store, RuntimeError for a
    failing cluster, and ImportError for a missing extra.
    """


class InputError(SchattenError, ValueError):
    """The matrix or an argument is wrong; running again unchanged cannot help."""


class MissingPathError(InputError, FileNotFoundError):
    """Nothing is at the path, as seen from this process."""


class OutputExistsError(InputError, FileExistsError):
    """The output path is taken."""


class EntryError(InputError):
    """One entry cannot be used. Its place is held by the message, and so survives pickling and rewording."""

    @property
    def place(self) -> tuple[int, int]:
        """The last row and column that the cause names."""
        cause = str(self).partition("; ")[0]
        row, column = (int(re.findall(rf"\b{word} (\d+)", cause)[-1]) for word in ("row", "column"))
        return row, column


class UnsafeCodecError(InputError):
    """Decoding a stored array could run code."""


class TooLargeError(InputError, MemoryError):
    """The job cannot fit in the memory it has."""


class StorageError(SchattenError, OSError):
    """A store kept failing after retries."""


class ClusterError(SchattenError, RuntimeError):
    """The cluster cannot run the job."""


class MissingExtraError(SchattenError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """The factors are the best that were found, but are not known to be within eps of the optimum."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}; install it with "
            f'pip install "dask-schatten[{extra}]" (in a checkout: pip install ".[{extra}]")'
        ) from error
