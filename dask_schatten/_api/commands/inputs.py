"""Opening a command's input: it is read in place if it can be, and otherwise converted first."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import click

from ..._convert import convert, recognises
from ..._convert.detect import reads_in_place
from ..._storage.location import Location
from . import steps
from .cluster import Cluster


class Reading:
    """The flags that say how to read an input: a Recipe, storage options, and how to convert a file."""

    def __init__(self, storage_options: dict[str, Any] | None, **flags: Any) -> None:
        from ..._sources.recipe import Recipe

        self.recipe = Recipe(**{field.name: flags.pop(field.name) for field in fields(Recipe)})
        self.steps = [steps.parse(text) for text in flags.pop("step", ())]
        fills = any(name in steps.FILLS for name, _, _ in self.steps)
        self._keep_missing = flags.pop("keep_missing", False) or fills  # no reason in itself to convert
        self.storage_options, self._conversion = storage_options, flags

    def converts(self, path: str, like: Any = None) -> bool:
        if any(flag is not None and flag is not False for flag in self._conversion.values()):
            return True
        return recognises(path) and not reads_in_place(path, self._layer(like))

    def _layer(self, like: Any) -> str | None:
        return self.recipe.layer or (None if like is None else like._reading().layer)

    def open(self, store: Any, like: Any = None) -> Any:
        """Where no flag says otherwise, it is read as the matrix of the result `like` was."""
        from ..._sources.opening import open_source

        recipe = self.recipe
        if like is not None and like._steps and like._steps.buried:
            if not self.steps:
                raise click.UsageError(
                    "steps up to a transpose or a stack are not replayed; repeat the flags that read the input, "
                    f"and give --step for {', '.join(text for text, _ in like._steps.buried)}."
                )
        elif like is not None:
            if recipe.columns is not None and like._reading().drop_missing:
                recipe = replace(recipe, drop_missing=True)
            recipe = like._read(store, self.storage_options, recipe, same_rows=True)[0].recipe
        source = open_source(store, self.storage_options, recipe)
        return steps.applied(source, self.steps) if self.steps else source

    @contextmanager
    def as_store(
        self,
        path: str,
        beside: str | None,
        note: Callable[[str], None],
        cluster: Cluster | None = None,
        like: Any = None,
    ) -> Iterator[Any]:
        """A converted copy is put `beside` the output, which the workers can see, and removed afterwards."""
        from ..._sources.opening import Converted
        from ..._storage.nodes import listing_digest

        replayed = like._steps.changes if like is not None and like._steps else ()
        gaps = self._keep_missing or any(change.fills for change in replayed)
        options = self._conversion | ({"keep_missing": True} if gaps else {})

        def named(store: str) -> Converted:
            return Converted(store, path, listing_digest(Location.of(path)) + json.dumps(options))

        if not self.converts(path, like):
            if self._layer(like) is not None or not recognises(path):
                yield path
                return
            if cluster is None or _workers_see(path, cluster):
                yield named(path)  # as its copy would be, so that either resumes a job of the other
                return
        if self.recipe.layer is not None:
            raise click.UsageError(
                "--layer cannot be used when IN is converted; give the matrix as IN/layers/NAME."
            )
        folder = None if beside is None or "://" in beside else os.path.dirname(os.path.abspath(beside))
        while folder is not None and not os.path.isdir(folder):
            folder = os.path.dirname(folder)
        with tempfile.TemporaryDirectory(prefix="dask-schatten-input-", dir=folder) as temporary:
            copy = os.path.join(temporary, "A.zarr")
            for text in convert(path, copy, progress=sys.stderr.isatty(), **options).notes:
                note(text)
            yield named(copy)


def _workers_see(path: str, cluster: Cluster) -> bool:
    from ..._storage.nodes import listing_digest

    if cluster.scheduler is None:
        return True
    location = Location.of(path)
    with cluster.client() as client:
        digests = client.run(listing_digest, location, on_error="return").values()
    return set(map(str, digests)) == {listing_digest(location)}
