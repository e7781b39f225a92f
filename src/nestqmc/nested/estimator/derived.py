"""Functions of a run's quantities, and their errors by the delta method.

Each quantity's error is a sum over the same scenarios and the same pool. Its terms give the
correlations between the errors, and its own estimate gives their sizes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.estimator.correction import Errors, Estimate, replicate_deviations
from nestqmc.nested.quantities import Derived, underlying

# The step of a central difference, in standard errors, and the least one as a share of the value.
_STEP, _LEAST_STEP = 1e-2, 1e-6
# The function is compared with its tangent this many standard errors out, where an interval ends.
_REACH = 2
_NAME = "the function of a Derived"


@dataclass(frozen=True)
class Formula:
    """A `Derived` as a function of the values of a run's underlying quantities."""

    quantity: Derived
    underlying: Sequence[Any]

    @property
    def parts(self) -> list[int]:
        """The numbers of the underlying quantities that it reads."""
        return [self.underlying.index(x) for x in underlying([self.quantity])]

    def __call__(self, values: Array) -> float:
        """Return its value, given those of its `parts`, or NaN outside the function's domain."""
        parts = underlying([self.quantity])

        def value(quantity: Any) -> Any:
            if not isinstance(quantity, Derived):
                return values[parts.index(quantity)]
            found = quantity.f(*map(value, quantity.quantities))
            return _checks.returned(_NAME, found, ()).astype(float)[()]

        try:
            with np.errstate(all="ignore"):
                return float(value(self.quantity))
        except ArithmeticError:
            return math.nan
        except ValueError as error:
            # This is how `math` reports what NumPy gives as NaN.
            if "math domain" in str(error) or str(error).startswith("expected a"):
                return math.nan
            raise

    def check_shape(self) -> None:
        """Refuse a function that does not return one number, if made-up arguments can show it."""
        for quantity in self.quantity.quantities:
            if isinstance(quantity, Derived):
                Formula(quantity, self.underlying).check_shape()
        try:
            with np.errstate(all="ignore"):
                found = self.quantity.f(*np.linspace(0.6, 0.3, len(self.quantity.quantities)))
        except Exception:
            # They may lie outside its domain. Any other fault comes again with real ones.
            return
        _checks.returned(_NAME, found, ())

    def gradient(self, parts: Sequence[Estimate]) -> Array:
        """Return its derivatives at its parts' estimates."""
        values, errors = np.array([(x.value, x.rmse) for x in parts]).T
        steps = np.maximum(_STEP * errors, _LEAST_STEP * np.abs(values))
        steps = np.where(steps > 0, steps, _LEAST_STEP**2)
        return np.array([self(values + x) - self(values - x) for x in np.diag(steps)]) / (2 * steps)

    def shares(self, parts: Sequence[Estimate]) -> Array:
        """Return the share of its error that each part would bring, if none cancelled."""
        sizes = np.abs(self.gradient(parts)) * [x.rmse for x in parts]
        known = 0 < sizes.sum() < math.inf
        return sizes / sizes.sum() if known else np.full(len(parts), 1 / len(parts))

    def refuse_if_undefined(self, parts: Sequence[Estimate], reach: float = 0) -> None:
        """Raise unless it is finite at its parts' estimates, or `reach` errors away from them."""
        values, errors = np.array([(x.value, x.rmse) for x in parts]).T
        moves = reach * np.vstack([np.diag(errors), errors])
        if not any(math.isfinite(self(x)) for x in (values, *(values + moves), *(values - moves))):
            found = (
                f"{x!r} = {value:.10g} ± {error:.2g}"
                for x, value, error in zip(underlying([self.quantity]), values, errors, strict=True)
            )
            raise ValueError(f"{_NAME} is not finite at {', '.join(found)}")

    def estimate(self, parts: Sequence[Estimate], errors: Sequence[Errors]) -> Estimate:
        """Return what one round says of it. Its error is infinite outside the function's domain."""
        figures = {x.name: np.array([getattr(y, x.name) for y in parts]) for x in fields(Estimate)}
        values, slopes = figures["value"], self.gradient(parts)
        found = dict.fromkeys(figures, 0.0) | {"scenarios": parts[0].scenarios}
        found["pool_size"] = parts[0].pool_size
        if not np.isfinite([value := self(values), *slopes]).all():
            return Estimate(**found | {"error": math.inf})  # type: ignore[arg-type]
        terms = _unit(np.array([x.terms for x in errors]))
        sampling = _sampling_factor(terms, errors[0].replicates, slopes * figures["error"])
        # The other errors have no terms. They are taken to be as alike as the corrections are.
        factors = dict.fromkeys(("bias", "rare_error", "inner_bias", "grid_bias"), terms)
        factors |= {"error": sampling, "pool_error": _unit(np.array([x.pool for x in errors]))}
        factors = {name: figures[name][:, None] * x for name, x in factors.items()}
        if errors[0].resampled is not None:
            # Terms cannot show that another of a table's rows may be the one at a quantile.
            copies = np.array([x.resampled for x in errors])
            # The estimate itself lies as far from the copies' mean as the true value does.
            copies = (copies - copies.mean(axis=1, keepdims=True)) * (2 / copies.shape[1]) ** 0.5
            factors["error"] = max(factors["error"], copies, key=lambda x: math.hypot(*slopes @ x))
        found |= {name: float(np.linalg.norm(slopes @ x)) for name, x in factors.items()}
        whole = np.hstack([factors[x] for x in ("error", "pool_error", "bias", "rare_error")])
        found["bias"] = math.hypot(found["bias"], self._curvature(values, slopes, whole))
        found["proxy_value"] = value + float(slopes @ (figures["proxy_value"] - values))
        return Estimate(**found | {"value": value, "kurtosis": math.nan})  # type: ignore[arg-type]

    def _curvature(self, values: Array, slopes: Array, factor: Array) -> float:
        """Return the error that the tangent leaves out, given a factor of the covariance."""
        axes = np.linalg.qr(factor.T, mode="r") * _REACH
        up, down = (np.array([self(values + k * x) for x in axes]) - self(values) for k in (1, -1))
        even, odd = (up + down) / (2 * _REACH**2), ((up - down) / 2 - axes @ slopes) / _REACH
        # A normal's square has the mean 1 and the variance 2.
        size = math.hypot(even.sum(), *(math.sqrt(2) * even), *odd)
        return size if math.isfinite(size) else math.inf


def _unit(rows: Array) -> Array:
    """Scale rows to the length 1. One that has no direction gets one of its own."""
    rows = rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)
    rows = np.hstack([rows, np.diag(~rows.any(axis=1))])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _sampling_factor(terms: Array, replicates: Array | None, sizes: Array) -> Array:
    """Return a factor of sampling errors' correlations, from unit `terms` and signed `sizes`."""
    if replicates is None:
        return terms
    terms = terms[:, : len(replicates)]
    largest = terms[:, np.abs(sizes @ terms).argmax()]
    scatter = np.array([replicate_deviations(x, replicates) for x in terms])
    lengths = np.hypot(np.linalg.norm(scatter, axis=1), math.sqrt(2) * np.abs(terms).max(axis=1))
    # As in a quantity's own error, two more terms like the largest are allowed for.
    found = np.c_[scatter, math.sqrt(2) * largest] / np.where(lengths > 0, lengths, 1)[:, None]
    return np.hstack([found, np.diag(lengths == 0)])


class Asked:
    """The quantities that a run was asked for, and their numbers among each round's estimates.

    The `underlying` quantities come first, and the `formulas` after them.
    """

    def __init__(self, quantities: Sequence[Any]) -> None:
        self.underlying = underlying(quantities)
        self.formulas = [Formula(x, self.underlying) for x in quantities if isinstance(x, Derived)]
        plain, derived = iter(range(len(quantities))), len(self.underlying)
        later = iter(range(derived, derived + len(self.formulas)))
        self.numbers = [next(later if isinstance(x, Derived) else plain) for x in quantities]

    def formula(self, number: int) -> Formula | None:
        """Return the formula of this number, if it is one."""
        return self.formulas[k] if (k := number - len(self.underlying)) >= 0 else None

    def together(self) -> list[list[int]]:
        """Return the numbers of each formula's parts, and then its own."""
        return [[*x.parts, k] for k, x in enumerate(self.formulas, len(self.underlying))]
