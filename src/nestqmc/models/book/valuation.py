"""Sort holdings by how they are valued, and turn them into a scenario function and a loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nestqmc._types import Array
from nestqmc.models.book.barriers import KnockOuts
from nestqmc.models.book.closed_form import ClosedForm
from nestqmc.models.book.exotics import Exotics
from nestqmc.models.book.instruments import Holding, underlyings
from nestqmc.models.book.loss import BookLoss, vanilla_legs
from nestqmc.models.book.market import Economy, Market

# A loss below this share of the sums that it is the difference of is only their rounding.
_ROUNDING = 1e-13
# Single precision puts a bias of this share of the notional into a simulated payoff.
_SINGLE_BIAS = 3e-8
# A formula takes about this share of the time of one simulated price.
_FORMULA_WORK = 0.25


@dataclass(frozen=True)
class Sorted:
    """Holdings, by what values them."""

    formulas: Sequence[Holding]
    knock_outs: Sequence[Holding]
    # These two are simulated.
    europeans: Sequence[Holding]
    exotics: Sequence[Holding]


class Valuation:
    """Maps outer normals to the spots at the horizon, each group's known loss, and states."""

    def __init__(
        self,
        held: Sorted,
        economy: Economy,
        build: Callable[[Array], Array],
        groups: int = 1,
        compact: bool = False,
    ) -> None:
        self.held, self.groups = held, groups
        positions = (p for holdings in vars(held).values() for p, _ in holdings)
        self.market = market = Market(economy, positions, compact)
        self.formulas = ClosedForm(held.formulas, market, groups)
        self.knock_outs = KnockOuts(held.knock_outs, market, groups)
        self.europeans = ClosedForm(held.europeans, market, groups)
        self.exotics = Exotics(held.exotics, market, build, groups)
        self.rounding = _ROUNDING * self.formulas.gross
        self._has_known_loss = bool(held.formulas or held.knock_outs or held.exotics or compact)
        # A compact scenario leaves out the spots, where nothing is simulated from them.
        self._spots = economy.size if held.europeans or held.exotics or not compact else 0

    def __call__(self, y: Array) -> Array:
        """Return the scenarios."""
        return np.concatenate([self.of_table(self.market.prices(x)) for x in self.market.tiles(y)])

    def exact_loss(self, s: Array) -> Array:
        """Return g, where there are no exotics."""
        known = s[:, self._spots] if self._has_known_loss else 0
        return self.europeans.loss(s[:, : self._spots].T)[0] + known

    def loss(self, digests: Sequence[str] = ("", "")) -> BookLoss:
        """Return the inner model."""
        held, economy, exotics = self.held, self.market.economy, self.exotics
        sampled = [p for p, _ in (*held.europeans, *held.exotics)]
        spots = dict(zip(economy.index, economy.spot.tolist(), strict=True))
        notional = sum(abs(p.quantity) * max(spots[x] for x in underlyings(p)) for p in sampled)
        matrix = block_diag(economy.factor, np.eye(exotics.path_dim)) if sampled else [[0.0]]
        formulas = _FORMULA_WORK * (len(held.formulas) + len(held.knock_outs))
        return BookLoss(
            matrix=np.array(matrix),
            spot=economy.spot[: self._spots],
            today=float(self.europeans.today.sum()),
            vanillas=vanilla_legs([p for p, _ in held.europeans], economy),
            exotics=exotics.tables,
            single_precision_bias=_SINGLE_BIAS * notional,
            work=len(exotics.tables[1]) + formulas + max(len(held.europeans) - economy.size, 0),
            digest=digests[0],
            exact_digest=digests[1],
        )

    def known_today(self) -> float:
        """Return today's value of all that is not simulated."""
        value = float(self.formulas.today.sum() + self.knock_outs.today.sum())
        return value if abs(value) > self.rounding else 0.0

    def of_table(self, table: Array) -> Array:
        """Return the scenarios in which the market has these prices."""
        if not self._has_known_loss:
            return table
        prices, (paid, states) = np.ascontiguousarray(table.T), self.exotics.known(table)
        known = self.formulas.loss(prices) + self.knock_outs.loss(prices)
        known[np.abs(known) <= self.rounding] = 0
        return np.column_stack([table[:, : self._spots], known.T + paid, states])
