"""Problems with exact answers, on which to test and compare estimators.

There are fixed cases, and families that draw a new problem for each seed. They are stated through
the public interface alone, as a user's would be.

Examples
--------
>>> import nestqmc as nq
>>> put = nq.suite.case("put")
>>> put.quantity, round(put.exact, 6)
(ValueAtRisk(level=0.99), 1.220534)
"""

import functools
import importlib
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.execution.blas import single_threaded_blas
from nestqmc.suite.base import Case
from nestqmc.suite.baselines import antithetic_mlqmc, nested_sobol

__all__ = ["Case", "antithetic_mlqmc", "case", "draw", "families", "names", "nested_sobol"]

_SHAPES = "shapes.risk_factors", "shapes.tables", "shapes.inner_paths"
_FIXED = ["industries", "practice", "applications", "stress", "wider", "studies", "paths"]
_FIXED += ["offices", "sensitivities", "everyday"]
_DRAWN = "scalar", "vectors", "log_means", "time_steps", "paths", "indexed"
_MODULES = {
    "CASES": ("fixed.published", *_SHAPES, *(f"fixed.{name}" for name in _FIXED)),
    "FAMILIES": (*_SHAPES, *(f"drawn.{name}" for name in _DRAWN)),
}


def names() -> list[str]:
    """Return the names of the fixed cases."""
    return list(_registry("CASES"))


def families() -> list[str]:
    """Return the names of the random families."""
    return list(_registry("FAMILIES"))


def case(name: str) -> Case:
    """Return the fixed case of this name."""
    if name in families():
        raise ValueError(f"{name!r} is a family, so call draw({name!r}, seed)")
    return _fixed(_checks.choice("case", name, names(), listed=None))


def draw(family: str, seed: int) -> Case:
    """Return a random problem of a family. The same seed gives the same problem.

    Seeds that you have not looked at give problems that your estimator was not tuned on.
    """
    family = _checks.choice("family", family, families(), listed=None)
    return _drawn(family, _checks.integer("seed", seed, low=0))


@functools.cache
def _registry(kind: str) -> dict[str, Any]:
    modules = (importlib.import_module(f"{__name__}.{name}") for name in _MODULES[kind])
    return {name: entry for module in modules for name, entry in getattr(module, kind).items()}


@functools.cache
def _fixed(name: str) -> Case:
    # A sum that is split among threads rounds differently, so workers could disagree on a case.
    with single_threaded_blas():
        return _portable(replace(_registry("CASES")[name](), name=name), _fixed, name)


# A race runs all its methods on one problem before the next, and a problem may be large.
@functools.lru_cache(maxsize=4)
def _drawn(family: str, seed: int) -> Case:
    build, source = _registry("FAMILIES")[family]
    with single_threaded_blas():
        drawn = build(np.random.default_rng([seed, zlib.crc32(family.encode())]))
    return _portable(replace(drawn, name=f"{family} {seed}", source=source), _drawn, family, seed)


def _portable(built: Case, function: Any, *arguments: object) -> Case:
    object.__setattr__(built, "_recipe", (function, arguments))
    return built
