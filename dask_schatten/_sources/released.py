"""What `open_matrix` returned in release 0.2.1, as its pickles name it. Each loads as a present source."""

from __future__ import annotations

from typing import Any

from .formats import compressed
from .recipe import Recipe
from .steps.pick import Pick as Pick
from .steps.spread import Spread as Spread
from .steps.step import Stepped


def _become(source: Any, kind: type, state: dict[str, Any], **old_names: str) -> None:
    source.__class__ = kind
    renamed = {old: new for new, old in old_names.items()}
    vars(source).update({renamed.get(name, name): value for name, value in state.items()})


class _Remapped(Stepped):
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, Stepped, state, step="_change", growth="_ratio")


class Masked(_Remapped):
    def __setstate__(self, state: dict[str, Any]) -> None:
        dropped = len(state["inner"].step.missing) > 0
        super().__setstate__(state | {"recipe": Recipe(columns=state["kept"], drop_missing=dropped)})


class CscSource(compressed.CscSource):
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, compressed.CscSource, state, matrix="transpose")
