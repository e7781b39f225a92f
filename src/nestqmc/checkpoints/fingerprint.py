"""What identifies a problem, a quantity or a method: its fields, and its functions' values."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution.vetting import is_users
from nestqmc.samplers import Sampler, streams

# How far another machine's rounding may move a field, and a function's value in double and in
# single precision.
_FIELD_ROUNDING, _DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-12, 1e-8, 1e-4
# Values that are random may differ in the mean by this many standard errors.
_SIGMAS = 6


@dataclass(frozen=True)
class Fingerprint:
    """A description, and for each function its values at fixed points."""

    fields: Any = None
    values: Mapping[str, Array] = field(default_factory=dict)
    # Whether the functions draw their own random numbers.
    random: bool = False
    # What NumPy's generators gave for a fixed seed, if the functions are handed one.
    stream: float | None = None

    def record(self) -> dict[str, Any]:
        """Return it as JSON's types. Values that are not finite become None."""
        values = {
            name: [x if math.isfinite(x) else None for x in array.ravel().tolist()]
            for name, array in self.values.items()
        }
        return {
            "fields": self.fields,
            "values": values,
            "random": self.random,
            "stream": self.stream,
        }

    def matches(self, stored: Mapping[str, Any]) -> bool:
        """Say whether a record is of the same thing, as far as can be told."""
        same_functions = set(stored["values"]) == set(self.values)
        if not (same_functions and _same_fields(stored["fields"], self.fields)):
            return False
        rough = self.random and stored["random"]
        rough = rough or not _same_fields(stored["stream"], self.stream)
        for name, now in self.values.items():
            then, now = np.array(stored["values"][name], float), now.ravel()
            now = np.where(np.isfinite(now), now, np.nan)
            if then.shape != now.shape or not (_alike if rough else _same_values)(then, now):
                return False
        return True


def describe(thing: Any) -> Any:
    """Return a built-in part's fields as JSON's types. A user's function shows only as one.

    Fields at their defaults are left out, so that a part can gain one.
    """
    if thing is None or isinstance(thing, bool | str):
        return thing
    if isinstance(thing, Real):
        return float(thing) if math.isfinite(thing) else str(thing)
    if hasattr(thing, "fit") and hasattr(thing, "predict"):
        plain = (x for x in getattr(thing, "__dict__", {}).items() if isinstance(x[1], Real | str))
        return [_checks.steady_repr(thing), {name: describe(value) for name, value in plain}]
    if dataclasses.is_dataclass(thing) and not callable(thing):
        pairs = ((f, describe(getattr(thing, f.name))) for f in dataclasses.fields(thing))
        kept = {f.name: value for f, value in pairs if value != _default(f)}
        return {"type": type(thing).__name__, **kept}
    if isinstance(thing, functools.partial) and not is_users(thing):
        return describe(thing.args)
    if callable(thing):
        return "function"
    if isinstance(thing, Sampler):
        return repr(thing)
    if isinstance(thing, Mapping):
        return {str(key): describe(item) for key, item in thing.items()}
    if hasattr(thing, "to_dict"):
        return describe(thing.to_dict())
    if isinstance(thing, np.ndarray | np.generic):
        return describe(thing.tolist())
    return [describe(item) for item in thing]


def _default(part: dataclasses.Field[Any]) -> Any:
    return part.default if part.default is dataclasses.MISSING else describe(part.default)


def generator_stream() -> float:
    """Return a number that changes if NumPy changes how its generators draw the usual laws."""
    rng = streams.generator(0)
    draws: list[Any] = [
        rng.random(), rng.integers(10**6), rng.standard_normal(), rng.standard_exponential(),
        rng.gamma(0.5), rng.gamma(5), rng.beta(2, 3), rng.poisson(3), rng.poisson(300),
        rng.binomial(300, 0.3), rng.standard_t(4), rng.choice(100), rng.permutation(100)[0],
    ]  # fmt: skip
    return float(sum(draws) + rng.random())


def _same_fields(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same_fields(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same_fields, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_FIELD_ROUNDING, abs_tol=1e-300)
    return bool(a == b)


def _same_values(then: Array, now: Array) -> bool:
    known = ~np.isnan(then)
    if not np.array_equal(known, ~np.isnan(now)):
        return False
    if not (then := then[known]).size:
        return True
    with np.errstate(over="ignore"):
        single = np.array_equal(then, then.astype(np.float32)) and not np.array_equal(
            then, then.round(3)
        )
    # Neither a large offset nor the huge values in a tail may hide an edit in the bulk.
    distance = np.abs(then - np.median(then))
    slack = (_SINGLE_ROUNDING if single else _DOUBLE_ROUNDING) * (
        distance + np.quantile(distance, 0.75)
    )
    slack += 64 * np.finfo(np.float32 if single else float).eps * np.abs(then)
    return bool((np.abs(now[known] - then) <= slack).all())


def _alike(then: Array, now: Array) -> bool:
    """Say whether values with noise of their own could have the same means, by the sign test."""
    signs = np.sign(np.nan_to_num(now - then))
    return bool(abs(signs.sum()) <= _SIGMAS * math.sqrt(np.abs(signs).sum()))
