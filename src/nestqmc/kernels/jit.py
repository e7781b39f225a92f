"""Numba settings shared by every kernel."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from nestqmc.kernels import cache

# Only fused multiply-adds are allowed: full fastmath would delete NaNs before they are checked.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Entry points that nothing uses would take a fifth of the time to compile.
_KERNEL = _OPTIONS | {"no_cfunc_wrapper": True}
INLINED = _KERNEL | {"forceinline": True}


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside. It is meant for the user's code, and ours has no Python form."""
    config: Any = numba.config
    with global_compiler_lock:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a loop that Python calls. It releases the GIL, and is cached unless a closure.

    Those that every run needs take their working space from the caller: an allocation or a slice
    takes longer to compile than the loop does.
    """
    with _compiling():
        dispatcher = numba.njit(**_KERNEL | options)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher.compile = _compiling()(dispatcher.compile)
    # A closure's values are compiled in, and the cache knows a kernel only by its source.
    if function.__closure__ is None:
        cache.attach(dispatcher)
    return dispatcher


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath={"contract", "reassoc"})


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the loops that call it, so that they can vectorise."""
    return register_jitable(**INLINED)(function)
