"""Fit the kernels' polynomials and write ``src/nestqmc/kernels/coefficients.py``.

Each is a Chebyshev interpolant, which is within a small factor of the best polynomial.
"""

from pathlib import Path

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, erfinv, ndtri

TARGET = Path(__file__).parents[1] / "src" / "nestqmc" / "kernels" / "coefficients.py"

# w = -log(4p(1 - p)) runs up to 21.49 for the smallest p of a 32-bit grid, 2^-33. The normal
# quantile is close to a polynomial in 1/(w + POLE), here mapped onto [-1, 1].
W_MAX, POLE = 21.5, 10.0
SCALE = 2 / (1 / POLE - 1 / (POLE + W_MAX))
SHIFT = 1 - SCALE / POLE
TAIL_SCALE = 5.0


def normal_ratio(t):
    """|z| / (1 - 2p) as a function of the mapped variable."""
    w = SCALE / (t - SHIFT) - POLE
    centre = np.sqrt(-np.expm1(-w))
    tail = np.exp(-w) / (2 * (1 + centre))
    return np.where(centre < 0.5, np.sqrt(2) * erfinv(centre), -ndtri(tail)) / centre


def tail_ratio(u):
    """Φ(-x)·exp(x²/2) / t as a function of u = 2t - 1, where t = 1 / (1 + x / TAIL_SCALE)."""
    t = (u + 1) / 2
    return erfcx(TAIL_SCALE * (1 / t - 1) / np.sqrt(2)) / (2 * t)


def fit(function, degree, low, high):
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    return series.convert(kind=Polynomial).coef


def main():
    half = np.log(2) / 2
    # Odd degrees keep the removable singularity at zero off the interpolation nodes.
    series = {
        "NORMAL": (normal_ratio, {32: 12, 64: 24}, -1, 1),
        "LOG": (lambda x: np.log1p(x) / x, {32: 7, 64: 15}, np.sqrt(0.5) - 1, np.sqrt(2) - 1),
        "EXP": (lambda x: np.expm1(x) / x, {32: 5, 64: 9}, -half, half),
        "TAIL": (tail_ratio, {64: 20}, -1, 1),
    }
    lines = [
        '"""Polynomial coefficients, lowest power first. Written by tools/fit_polynomials.py."""',
        "",
        f"POLE = {POLE!r}",
        f"SCALE = {SCALE!r}",
        f"SHIFT = {SHIFT!r}",
        f"TAIL_SCALE = {TAIL_SCALE!r}",
    ]
    for name, (function, degrees, low, high) in series.items():
        for width, degree in degrees.items():
            terms = [f"    {float(c)!r}," for c in fit(function, degree, low, high)]
            lines += [f"{name}{width} = (", *terms, ")"]
    TARGET.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
