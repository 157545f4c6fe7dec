"""Retrying a store that fails now and then."""

from __future__ import annotations

import errno
import random
import time
from collections.abc import Callable
from typing import TypeVar

import dask.config

from .._errors import SchattenError, StorageError
from .location import Location

T = TypeVar("T")

_PERMANENT = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENOTDIR, errno.EISDIR}
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure", "fsspec")


def is_storage_failure(error: BaseException) -> bool:
    """Whether the store failed, as opposed to what it returned being wrong."""
    if isinstance(error, OSError) and type(error).__module__ != "gzip":
        return "Invalid data stream" not in str(error)  # bz2 reports bad data as a plain OSError
    return type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES


def with_retries(action: Callable[[], T], verb: str, location: Location) -> T:
    """Run an idempotent action, waiting twice as long after each failure of the store."""
    retries = int(dask.config.get("schatten.retries", 6))
    delay = float(dask.config.get("schatten.retry-delay", 0.25))
    attempt = 0
    while True:
        try:
            return action()
        except SchattenError:
            raise
        except Exception as error:
            if not is_storage_failure(error):
                raise
            hopeless = (
                getattr(error, "errno", None) in _PERMANENT
                or isinstance(error, PermissionError)
                or (location.local and isinstance(error, FileNotFoundError | FileExistsError))
                or "Credentials" in type(error).__name__
            )
            if hopeless or attempt >= retries:
                failure = StorageError(
                    f"could not {verb} {location}{f' in {attempt + 1} tries' if attempt else ''}: "
                    f"{location.scrub(error)}; check the store's space, permissions and connection, "
                    "then run again (resume=True keeps the finished passes)"
                )
                break
        time.sleep(delay * 2**attempt * random.uniform(0.75, 1.25))
        attempt += 1
    raise failure  # outside the handler, so that the original, which may quote a secret, is not chained
