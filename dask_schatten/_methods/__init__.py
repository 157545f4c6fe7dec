"""The methods, one file each, written as passes and small solves.

Each module has `SIZES` (what a user may override), `sizes`, `needs` and `solve`.
"""

from __future__ import annotations

from types import ModuleType

from . import exact, sketch
from .paper import countsketch, li_woodruff

METHODS: dict[str, ModuleType] = {
    "sketch": sketch,
    "exact": exact,
    "li-woodruff": li_woodruff,
    "countsketch": countsketch,
}
