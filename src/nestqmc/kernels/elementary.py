"""Branch-free exp, normal law and quantile, which vectorise where the library calls do not."""

import math

import numpy as np

from nestqmc.kernels import coefficients as fitted
from nestqmc.kernels.lanes import Lanes, of_array, of_value, polynomial

# For floats of each width: the bits of the mantissa, the exponent's bias, and the bits of √½.
_MANTISSA, _BIAS = {32: 23, 64: 52}, {32: 127, 64: 1023}
_ROOT_HALF = {32: np.float32(0.5**0.5).view(np.int32), 64: np.float64(0.5**0.5).view(np.int64)}
# log 2 in two parts, so that a product with the first is exact.
_LOG2_HIGH, _LOG2_LOW = 355 / 512, -2.1219444005469057e-4


def _exp(x: Lanes) -> Lanes:
    """Return eˣ in the precision of x, saturating near the ends of its range."""
    mantissa, bias = _MANTISSA[x.bits], _BIAS[x.bits]
    limit = x.like((bias - 2) * math.log(2))
    x = (x > limit).choose(limit, x)
    x = (x < -limit).choose(-limit, x)
    # Adding this rounds to an integer and leaves it in the low mantissa bits.
    rounder = 1.5 * 2.0**mantissa
    shifted = x.fma(1 / math.log(2), rounder)
    k = shifted - rounder
    r = k.fma(-_LOG2_LOW, k.fma(-_LOG2_HIGH, x))
    power = ((shifted.view() + bias) << mantissa).view()
    return r.fma(polynomial(r, fitted.EXP32 if x.bits == 32 else fitted.EXP64), 1) * power


def _normal_cdf(x: Lanes) -> Lanes:
    """Return Φ(x) in double precision, with a small relative error in the lower tail."""
    t = 1 / ((x < 0).choose(-x, x) / fitted.TAIL_SCALE + 1)
    tail = _exp(x * x * -0.5) * t * polynomial(t.fma(2, -1), fitted.TAIL64)
    return (x < 0).choose(tail, 1 - tail)


def _normal(bits: Lanes, width: int) -> Lanes:
    """Return Φ⁻¹((bits + ½) / 2³²) as floats of a width, where the bits are read without a sign."""
    mantissa = _MANTISSA[width]
    # Measuring from the nearer end keeps all 32 bits in the tails, even in single precision.
    twice_p = (bits ^ (bits >> 31)).to_float(width).fma(2.0**-31, 2.0**-32)
    product = (twice_p * (2 - twice_p)).view()
    exponent = (product - _ROOT_HALF[width]) >> mantissa
    f = (product - (exponent << mantissa)).view() - 1
    log = f * polynomial(f, fitted.LOG32 if width == 32 else fitted.LOG64)
    log = exponent.to_float(width).fma(math.log(2), log)
    t = fitted.SCALE / (fitted.POLE - log) + fitted.SHIFT
    size = (1 - twice_p) * polynomial(t, fitted.NORMAL32 if width == 32 else fitted.NORMAL64)
    return (bits < 0).choose(size, -size)


# What kernels call, on one value or on whole arrays.
exp, normal_cdf, write_normals = of_value(_exp), of_value(_normal_cdf), of_array(_normal)
