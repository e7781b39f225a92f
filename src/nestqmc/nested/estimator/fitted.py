"""The proxy as the user keeps it: to call, save, validate and question."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import _checks, storage
from nestqmc._types import Array
from nestqmc.kernels import ridges
from nestqmc.multilevel.display import aligned, data_frame
from nestqmc.nested.estimator.conversion import ScenarioFit, Scenarios, on_scenarios
from nestqmc.nested.estimator.laws import law_of
from nestqmc.nested.estimator.network import Network
from nestqmc.nested.estimator.pool import Features, numeric_columns
from nestqmc.nested.estimator.proxy import Fit, VectorFit
from nestqmc.nested.parts.regression import Fitted
from nestqmc.nested.table import named_columns, read_results, read_table

_FORMAT, _VERSION = "nestqmc proxy", 1
_KINDS = {
    "linear": ridges.LINEAR,
    "hinge": ridges.HINGE,
    "step": ridges.STEP,
    "exponential": ridges.EXPONENTIAL,
    "square": ridges.SQUARE,
}
# A conversion that is off by this share of the proxy's spread is worth a warning.
_ROUGH = 0.05
# An attribution takes so many steps, from up to so many scenarios of the tail. With many columns
# it takes fewer scenarios, to work through about the last number of features.
_STEPS, _TAIL_SCENARIOS, _WORK = 8, 512, 2**25
# The scenarios of the tail that are shown.
_SHOWN = 5


@dataclass(frozen=True)
class Validation:
    """A proxy beside results that it was not fitted to. `plots.validation` draws it.

    Attributes
    ----------
    predicted, observed, std_errors : ndarray
        For each scenario: the proxy, the mean of its results, and that mean's standard error, which
        is NaN for a single result.
    bias, bias_error : float
        The mean of predicted less observed, and its standard error.
    rmse, misfit : float
        The root mean square of that difference, and the part of it that the results' own noise does
        not explain. With single results the two are the same.
    """

    predicted: Array
    observed: Array
    std_errors: Array
    bias: float
    bias_error: float
    rmse: float
    misfit: float

    def __str__(self) -> str:
        return (
            f"{len(self.observed)} scenarios: bias {self.bias:.3g} ± {self.bias_error:.2g}, RMSE "
            f"{self.rmse:.3g}, and {self.misfit:.3g} without the results' noise. The proxy's own "
            f"deviation is {self.predicted.std():.3g}."
        )


@dataclass(frozen=True)
class TailDrivers:
    """What sets the tail of a proxy apart from its median scenario, column by column.

    Attributes
    ----------
    level, median_loss, tail_loss : float
        Where the tail begins; the proxy where every column has its median; its mean in the tail.
    medians, tail_means : dict
        Each column's median, and its mean in the tail.
    parts : dict
        Each column's Aumann–Shapley share of `tail_loss` − `median_loss`, from the largest down.
    scenarios : dict of ndarray
        A few scenarios that are spread evenly over the tail's probability, from the worst down.
    losses : ndarray
        The proxy in each of those.
    """

    level: float
    median_loss: float
    tail_loss: float
    medians: dict[str, float]
    tail_means: dict[str, float]
    parts: dict[str, float]
    scenarios: dict[str, Array]
    losses: Array

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each column."""
        header, rows = self._table()
        return data_frame(dict(zip(header, zip(*rows, strict=True), strict=True)))

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        shown = [
            f"at loss {x:.4g}" + " " * list(self.losses[:k]).count(x)
            for k, x in enumerate(self.losses)
        ]
        rows = [
            [x, part, self.medians[x], self.tail_means[x], *self.scenarios[x]]
            for x, part in self.parts.items()
        ]
        return ["column", "part", "median", "tail mean", *shown], rows

    def __str__(self) -> str:
        header, rows = self._table()
        return (
            f"Beyond the level {self.level:g} the mean loss is {self.tail_loss:.5g}. In the median "
            f"scenario it is {self.median_loss:.5g}.\n"
        ) + aligned(header, [[name, *(f"{x:.4g}" for x in row)] for name, *row in rows])


class FittedProxy(Fitted):
    """A run's approximation of g, as a function of the scenario. `Result.proxy` is one.

    It is most accurate where the run's quantities were decided, and has no error bar of its own:
    `validate` it on other results. Of a vector, it knows only what those quantities read.

    Examples
    --------
    >>> import nestqmc as nq
    >>> problem = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: 2 * s + z[..., 0])
    >>> result = nq.estimate(problem, nq.ValueAtRisk(0.99), max_cost=1000, seed=0)
    >>> result.proxy([[1.0], [2.5]]).round(2)
    array([2., 5.])
    """

    def __init__(
        self, _fit: ScenarioFit | tuple[VectorFit, Features], _sample: Scenarios | None = None
    ) -> None:
        self._source, self._sample = _fit, _sample

    @property
    def _fit(self) -> ScenarioFit:
        # Most results' proxies are never used, so each is converted only when it is.
        if not isinstance(self._source, ScenarioFit):
            assert self._sample
            self._source = on_scenarios(*self._source, self._sample)
            if self._source.error > _ROUGH:
                _checks.warn(
                    "the run's proxy depends on outer normals that the scenario does not show. "
                    "As a function of the scenario, it differs from that by "
                    f"{self._source.error:.0%} of its deviation"
                )
        return self._source

    @property
    def names(self) -> list[str]:
        """The scenario's columns: a DataFrame's labels, a dict's keys, or else s0, s1, …."""
        return list((self._sample or self._fit).names)

    def __repr__(self) -> str:
        return f"<FittedProxy of {len(self.names)} column{'s' * (len(self.names) > 1)}>"

    def __call__(self, scenarios: Any) -> Array:
        """Return h, (n,) or (n, outputs), at an array, a dict or a DataFrame of scenarios."""
        h = self._fit(columns_named(scenarios, self.names, "scenarios"))
        return h[:, 0] if h.shape[1] == 1 else h

    def validate(self, scenarios: Any, values: Any) -> Validation:
        """Compare it with results, (n,) or (n, m), in other scenarios.

        Their mean must be g. So of a vector give the sums, and of a log mean the logs of means.
        """
        predicted = self._total(columns_named(scenarios, self.names, "scenarios"))
        results = read_results(values, scenarios, len(predicted))
        (n, m), observed = results.shape, results.mean(axis=1)
        gaps = predicted - observed
        errors = results.std(axis=1, ddof=1) / math.sqrt(m) if m > 1 else np.full(n, np.nan)
        square, noise = np.mean(gaps**2), np.mean(np.nan_to_num(errors) ** 2)
        bias = float(gaps.mean()), float(gaps.std(ddof=1)) / math.sqrt(n) if n > 1 else math.nan
        return Validation(
            predicted, observed, errors, *bias, math.sqrt(square), math.sqrt(max(square - noise, 0))
        )

    def drivers(self, level: float = 0.99, scenarios: Any = None) -> TailDrivers:
        """Return the scenarios beyond a level of the loss, and each column's part in their losses.

        By default they are taken from a weighted sample that the run kept. A proxy that was loaded
        has none, and needs equally likely `scenarios`. Of a vector, the loss is the sum.
        """
        level, names = _checks.fraction("level", level), self.names
        if scenarios is not None:
            columns = columns_named(scenarios, names, "scenarios")
            weights = np.full(columns.shape[1], 1 / columns.shape[1])
        elif self._sample:
            columns, weights = self._sample.columns, self._sample.weights
        else:
            raise ValueError("a proxy that was loaded holds no scenarios; give some as scenarios=")
        medians = np.array([law_of(x, weights).quantile(0.5) for x in columns])
        worst = np.argsort(-self._total(columns))

        def tail(count: int) -> Array:
            masses = (1 - level) * (np.arange(count) + 0.5) / count
            return columns[:, worst[np.searchsorted(weights[worst].cumsum()[:-1], masses)]]

        many = tail(int(np.clip(_WORK / _STEPS / len(names) ** 2, 8, _TAIL_SCENARIOS)))
        parts, shown = _attribution(self._total, medians, many), tail(_SHOWN)
        return TailDrivers(
            level=level,
            median_loss=float(self._total(medians[:, None])[0]),
            tail_loss=float(self._total(many).mean()),
            medians=dict(zip(names, medians.tolist(), strict=True)),
            tail_means=dict(zip(names, many.mean(axis=1).tolist(), strict=True)),
            parts={names[k]: float(parts[k]) for k in np.argsort(-np.abs(parts))},
            scenarios=dict(zip(names, shown, strict=True)),
            losses=self._total(shown),
        )

    def _total(self, columns: Array) -> Array:
        return self._fit(columns).sum(axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write its parameters as versioned JSON. The file holds no code, and no scenarios."""
        if (proxy := self._fit.proxy).parts[0].regressor:
            raise ValueError("this proxy is your own model, and a proxy's file holds no code")
        content = storage.plain(self._fit)
        content |= content.pop("proxy")
        for record, part in zip(content["parts"], proxy.parts, strict=True):
            del record["rare"], record["regressor"]
            record["control"], record["residual"] = (
                _units(part.control),
                part.residual and _units(part.residual),
            )
        storage.write_document(Path(path), _FORMAT, _VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FittedProxy":
        """Read a proxy that `save` wrote."""
        _, content = storage.read_document(Path(path), _FORMAT, _VERSION)
        try:
            return cls(_read(content))
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise ValueError(f"the proxy {path} is damaged: {error!r}") from None


def scenario_fit(proxy: Fitted) -> ScenarioFit:
    """Return what a fitted proxy computes."""
    assert isinstance(proxy, FittedProxy)
    return proxy._fit


def columns_named(scenarios: Any, names: list[str], argument: str) -> Array:
    """Return some scenarios' columns, (columns, n): by name if they have names, or in order."""
    if hasattr(scenarios, "columns"):
        own = {str(label): label for label in scenarios.columns}
        scenarios = scenarios[[own[x] for x in names]] if own.keys() >= set(names) else scenarios
    table = read_table(scenarios, None, argument)
    given = named_columns(table.rows, table.labels)
    if given.keys() >= set(names) and (
        table.labels or isinstance(scenarios, Mapping) or len(given) == len(names)
    ):
        return np.array([given[name] for name in names])
    unlabelled = [f"s{k}" for k in range(len(given))], [str(k) for k in range(len(given))]
    if len(given) == len(names) and (list(given) in unlabelled or names in unlabelled):
        return numeric_columns(table.rows)
    raise ValueError(f"{argument} must have the columns {_brief(names)}, not {_brief(list(given))}")


def _brief(names: list[str]) -> str:
    return ", ".join(names if len(names) < 12 else [*names[:8], "…", names[-1]])


def _attribution(h: Callable[[Array], Array], start: Array, ends: Array) -> Array:
    """Return each column's mean share of the change in h along straight lines to some scenarios.

    A line is walked as a staircase, one column at a time, so the shares add up even where h jumps.
    """
    x, shares = np.repeat(start[:, None], ends.shape[1], axis=1), np.zeros(len(start))
    strides, last = (ends - x) / _STEPS, h(x)
    for step in range(_STEPS):
        # Each order favours some columns, and its reverse the others.
        for k in range(len(x))[:: (-1) ** step]:
            x[k] += strides[k]
            before, last = last, h(x)
            shares[k] += np.mean(last - before)
    return shares


def _units(network: Network) -> list[dict[str, Any]]:
    kinds = {number: name for name, number in _KINDS.items()}
    each = zip(network.kinds, network.heights, network.weights, strict=True)
    return [{"kind": kinds[kind], "height": height, "weights": row} for kind, height, row in each]


def _read(content: dict[str, Any]) -> ScenarioFit:
    """Return the proxy in a document. Compiled loops will trust its shapes, so all are checked."""

    def numbers(value: Any, *shape: int) -> Array:
        if not np.isfinite(array := np.array(value, float)).all():
            raise ValueError("a number is missing")
        return array.reshape(shape)

    def network(units: list[Any], outer: int, inner: int) -> Network:
        weights = numbers([x["weights"] for x in units], len(units), outer + inner)
        heights, kinds = (
            numbers([x["height"] for x in units], len(units)),
            [_KINDS[x["kind"]] for x in units],
        )
        return Network(outer, weights, heights, np.array(kinds), np.zeros(weights.shape, bool))

    names, knots = list(map(str, content["names"])), [numbers(x, 2, -1) for x in content["knots"]]
    if len(knots) not in (0, len(names)) or not names:
        raise ValueError("the knots do not match the names")
    outer = 1 + len(names) + len(knots)
    inner = max(len(content["parts"][0]["control"][0]["weights"]) - outer, 0)
    parts = [
        Fit(
            float(x["centre"]),
            float(x["scale"]),
            network(x["control"], outer, inner),
            network(x["residual"], outer + 1, 0) if x["residual"] else None,
            numbers(x["limits"], 2, 2),
        )
        for x in content["parts"]
    ]
    offset = numbers(content["offset"], -1)
    basis, loadings = (
        numbers(content["basis"], len(offset), len(parts)),
        numbers(content["loadings"], len(parts), len(offset)),
    )
    centres, scales = (numbers(content[key], len(names)) for key in ("centres", "scales"))
    return ScenarioFit(
        names,
        centres,
        scales,
        knots,
        VectorFit(parts, basis, loadings, offset),
        float(content["error"]),
    )
