"""How an error is judged: a Schatten norm, or a sum of an increasing function of the singular values."""

from __future__ import annotations

import contextlib
import hashlib
import math
import numbers
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError

Loss = Callable[[Any], Any]


def _check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number above 0")


@dataclass(frozen=True)
class Huber:
    """φ(x) = x²/2 up to `tau`, and tau·(x − tau/2) beyond. `tau` is in the units of A's singular values."""

    tau: float

    def __post_init__(self) -> None:
        _check_positive("tau", self.tau)

    def __call__(self, x: Any) -> Any:
        inner = np.minimum(x, self.tau)
        return inner * (x - inner / 2)


@dataclass(frozen=True)
class Tukey:
    """φ(x) = min(x, tau)ᵖ. `tau` is in the units of A's singular values."""

    tau: float
    p: float = 2

    def __post_init__(self) -> None:
        _check_positive("tau", self.tau)
        _check_positive("Tukey's p", self.p)

    def __call__(self, x: Any) -> Any:
        return np.minimum(x, float(self.tau)) ** self.p


@dataclass(frozen=True)
class L1L2:
    """φ(x) = 2(√(1 + x²/2) − 1): quadratic near zero, linear far from it."""

    def __call__(self, x: Any) -> Any:
        return x * (x / (np.hypot(1, x / math.sqrt(2)) + 1))  # the same, without cancellation


_NAMED: dict[str, Any] = {"Huber": Huber, "Tukey": Tukey, "L1L2": L1L2}


@dataclass(frozen=True)
class Objective:
    """The Schatten p-norm or, if `loss` is given, Σ loss(σᵢ)."""

    p: float
    loss: Loss | None = None

    @property
    def spectral(self) -> bool:
        return self.loss is None and self.p == math.inf

    def terms(self, values: np.ndarray, unit: float) -> np.ndarray:
        """φ of each singular value. A norm is taken in units of `unit`, so that no power overflows."""
        if self.loss is None:
            with np.errstate(over="ignore", under="ignore"):
                return (values / unit) ** self.p
        return _evaluate(self.loss, values)

    def excess(self, relative_gain: float) -> float:
        """The excess when the sum of the terms is above the optimum's by this fraction."""
        return relative_gain if self.loss is not None else math.expm1(math.log1p(relative_gain) / self.p)

    def check(self, largest: float = 1e6) -> None:
        """Refuse a loss that is not increasing between 0 and `largest`."""
        if self.loss is None or largest == 0:
            return
        if not callable(self.loss) or isinstance(self.loss, type):
            raise InputError(f"loss is {self.loss!r}; give Huber(tau), Tukey(tau), L1L2() or a function")
        x = np.union1d(np.linspace(0, largest, 257), largest * np.logspace(-12, 0, 481))
        y = _evaluate(self.loss, x)
        if np.isnan(y).any() or y[0] < 0:
            at = int((np.isnan(y) | (y < 0)).argmax())
            raise InputError(
                f"loss({x[at]:.3g}) is {y[at]:.3g}; give an increasing function that is at least 0"
            )
        falls = y[1:] < y[:-1] * (1 - 1e-9)
        if falls.any() or y[-1] <= y[0]:
            at = int(falls.argmax())
            raise InputError(
                f"the loss is not increasing: loss({x[at]:.3g}) = {y[at]:.6g} but loss({x[at + 1]:.3g}) = "
                f"{y[at + 1]:.6g}; give a function that grows with the singular value"
            )


def _evaluate(loss: Loss, x: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            y = np.asarray(loss(x.copy()), np.float64)
            if y.shape == x.shape:
                return y
        except (TypeError, ValueError):
            pass  # written for one number at a time
        return np.array([_evaluate_one(loss, float(value)) for value in x])


def _evaluate_one(loss: Loss, x: float) -> float:
    try:
        return float(loss(x))
    except OverflowError:
        return math.inf
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"loss({x:.3g}) failed ({error}); give a function of one number ≥ 0") from error


def describe_loss(loss: Loss | None) -> dict[str, Any] | None:
    """A JSON description. A user's function is recorded by name only; its code is never stored."""
    if loss is None:
        return None
    if type(loss) in _NAMED.values():
        fields = asdict(loss)  # type: ignore[call-overload]
        return {"name": type(loss).__name__, **{name: float(value) for name, value in fields.items()}}
    return {"name": "custom", "function": str(getattr(loss, "__name__", type(loss).__name__))}


def loss_digest(loss: Loss | None) -> str | None:
    """Tells apart a user's functions, whatever their names, by ten digits of their values on a grid."""
    if loss is None or type(loss) in _NAMED.values():
        return None
    digest = hashlib.sha256()
    for x in np.zeros(1), *(np.linspace(1, 10, 37)[:-1] * 10.0**power for power in range(-140, 140)):
        with contextlib.suppress(Exception):  # it need not be defined far from A's singular values
            digest.update(" ".join(f"{y:.9e}" for y in _evaluate(loss, x)).encode())
    return digest.hexdigest()


def named_loss(description: dict[str, Any]) -> Loss | None:
    """The built-in loss with this description; None for a user's function."""
    fields = dict(description)
    kind = _NAMED.get(fields.pop("name"))
    return None if kind is None else kind(**fields)
