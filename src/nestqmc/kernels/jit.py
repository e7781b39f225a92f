"""Numba settings shared by every kernel."""

from collections.abc import Callable
from typing import Any

import numba

from nestqmc.kernels import cache

# Only fused multiply-adds are allowed: full fastmath would delete NaNs before they are checked.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that Python calls. It releases the GIL, and is cached unless a closure."""
    dispatcher = numba.njit(**OPTIONS)(function)
    # A closure's values are compiled in, and the cache knows a kernel only by its source.
    if function.__closure__ is None:
        cache.attach(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the loops that call it, so that they can vectorise."""
    return numba.njit(forceinline=True, **OPTIONS)(function)
