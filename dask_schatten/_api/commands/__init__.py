"""What the commands do, beyond calling the public functions.

What is named here is imported whenever the command starts, so it loads NumPy and Dask only when used.
"""

from ..._convert import FORMATS, convert
from ..._storage.location import scrubbed
from .cluster import Cluster
from .inputs import Reading

__all__ = ["FORMATS", "Cluster", "Reading", "convert", "scrubbed"]
