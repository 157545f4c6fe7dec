"""The numbers that Dask's configuration can set, under `schatten`. They are listed in docs/clusters.md."""

from __future__ import annotations

import math

import dask.config
from dask.utils import parse_bytes, parse_timedelta

from .errors import InputError

_DEFAULTS = {
    "retries": 6,
    "retry-delay": 0.25,
    "retry-timeout": 120,
    "worker-timeout": 3600,
    "stall-timeout": 600,
    "heartbeat": 5,
}


def setting(name: str) -> float:
    """A count, or a time in seconds, which may be written as Dask's own are: "500ms", "10 minutes"."""
    value = dask.config.get(f"schatten.{name}", _DEFAULTS[name])
    try:
        number = float(value if name == "retries" else parse_timedelta(value))
    except (ValueError, TypeError, KeyError, IndexError, OverflowError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"the Dask setting schatten.{name} is {value!r}; give a finite number of at least 0")
    return number


def size_setting(name: str, default: int) -> int:
    value = dask.config.get(f"schatten.{name}", None)
    try:
        size = default if value is None else parse_bytes(value)
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = -1
    if size < 0:
        raise InputError(
            f"the Dask setting schatten.{name} is {value!r}; give bytes, or a size such as '20GB'"
        )
    return size
