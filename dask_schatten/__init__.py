"""Best rank-k approximation of matrices too big for memory, in any Schatten norm, on Dask."""

from ._errors import ConvergenceWarning, SchattenError
from ._version import __version__

__all__ = ["ConvergenceWarning", "SchattenError", "__version__"]
