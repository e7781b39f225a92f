"""The paper's numerical claims, each set against our figures.

A claim is a range in which the paper puts some figures. A figure passes if it is inside, or within
two standard errors of an approximate range; where the claim is that one thing exceeds another, it
must be inside by two standard errors. All pass: "reproduced". Some: "partly". None: "not".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measure import PAPER_CASES

INF = math.inf
GEOMETRIC, LINEAR = PAPER_CASES[:3], PAPER_CASES[3:]


class Claim(NamedTuple):
    figure: str
    text: str
    quantity: str
    low: float
    high: float
    # Each takes the studies and returns a value and its standard error.
    figures: dict[str, Callable]
    strict: bool = False


def _rate(case, method, name="beta", kind="levels"):
    def read(studies):
        stats = studies[f"{kind}/{case}"][method]
        return getattr(stats, name), getattr(stats, f"{name}_error")

    return read


def _minus(first, second):
    def read(studies):
        (a, a_error), (b, b_error) = first(studies), second(studies)
        return a - b, math.hypot(a_error, b_error)

    return read


def _mean(values):
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values)))


def _by_level(case, method, name, over=None):
    """Average a statistic, or its ratio to another method's, over the levels above 0."""

    def read(studies):
        stats = studies[f"levels/{case}"]
        values = getattr(stats[method], name)[1:]
        return _mean(values / getattr(stats[over], name)[1:] if over else values)

    return read


def _kvf_slope(case, method):
    def read(studies):
        stats = studies[f"levels/{case}"][method]
        return _slope(stats.levels[1:], np.log2(stats.kvf[1:]))

    return read


def _slope(x, y):
    x, y = x - np.mean(x), y - np.mean(y)
    slope = x @ y / (x @ x)
    return slope, math.sqrt(np.sum((y - slope * x) ** 2) / max(len(x) - 2, 1) / (x @ x))


def _log_costs(studies, case, method):
    rows = studies[f"runs/{case}"][method]
    return np.log([(row["tolerance"], cost) for row in rows for cost in row["cost"]]).T


def _exponent(case, method):
    def read(studies):
        tolerance, cost = _log_costs(studies, case, method)
        return _slope(-tolerance, cost)

    return read


def _cost_ratio(case, method):
    def read(studies):
        costs = [_log_costs(studies, case, name)[1] for name in (method, "mlqmc")]
        mean, error = _mean(costs[0] - costs[1])
        return math.exp(mean), math.exp(mean) * error

    return read


def _probability(studies):
    row = studies["runs/put"]["smlqmc"][-1]
    return row["value"][0], row["rmse"][0]


def _each(cases, make):
    return {f"d = {case.split('/')[0]}": make(case) for case in cases}


def _on_put(make, methods=("mlqmc", "smlqmc")):
    return {method.upper(): make(method) for method in methods}


def _beta(cases, method):
    return _each(cases, lambda case: _rate(case, method))


# Over the tolerances run here, ε⁻²(log ε)² has a local exponent of about 2.35.
_LOG_SQUARED = 2.35

# fmt: off
CLAIMS = [
    Claim("fig2", "Put: the loss probability is 0.3", "probability", 0.3, 0.3,
          {"SMLQMC": _probability}),
    Claim("eta", "Put: the inner variance falls at least as m⁻²", "η", 2, INF,
          {"Sobol'": _rate("put", "Sobol'", "eta", "samplers")}),
    Claim("fig2", "Put: QMC gives a larger α than MLMC", "α less MLMC's", 0, INF,
          _on_put(lambda m: _minus(_rate("put", m, "alpha"), _rate("put", "mlmc", "alpha"))), True),
    Claim("fig2", "Put: QMC lifts β above 1", "β", 1, INF,
          _on_put(lambda m: _rate("put", m)), True),
    Claim("fig2", "Put: smoothing lowers the variance", "variance over MLQMC's", -INF, 1,
          {"SMLQMC": _by_level("put", "smlqmc", "variance", "mlqmc")}, True),
    Claim("fig2", "Put: without smoothing, KVF is close to 1", "KVF", 0.95, 1.05,
          _on_put(lambda m: _by_level("put", m, "kvf"), ("mlmc", "mlqmc"))),
    Claim("fig2", "Put: smoothing makes KVF much smaller", "KVF", -INF, 0.5,
          {"SMLQMC": _by_level("put", "smlqmc", "kvf")}, True),
    Claim("fig2", "Put: the QMC methods cost O(ε⁻²)", "exponent of 1/ε", -INF, 2.1,
          _on_put(lambda m: _exponent("put", m))),
    Claim("fig2", "Put: smoothing lowers the cost", "cost over MLQMC's", -INF, 1,
          {"SMLQMC": _cost_ratio("put", "smlqmc")}, True),
    Claim("fig5", "MLMC has β ≈ 0.5", "β", 0.45, 0.55, _beta(GEOMETRIC, "mlmc")),
    Claim("fig5", "MLQMC has β ≈ 1 at d = 32", "β", 0.9, 1.1, _beta(GEOMETRIC[2:], "mlqmc")),
    Claim("fig5", "GPCA lifts β to 1.1", "β", 1.05, INF, _beta(GEOMETRIC, "gmlqmc")),
    Claim("fig5", "Antithetic coupling lifts β to 1.2", "β", 1.15, INF, _beta(GEOMETRIC, "amlqmc")),
    Claim("fig6", "Smoothing relieves the kurtosis", "SMLQMC's KVF", -INF, 0.9,
          _each(GEOMETRIC, lambda c: _by_level(c, "smlqmc", "kvf")), True),
    Claim("fig6", "Smoothed KVF falls on deeper levels", "slope of GMLQMC's log₂ KVF", -INF, 0,
          _each(GEOMETRIC, lambda c: _kvf_slope(c, "gmlqmc")), True),
    Claim("fig7", "MLQMC costs O(ε⁻² log² ε) at most", "exponent of 1/ε", -INF, _LOG_SQUARED,
          _each(GEOMETRIC, lambda c: _exponent(c, "mlqmc"))),
    Claim("fig7", "Smoothing lowers the cost", "SMLQMC's cost over MLQMC's", -INF, 0.95,
          _each(GEOMETRIC, lambda c: _cost_ratio(c, "smlqmc")), True),
    Claim("fig8", "Linear covariance: MLQMC's β is not much better than MLMC's", "β less MLMC's",
          -INF, 0.2, _each(LINEAR, lambda c: _minus(_rate(c, "mlqmc"), _rate(c, "mlmc")))),
    Claim("fig8", "Linear covariance: GPCA lifts β above 1", "β", 1, INF,
          _beta(LINEAR, "gmlqmc"), True),
]
# fmt: on


def judge(studies):
    """Return a record for each claim whose studies are at hand."""
    records = []
    for claim in CLAIMS:
        try:
            found = {label: read(studies) for label, read in claim.figures.items()}
        except KeyError:
            continue
        ours = []
        for label, (value, error) in found.items():
            margin = 2 * error * (-1 if claim.strict else 1)
            passes = bool(claim.low - margin <= value <= claim.high + margin)
            ours.append({"case": label, "value": value, "std_error": error, "passes": passes})
        passed = sum(row["passes"] for row in ours)
        verdict = "reproduced" if passed == len(ours) else "partly" if passed else "not"
        record = {"claim": claim.text, "figure": claim.figure, "paper": _range(claim)}
        records.append(record | {"ours": ours, "verdict": verdict})
    return records


def _range(claim):
    below, above = "<>" if claim.strict else "≤≥"
    if claim.low == -INF:
        return f"{claim.quantity} {below} {claim.high:g}"
    if claim.high == INF:
        return f"{claim.quantity} {above} {claim.low:g}"
    span = f"{claim.low:g}" if claim.low == claim.high else f"{claim.low:g} to {claim.high:g}"
    return f"{claim.quantity} {span}"


def _figure(value, error):
    return f"{value:.3f} ± {error:.3f}" if math.isfinite(value) else "lost in noise"


def markdown(records):
    """Lay the records out as a table."""
    lines = ["| Claim | Read as | Ours ± standard error | Verdict |", "| --- | --- | --- | --- |"]
    for record in records:
        ours = "; ".join(
            f"{row['case']}: {_figure(row['value'], row['std_error'])}" for row in record["ours"]
        )
        claim = f"{record['claim']} ({record['figure']})"
        lines.append(f"| {claim} | {record['paper']} | {ours} | {record['verdict']} |")
    return "\n".join(lines)
