"""Options on prices and log-returns held dimension-major. Payoffs are added up in float64."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.elementary import exp, normal_cdf
from nestqmc.kernels.jit import kernel

SUM, MAX, MIN = 0, 1, 2
# Terms summed in the working precision before they join the float64 total.
_GROUP = 32
# Points whose working rows stay in the first-level cache.
_CHUNK = 512


@kernel
def lognormal(logs: Array, levels: Array) -> None:
    """Replace each row of `logs`, shape (n, prices), by `levels` times its exponential."""
    for i in range(len(logs)):
        for j in range(len(levels)):
            logs[i, j] = levels[j] * exp(logs[i, j])


@kernel
def black_scholes(prices: Array, logs: Array, legs: Array, totals: Array) -> None:
    """Add each leg's value to its group's row of `totals`, from prices and logs, (prices, n)."""
    n = prices.shape[1]
    for leg in legs:
        price, log, out = prices[leg.column], logs[leg.column], totals[leg.group]
        sign, growth, strike, amount = leg.sign, leg.growth, leg.strike, leg.amount
        if leg.linear:
            for i in range(n):
                out[i] += amount * (growth * price[i] - strike)
        elif leg.spread == 0 or strike == 0:
            # Exercise is certain either way. A forward exactly at the strike pays nothing.
            for i in range(n):
                v = sign * (growth * price[i] - strike)
                out[i] += amount * (v > 0) * (1.0 if leg.digital else v)
        else:
            spread = sign * leg.spread
            slope, offset = 1 / spread, np.log(growth / strike) / spread - spread / 2
            if leg.digital:
                for i in range(n):
                    out[i] += amount * normal_cdf(slope * log[i] + offset)
            else:
                for i in range(n):
                    x = slope * log[i] + offset
                    v = growth * price[i] * normal_cdf(x + spread) - strike * normal_cdf(x)
                    out[i] += amount * sign * v


@kernel
def vanillas(returns: Array, s: Array, legs: Array, total: Array, out: Array) -> None:
    """Add amount·max(v, 0), or amount·1{v > 0}, where v = slope·spot·exp(scale·return) + offset.

    `returns` has shape (assets, n, m), `s` starts with the spots, and `out` has shape (n, m).
    `total` is working space: zeros like one asset's returns.
    """
    _, n, m = returns.shape
    real = returns.dtype.type
    for first in range(0, len(legs), _GROUP):
        for k in range(first, min(first + _GROUP, len(legs))):
            leg = legs[k]
            a, scale, offset, amount = (
                leg.asset,
                real(leg.scale),
                real(leg.offset),
                real(leg.amount),
            )
            for i in range(n):
                slope = real(leg.slope * s[i, a])
                if leg.digital:
                    for j in range(m):
                        v = slope * exp(scale * returns[a, i, j]) + offset
                        total[i, j] += amount if v > 0 else real(0)
                else:
                    for j in range(m):
                        v = slope * exp(scale * returns[a, i, j]) + offset
                        total[i, j] += amount * (real(0) if v < 0 else v)
        for i in range(n):
            for j in range(m):
                out[i, j] += total[i, j]
                total[i, j] = 0


@kernel
def exotics(
    base: Array, s: Array, legs: Array, prices: Array, sources: Array, loadings: Array, out: Array
) -> None:
    """Add payoffs on the sum, maximum or minimum of several lognormal prices.

    A price is its level times the exponential of a sparse combination of the rows of `base`, whose
    shape is (rows, points). A leg's aggregate starts from a column of `s`, if it has a past. With a
    barrier, the aggregate is what is monitored, and the last price is what is paid on. `out` has a
    row for each group of legs.
    """
    real, points = base.dtype.type, base.shape[1]
    owner = np.arange(points) // (points // len(s))
    x, total = np.empty(_CHUNK, base.dtype), np.empty(_CHUNK, base.dtype)
    for start in range(0, points, _CHUNK):
        size = min(_CHUNK, points - start)
        for leg in legs:
            paid = out[leg.group, start : start + size]
            if leg.state >= 0:
                for j in range(size):
                    total[j] = s[owner[start + j], leg.state]
            else:
                total[:] = 0.0 if leg.how == SUM else (-np.inf if leg.how == MAX else np.inf)
            for price in prices[leg.first : leg.end]:
                x[:] = 0
                for term in range(price.first, price.end):
                    row, loading = base[sources[term], start : start + size], real(loadings[term])
                    for j in range(size):
                        x[j] += loading * row[j]
                level = real(price.level)
                for j in range(size):
                    x[j] = level * exp(x[j])
                if leg.how == SUM:
                    for j in range(size):
                        total[j] += x[j]
                elif leg.how == MAX:
                    for j in range(size):
                        total[j] = x[j] if x[j] > total[j] else total[j]
                else:
                    for j in range(size):
                        total[j] = x[j] if x[j] < total[j] else total[j]
            sign, strike, amount = real(leg.sign), real(leg.strike), leg.amount
            if np.isnan(leg.barrier):
                for j in range(size):
                    paid[j] += amount * max(sign * (total[j] - strike), real(0))
            else:
                side, barrier = real(1 if leg.how == MAX else -1), real(leg.barrier)
                when_hit, otherwise = (amount, 0.0) if leg.knock_in else (0.0, amount)
                for j in range(size):
                    due = when_hit if side * (total[j] - barrier) >= 0 else otherwise
                    paid[j] += due * max(sign * (x[j] - strike), real(0))
