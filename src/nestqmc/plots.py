"""Plots of level statistics, costs and errors.

Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them. A
method keeps its colour and marker in every plot. No display is needed.
"""

import math
import operator
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.curves import ErrorCurves
from nestqmc.distributions import LossDistribution
from nestqmc.multilevel.diagnostics import LevelStatistics
from nestqmc.multilevel.result import Level, Result
from nestqmc.nested.estimator.fitted import Validation
from nestqmc.studies import InnerVariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "cost",
    "distribution",
    "error",
    "eta",
    "exceedance",
    "kurtosis",
    "kvf",
    "mean",
    "profile",
    "samples",
    "style",
    "total_cost",
    "validation",
    "variance",
]

# Okabe and Ito's palette, which colour-blind readers can tell apart, and four of Tol's colours.
_STYLES = {
    "mlmc": ("#000000", "o"),
    "mlqmc": ("#0072B2", "s"),
    "smlqmc": ("#E69F00", "^"),
    "gmlqmc": ("#009E73", "D"),
    "amlqmc": ("#D55E00", "v"),
    "mc": ("#999999", "x"),
    "qmc": ("#56B4E9", "+"),
    "adaptive": ("#332288", "P"),
    "ml2r": ("#882255", "X"),
    "multistep": ("#999933", "<"),
    "robbins-monro": ("#44AA99", ">"),
    "auto": ("#CC79A7", "*"),
}
_ERROR_LABELS = {"rmse": "RMSE", "relative_rmse": "relative RMSE"}


def style(label: str, index: int | None = None) -> dict[str, Any]:
    """Return the line style of a preset; of any other label, the `index`-th style in turn."""
    styles = list(_STYLES.values())
    index = zlib.crc32(label.encode()) if index is None else index
    colour, marker = _STYLES.get(label.lower(), styles[index % len(styles)])
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.1}


def mean(stats: Mapping[str, LevelStatistics], ax: "Axes | None" = None) -> "Axes":
    """Plot the size of each level's mean correction, with the fitted α."""
    ax = _axes(ax, "level $\\ell$", "$|\\mathrm{E}\\,Y_\\ell|$")
    for i, (label, s) in enumerate(stats.items()):
        _curve(ax, i, label, s.levels, np.abs(s.mean), s.mean_error, "α", s.alpha, s.alpha_error)
    return _finish(ax, _slopes_from(stats, "mean", (1,)))


def variance(stats: Mapping[str, LevelStatistics], ax: "Axes | None" = None) -> "Axes":
    """Plot the variance of each level's correction, with the fitted β."""
    ax = _axes(ax, "level $\\ell$", "$\\mathrm{Var}\\,Y_\\ell$")
    for i, (label, s) in enumerate(stats.items()):
        _curve(ax, i, label, s.levels, s.variance, s.variance_error, "β", s.beta, s.beta_error)
    return _finish(ax, _slopes_from(stats, "variance", (0.5, 1)))


def kurtosis(stats: Mapping[str, LevelStatistics], ax: "Axes | None" = None) -> "Axes":
    """Plot the kurtosis of each level's correction."""
    ax = _axes(ax, "level $\\ell$", "kurtosis of $Y_\\ell$")
    for i, (label, s) in enumerate(stats.items()):
        _curve(ax, i, label, s.levels, s.kurtosis)
    return _finish(ax)


def kvf(
    stats: Mapping[str, LevelStatistics],
    ax: "Axes | None" = None,
    *,
    factors: Mapping[str, float] | None = None,
) -> "Axes":
    """Plot kurtosis times variance above level 0. `factors` scales some curves, and says so."""
    ax = _axes(ax, "level $\\ell$", "KVF")
    for i, (label, s) in enumerate(stats.items()):
        factor, above = (factors or {}).get(label, 1), s.levels > 0
        note = "" if factor == 1 else f" × {factor:g}"
        _curve(ax, i, label, s.levels[above], factor * s.kvf[above], note=note)
    return _finish(ax)


def cost(tables: Mapping[str, Sequence[Level]], ax: "Axes | None" = None) -> "Axes":
    """Plot what runs spent on each level, from each result's `levels`."""
    return _by_level(tables, "cost", "cost of the level, $N_\\ell C_\\ell$", ax)


def samples(tables: Mapping[str, Sequence[Level]], ax: "Axes | None" = None) -> "Axes":
    """Plot how many samples runs drew on each level, from each result's `levels`."""
    return _by_level(tables, "samples", "samples $N_\\ell$", ax)


def _by_level(
    tables: Mapping[str, Sequence[Level]], name: str, title: str, ax: "Axes | None"
) -> "Axes":
    ax = _axes(ax, "level $\\ell$", title)
    for i, (label, table) in enumerate(tables.items()):
        rows = np.array([(row.level, getattr(row, name)) for row in table])
        _curve(ax, i, label, rows[:, 0], rows[:, 1])
    return _finish(ax)


def total_cost(
    costs: Mapping[str, Mapping[float, Sequence[float]]], ax: "Axes | None" = None
) -> "Axes":
    """Plot ε²·cost against ε, from each method's costs of repeated runs at each tolerance ε."""
    ax = _axes(ax, "requested RMSE $\\varepsilon$", "$\\varepsilon^2 \\times$ cost", log_x=True)
    for i, (label, runs) in enumerate(costs.items()):
        eps, spent = np.array(list(runs), float), [_checks.reals("costs", c) for c in runs.values()]
        means = np.array([np.mean(c) for c in spent])
        errors = np.array([np.std(c) / math.sqrt(max(len(c) - 1, 1)) for c in spent])
        slope = np.polyfit(np.log(eps), np.log(means), 1)[0] if len(eps) > 1 else math.nan
        note = f", cost ∝ $\\varepsilon^{{{slope:.2f}}}$" if math.isfinite(slope) else ""
        _curve(ax, i, label, eps, eps**2 * means, eps**2 * errors, note=note)
    return _finish(ax)


def error(
    curves: ErrorCurves, ax: "Axes | None" = None, *, case: str | None = None, x: str = "cost"
) -> "Axes":
    """Plot each method's RMSE in a race against its "cost", "seconds" or "batches".

    Unless a `case` is named, several cases give the geometric mean of their relative RMSEs. A
    method is then shown only where it finished all the cases that any method did.
    """
    _checks.instance("curves", curves, ErrorCurves)
    _checks.choice("x", x, ("cost", "seconds", "batches"))
    names = list(dict.fromkeys(row["case"] for row in curves.rows))
    if case is not None:
        names = [_checks.choice("case", case, names, listed=None)]
    rows = [row for row in curves.rows if row["case"] in names and row["failed"] < row["runs"]]
    # An exact value of 0 has no relative error.
    y = "rmse" if len(names) == 1 and all(row["rmse"] for row in rows) else "relative_rmse"
    if len(names) > 1:
        key = operator.itemgetter("method", "budget", "tolerance")
        finished, names = Counter(map(key, rows)), list({row["case"] for row in rows})
        rows = [row for row in curves.totals if finished[key(row)] == len(names)]
    ax = _axes(ax, "evaluations" if x == "cost" else x, _ERROR_LABELS[y], log_x=True)
    ax.set_yscale("log")
    ax.set_title(names[0] if len(names) == 1 else f"geometric mean of {len(names)} cases")
    for i, label in enumerate(dict.fromkeys(row["method"] for row in curves.rows)):
        own = [row for row in rows if row["method"] == label]
        # A function that never calls the loss as it was given has no cost but its budget.
        at = [row[x] or (row["budget"] if x == "cost" else None) for row in own]
        points = np.array([at, [row[y] for row in own]], float)
        _curve(ax, i, label, points[0], points[1], note=" (failed)" * (not own))
    return _finish(ax)


def eta(studies: Mapping[str, InnerVariance], ax: "Axes | None" = None) -> "Axes":
    """Plot the inner mean's variance against the number of inner points, with the fitted η."""
    ax = _axes(ax, "inner points $m$", "$\\mathrm{Var}(\\hat g_m \\mid \\omega)$", log_x=True)
    for i, (label, s) in enumerate(studies.items()):
        _curve(ax, i, label, s.sizes, s.variance, s.variance_error, "η", s.eta, s.eta_error)
    sizes = next(iter(studies.values())).sizes
    starts = [s.variance[0] for s in studies.values()]
    lines = [(1, 2 * max(starts)), (2, min(starts) / 2)]
    return _finish(ax, [(sizes, y * (sizes / sizes[0]) ** -k, k) for k, y in lines])


def distribution(losses: Array, marks: Mapping[str, float], ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of losses, with a labelled line at each of `marks`."""
    ax = ax or _new_axes()
    ax.hist(_checks.reals("losses", losses), bins=80, density=True, color="#56B4E9")
    return _marked(ax, marks, "density")


def exceedance(
    losses: LossDistribution, marks: Mapping[str, float] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the chance of a larger loss, with its error band and a line at each of `marks`."""
    _checks.instance("losses", losses, LossDistribution)
    ax, above = ax or _new_axes(), 1 - losses.levels
    ax.fill_betweenx(above, losses.low, losses.high, color="#56B4E9", alpha=0.5, label="95% band")
    ax.plot(losses.losses, above, color="#0072B2", marker=".", linewidth=1.1)
    # The logit scale opens up both tails.
    ax.set_yscale("logit")
    ax.yaxis.set_major_formatter("{x:.10g}")
    ax.yaxis.set_minor_formatter("")
    ax.grid(alpha=0.25)
    return _marked(ax, marks or {}, "probability of a larger loss")


def profile(
    results: Sequence[Result] | Mapping[str, Sequence[Result]],
    dates: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one result for each date, or several labelled lists of them, with their 95% bands.

    Each band holds date by date. A cross marks a result that did not converge.
    """
    curves = dict(results) if isinstance(results, Mapping) else {"": results}
    for label, found in curves.items():
        _checks.instance("a profile", found, list, tuple)
        for result in found:
            _checks.instance("each result", result, Result)
        if not found or (dates is not None and len(found) != len(dates)):
            raise ValueError(
                f"{label or 'the profile'} has {len(found)} results, and needs one for each date"
            )
    ax = ax or _new_axes()
    for i, (label, found) in enumerate(curves.items()):
        x = np.arange(len(found)) if dates is None else np.asarray(dates)
        colour = style(label, i + 1)["color"]
        values, doubted = np.array([r.value for r in found]), [not r.converged for r in found]
        low, high = np.transpose([r.interval() for r in found])
        ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0)
        ax.plot(x, values, label=label, color=colour, marker=".", linewidth=1.1)
        if any(doubted):
            ax.plot(x[doubted], values[doubted], "kx", label="not converged")
    ax.set(xlabel="output" if dates is None else "date", ylabel="value, with its 95% band")
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax


def validation(check: Validation, ax: "Axes | None" = None) -> "Axes":
    """Plot held-out results against a proxy, with two standard errors on each and the diagonal."""
    _checks.instance("check", check, Validation)
    ax, bars = ax or _new_axes(), 2 * np.nan_to_num(check.std_errors)
    ax.errorbar(
        check.predicted,
        check.observed,
        bars,
        fmt=".",
        color="#0072B2",
        ecolor="#56B4E9",
        elinewidth=0.6,
    )
    middle = float(np.median(check.predicted))
    ax.axline((middle, middle), slope=1, color="#000000", linewidth=0.9)
    ax.set(xlabel="proxy", ylabel="mean of the results")
    ax.set_title(
        f"bias {check.bias:.3g} ± {check.bias_error:.2g}, misfit {check.misfit:.3g}",
        fontsize="medium",
    )
    ax.grid(alpha=0.25)
    return ax


def _marked(ax: "Axes", marks: Mapping[str, float], ylabel: str) -> "Axes":
    for i, (label, loss) in enumerate(marks.items()):
        colour, dashes = ("#D55E00", "#000000", "#009E73")[i % 3], ("-", "--", ":", "-.")[i % 4]
        ax.axvline(loss, color=colour, linestyle=dashes, label=f"{label}: {loss:,.6g}")
    ax.set(xlabel="loss at the horizon", ylabel=ylabel)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax


def _new_axes() -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _axes(ax: "Axes | None", x: str, y: str, log_x: bool = False) -> "Axes":
    from matplotlib import ticker

    ax = ax or _new_axes()
    ax.set(xlabel=x, ylabel=y)
    ax.set_yscale("log", base=2)
    if log_x:
        ax.set_xscale("log", base=2)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    return ax


def _curve(
    ax: "Axes",
    index: int,
    label: str,
    x: Array,
    y: Array,
    error: Array | None = None,
    symbol: str = "",
    rate: float = math.nan,
    rate_error: float = math.nan,
    note: str = "",
) -> None:
    if math.isfinite(rate):
        digits = 2 if rate_error >= 0.01 else 3
        note = f", {symbol} = {rate:.{digits}f} ± {rate_error:.{digits}f}"
    # A mean that cancelled to rounding error would stretch the axis for nothing.
    y = np.where(y > (0 if error is None else error / 1000), y, np.nan)
    # A bar that reaches zero has no end on a logarithmic axis.
    bars = None if error is None else [np.minimum(error, 0.875 * y), error]
    name = label.upper() if label in _STYLES and ("mc" in label or label == "ml2r") else label
    ax.errorbar(x, y, bars, label=name + note, elinewidth=0.7, **style(label, index))


def _slopes_from(
    stats: Mapping[str, LevelStatistics], name: str, rates: tuple[float, ...]
) -> list[tuple[Array, Array, float]]:
    """Return reference lines that start just above the highest curve, or below the lowest."""
    levels = next(iter(stats.values())).levels
    levels = np.sort(levels[levels > 0])
    if len(levels) < 2:
        return []
    starts = [abs(y) for s in stats.values() for y in getattr(s, name)[s.levels == levels[0]]]
    if not min(starts) > 0:
        return []
    anchors = (2 * max(starts), min(starts) / 2)
    return [
        (levels, y * 2.0 ** (-k * (levels - levels[0])), k)
        for k, y in zip(rates, anchors, strict=False)
    ]


def _finish(ax: "Axes", slopes: Sequence[tuple[Array, Array, float]] = ()) -> "Axes":
    for (x, y, rate), dashes in zip(slopes, ("--", ":"), strict=False):
        ax.plot(x, y, dashes, color="0.5", linewidth=0.9, label=f"rate {rate:g}")
    low, high = ax.get_ylim()
    if high < 4 * low:
        # Leave room for two labelled ticks.
        ax.set_ylim(
            2.0 ** math.floor(math.log2(low)), max(high, 2.0 ** math.ceil(math.log2(low)) * 1.02)
        )
    if len(ax.get_legend_handles_labels()[1]) > 6:
        # A long legend would hide data.
        ax.legend(
            fontsize="x-small",
            loc="upper center",
            bbox_to_anchor=(0.45, -0.17),
            ncols=2,
            frameon=False,
            columnspacing=1,
        )
    else:
        ax.legend(fontsize="x-small", framealpha=0.85)
    return ax
