"""Best rank-k approximation of matrices too big for memory, in any Schatten norm, on Dask.

The public interface is `__all__`, with `SchattenSVD` and `SchattenPCA`. Every module is private.
"""

from __future__ import annotations

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from ._base import released_names as _released_names
from ._base.errors import ConvergenceWarning, SchattenError
from ._base.version import __version__

if TYPE_CHECKING:
    from ._api.anndata_pca import anndata_pca
    from ._api.certify import certify
    from ._api.estimators import SchattenPCA as SchattenPCA
    from ._api.estimators import SchattenSVD as SchattenSVD
    from ._api.low_rank import low_rank
    from ._api.matrix import Matrix, concat
    from ._api.norms import ky_fan_norm, schatten_norm
    from ._api.open_matrix import open_matrix
    from ._api.plan import Plan, plan
    from ._api.regress import regress
    from ._api.submit import submit
    from ._api.svd import svd
    from ._methods.losses import L1L2, Huber, Tukey
    from ._results.certificate import Certificate
    from ._results.opening import open_result
    from ._results.result import Result

# Imported on first use, so that the command starts quickly and optional libraries stay optional.
_HOMES = {
    "Certificate": "_results.certificate",
    "certify": "_api.certify",
    "schatten_norm": "_api.norms",
    "ky_fan_norm": "_api.norms",
    "regress": "_api.regress",
    "open_matrix": "_api.open_matrix",
    "Matrix": "_api.matrix",
    "concat": "_api.matrix",
    "anndata_pca": "_api.anndata_pca",
    "svd": "_api.svd",
    "submit": "_api.submit",
    "SchattenSVD": "_api.estimators",
    "SchattenPCA": "_api.estimators",
    "Huber": "_methods.losses",
    "L1L2": "_methods.losses",
    "Plan": "_api.plan",
    "Result": "_results.result",
    "Tukey": "_methods.losses",
    "low_rank": "_api.low_rank",
    "open_result": "_results.opening",
    "plan": "_api.plan",
}

# The estimators are left out, so that `import *` works without scikit-learn.
__all__ = [
    "L1L2",
    "Certificate",
    "ConvergenceWarning",
    "Huber",
    "Matrix",
    "Plan",
    "Result",
    "SchattenError",
    "Tukey",
    "__version__",
    "anndata_pca",
    "certify",
    "concat",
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

_released_names.register()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *(_HOMES if importlib.util.find_spec("sklearn") else ())})
