"""The evaluations of a run, one row a scenario, and what each round made of them.

A checkpoint holds the fields of these classes, and of those within them, by name.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.correction import Estimate
from nestqmc.nested.estimator.density import Density
from nestqmc.nested.estimator.pool import Features
from nestqmc.nested.estimator.proxy import Fit, Spread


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
    # NaN where the model failed.
    values: Array
    rounds_before: int
    done: int = 0

    @property
    def size(self) -> int:
        """Evaluations in each scenario."""
        return 1

    def known(self) -> Array:
        """Return which rows have a value."""
        return np.isfinite(self.values)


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
    # The means of X, and of X − F + E F, over equal parts of each set: (n, 2, 2, parts).
    means: Array
    # Whether the model failed at any of a scenario's points.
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


@dataclass
class Round:
    """One multilevel sample of the correction, and the proxy and densities that it was drawn by."""

    # From the coarsest level to the finest. An old round keeps only its estimates.
    samples: list[Sample]
    cost: int
    outer: Density
    inner: Density
    proxy: Fit
    spread: Spread
    # What the run had cost when the proxy was fitted.
    fitted_at: float
    # Whether it is expected to be the last, and so is worth cross-fitting and a large pool.
    final: bool
    # Whether it keeps the loss from the far tails, where that has raised an exception.
    avoiding: bool
    # For each quantity, the threshold and the distance from it within which the proxy matters.
    regions: Array
    # For each quantity, the change in the mean of f from outcomes that this round may not meet.
    unseen: Array
    # The probability of an outcome that its scenarios meet with 95% confidence.
    missable: float
    # Once it is finished, for each quantity: the squares of its scenarios' terms, and the estimate.
    squares: Array = field(default_factory=lambda: np.empty((0, 0)))
    estimates: list[Estimate] = field(default_factory=list)

    def atom(self, number: int) -> float:
        """Return the probability of an atom of g at a quantity's threshold."""
        found = self.estimates[number]
        # Loud noise makes any law look like an atom, and without any its side is plain.
        return found.atom * (found.noise < 0.02 * self.proxy.scale and self.noise()[0] > 0)

    def noise(self) -> Array:
        """Return the variance of the finest means, without the control variate and with it."""
        finest = self.samples[-1]
        apart = np.square(np.diff(finest.means.mean(axis=3), axis=2))[..., 0] / 4
        weights = np.minimum(finest.weights, np.median(finest.weights))
        return np.average(apart, axis=0, weights=weights)

    def inner_means(self) -> list[Array]:
        """Return each sample's estimates of g, (n, 2, parts), controlled unless that hurts."""
        plain, controlled = self.noise()
        return [sample.means[:, int(controlled < plain)] for sample in self.samples]

    def scenarios(self) -> tuple[Array, Array, Array]:
        """Return all the points, their weights, and their two independent estimates of g."""
        return (
            np.concatenate([sample.y for sample in self.samples]),
            np.concatenate([sample.masses / sample.chances[:, 0] for sample in self.samples]),
            np.concatenate([means.mean(axis=2) for means in self.inner_means()]),
        )


@dataclass
class Store:
    """All that a run has asked for, in order."""

    features: Features
    # Evaluations so far, the trial calls among them.
    cost: float
    searches: list[Search] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    # How the model first failed far out in the tails, and whether the loss ever raised there.
    failure: str = ""
    raises: bool = False
    # Whether F is fitted without the rare inner outcomes, which it has failed to explain.
    bulk_only: bool = False

    def note(self, *failures: str) -> None:
        """Keep the first failure."""
        self.failure = self.failure or next(filter(None, failures), "")

    def unfinished(self) -> list[Search | Sample]:
        """Return the parts that await evaluations."""
        samples = [sample for part in self.rounds[-1:] for sample in part.samples]
        parts: list[Search | Sample] = [*self.searches, *samples]
        return [part for part in parts if part.done < len(part.y)]

    def awaited(self) -> int:
        """Return the number of evaluations that are still to come."""
        return sum((len(part.y) - part.done) * part.size for part in self.unfinished())

    def finished(self) -> list[Round]:
        """Return the rounds that have their estimates."""
        return [part for part in self.rounds if part.estimates]

    def value_range(self) -> tuple[float, float]:
        """Return the least and the largest value that is kept."""
        kept = [x.values[: x.done].ravel() for part in self.rounds for x in part.samples]
        values = np.concatenate(kept + [x.values for x in self.searches])
        return float(np.nanmin(values)), float(np.nanmax(values))

    def combined(self, number: int) -> Estimate:
        """Return a quantity's estimate from all the finished rounds, weighted by precision."""
        rounds = self.finished()
        found, roots = [x.estimates[number] for x in rounds], np.sqrt([x.cost for x in rounds])
        values, own = np.array([(x.value, x.rmse) for x in found]).T
        own = own.clip(1e-150, 1e150)
        # An early round that looks better than a later one, for its cost, has only been lucky.
        cautious = np.maximum.accumulate((own * roots)[::-1])[::-1] / roots
        # One that the last round contradicts had missed something.
        gaps = np.abs(values - values[-1])
        cautious = np.where(gaps > 3 * np.hypot(cautious, cautious[-1]), gaps, cautious)
        own = np.where(cautious == gaps, gaps, own)

        def shares(errors: Array) -> Array:
            precisions = np.square(errors.min() / errors)
            return precisions / precisions.sum()

        def each(name: str, errors: Array) -> Array:
            return shares(errors) * [getattr(x, name) for x in found]

        # The later round may instead have been unlucky. Only the value allows for that.
        halfway = cautious * np.sqrt(np.maximum(own / cautious, 1e-2))
        means = {x: float(each(x, halfway).sum()) for x in ("value", "proxy_value")}
        sums = {x: float(each(x, cautious).sum()) for x in ("bias", "unseen")}
        norms = {x: math.hypot(*each(x, cautious)) for x in ("error", "pool_error")}
        return replace(found[-1], **means, **sums, **norms)  # type: ignore[arg-type]
