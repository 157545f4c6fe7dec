"""Best rank-k approximation of matrices too big for memory, in any Schatten norm, on Dask.

The names in `__all__` are the public interface; every module in this package is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, SchattenError
from ._version import __version__

if TYPE_CHECKING:
    from ._losses import L1L2, Huber, Tukey
    from ._low_rank import low_rank
    from ._output.opening import open_result
    from ._plan import Plan, plan
    from ._result import Result

# Imported on first use, so that the command starts quickly and optional libraries stay optional.
_HOMES = {
    "Huber": "_losses",
    "L1L2": "_losses",
    "Plan": "_plan",
    "Result": "_result",
    "Tukey": "_losses",
    "low_rank": "_low_rank",
    "open_result": "_output.opening",
    "plan": "_plan",
}

__all__ = [
    "L1L2",
    "ConvergenceWarning",
    "Huber",
    "Plan",
    "Result",
    "SchattenError",
    "Tukey",
    "__version__",
    "low_rank",
    "open_result",
    "plan",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
