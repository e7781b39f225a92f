"""The evaluations of a run, one row a scenario, and what each round made of them.

A checkpoint holds the fields of these classes, and of those within them, by name.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.correction import Estimate
from nestqmc.nested.estimator.density import Density
from nestqmc.nested.estimator.pool import Features
from nestqmc.nested.estimator.proxy import Fit
from nestqmc.samplers import Sampler
from nestqmc.samplers.base import point_sets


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
    values: Array
    done: int = 0
    # Whether the loss raised an exception among the far rows.
    raised: bool = False

    @property
    def size(self) -> int:
        """Evaluations in each scenario."""
        return 1

    def order(self) -> Array:
        """Return the rows in the order of their evaluation."""
        return np.argsort(self.far, kind="stable")

    def near(self) -> int:
        """Return the number of rows that are not far out."""
        return int(np.sum(~self.far))

    def known(self) -> Array:
        """Return which rows have a value that can be used."""
        return np.isfinite(self.values) & ~(self.far & self.raised)


@dataclass
class Round:
    """Scenarios from a pool, each with `size` inner points in two independent sets.

    A scenario is point `numbers` of the pool, was drawn with `chances`, and stands for the
    probability `weights`. `keys` are the addresses of its two sets. Of each set, `values` keeps the
    first few evaluations, and `means` the means of both halves: those of X, and of X − F + E F.
    """

    y: Array
    numbers: Array
    weights: Array
    chances: Array
    keys: Array
    values: Array
    means: Array
    size: int
    cost: int
    outer: Density
    inner: Density
    proxy: Fit
    # Whether it is expected to be the last, and so is worth cross-fitting and a large pool.
    final: bool
    # For each quantity, the threshold and the distance from it within which the proxy matters.
    focus: Array
    # For each quantity, the change in the mean of f from outcomes that this round may not meet.
    unseen: Array
    # The probability of an outcome that its scenarios meet with 95% confidence.
    missable: float
    done: int = 0
    # Once it is finished, for each quantity: the squares of its scenarios' terms, and the estimate.
    squares: Array = field(default_factory=lambda: np.empty((0, 0)))
    estimates: list[Estimate] = field(default_factory=list)

    def outer_ratios(self) -> Array:
        """Return the scenarios' likelihood ratios in the pool. A table's rows are never far out."""
        finite = self.y.dtype.kind == "i"
        return np.ones(len(self.y)) if finite else self.outer.ratios(self.y.T.astype(float))

    def noise(self) -> Array:
        """Return the variance of an inner mean, without the control variate and with it."""
        apart = np.square(np.diff(self.means.mean(axis=3), axis=2))[..., 0] / 4
        return np.average(apart, axis=0, weights=np.minimum(self.weights, np.median(self.weights)))

    def inner_means(self) -> Array:
        """Return the estimates of g, (n, 2, parts), with the control variate if that helps."""
        plain, controlled = self.noise()
        return self.means[:, int(controlled < plain)]

    def thinned(self, rows: Array) -> "Round":
        """Return a finished round with only some of its rows. Its estimates stand for them all."""
        names = "y", "numbers", "weights", "chances", "keys", "values", "means"
        kept = {name: getattr(self, name)[rows] for name in names}
        return replace(self, **kept, squares=self.squares[:, rows], done=len(rows))


@dataclass
class Store:
    """All that a run has asked for, in order."""

    features: Features
    # Evaluations so far, the trial calls among them.
    cost: float
    searches: list[Search] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    # How the model first failed, far out in the tails.
    failure: str = ""

    @property
    def raises(self) -> bool:
        """Whether the loss has raised an exception far out, in a batch that is finished."""
        batch = self.unfinished()
        return any(x.raised and not any(x is y for y in batch) for x in self.searches[:1])

    def note(self, *failures: str) -> None:
        """Keep the first failure."""
        self.failure = self.failure or next(filter(None, failures), "")

    def unfinished(self) -> list[Search | Round]:
        """Return the parts that await evaluations."""
        parts: list[Search | Round] = [*self.searches, *self.rounds]
        return [part for part in parts if part.done < len(part.y)]

    def awaited(self) -> int:
        """Return the number of evaluations that are still to come."""
        return sum((len(part.y) - part.done) * part.size for part in self.unfinished())

    def finished(self) -> list[Round]:
        """Return the rounds that have their estimates."""
        return [part for part in self.rounds if part.estimates]

    def value_range(self) -> tuple[float, float]:
        """Return the least and the largest value that is kept."""
        kept = [x.values[x.known()] for x in self.searches]
        values = np.concatenate(kept + [x.values[: x.done].ravel() for x in self.rounds])
        return float(np.nanmin(values)), float(np.nanmax(values))

    def combined(self, number: int) -> Estimate:
        """Return a quantity's estimate from all the finished rounds."""
        rounds = self.finished()
        found, costs = [x.estimates[number] for x in rounds], np.array([x.cost for x in rounds])
        errors = np.array([x.rmse for x in found]).clip(1e-150, 1e150)
        # An early round that looks better than a later one, for its cost, has only been lucky.
        errors = np.maximum.accumulate((errors * costs**0.5)[::-1])[::-1] / costs**0.5
        weights = np.square(errors.min() / errors)
        weights /= weights.sum()

        def each(name: str) -> Array:
            return weights * [getattr(x, name) for x in found]

        sums = {x: float(each(x).sum()) for x in ("value", "proxy_value", "bias", "unseen")}
        norms = {x: float(np.linalg.norm(each(x))) for x in ("error", "pool_error")}
        return replace(found[-1], **sums, **norms)  # type: ignore[arg-type]


def inner_points(sampler: Sampler, law: Density, keys: Array, count: int) -> tuple[Array, Array]:
    """Return the first points of each set, (n, 2·count, dim), and their likelihood ratios."""
    normals = point_sets(sampler, keys.ravel(), 0, count, law.coordinates).transpose(2, 0, 1)
    z, ratios = law.draw(normals.reshape(len(normals), -1))
    return z.reshape(len(z), len(keys), -1).transpose(1, 2, 0), ratios.reshape(len(keys), -1)
