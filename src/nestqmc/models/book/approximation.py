"""An additive approximation of a book's loss, with one curve for each price, for the proxy."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.kernels import curves
from nestqmc.models.book.barriers import KnockOuts
from nestqmc.models.book.closed_form import ClosedForm
from nestqmc.models.book.loss import BookLoss
from nestqmc.models.book.market import Market
from nestqmc.models.book.valuation import Valuation
from nestqmc.nested.shortcut import Approximation
from nestqmc.samplers import Sobol

# A curve spans so many standard deviations on each side. Its number of cells, within these limits,
# keeps all the curves to so many entries: 16 MB.
_REACH, _CELLS, _ENTRIES = 8.0, (32, 256), 2**21
# Exotics are simulated at these moves of each asset, in standard deviations. The number of inner
# points, within these limits, keeps the simulated prices to about so many.
_SWEEP = np.array([-8, -5, -3.5, -2.25, -1, 0, 1, 2.25, 3.5, 5, 8])
_POINTS, _PRICES = (32, 256), 2**22
# Each underlying of an option is moved in turn, up to so many. The proxy's regression is left to
# fit any others.
_MOST_UNDERLYINGS = 16
# Moves within so many standard deviations are common.
_BULK = 2.5
# So many extreme moves of single assets are offered as search directions. With more, they would
# together be common enough for ordinary sampling to find.
_RAYS = 32
# Linear interpolation cannot follow a payoff that is smoothed over fewer cells than the first
# number, so such options are valued exactly. Past the second number of them, the smaller ones'
# errors average out.
_SHARP_CELLS, _MOST_SHARP = 2, 32


class Curves(Approximation):
    """The loss that each of the market's prices would cause alone, summed.

    That is all of the loss for positions that read one price. Knock-outs that read several by the
    horizon are valued in full, as are large jumps and kinks.
    """

    def __init__(self, valuation: Valuation, loss: BookLoss) -> None:
        self._market = market = valuation.market
        self.whole = not valuation.held.exotics
        self._today = valuation.known_today()
        cells = int(np.clip(_ENTRIES // len(market.times), *_CELLS))
        z = np.linspace(-_REACH, _REACH, cells + 1)
        spread = market.economy.volatility[market.assets] * np.sqrt(market.times)
        # A price that cannot move is read at the middle of its curve.
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        self._scales = cells / (2 * _REACH) * inverse
        prices = market.levels[:, None] * np.exp(np.outer(spread, z))
        widths = _SHARP_CELLS * (z[1] - z[0]) * spread
        formulas, knock_outs = valuation.formulas, valuation.knock_outs
        self._in_full: tuple[tuple[ClosedForm | KnockOuts, Array], ...] = (
            (formulas, formulas.sharpest(widths, market.levels, _MOST_SHARP)),
            (knock_outs, knock_outs.sharp(widths)),
        )
        self._curves = np.zeros_like(prices)
        for held, marked in self._in_full:
            self._curves -= held.by_column(prices, ~marked)
        if valuation.held.exotics:
            swept = PchipInterpolator(_SWEEP, _exotic_losses(valuation, loss), axis=1)
            self._curves[: market.economy.size] += swept(z)
        shapes = self._curves - sum(held.by_column(prices, x) for held, x in self._in_full)
        shapes -= shapes[:, [cells // 2]]
        # About the most by which two scenarios can differ.
        self.variation = float(np.ptp(shapes, axis=1).sum())
        self._rays = _far_moves(market, z, shapes)
        # The mean first and second derivatives in each asset's yearly log-return, by Stein's
        # identity.
        density = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
        reach = market.times / math.sqrt(market.economy.horizon) * inverse
        self._slopes, self._curvatures = (
            np.bincount(market.assets, shapes @ (density * hermite) * reach**power)
            for power, hermite in ((1, z), (2, z * z - 1))
        )

    def __call__(self, y: Array) -> Array:
        """Return the loss, roughly."""
        return self._today + np.concatenate([self._change(x) for x in self._market.tiles(y)])

    def columns(self, y: Array) -> Array:
        """Return the loss roughly, and the assets' moves if anything is simulated from them."""
        economy, found = self._market.economy, self(y)[:, None]
        return found if self.whole else np.hstack([found, y[:, : economy.size] @ economy.factor.T])

    def rays(self) -> Array:
        """Return ± the direction of most variation in the loss, and some assets' extreme moves."""
        factor = self._market.economy.factor
        slope, hessian = self._slopes @ factor, factor.T * self._curvatures @ factor
        # The active subspace: the mean outer product of the gradients of a quadratic.
        leading = np.linalg.eigh(np.outer(slope, slope) + hessian @ hessian)[1][:, -1]
        rays = np.vstack([leading, -leading, self._rays])
        return np.pad(rays, ((0, 0), (0, self._market.outer_dim - len(factor))))

    def _change(self, y: Array) -> Array:
        moves, levels = self._market.moves(y, np.float32), self._market.levels
        in_full = sum(held.of_marked(moves, levels, marked) for held, marked in self._in_full)
        return curves.summed(moves, self._scales, self._curves) - in_full


def _far_moves(market: Market, z: Array, shapes: Array) -> Array:
    bulk, factor = np.abs(z) <= _BULK, market.economy.factor
    height, slope = np.polynomial.polynomial.polyfit(z[bulk], shapes[:, bulk].T, 1)
    # What each point adds to the standard deviation.
    sizes = np.abs(shapes - height[:, None] - np.outer(slope, z)) * np.exp(-z * z / 4)
    sides = (sizes[:, sign * z > _BULK].max(axis=1) for sign in (1, -1))
    scores = np.concatenate([np.bincount(market.assets, side) for side in sides])
    falls, assets = np.divmod(np.argsort(-scores, kind="stable")[:_RAYS], len(factor))
    rays = (1 - 2 * falls[:, None]) * factor[assets]
    rays = rays[rays.any(axis=1)]
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _exotic_losses(valuation: Valuation, loss: BookLoss) -> Array:
    """Return the exotics' loss from each asset's own move, shape (assets, sweep)."""
    market, economy = valuation.market, valuation.market.economy
    # Earlier prices lie where the move at the horizon would have them on average.
    slopes = economy.volatility[market.assets] * market.times / math.sqrt(economy.horizon)
    s = valuation.of_table(market.levels * np.exp(np.outer(_SWEEP, slopes)))
    points = np.clip(_PRICES / (len(_SWEEP) * len(loss.exotics[1])), *_POINTS)
    z = Sobol().normal(1, floor_power_of_two(points), len(loss.matrix), seed=0)
    losses = loss.by_asset(s, np.repeat(z, len(s), axis=0), _MOST_UNDERLYINGS)
    return losses - losses[:, _SWEEP == 0]
