"""Retrying a store that fails now and then."""

from __future__ import annotations

import errno
import random
import time
from collections.abc import Callable
from typing import TypeVar

from .._base.errors import SchattenError, StorageError
from .._base.settings import setting
from .location import Location

T = TypeVar("T")

RESUME_HINT = " (resume=True keeps the finished passes)"
_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_LONGEST_WAIT = 60
_MALFORMED = ("ParamValidationError", "InvalidURL", "InvalidUrlClientError")
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure", "fsspec")


def is_storage_failure(error: BaseException) -> bool:
    """Whether the store failed, as opposed to what it returned being wrong."""
    if isinstance(error, OSError) and type(error).__module__ != "gzip":
        return "Invalid data stream" not in str(error)  # bz2 reports bad data as a plain OSError
    return type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES


def _hopeless(error: BaseException, location: Location) -> str | None:
    """The remedy, if trying again cannot help."""
    number, name = getattr(error, "errno", None), type(error).__name__
    if number in _FULL:
        return "make room"
    refused = getattr(error, "status", None) in (401, 403) or "Credentials" in name
    if refused or isinstance(error, PermissionError) or number == errno.EROFS:
        return "check the permissions" if location.local else "check the credentials and permissions"
    if isinstance(error, FileNotFoundError) and "bucket does not exist" in str(error):
        return "create the bucket or correct its name"
    misplaced = location.local and isinstance(error, FileNotFoundError | FileExistsError)
    if misplaced or number in (errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG) or name in _MALFORMED:
        return "check the path"
    return None


def with_retries(action: Callable[[], T], verb: str, location: Location) -> T:
    """Run an idempotent action, waiting twice as long after each failure of the store."""
    attempt, began = 0, time.monotonic()
    while True:
        try:
            return action()
        except SchattenError:
            raise
        except Exception as error:
            if not is_storage_failure(error):
                raise
            remedy = _hopeless(error, location)
            # Where a store is silent, one try takes minutes: its library waits and retries too.
            if remedy or attempt >= setting("retries") or time.monotonic() - began > setting("retry-timeout"):
                failure = StorageError(
                    f"could not {verb} {location}{f' in {attempt + 1} tries' if attempt else ''}: "
                    f"{location.scrub(error)}; {remedy or 'check the store and the connection to it'}, "
                    f"then run again{RESUME_HINT}"
                )
                break
        time.sleep(
            min(_LONGEST_WAIT, setting("retry-delay") * 2 ** min(attempt, 32)) * random.uniform(0.75, 1.25)
        )
        attempt += 1
    raise failure  # outside the handler, so that the original, which may quote a secret, is not chained
