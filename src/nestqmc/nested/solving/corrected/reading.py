"""Read each kind of quantity off the means that the rounds give."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.focus import sensitivity
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    ShortfallContribution,
    ValueOfInformation,
    outcomes,
)
from nestqmc.nested.sampling.leniency import at_proxy
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.nested.solving.corrected import outputs
from nestqmc.nested.solving.corrected.means import Estimate, Means
from nestqmc.nested.solving.corrected.terms import mean_above, mean_of, std_error
from nestqmc.nested.solving.rows import value_on_rows

# A quantile's error is read off the thresholds whose probabilities lie so many errors away.
_REACH = 2
# A quantile is found to the first share of the kernel's width, and its error to the second.
_PRECISION, _ROUGHLY = 1e-5, 0.02
# Where those errors pass this share of the tail, the curve of probabilities has slopes by chance.
_ROUGH = 0.5
# Scenarios are drawn within about the kernel's width and the misfit of the proxy's quantile, and
# few lie this many times as far from it.
_ASTRAY = 1.5
# A stray must stand out of the misfit, so past this many scales a search can tell none.
_BLIND = 3
# A proxy without strays is seldom off by more than this many times the scale.
_PLAUSIBLE = 1.5
# Atoms that are evenly spaced lie up to this many times their root mean square from a proxy.
_LUMP_REACH = math.sqrt(3)
# The proxy's density is read in cells of at most this share of its spread, where a smooth one
# hardly bends. A cell is empty below the second share of the fullest.
_WIDEST_CELL, _EMPTY = 0.15, 0.02
# The second difference of its log is that of a smooth density below the first number, and of a
# lump above the second.
_LUMPS = 0.3, 0.8
# The first of those is passed by chance unless so many of the pools' errors are allowed for.
_BY_CHANCE = 2.5
# Counts of a table's rows below this differ too much by chance to show a lump.
_FEW_ROWS = 50
# A row within the misfit of a threshold is on its other side with about this variance.
_FLIP_VARIANCE = 0.25
# A sketch that is within this share of the scale from g has g's own atoms.
_FAITHFUL = 0.02
# The g of such a model may come from quadrature, which is good to this share of its spread. Only
# at an atom is a quantile known so well.
_QUADRATURE = 1e-5


@dataclass(frozen=True)
class Reader:
    """Reads one quantity."""

    means: Means
    on_table: bool
    # What was asked. That of `means` is its aim.
    asked: Quantity
    # Whether the proxy is the model's own sketch of all of g.
    sketched: bool

    def estimate(self) -> Estimate:
        """Return the quantity."""
        means = self.means
        quantity, focus = means.quantity, means.focus
        doubtful = bool(means.plan.strays.size) or (focus.lump is not None and self._fears_atoms())
        doubtful |= means.plan.tail_reach == 1 and not self.on_table
        doubtful |= focus.misfit > _BLIND * focus.scale
        if isinstance(self.asked, ValueOfInformation):
            return replace(outputs.value_of_information(means), doubtful=doubtful)
        if isinstance(self.asked, Expectation) and means.largest.round.outputs:
            return replace(outputs.expectation(means, self.asked), doubtful=doubtful)
        if isinstance(quantity, Expectation):
            f, lenient = (functools.partial(x, quantity) for x in (outcomes, at_proxy))
            return replace(means.judged(mean_of(f, lenient)), doubtful=doubtful)
        if isinstance(quantity, Probability):
            found = self._probability(quantity.threshold)
        elif isinstance(self.asked, ShortfallContribution):
            found = self._contribution(self.asked)
        else:
            read = self._shortfall if isinstance(quantity, ExpectedShortfall) else self._quantile
            found = self._tempered(read(1 - quantity.level))
        doubtful |= found.doubtful
        doubtful |= self._fears_atoms() and self._lumpiness(focus.centre) > 0
        return replace(found, doubtful=doubtful)

    def _fears_atoms(self) -> bool:
        """Say whether atoms of g may be spread out in the proxy, where errors do not show them."""
        focus = self.means.focus
        gap = max(self.means.largest.blur, focus.lump or 0)
        return not self.sketched or gap > _FAITHFUL * focus.scale

    def _probability(self, c: float) -> Estimate:
        means = self.means
        found, reach = means.judged(mean_above(c)), max(means.largest.misfit, means.focus.lump or 0)
        lump = self._lumpiness(c) * (means.pool.above(c - reach) - means.pool.above(c + reach))
        error = math.hypot(found.std_error, self._graininess(c))
        return replace(found, std_error=error, bias=found.bias + lump / 2)

    def _quantile(self, p: float) -> Estimate:
        """Return the threshold with that probability above it, and errors that allow for gaps."""
        means = self.means
        focus, view = means.focus, means.largest
        p = means.pool.within_row(p) if self.on_table else p
        above = means.judged(mean_above(c := self._threshold(p, focus.centre)))
        margin = _REACH * above.std_error + above.bias
        # A tail holds only so much, so a wide margin is scaled up from a narrower one.
        step = min(margin, min(p, 1 - p) / 2)
        ends = (self._threshold(p + x, c, _ROUGHLY) for x in (step, -step))
        # At an atom both ends are c, but for the precision of the search.
        reach = max(*(abs(end - c) for end in ends), _PRECISION * view.width) / step if step else 0
        error, usual_reach = reach * above.std_error, focus.scale / focus.mass
        if margin > _ROUGH * min(p, 1 - p) or view.shrink < 1:
            # The curve may also be far noisier where the truth lies; by e, that is only natural.
            beside = (means.judged(mean_above(c + k * focus.scale)) for k in (-1, 1))
            noise = max(above.std_error, *(x.std_error / math.e for x in beside))
            error = max(error, noise * usual_reach)
        grain = self._graininess(c) * usual_reach
        # A table's answer is one row's g, which only averaging over close neighbours can sharpen.
        error = math.hypot(error, min(grain, means.misfit_bound))
        # At an atom the probability is too steep to show errors, which then move c as they are.
        moved = self._lumpiness(c) * max(view.blur, _LUMP_REACH * (focus.lump or 0))
        moved += self.sketched * _QUADRATURE * means.pool.spread()
        outliers = Unseen(inner=means.plan.inner_outliers)
        moved += outliers.inner_shift(2 * view.round.size, focus.bend() / view.shrink)
        astray = abs(c - focus.centre) > _ASTRAY * math.hypot(view.width, focus.misfit)
        return Estimate(
            c, error, max(reach * above.bias, moved), above.levels, astray, above.coarseness
        )

    def _shortfall(self, p: float) -> Estimate:
        quantile = self._quantile(p)

        def excess(g: Array) -> Array:
            return np.maximum(g - quantile.value, 0) / p

        mean = self.means.judged(mean_of(excess, excess))
        off = math.hypot(quantile.std_error, quantile.bias)
        # The shortfall is least at the true quantile, so an error there counts by its square,
        # except at an atom.
        share = max(off / (2 * self.means.focus.bend()), self._lumpiness(quantile.value))
        bias = mean.bias + off * min(share, 1)
        value = quantile.value + max(mean.value, 0)
        return replace(mean, value=value, bias=bias, doubtful=quantile.doubtful)

    def _contribution(self, asked: ShortfallContribution) -> Estimate:
        c = (quantile := self._quantile(1 - asked.level)).value
        # Which part of an atom lies in the tail is no more than a guess.
        grain = math.hypot(self._graininess(c), self._lumpiness(c) * (1 - asked.level) / 2)
        return outputs.contribution(self.means, asked, quantile, grain)

    def _tempered(self, found: Estimate) -> Estimate:
        """Draw a value that is nearly all noise towards the proxy's own, as Bayes's rule would."""
        means, error = self.means, math.hypot(found.std_error, found.bias)
        own = value_on_rows(means.quantity, means.pool.h, means.pool.weights)
        # A correction that stands out of its noise shows that the proxy is further off than that.
        clear = math.sqrt(max((found.value - own) ** 2 - (_REACH * error) ** 2, 0))
        plausible = math.hypot(_PLAUSIBLE * means.focus.scale, means.largest.misfit, clear)
        if means.plan.strays.size or error <= plausible / 2:
            return found
        kept = (1 + 1 / 4) / (1 + (error / plausible) ** 2)
        return replace(
            found,
            value=own + kept * (found.value - own),
            std_error=found.std_error * math.sqrt(kept),
            bias=found.bias * math.sqrt(kept),
        )

    def _threshold(self, p: float, start: float, share: float = 0) -> float:
        """Search outwards from `start`, to a share of the distance, within the losses drawn."""

        @functools.cache
        def excess(c: float) -> float:
            return self.means.value(mean_above(c)) - p

        drawn = self.means.largest.round
        ends = [x for pool in drawn.pools for x in pool.h[[0, -1]]]
        ends += [drawn.means.mean(axis=0).min(), drawn.means.mean(axis=0).max()]
        low, high = min(*ends, start), max(*ends, start)
        focus, finest = self.means.focus, _PRECISION * self.means.largest.width
        # The first step goes about as far as a usual slope would ask, within the kernel's width.
        guess = abs(first := excess(start)) * focus.scale / focus.mass
        step = math.copysign(min(max(1.5 * guess, finest), self.means.largest.width), first)
        origin = start
        while (further := min(max(start + step, low), high)) != start:
            if excess(further) * first <= 0:
                root = brentq(excess, start, further, xtol=max(finest, share * abs(step)))
                # The step was far too long where the density is far higher than usual.
                if abs(root - origin) < share * abs(step):
                    root = brentq(excess, start, further, xtol=finest)
                return float(root)
            start, step = further, 2 * step
        return start

    def _lumpiness(self, c: float) -> float:
        """Return from 0 to 1 how far the proxy's density bends near c, as at an atom or a gap."""
        view, pool = self.means.largest, self.means.pool
        if self.means.focus.lump is not None:
            return 1.0
        cell = max(view.width / 2, min(view.misfit, _WIDEST_CELL * pool.spread()))
        edges = c + cell * np.arange(-2.5, 3)
        each = -np.diff([[x.above(edge) for edge in edges] for x in view.round.pools])
        masses = each.mean(axis=0) + self.on_table * _FEW_ROWS / len(pool.h)
        masses += _EMPTY * masses.max() + 1e-300
        # In many dimensions, a pool's narrow cells differ by chance.
        errors = np.array([std_error(x) for x in np.diff(each / masses, 2).T])
        bends = np.abs(np.diff(np.log(masses), 2)) - _BY_CHANCE * errors
        return float(np.interp(bends.max(), _LUMPS, (0, 1)))

    def _graininess(self, c: float) -> float:
        """Return the error in a table's probability from single rows, which a kernel cannot see."""
        if not self.on_table:
            return 0.0
        means, focus = self.means, replace(self.means.focus, centre=c)
        near = sensitivity(Probability(c), focus, means.pool.h, means.misfit_bound)
        return math.sqrt(_FLIP_VARIANCE * means.pool.weights**2 @ near)
