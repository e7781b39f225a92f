"""A book as a nested problem: as it is stated, by its shortcut, and split into groups."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.models.book.approximation import Curves
from nestqmc.models.book.holdings import cheapest
from nestqmc.models.book.instruments import Position
from nestqmc.models.book.loss import BookLoss
from nestqmc.models.book.market import Economy
from nestqmc.models.book.valuation import Valuation
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.shortcut import OffersShortcut, Shortcut
from nestqmc.samplers import Sobol

# Today's value of the exotics comes from so many sets of points. A set has between the next two
# numbers of them, and prices about the last number of fixings, which takes a few milliseconds.
_SETS, _POINTS, _FIXINGS = 16, (32, 4096), 2**22


@dataclass(frozen=True, eq=False)
class Contents:
    """A book's checked inputs, and the functions that it was stated with."""

    positions: Sequence[Position]
    economy: Economy
    build: Callable[[Array], Array]
    closed_forms: bool
    stated: tuple[Valuation, BookLoss]

    def valuation(self, groups: Sequence[int]) -> Valuation:
        """Return the cheapest valuation, given each position's group."""
        held = cheapest(zip(self.positions, groups, strict=True), self.economy)
        return Valuation(held, self.economy, self.build, max(groups) + 1, compact=True)

    @functools.cached_property
    def whole(self) -> tuple[Valuation, BookLoss, Curves]:
        """The cheapest valuation of the whole book."""
        valuation = self.valuation([0] * len(self.positions))
        return valuation, (loss := valuation.loss()), Curves(valuation, loss)

    @functools.cached_property
    def shortcut(self) -> Shortcut:
        """What "auto" samples."""
        valuation, loss, curves = self.whole
        problem = NestedProblem(
            outer_dim=valuation.market.outer_dim,
            inner_dim=len(loss.matrix),
            scenario=valuation,
            loss=loss,
        )
        return Shortcut(problem, curves if curves.variation else None)


@dataclass(frozen=True, kw_only=True)
class BookModel(Model, OffersShortcut):
    """The `Model` of a book."""

    _contents: Contents = field(repr=False, compare=False)

    def _shortcut(self) -> Shortcut | None:
        book = self._contents
        # A copy that was given other functions is another problem.
        same = self.scenario is book.stated[0] and self.loss is book.stated[1]
        return book.shortcut if same and book.closed_forms else None


def todays_value(model: Model) -> tuple[float, float]:
    """Return V₀ and its standard error."""
    valuation, loss, _ = _contents(model).whole
    known = valuation.known_today()
    if not valuation.held.exotics:
        return known, 0.0
    size = floor_power_of_two(np.clip(_FIXINGS / len(loss.exotics[1]), *_POINTS))
    sets = (Sobol().normal(1, size, len(loss.matrix), seed=seed) for seed in range(_SETS))
    means = np.array([loss.exotics_today(z).mean() for z in sets])
    return known + float(means.mean()), float(means.std(ddof=1) / np.sqrt(_SETS))


def sure_loss(model: Model) -> float | None:
    """Return the loss if it is the same in every scenario, as that of a perfect hedge is."""
    valuation, _, curves = _contents(model).whole
    held = valuation.held
    if held.exotics or held.knock_outs or curves.variation > valuation.rounding:
        return None
    return float(valuation(np.zeros((1, valuation.market.outer_dim)))[0, 0])


def by_group(model: Model, groups: Sequence[int]) -> NestedProblem:
    """Return the problem whose outputs are the losses of groups of positions, numbered from 0."""
    valuation = _contents(model).valuation(groups)
    loss = valuation.loss()
    return NestedProblem(
        outer_dim=valuation.market.outer_dim,
        inner_dim=len(loss.matrix),
        scenario=valuation,
        loss=functools.partial(BookLoss.of_groups, loss, valuation.groups),
        outputs=valuation.groups,
    )


def _contents(model: Model) -> Contents:
    assert isinstance(model, BookModel)
    return model._contents
