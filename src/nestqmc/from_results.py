"""Estimate quantities from inner results that already exist, with no call of the model.

A proxy is fitted to the results, and read on the real-world scenarios. Its held-out residuals then
give a correction, as in a run, and so an error bar that does not take the fit on trust.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args, overload

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Seed
from nestqmc.estimation import delivered, listed
from nestqmc.execution.blas import single_threaded_blas
from nestqmc.multilevel.result import Level, Result, Status
from nestqmc.nested.estimator.conversion import ScenarioFit, Scenarios
from nestqmc.nested.estimator.correction import Corrections, correct, proxy_term
from nestqmc.nested.estimator.fitted import FittedProxy, columns_named
from nestqmc.nested.estimator.functionals import Functional, Outcomes, Tail
from nestqmc.nested.estimator.outputs import functional_of
from nestqmc.nested.estimator.pool import REPLICATES, numeric_columns
from nestqmc.nested.estimator.proxy import Fit, VectorFit, blank, fit_control
from nestqmc.nested.quantities import ScalarQuantity, selection
from nestqmc.nested.table import named_columns, read_results, read_table
from nestqmc.samplers import streams
from nestqmc.samplers.mixture import effective_size

# Fewer scenarios than this leave a fold too few to fit, and each replicate too few to scatter.
_FEWEST = 64
_FOLDS = 4
# A fit takes at most so many rows, or fewer if they would hold over the second number.
_FITTED_ROWS, _FITTED_NUMBERS = 2**15, 2**22
# A correction moves the value only beyond so many of its standard errors.
_SIGNIFICANT = 2
# The rows were not drawn near the threshold, so a narrower kernel would hold few of them.
_WIDTH = 0.6
# A fitting design's weights are evened out until they are worth this share of its rows.
_LEAST_EFFECTIVE = 0.05
# The rows of a design in each bin of h, within which the weights add up to the population's.
_BIN = 64
# A run is in doubt if this share of the scenarios that decide it lies outside the design.
_OUTSIDE = 0.1
# A tail must hold so many scenarios for their scatter to be an error bar.
_FEWEST_IN_TAIL = 8


@overload
def estimate_from_results(
    scenarios: Any, values: Any, quantity: ScalarQuantity, *, population: Any = None, seed: Seed = 0
) -> Result: ...
@overload
def estimate_from_results(
    scenarios: Any,
    values: Any,
    quantity: Sequence[ScalarQuantity],
    *,
    population: Any = None,
    seed: Seed = 0,
) -> list[Result]: ...
def estimate_from_results(
    scenarios: Any, values: Any, quantity: Any, *, population: Any = None, seed: Seed = 0
) -> Result | list[Result]:
    """Estimate one quantity or several from a table of scenarios and their noisy inner results.

    The error bar takes the results to be unbiased and independent, and the real-world scenarios to
    be independent draws, whose own sampling error it includes. `Result.explain` tells the rest.

    Parameters
    ----------
    scenarios : array_like (n, k) or (n,), dict of arrays, or DataFrame
        At least 64 rows of numbers.
    values : array_like, shape (n,) or (n, m)
        The results in each scenario. Two or more tell the proxy's misfit from their noise.
    quantity : Probability, Expectation, ValueAtRisk or ExpectedShortfall, or a list of them
    population : like `scenarios`, optional
        Equally likely real-world scenarios, if `scenarios` were only a design to fit on.
    seed : optional
        Splits the rows into folds, as for `estimate`.

    Returns
    -------
    Result, or a list of them
        Level −1 is the proxy's term, with the scenarios' sampling error. Level 0 is the correction.

    Examples
    --------
    >>> import nestqmc as nq
    >>> rng = np.random.default_rng(0)
    >>> s = rng.normal(size=(20_000, 1))
    >>> values = s + 3 * rng.normal(size=(20_000, 2))
    >>> round(nq.estimate_from_results(s, values, nq.ValueAtRisk(0.9)).value, 1)
    1.3
    """
    for asked in (quantities := listed(quantity)):
        _checks.instance("quantity", asked, *get_args(ScalarQuantity))
        if isinstance(of := selection(asked), int):
            raise ValueError(f"of={of} names an output, but the values are results of one number")
    table = read_table(scenarios, None, "scenarios")
    names, columns = list(named_columns(table.rows, table.labels)), numeric_columns(table.rows)
    results = read_results(values, scenarios, len(table.rows))
    columns, results = _grouped(columns, results, population is None)
    n = len(results)
    world = columns if population is None else columns_named(population, names, "population")
    if (fewest := min(n, world.shape[1])) < _FEWEST:
        raise ValueError(f"at least {_FEWEST} scenarios are needed, not {fewest}")
    seed = streams.resolve_seed(seed)
    rng = streams.generator(streams.address(seed, "results"))
    # The rows may be sorted, and the folds and replicates take them in turn.
    order, shuffled = rng.permutation(n), world[:, rng.permutation(world.shape[1])]
    with single_threaded_blas():
        study = _Study(
            names, columns[:, order], results[order], None if population is None else shuffled, rng
        )
        found = [replace(study.result(x), seed=seed) for x in quantities]
    return delivered(quantity, found)


def _grouped(columns: Array, results: Array, real_world: bool) -> tuple[Array, Array]:
    """Join the rows of a table that has one for each scenario and result."""
    distinct, groups, counts = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
    # Independent draws of a discrete law would not all come equally often.
    if len(counts) >= _FEWEST and counts.min() == counts.max() > 1:
        return distinct, results[np.argsort(groups.ravel())].reshape(len(counts), -1)
    if real_world and _FEWEST <= len(counts) < len(results) / 2:
        _checks.warn(
            f"the {len(results)} rows have only {len(counts)} distinct scenarios. If each was "
            "drawn once and then repeated, the error bar is too small; give those as population="
        )
    return columns, results


@dataclass(frozen=True)
class _Study:
    """Shuffled rows with their results (n, m), and any other `population` as columns."""

    names: list[str]
    columns: Array
    results: Array
    population: Array | None
    rng: np.random.Generator

    @property
    def _world(self) -> Array:
        return self.columns if self.population is None else self.population

    @functools.cached_property
    def _ratios(self) -> Array:
        """The population's density over the design's, as far as two normal laws can tell it."""
        logs = np.zeros(len(self.results))
        if self.population is None:
            return np.exp(logs)
        scales = self.columns.std(axis=1)[:, None] + 1e-300
        for sign, law in ((-1, self.population / scales), (1, self.columns / scales)):
            x = self.columns / scales - law.mean(axis=1, keepdims=True)
            covariance = np.atleast_2d(np.cov(law)) + 1e-3 * np.eye(len(law))
            logs += sign * np.sum(x * np.linalg.solve(covariance, x), axis=0) / 2
        while effective_size(ratios := np.exp(logs - logs.max())) < _LEAST_EFFECTIVE * len(logs):
            logs *= 0.8
        return ratios / ratios.mean() + 1e-9

    @functools.cached_property
    def _fit(self) -> ScenarioFit:
        """The mean of the folds' proxies, each of which is fitted without its own rows."""
        centres, scales = self.columns.mean(axis=1), self.columns.std(axis=1)
        none = VectorFit([], np.ones((1, _FOLDS)), np.full((_FOLDS, 1), 1 / _FOLDS), np.zeros(1))
        found = ScenarioFit(self.names, centres, np.where(scales > 0, scales, 1), [], none)
        return replace(
            found, proxy=replace(none, parts=[self._fold(found, k) for k in range(_FOLDS)])
        )

    def _fold(self, features: ScenarioFit, number: int) -> Fit:
        rows = np.flatnonzero(np.arange(len(self.results)) % _FOLDS != number)
        rows = np.roll(rows, -number * len(rows) // _FOLDS)[
            : min(_FITTED_ROWS, _FITTED_NUMBERS // len(self.columns))
        ]
        x, means = features.features(self.columns[:, rows]), self.results[rows].mean(axis=1)
        fit = blank(means, np.ones(len(rows), bool), len(x), 0)
        for _ in range(2):
            fit = fit_control(
                fit,
                x,
                means,
                np.ones(len(rows)),
                np.zeros(len(rows), int),
                np.empty((0, 0)),
                self.rng,
            )
        return fit

    def _held_out(self, columns: Array) -> Array:
        """Return at each scenario the proxy of its own fold."""
        x, h = self._fit.features(columns), np.empty(columns.shape[1])
        for k, part in enumerate(self._fit.proxy.parts):
            h[k::_FOLDS] = part(x[:, k::_FOLDS])
        return h

    @functools.cached_property
    def _pools(self) -> tuple[Outcomes, Outcomes]:
        """The population under the mean proxy, and under the folds' proxies in turn."""
        n = self._world.shape[1]
        weights = np.pad(np.full(n, 1 / n), (0, -n % REPLICATES))
        each = self._fit(self._world)[:, 0], self._held_out(self._world)
        mean, folds = (Outcomes(np.resize(h, len(weights))[:, None], weights) for h in each)
        return mean, folds

    @functools.cached_property
    def _corrections(self) -> Corrections:
        (n, m), h = self.results.shape, self._held_out(self.columns)
        means, order = self.results.mean(axis=1), np.argsort(h)
        if m > 1:
            # This contrast has the variance of the results' mean, and no covariance with it.
            signs = np.resize([1.0, -1.0], m) - m % 2 / m
            noise = self.results @ signs / math.sqrt(m * signs @ signs)
        else:
            # A neighbour's residual stands in for a copy of the noise.
            noise = np.empty(n)
            noise[order] = np.roll((means - h)[order], 1)
        masses = self._ratios / n
        if self.population is not None:
            edges, pool = np.unique(h[order][_BIN:-_BIN:_BIN]), self._pools[1]
            bins, count = np.searchsorted(edges, h), len(edges) + 1
            wanted = np.bincount(np.searchsorted(edges, pool.g[:, 0]), pool.weights, count)
            masses = masses * wanted[bins] / np.bincount(bins, masses)[bins] + 1e-300
        pairs = np.c_[means + noise, means - noise].reshape(n, 1, 2, 1)
        return Corrections(
            h[:, None],
            {1: pairs},
            np.zeros((n, 0, 1)),
            masses,
            np.ones((n, 1)),
            np.arange(n) % REPLICATES,
        )

    @functools.cached_property
    def _proxy(self) -> FittedProxy:
        kept = self._world[:, : 2**14]
        weights = np.full(kept.shape[1], 1 / kept.shape[1])
        return FittedProxy(self._fit, Scenarios(self.names, kept.copy(), weights, np.empty(0)))

    def result(self, quantity: ScalarQuantity) -> Result:
        """Return one quantity's result."""
        (pool, folds), (n, m) = self._pools, self.results.shape
        functional = functional_of(
            quantity, None, lambda: (self.results.min(), self.results.max()), pool
        )
        fitted, scatter = proxy_term(functional, pool)
        pool_error = math.hypot(*scatter)
        found, _ = correct(functional, folds, [self._corrections], 0, _WIDTH)
        # The fit pools all the rows, and the correction only those near the threshold. So the
        # latter is shrunk by James and Stein's factor, while the error bar remains its own.
        change, error = found.value - fitted, math.hypot(found.error, found.bias)
        kept = change * max(1 - (_SIGNIFICANT * error / change) ** 2, 0) if change else 0.0
        error = math.hypot(found.error, change - kept)
        doubt = self._doubt(functional)
        assumed = (
            "the results are unbiased and independent, and the real-world scenarios are "
            "independent draws"
        )
        if m == 1:
            assumed += ". With one result a scenario, it takes what the proxy misses for noise"
        if self.population is not None:
            assumed += (
                ". It takes the proxy to err in the population as in the design's nearest rows"
            )
        return Result(
            value=fitted + kept,
            std_error=math.hypot(pool_error, error),
            bias=found.bias,
            converged=not doubt,
            status=Status.DOUBTFUL,
            message=doubt,
            cost=n * m,
            levels=(
                Level(-1, self._world.shape[1], fitted, pool_error, math.nan, math.nan, 0),
                Level(0, n, kept, error, n * found.error**2, found.kurtosis, n * m),
            ),
            method=f"a proxy, cross-fitted to {n} scenarios × {m} results",
            degrees_of_freedom=REPLICATES - 2,
            bounds=functional.bounds,
            missable=min(
                3 / min(effective_size(self._corrections.masses), self._world.shape[1]), 1
            ),
            notes=(
                f"Error: {pool_error:.2g} from the number of real-world scenarios, and "
                f"{error:.2g} from the results' noise and the proxy's misfit.",
                f"Proxy: where the answer is decided, it misses g by {found.misfit:.2g}, and a "
                f"scenario's mean result by {found.noise:.2g}, on a scale of {found.scale:.2g}.",
                f"The error bar assumes that {assumed}.",
            ),
            proxy=self._proxy,
        )

    def _doubt(self, functional: Functional) -> str:
        """Return why the error bar is in doubt, if it is."""
        pool, n = self._pools[0], self._world.shape[1]
        at = functional.threshold(law := pool.law(functional))
        if not np.ptp(self.results):
            return "all the results are equal, so their error is unknown"
        if n * law.tail(at) < _FEWEST_IN_TAIL and isinstance(functional, Tail):
            if np.sum(pool.g == at) > _FEWEST_IN_TAIL:
                return (
                    "the proxy is flat at the threshold; the scenarios may lack what drives the "
                    "loss"
                )
            return (
                f"fewer than {_FEWEST_IN_TAIL} real-world scenarios lie beyond the threshold; "
                "give a larger population"
            )
        near = functional.local_weights(pool.g[:n, 0], at, functional.scale(law, at)) ** 2
        low, high = self.columns.min(axis=1, keepdims=True), self.columns.max(axis=1, keepdims=True)
        if near @ ((self._world < low) | (self._world > high)).any(axis=0) > _OUTSIDE * near.sum():
            return (
                "the scenarios that decide the answer lie outside the design, where nothing "
                "checks the proxy"
            )
        return ""
