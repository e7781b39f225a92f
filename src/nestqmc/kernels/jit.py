"""Numba settings shared by every kernel."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from nestqmc.kernels import cache

# Only fused multiply-adds are allowed: full fastmath would delete NaNs before they are checked.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Entry points that nothing uses would take a fifth of the time to compile.
_KERNEL = _OPTIONS | {"no_cfunc_wrapper": True}
INLINED = _KERNEL | {"forceinline": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that Python calls. It releases the GIL, and is cached unless a closure.

    Those that every run needs take their working space from the caller: an allocation or a slice
    takes longer to compile than the loop does.
    """
    dispatcher = numba.njit(**_KERNEL)(function)
    # A closure's values are compiled in, and the cache knows a kernel only by its source.
    if function.__closure__ is None:
        cache.attach(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the loops that call it, so that they can vectorise."""
    return register_jitable(**INLINED)(function)
