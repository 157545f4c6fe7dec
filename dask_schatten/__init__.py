"""Best rank-k approximation of matrices too big for memory, in any Schatten norm, on Dask.

The public interface is `__all__`, with `SchattenSVD` and `SchattenPCA`. Every module is private.
"""

from __future__ import annotations

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, SchattenError
from ._version import __version__

if TYPE_CHECKING:
    from ._anndata_pca import anndata_pca
    from ._certify import Certificate, certify
    from ._estimators import SchattenPCA as SchattenPCA
    from ._estimators import SchattenSVD as SchattenSVD
    from ._losses import L1L2, Huber, Tukey
    from ._low_rank import low_rank
    from ._norms import ky_fan_norm, schatten_norm
    from ._open_matrix import open_matrix
    from ._output.opening import open_result
    from ._plan import Plan, plan
    from ._regression import regress
    from ._result import Result
    from ._submit import submit
    from ._svd import svd

# Imported on first use, so that the command starts quickly and optional libraries stay optional.
_HOMES = {
    "Certificate": "_certify",
    "certify": "_certify",
    "schatten_norm": "_norms",
    "ky_fan_norm": "_norms",
    "regress": "_regression",
    "open_matrix": "_open_matrix",
    "anndata_pca": "_anndata_pca",
    "svd": "_svd",
    "submit": "_submit",
    "SchattenSVD": "_estimators",
    "SchattenPCA": "_estimators",
    "Huber": "_losses",
    "L1L2": "_losses",
    "Plan": "_plan",
    "Result": "_result",
    "Tukey": "_losses",
    "low_rank": "_low_rank",
    "open_result": "_output.opening",
    "plan": "_plan",
}

# The estimators are left out, so that `import *` works without scikit-learn.
__all__ = [
    "L1L2",
    "Certificate",
    "ConvergenceWarning",
    "Huber",
    "Plan",
    "Result",
    "SchattenError",
    "Tukey",
    "__version__",
    "anndata_pca",
    "certify",
    "ky_fan_norm",
    "low_rank",
    "open_matrix",
    "open_result",
    "plan",
    "regress",
    "schatten_norm",
    "submit",
    "svd",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *(_HOMES if importlib.util.find_spec("sklearn") else ())})
