"""Statistics of each level at a fixed sample size, and the rates fitted to them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.display import Page, data_frame
from nestqmc.multilevel.rates import CLEAR, fit_slope
from nestqmc.multilevel.sums import LevelSums

_RATES = {"alpha": "α", "beta": "β", "gamma": "γ", "eta": "η"}
_SHOWN = ("mean", "mean_error", "variance", "kurtosis", "kvf", "cost", "consistency")


@dataclass(frozen=True, kw_only=True)
class LevelStatistics:
    """How a method's corrections behave from level to level.

    Arrays have one entry per level. Rates are least-squares slopes over the levels above 0, as
    powers of the refinement, and are NaN if there are fewer than two such levels. For α, only
    means that are three standard errors from zero count.

    Attributes
    ----------
    levels : ndarray
    n : int
        Samples on each level.
    mean, mean_error, variance, variance_error, kurtosis : ndarray
        Of the correction, with standard errors.
    kvf : ndarray
        Kurtosis times variance: near 1 for differences of indicators, and lower is better.
    fine_mean, fine_variance : ndarray
        Of the level's own approximation.
    cost : ndarray
        Of one sample.
    consistency : ndarray
        The telescoping check: the correction's mean less the difference of the fine means, over
        three standard errors. Above 1, the coarse and fine laws probably differ. NaN unless the
        level before was sampled too.
    alpha, beta, gamma, eta : float
        Decay of the mean and of the variance, growth of the cost, and decay of the variance of the
        inner estimate (for paths, of the mean square strong error).
    alpha_error, beta_error, gamma_error, eta_error : float
        Their standard errors from sampling noise.
    """

    levels: Array
    n: int
    mean: Array
    mean_error: Array
    variance: Array
    variance_error: Array
    kurtosis: Array
    kvf: Array
    fine_mean: Array
    fine_variance: Array
    cost: Array
    consistency: Array
    alpha: float
    alpha_error: float
    beta: float
    beta_error: float
    gamma: float
    gamma_error: float
    eta: float
    eta_error: float

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each level. Its `attrs` hold the rest."""
        fields = {name: x for name, x in vars(self).items() if name != "levels"}
        arrays = {name: x for name, x in fields.items() if np.ndim(x)}
        frame = data_frame({"level": self.levels} | arrays).set_index("level")
        frame.attrs = {name: x for name, x in fields.items() if name not in arrays}
        return frame

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._page().lines[0])

    def _page(self) -> Page:
        rates = [
            f"{symbol} = {getattr(self, name):.2f} ± {getattr(self, name + '_error'):.2f}"
            for name, symbol in _RATES.items()
            if not math.isnan(getattr(self, name))
        ]
        table = [["level", *(name.replace("_", " ") for name in _SHOWN)]]
        for k, level in enumerate(self.levels):
            table.append([str(level), *(f"{getattr(self, name)[k]:.4g}" for name in _SHOWN)])
        return Page([", ".join([*rates, f"{self.n:,} samples a level"])], table)


def statistics_of(sums: dict[int, LevelSums], refinement: int, output: int = 0) -> LevelStatistics:
    """Summarise one output of a hierarchy from its sums."""
    rows = list(sums.values())
    levels, n, fine = np.array(list(sums)), rows[0].count, rows[0].series(True).start + output
    mean = np.array([row.moments.mean for row in rows]).T
    error = np.array([row.std_error for row in rows]).T
    variance = np.array([row.moments.variance for row in rows]).T
    kurtosis = np.array([row.moments.kurtosis for row in rows]).T
    variance_error = np.nan_to_num(variance * np.sqrt(np.maximum(kurtosis - 1, 0) / n))
    cost = np.array([row.cost / n for row in rows])

    consistency = np.full(len(levels), np.nan)
    for i, level in enumerate(levels):
        for j in np.flatnonzero(levels == level - 1):
            gap = abs(mean[output, i] - mean[fine, i] + mean[fine, j])
            noise = math.hypot(error[output, i] + error[fine, i], error[fine, j])
            consistency[i] = gap / (3 * noise) if noise else (math.inf if gap else 0.0)

    above = levels > 0
    depth = levels[above] * math.log(refinement)
    alpha = _fit_alpha(depth, mean[output, above], error[output, above])
    beta = fit_slope(-depth, variance[output, above], variance_error[output, above])
    eta = fit_slope(-depth, (variance[-1] + mean[-1] ** 2)[above], variance_error[-1, above])
    gamma = fit_slope(depth, cost[above], _cost_scatter(depth, cost[above]))
    return LevelStatistics(
        levels=levels,
        n=n,
        mean=mean[output],
        mean_error=error[output],
        variance=variance[output],
        variance_error=variance_error[output],
        kurtosis=kurtosis[output],
        kvf=kurtosis[output] * variance[output],
        fine_mean=mean[fine],
        fine_variance=variance[fine],
        cost=cost,
        consistency=consistency,
        alpha=alpha[0],
        alpha_error=alpha[1],
        beta=beta[0],
        beta_error=beta[1],
        gamma=gamma[0],
        gamma_error=gamma[1],
        eta=eta[0],
        eta_error=eta[1],
    )


def _fit_alpha(depth: Array, means: Array, errors: Array) -> tuple[float, float]:
    """Fit the decay of the means that stand clear of their noise, whose own decay is not α."""
    clear = np.abs(means) > CLEAR * errors
    return fit_slope(-depth[clear], means[clear], errors[clear])


def _cost_scatter(depth: Array, cost: Array) -> Array:
    """Return the costs' scatter about their line, since no spread is kept within a level."""
    if len(cost) < 3:
        return np.zeros_like(cost)
    residual = np.log(cost) - np.polyval(np.polyfit(depth, np.log(cost), 1), depth)
    return cost * math.sqrt(residual @ residual / (len(cost) - 2))
