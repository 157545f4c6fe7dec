"""`regress_out`: its covariates as an orthonormal basis, and the step that takes their part away."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.linalg import svd
from ..._kernels.prepare import AnyBlock, add_product
from ..._kernels.statistics import Project
from .base import Change, Form, Lesson
from .covariates import Covariate

_DEPENDENT = 1e-10  # a combination of covariates this much smaller than the largest is taken as zero
_NEGLIGIBLE = 1e-13  # a smaller residual is rounding, which a later `standardize` would blow up


class RegressOut(Change):
    """`rows["values"]` has a column for each covariate: its numbers, or the positions of its categories."""

    name = "regress_out"

    @classmethod
    def of(cls, covariates: list[Covariate]) -> RegressOut:
        described = [{"name": c.name, "categories": c.categories, "column": c.column} for c in covariates]
        step = cls(
            {"covariates": described}, rows={"values": np.column_stack([c.values for c in covariates])}
        )
        m = len(covariates[0].values)
        centre = sum(part.sum(axis=0) for part in step._parts()) / m
        lengths = np.sqrt(sum(((part - centre) ** 2).sum(axis=0) for part in step._parts()))
        lengths[lengths <= 64 * np.finfo(float).eps * m**0.5 * np.abs(centre)] = np.inf  # a constant
        R: Any = np.zeros((0, len(lengths)))
        for part in step._parts():
            R = np.linalg.qr(np.vstack([R, (part - centre) / lengths]), mode="r")
        _, values, Vh = svd(R, full_matrices=False)
        used = values > _DEPENDENT * values[0]
        whitening = Vh[used].T / values[used] / lengths[:, None]
        step.constants = {
            "centre": np.asarray(centre),
            "whitening": whitening,
            "intercept": np.array([m**-0.5]),
        }
        return step

    def __str__(self) -> str:
        return f"regress_out({', '.join(repr(name) if name else 'values' for name in self.names)})"

    @property
    def names(self) -> list[str | None]:
        return [covariate["name"] for covariate in self.options["covariates"]]

    def covariates(self) -> list[Covariate]:
        columns = zip(self.options["covariates"], self.rows["values"].T, strict=True)
        return [Covariate(c["name"], values, c["categories"], c.get("column")) for c, values in columns]

    def for_rows(self, covariates: list[Covariate]) -> RegressOut:
        """What was learnt, with the covariates of other rows."""
        known, columns = self.options["covariates"], []
        wanted, given = (
            [c["name"] or c.get("column") for c in known],
            {c.name or c.column: c for c in covariates},
        )
        if None not in given and len(given) == len(wanted) == len(covariates) and set(given) == set(wanted):
            covariates = [given[name] for name in wanted]
        if [c.categories is None for c in covariates] != [c["categories"] is None for c in known]:
            raise InputError(
                f"the new covariates are not like those of {self}; give the same numbers and categories"
            )
        for new, old in zip(covariates, known, strict=True):
            if new.categories is None:
                columns.append(new.values)
                continue
            codes = {category: code for code, category in enumerate(old["categories"])}
            if unknown := [category for category in new.categories if category not in codes]:
                raise InputError(
                    f"{self} has learnt nothing of the category {unknown[0]!r:.60}; leave out those rows, or "
                    "prepare them yourself and pass prepared=True"
                )
            columns.append(np.array([codes[category] for category in new.categories])[new.values.astype(int)])
        return replace(self, rows={"values": np.column_stack(columns).astype(float)})

    def _design(self, start: int, stop: int) -> np.ndarray:
        columns = zip(self.options["covariates"], self.rows["values"][start:stop].T[:, :, None], strict=True)
        return np.hstack(
            [x if c["categories"] is None else x == np.arange(len(c["categories"])) for c, x in columns],
            dtype=float,
        )

    def _parts(self) -> Iterator[np.ndarray]:
        return (self._design(start, start + 4096) for start in range(0, len(self.rows["values"]), 4096))

    def basis(self, start: int, stop: int) -> np.ndarray:
        """Rows of a matrix with orthonormal columns, which span the intercept and the covariates."""
        slopes = (self._design(start, stop) - self.constants["centre"]) @ self.constants["whitening"]
        return np.column_stack([np.broadcast_to(self.constants["intercept"], len(slopes)), slopes])

    @property
    def _rank(self) -> int:
        return int(1 + self.constants["whitening"].shape[1])

    def lesson(self) -> Lesson:
        return Lesson(
            Project(self.basis), lambda found: {"coefficients": found["product"]}, self._rank, False
        )

    def form(self, before: Form) -> Form:
        return Form(True, before.rank + self._rank, False) if before.sparse else before

    def change(self, block: Any) -> AnyBlock:
        basis = self.basis(block.start, block.start + block.shape[0])
        return add_product(block, basis, -self.value("coefficients"), _NEGLIGIBLE)
