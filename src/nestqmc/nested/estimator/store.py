"""The evaluations of a run, one row a scenario, and what each round made of them.

A checkpoint holds the fields of these classes, and of those within them, by name.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.correction import REFINEMENT, Estimate
from nestqmc.nested.estimator.density import Density
from nestqmc.nested.estimator.functionals import Outcomes
from nestqmc.nested.estimator.pool import Features
from nestqmc.nested.estimator.proxy import ResidualScale, VectorFit
from nestqmc.nested.sampling.model import Form


@dataclass
class Search:
    """Scenarios with one evaluation each, which look for rare outcomes and train the proxy.

    `y` holds outer normals, or a table's row numbers, and `groups` tells how each row was drawn.
    A scenario stands for the probability `weights`, and its inner normals have a likelihood ratio.
    """

    y: Array
    z: Array
    groups: Array
    weights: Array
    inner_ratios: Array
    # Which rows are far out in the tails. They are evaluated last, in calls of their own.
    far: Array
    # Of shape (n, outputs), and NaN where the model failed.
    values: Array
    rounds_before: int
    # The cost of a row, and the address of any normals that it needs beyond z.
    price: float
    key: int
    done: int = 0

    def known(self) -> Array:
        """Return which rows have a value."""
        return np.isfinite(self.values[:, 0])


def block_counts(level: int, size: int) -> list[int]:
    """Return into how many blocks a scenario's sets are cut: for each level, and into halves."""
    return sorted({min(size // 2, 2), *(REFINEMENT**k for k in range(level + 1))})


@dataclass
class Sample:
    """A round's scenarios that have the same finest level, with `size` inner points in two sets.

    Each is point `numbers` of a pool, where it has the probability `masses`. `chances`, of shape
    (n, levels), are those with which it reached each level.
    """

    y: Array
    numbers: Array
    masses: Array
    chances: Array
    size: int
    # The addresses of the sets, (n, 2). They are blocks of the `sequences`, if there are any.
    keys: Array
    sequences: Array
    # The cost of a scenario, and the address of the normals in a path's finer detail.
    price: float
    key: int
    # The means of X, and of X − F + E F, in each set's `blocks`: (n, 2, blocks, 2, outputs).
    means: Array
    # What each time grid adds to the mean on the one before it: (n, grids, outputs).
    refinements: Array
    # The share of a scenario's points at which the model failed, and that share's covariance with F
    # standardised within the scenario: (n, 2).
    failed: Array
    # A few evaluations of the first scenarios, kept to train the proxy: (scenarios, points, ...).
    z: Array
    inner_ratios: Array
    values: Array
    done: int = 0

    @property
    def weights(self) -> Array:
        """The probabilities that the scenarios stand for on their finest level."""
        return self.masses / self.chances[:, -1]

    def blocks(self, controlled: bool) -> dict[int, Array]:
        """Return the two sets' means, (n, count, 2, outputs), for each count of blocks."""
        counts = block_counts(self.chances.shape[1] - 1, self.size)
        parts = np.split(self.means[:, int(controlled)], np.cumsum(counts)[:-1], axis=1)
        return dict(zip(counts, parts, strict=True))


@dataclass
class Round:
    """One multilevel sample of the correction, and the proxy and densities that it was drawn by."""

    # From the coarsest level to the finest. An old round keeps only its estimates.
    samples: list[Sample]
    cost: float
    outer: Density
    inner: Density
    proxy: VectorFit
    # For each quantity, the usual size of its link's residuals, and the scale of its link in X.
    spreads: list[ResidualScale]
    scales: Array
    # The finest time grid.
    grid: int
    # What the run had cost when the proxy was fitted.
    fitted_at: float
    # Whether it is expected to be the last, and so is worth cross-fitting and a large pool.
    final: bool
    # Whether it keeps the loss from the far tails, where that has raised an exception.
    avoiding: bool
    # For each quantity, the threshold and the distance from it within which it is decided.
    regions: Array
    # For each quantity, the change in the mean of f from outcomes that this round may not meet.
    rare_error: Array
    # The probability of an outcome that its scenarios meet with 95% confidence.
    missable: float
    # Once it is evaluated: the finest means' variance, without the control variate and with it.
    noise: Array = field(default_factory=lambda: np.zeros(2))
    # Once it is finished, for each quantity: the squares of its scenarios' terms, and the estimate.
    # The estimates of any derived quantities follow.
    squares: Array = field(default_factory=lambda: np.empty((0, 0)))
    estimates: list[Estimate] = field(default_factory=list)

    def atom(self, number: int) -> float:
        """Return the probability of an atom of g at a quantity's threshold."""
        found = self.estimates[number]
        # Loud noise makes any law look like an atom, and without any its side is plain.
        return found.atom * (found.noise < 0.02 * self.scales[number] and self.noise[0] > 0)

    @property
    def controlled(self) -> bool:
        """Whether its means use the control variate, as they do unless that hurts."""
        return bool(self.noise[1] <= self.noise[0])

    def inner_means(self) -> list[Array]:
        """Return each sample's two independent estimates of g, (n, 2, outputs)."""
        return [sample.means[:, int(self.controlled), 0] for sample in self.samples]

    def scenarios(self) -> tuple[Array, Array, Array]:
        """Return all the points, their weights, and their two independent estimates of g."""
        return (
            np.concatenate([sample.y for sample in self.samples]),
            np.concatenate([sample.masses / sample.chances[:, 0] for sample in self.samples]),
            np.concatenate(self.inner_means()),
        )


@dataclass
class Store:
    """All that a run has asked for, in order."""

    features: Features
    form: Form
    # All that has been spent, on the trial calls and a pilot too.
    cost: float
    searches: list[Search] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    # How the model first failed far out in the tails, and whether the loss ever raised there.
    failure: str = ""
    raises: bool = False
    # The evaluations, those that failed, and those of them that were far out in the tails.
    counts: Array = field(default_factory=lambda: np.zeros(3, int))
    # The cause of the first failure anywhere.
    cause: str = ""
    # The batches that have been asked for, since the tolerance or the budget was set.
    batches: int = 0
    # An earlier run's proxy, on this one's features.
    start: VectorFit | None = None

    def note(self, *failures: str) -> None:
        """Keep the first failure."""
        self.failure = self.failure or next(filter(None, failures), "")

    def refit(self, model: Any) -> None:
        """Fit a user's regressor again, in the rounds that were read from a file."""
        for fit in (x for part in self.rounds if part.samples for x in part.proxy.parts):
            if fit.regressor:
                fit.regressor.fit(model)

    def unfinished(self) -> list[Search | Sample]:
        """Return the parts that await evaluations."""
        samples = [sample for part in self.rounds[-1:] for sample in part.samples]
        parts: list[Search | Sample] = [*self.searches, *samples]
        return [part for part in parts if part.done < len(part.y)]

    def awaited(self) -> float:
        """Return the cost of the evaluations that are still to come."""
        return sum((len(part.y) - part.done) * part.price for part in self.unfinished())

    def until(self, searches: int, rounds: int) -> "Store":
        """Return the store as far as so many searches and rounds, which it shares with this one."""
        return replace(
            self,
            searches=self.searches[:searches],
            rounds=self.rounds[:rounds],
            counts=self.counts.copy(),
        )

    def last_batch(self) -> list[Search | Sample]:
        """Return the last batch: a search, or a round's searches and samples, if it kept them."""
        if not self.rounds or self.searches[-1].rounds_before == len(self.rounds):
            return [self.searches[-1]]
        # The search of the tails, which begins with ordinary rows, is a batch of its own.
        beside = [
            x for x in self.searches if x.rounds_before == len(self.rounds) - 1 and x.groups[0]
        ]
        return [*beside, *self.rounds[-1].samples] if self.rounds[-1].samples else []

    def tried_rows(self) -> Array:
        """Return the numbers of a table's rows that have been asked for."""
        parts = [*self.searches, *(x for part in self.rounds for x in part.samples)]
        return np.unique(np.concatenate([x.y[:, 0] for x in parts]))  # type: ignore[attr-defined]

    def failed_rows(self) -> Array:
        """Return the numbers of a table's rows in which an evaluation has failed."""
        rows = [x.y[~x.known(), 0] for x in self.searches]
        rows += [x.y[x.failed[:, 0] > 0, 0] for part in self.rounds for x in part.samples]
        return np.concatenate(rows)

    def finished(self) -> list[Round]:
        """Return the rounds that have their estimates."""
        return [part for part in self.rounds if part.estimates]

    def value_range(self) -> tuple[Array, Array]:
        """Return each output's least and largest value that is kept."""
        kept = [x.values[: x.done] for part in self.rounds for x in part.samples]
        kept += [x.values for x in self.searches]
        values = np.concatenate([x.reshape(-1, x.shape[-1]) for x in kept])
        return np.nanmin(values, axis=0), np.nanmax(values, axis=0)

    def outcomes(self) -> Outcomes:
        """Return estimates of g: the last finished round's, or else the first search's."""
        if rounds := self.finished():
            _, weights, pairs = rounds[-1].scenarios()
            return Outcomes(pairs.mean(axis=1), weights)
        known = (first := self.searches[0]).known()
        return Outcomes(first.values[known], (first.weights * first.inner_ratios)[known])

    def combined(self, number: int, group: Sequence[int]) -> Estimate:
        """Return a quantity's estimate from all the finished rounds, weighted by precision.

        That is the precision of a `group` of quantities, which still add up if weighted alike.
        """
        rounds = self.finished()
        # A derived quantity has no error bar in a round that left its function's domain.
        rounds = [x for x in rounds if all(x.estimates[k].rmse < math.inf for k in group)]
        if not (rounds and rounds[-1] is self.finished()[-1]):
            return self.finished()[-1].estimates[number]
        found, roots = [x.estimates[number] for x in rounds], np.sqrt([x.cost for x in rounds])
        values, own = np.array(
            [[(x.estimates[k].value, x.estimates[k].rmse) for k in group] for x in rounds]
        ).T
        # Derived quantities may have any units.
        units = own[:, -1:] if len(group) > 1 and own[:, -1].all() else 1
        values, own = values / units, np.hypot.reduce(own / units, initial=0).clip(1e-150, 1e150)
        # An early round that looks better than a later one, for its cost, has only been lucky.
        cautious = np.maximum.accumulate((own * roots)[::-1])[::-1] / roots
        # One that the last round contradicts had missed something.
        gaps = np.hypot.reduce(values - values[:, -1:], initial=0)
        cautious = np.where(gaps > 3 * np.hypot(cautious, cautious[-1]), gaps, cautious)
        precisions = np.square(cautious.min() / cautious)

        def each(name: str) -> Array:
            return precisions / precisions.sum() * [getattr(x, name) for x in found]

        sums = {x: float(each(x).sum()) for x in ("value", "proxy_value", "bias", "rare_error")}
        norms = {x: math.hypot(*each(x)) for x in ("error", "pool_error")}
        return replace(found[-1], **sums, **norms)  # type: ignore[arg-type]
