"""Branch-free exp, normal law and quantile, which vectorise where the library calls do not."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from nestqmc.kernels import coefficients as fitted
from nestqmc.kernels.intrinsics import polynomial
from nestqmc.kernels.jit import INLINED, inline


def _layout(width: int) -> tuple[Any, Any, int, int]:
    """Return the float type, the integer type of its size, its mantissa bits and exponent bias."""
    return (np.float32, np.int32, 23, 127) if width == 32 else (np.float64, np.int64, 52, 1023)


def exp(x: Any) -> Any:
    """Return eˣ in the precision of x, saturating near the ends of its range. Kernels only."""
    raise TypeError("exp can only be called from a kernel")


@overload(exp, jit_options=INLINED, strict=False)
def _compile_exp(x: Any) -> Callable[..., Any]:
    real, whole, mantissa, bias = _layout(x.bitwidth)
    series = fitted.EXP32 if x.bitwidth == 32 else fitted.EXP64
    limit = real((bias - 2) * math.log(2))
    # Adding this rounds to an integer and leaves it in the low mantissa bits.
    rounder = real(1.5 * 2.0**mantissa)
    # log 2 in two parts, so that the first product is exact.
    log2_high = real(355 / 512)
    log2_low = real(-2.1219444005469057e-4)
    inverse_log2 = real(1 / math.log(2))

    def implementation(x: Any) -> Any:
        x = limit if x > limit else x
        x = -limit if x < -limit else x
        shifted = x * inverse_log2 + rounder
        k = shifted - rounder
        r = x - k * log2_high - k * log2_low
        power = whole((real(shifted).view(whole) + bias) << mantissa).view(real)
        return (real(1) + r * polynomial(r, series)) * power

    return implementation


@inline
def normal_cdf(x: Any) -> Any:
    """Return Φ(x) in double precision, with a small relative error in the lower tail."""
    t = 1 / (1 + abs(x) / fitted.TAIL_SCALE)
    tail = exp(-x * x / 2) * t * polynomial(2 * t - 1, fitted.TAIL64)
    return tail if x < 0 else 1 - tail


def _make_normal(width: int) -> Callable[..., Any]:
    real, whole, mantissa, _ = _layout(width)
    log_series = fitted.LOG32 if width == 32 else fitted.LOG64
    series = fitted.NORMAL32 if width == 32 else fitted.NORMAL64
    root_half = real(math.sqrt(0.5)).view(whole)
    pole, scale, shift = real(fitted.POLE), real(fitted.SCALE), real(fitted.SHIFT)
    log2 = real(math.log(2))

    def normal(bits: Any) -> Any:
        # Measuring from the nearer end keeps all 32 bits in the tails, even in single precision.
        upper = np.int32(bits) < 0
        nearer = np.int32(~np.int32(bits)) if upper else np.int32(bits)
        twice_p = real(nearer) * real(2.0**-31) + real(2.0**-32)
        product = real(twice_p * (real(2) - twice_p)).view(whole)
        exponent = whole(whole(product - root_half) >> mantissa)
        f = whole(product - (exponent << mantissa)).view(real) - real(1)
        log = real(exponent) * log2 + f * polynomial(f, log_series)
        size = (real(1) - twice_p) * polynomial(scale / (pole - log) + shift, series)
        return size if upper else -size

    return inline(normal)


_NORMAL = {32: _make_normal(32), 64: _make_normal(64)}


def coordinate(bits: Any, out: Any) -> Any:
    """Convert 32 random bits for the array `out`. Kernels only.

    An integer array takes the bits; a float array takes Φ⁻¹((bits + ½) / 2³²).
    """
    raise TypeError("coordinate can only be called from a kernel")


@overload(coordinate, jit_options=INLINED, strict=False)
def _compile_coordinate(bits: Any, out: Any) -> Callable[..., Any]:
    if out.dtype.name == "uint32":
        return lambda bits, out: bits
    normal = _NORMAL[out.dtype.bitwidth]
    return lambda bits, out: normal(bits)
