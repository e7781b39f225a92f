"""Each figure: the studies that it needs, its grid of panels, and how it is drawn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measure import COVARIANCES, DIMENSIONS, METHODS, PAPER_CASES
from scipy.special import expit

import nestqmc as nq
from nestqmc import plots


class Figure(NamedTuple):
    studies: list[str]
    draw: Callable
    columns: int
    rows: int = 1


def _title(key):
    _, d, *covariance = key.split("/")
    return "single put" if d == "put" else f"$d = {d}$, {(covariance or ['linear'])[0]} covariance"


def _panels(plot):
    """Draw one panel for each study."""

    def draw(studies, axes):
        for (key, study), ax in zip(studies.items(), axes, strict=True):
            plot(study, ax).set_title(_title(key))

    return draw


def _sigmoids(studies, axes):
    x = np.linspace(-2, 2, 401)
    for i, k in enumerate((2, 4, 8, 16, 32)):
        axes[0].plot(x, expit(k * x), label=f"$k = {k}$", markevery=40, **plots.style("", i + 1))
    axes[0].plot([-2, 0, 0, 2], [0, 0, 1, 1], "k--", linewidth=0.9, label="indicator")
    axes[0].set(xlabel="$x$", ylabel="$S(x; k) = 1 / (1 + e^{-kx})$")
    axes[0].legend(fontsize="small")


def _total_cost(runs, ax):
    costs = {name: {row["tolerance"]: row["cost"] for row in rows} for name, rows in runs.items()}
    return plots.total_cost(costs, ax)


def _put(studies, axes):
    stats, runs = studies["levels/put"], studies["runs/put"]
    plots.mean(stats, axes[0]).set_title("(a) mean")
    plots.variance(stats, axes[1]).set_title("(b) variance")
    tables = {name: [nq.Level(**row) for row in rows[-1]["levels"]] for name, rows in runs.items()}
    tolerance = runs["mlmc"][-1]["tolerance"]
    plots.cost(tables, axes[2]).set_title(f"(c) cost by level at RMSE {tolerance:g}")
    _total_cost(runs, axes[3]).set_title("(d) total cost")
    plots.kurtosis(stats, axes[4]).set_title("(e) kurtosis")
    plots.kvf(stats, axes[5]).set_title("(f) kurtosis × variance")


def _dimension(studies, axes):
    def curve(ax, label, style, values, errors=None):
        ax.errorbar(DIMENSIONS, values, errors, label=label, **plots.style(style))

    for covariance, (eta, beta, kvf) in zip(COVARIANCES, (axes[:3], axes[3:]), strict=True):
        for label, style in (("Sobol'", "mlqmc"), ("Sobol' + GPCA", "gmlqmc")):
            rows = [studies[f"inner/{d}/{covariance}"][label] for d in DIMENSIONS]
            curve(eta, label, style, [r.eta for r in rows], [r.eta_error for r in rows])
        for name in METHODS:
            rows = [studies[f"levels/{d}/{covariance}"][name] for d in DIMENSIONS]
            curve(beta, name.upper(), name, [r.beta for r in rows], [r.beta_error for r in rows])
            factor, note = (4, " × 4") if name == "amlqmc" else (1, "")
            curve(kvf, name.upper() + note, name, [factor * r.kvf[-1] for r in rows])
        eta.axhline(2, color="0.5", linestyle=":", linewidth=0.9)
        beta.axhline(1, color="0.5", linestyle=":", linewidth=0.9)
        kvf.set_yscale("log", base=2)
        labels = ("η", "β", f"KVF on level {rows[0].levels[-1]:.0f}")
        for ax, label in zip((eta, beta, kvf), labels, strict=True):
            ax.set_xscale("log", base=2)
            ax.set(xlabel="assets $d$", ylabel=label, title=f"{covariance} covariance")
            ax.grid(alpha=0.25)
            ax.legend(fontsize="x-small")


def _keys(kind, cases=PAPER_CASES[:3]):
    return [f"{kind}/{case}" for case in cases]


_GRID = [f"{d}/{covariance}" for covariance in COVARIANCES for d in DIMENSIONS]

FIGURES = {
    "fig1": Figure([], _sigmoids, 1),
    "fig2": Figure(["levels/put", "runs/put"], _put, 3, 2),
    "fig3": Figure(_keys("levels"), _panels(plots.mean), 3),
    "fig4": Figure(["deep/4/geometric"], _panels(plots.mean), 1),
    "fig5": Figure(_keys("levels"), _panels(plots.variance), 3),
    "fig6": Figure(
        _keys("levels"), _panels(lambda s, ax: plots.kvf(s, ax, factors={"amlqmc": 4})), 3
    ),
    "fig7": Figure(_keys("runs"), _panels(_total_cost), 3),
    "fig8": Figure(_keys("levels", PAPER_CASES[3:]), _panels(plots.variance), 2),
    "eta": Figure(_keys("samplers", ("put", "32/geometric", "64/linear")), _panels(plots.eta), 3),
    "dimension": Figure(_keys("levels", _GRID) + _keys("inner", _GRID), _dimension, 3, 2),
    "factor": Figure(["factors/32", "factors/64"], _panels(plots.variance), 2),
}
