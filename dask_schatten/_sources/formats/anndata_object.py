"""An AnnData object, in memory or backed by a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..labels import Coordinate, Labels
from ..recipe import Recipe
from ..request import Opened, Request
from .anndata import no_such_annotation, no_such_matrix, two_raws

_NAME = "the AnnData"


def open_anndata(adata: Any, request: Request, open_element: Callable[[Any, Request], Opened]) -> Opened:
    request.no_sample_dim(_NAME)
    layer, layers = request.chosen_layer(), [name for name in adata.layers if name is not None]
    if adata.isbacked and adata.is_view and layer not in layers:
        raise InputError(
            "a slice of a backed AnnData would be read whole; pass the unsliced object, with "
            "open_matrix(..., columns=) to choose genes, or call .to_memory() on the slice"
        )
    owner, matrix = adata, None
    if layer == "raw" and adata.raw is not None:
        if layer in layers:
            raise two_raws(_NAME)
        owner, matrix = adata.raw, adata.raw.X
    elif layer in layers:
        matrix = adata.layers[layer]
    elif layer in (None, "X") and not (adata.isbacked and "X" not in adata.file):
        matrix = adata.X
    if matrix is None:
        raise no_such_matrix(_NAME, layer, layers + ["raw"] * (adata.raw is not None))

    def annotation(name: str) -> np.ndarray:
        if name not in owner.var.columns:
            raise no_such_annotation(name, owner.var.columns)
        return np.asarray(owner.var[name])

    opened = open_element(matrix, Request(Recipe(strict=request.recipe.strict)))
    names = {"obs": Coordinate.of(("obs",), adata.obs_names), "var": Coordinate.of(("var",), owner.var_names)}
    labels = Labels("obs", ("var",), (opened.width,), names)
    return replace(opened, labels=labels, annotation=annotation, sample_dim=0).as_layer(layer)
