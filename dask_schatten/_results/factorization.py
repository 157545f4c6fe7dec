"""The data of a `Result`, and its summaries. Plots, exports and other views need no more than this."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._kernels.standardization import Standardization
from .._methods.bounds.estimate import ErrorModel
from .._methods.losses import Loss, describe_loss
from .._sources.labels import Labels
from .._sources.preparation.replay import Steps
from .._sources.recipe import Recipe
from .certificate import Certificate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Factorization:
    """`Result` documents the fields. Pickles hold them by name, so a new one needs a plain default."""

    Y: Any
    Z: np.ndarray
    singular_values: np.ndarray
    passes: int
    error_estimate: float | None
    converged: bool
    method: str
    sizes: dict[str, Any]
    p: float
    eps: float
    loss: Loss | None
    seed: int
    frobenius_norm: float
    history: tuple[tuple[int, float], ...]
    path: str | None = None
    component_tol: float | None = None
    certificate: Certificate | None = None
    _frame: Standardization = field(default_factory=Standardization)
    _model: ErrorModel | None = None
    _further: np.ndarray | None = None  # rough directions after those of Z, for `start=`
    _unknown_loss: dict[str, Any] | None = None
    _labels: Labels | None = None
    _kept: np.ndarray | None = None  # a mask of the columns that were used, unless all were
    _recipe: Recipe | None = None
    _steps: Steps | None = None
    _orthogonal: bool = False  # whether Y is known to be A·Z and to have orthogonal columns, both at once

    @property
    def k(self) -> int:
        return int(self.Z.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return int(self.Y.shape[0]), int(self.Z.shape[0])

    @property
    def mean(self) -> np.ndarray | None:
        """The column means that `center=True` subtracted, in double precision."""
        return self._frame.mean

    @property
    def scale(self) -> np.ndarray | None:
        """The standard deviations (ddof=0) that `scale=True` divided by; 1 for a constant column."""
        return self._frame.scale

    @property
    def variance_ratio(self) -> np.ndarray:
        """Each component's share of ‖A‖_F²: with `center=True`, of the variance."""
        return (self.singular_values.astype(np.float64) / (self.frobenius_norm or 1.0)) ** 2

    @property
    def component_errors(self) -> np.ndarray | None:
        """A conservative estimate of the relative error in each squared singular value."""
        if self._model is None:
            return None
        return np.add(*self._model.component_errors(self.singular_values.astype(np.float64)))  # type: ignore[no-any-return]

    def _used(self) -> np.ndarray:
        """The rows of Z for the columns that were factored."""
        return np.arange(len(self.Z)) if self._kept is None else np.flatnonzero(self._kept)

    def _reading(self) -> Recipe:
        """How A was read. A result that was saved without its recipe still has the layer among its labels."""
        return self._recipe or Recipe(layer=self._labels.layer if self._labels else None)

    def _summary(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return {
            "shape": list(self.shape),
            "k": self.k,
            "dtype": str(self.Z.dtype),
            "method": self.method,
            "sizes": self.sizes,
            "p": self.p,
            "eps": self.eps,
            "component_tol": self.component_tol,
            "loss": self._unknown_loss or describe_loss(self.loss),
            "seed": self.seed,
            "center": self.mean is not None,
            "scale": self.scale is not None,
            "reading": self._reading().to_json(),
            **({"steps": self._steps.texts()} if self._steps else {}),
            "passes": self.passes,
            "error_estimate": self.error_estimate,
            "certificate": self.certificate and self.certificate._summary(),
            "converged": self.converged,
            "frobenius_norm": self.frobenius_norm,
            "history": [list(entry) for entry in self.history],
        }

    def _judged_by(self) -> str:
        loss = self._unknown_loss or describe_loss(self.loss)
        return f"p={self.p:g}" if loss is None else f"{loss.get('function', loss['name'])} loss"

    def _passes_text(self) -> str:
        return "1 pass" if self.passes == 1 else f"{self.passes} passes"

    def _estimate_text(self) -> str:
        return "unknown" if self.error_estimate is None else f"{self.error_estimate:.2g}"

    def _components_row(self) -> list[tuple[str, str]]:
        if self.component_tol is None or (errors := self.component_errors) is None:
            return []
        return [("worst component", f"{errors.max():.2g} (component_tol={self.component_tol:g})")]

    def _rows(self) -> list[tuple[str, str]]:
        """Names and plain-text values, for the command line and the notebook view."""
        (m, n), values = self.shape, [f"{value:.5g}" for value in self.singular_values]
        changes = [
            word for word, done in (("centred", self.mean), ("scaled", self.scale)) if done is not None
        ]
        if self._kept is not None:
            changes.append(f"{np.count_nonzero(self._kept):,} columns used")
        options = self._reading().to_json().items()
        reading = ", ".join(
            f"{name}={value!r}" for name, value in options if value and (name, value) != ("layer", "X")
        )
        return [
            *([("stored at", self.path)] if self.path else []),
            ("matrix", ", ".join([f"{m:,} × {n:,}", str(self.Z.dtype), *changes])),
            *([("read with", reading)] if reading else []),
            *((f"step {i}", text) for i, text in enumerate(self._steps.texts() if self._steps else (), 1)),
            ("rank", f"{self.k}, keeping {self.variance_ratio.sum():.2%} of the squared norm"),
            ("singular values", ", ".join(values if len(values) <= 6 else [*values[:4], "...", values[-1]])),
            ("method", f"{self.method}, {self._passes_text()}"),
            ("sizes", describe_sizes(self.sizes)),
            ("estimated excess", f"{self._estimate_text()} ({self._judged_by()}, eps={self.eps:g})"),
            *self._components_row(),
            *([("error / optimum", f"{c._span()} ({c._basis()})")] if (c := self.certificate) else []),
            ("converged", "yes" if self.converged else "NO"),
        ]


def describe_sizes(sizes: dict[str, Any]) -> str:
    parts = [f"{name}={value:.6g}" for name, value in sizes.items() if name != "identity"]
    return ", ".join(parts + [f"{name} is the identity" for name in sizes.get("identity", ())]) or "none"
