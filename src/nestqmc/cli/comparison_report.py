"""The table and the JSON of a comparison of methods, for the command and the scripts alike."""

import argparse
from collections.abc import Mapping
from typing import Any

import nestqmc as nq
from nestqmc.cli import common
from nestqmc.models.reference import exact_probability

# Antithetic coupling halves both the variance and the kurtosis without changing their rates, so
# the paper's Figure 6 shows four times AMLQMC's KVF.
KVF_FACTORS = {"amlqmc": 4}

_HEADER = ("method", "estimate", "reference", "η", "β", "KVF", "cost", "time")


def show(
    args: argparse.Namespace,
    title: str,
    stem: str,
    problem: nq.NestedProblem,
    quantity: nq.Probability,
    results: Mapping[str, nq.Result],
    seconds: Mapping[str, float],
    stats: Mapping[str, nq.LevelStatistics],
    inner: Mapping[str, nq.InnerVariance],
) -> None:
    """Print a comparison, and save its data in --out under the name `stem`."""
    rows = {name: _estimate(result, seconds[name]) for name, result in results.items()}
    for name in stats:
        rows[name] |= _rates(stats[name], inner[name], KVF_FACTORS.get(name, 1))
    reference = None
    if isinstance(problem, nq.models.Model) and problem.exact_loss:
        reference = exact_probability(problem, quantity.threshold)
    data = {"problem": title, "threshold": quantity.threshold, "reference": reference}
    data |= {"seed": args.seed, "sampler": args.sampler, "outer": args.outer}
    # Programs read rates from every entry of "methods", and auto has none.
    data["methods"] = {name: rows[name] for name in stats}
    if "auto" in rows:
        data["auto"] = rows["auto"]
    common.save_data(args.out / f"{stem}.json", data)

    heading = f"{title}: P(loss > {quantity.threshold:.6g}) to RMSE {args.rmse:g}"
    table = common.table(_HEADER, [_cells(name, row, reference) for name, row in rows.items()])
    notes = [f"KVF is on level {args.levels}."] if stats else []
    notes += [
        f"That of {name} is times {factor}, as in the paper, to offset its antithetic coupling."
        for name, factor in KVF_FACTORS.items()
        if name in stats
    ]
    lines = [" ".join(notes)] if notes else []
    if "auto" in rows:
        lines.append("auto has no fixed levels, so it has no rates.")
    lines.append(f"{'Plots and data' if stats else 'Data'}: {args.out / stem}*")
    common.show(args, data, "\n\n".join([heading, table, "\n".join(lines)]))


def _estimate(result: nq.Result, seconds: float) -> dict[str, Any]:
    return {
        "value": result.value,
        "rmse": result.rmse,
        "interval": result.interval(),
        "converged": result.converged,
        "cost": result.cost,
        "seconds": seconds,
        "levels": result.levels,
    }


def _rates(stats: nq.LevelStatistics, inner: nq.InnerVariance, factor: int) -> dict[str, Any]:
    return {
        "eta": inner.eta,
        "eta_error": inner.eta_error,
        "beta": stats.beta,
        "beta_error": stats.beta_error,
        "kvf": stats.kvf[-1],
        "kvf_factor": factor,
        "statistics": stats,
        "inner_variance": inner,
    }


def _cells(name: str, row: dict[str, Any], reference: float | None) -> list[str]:
    rates = ["-"] * 3
    if "kvf" in row:
        rates = [
            f"{row['eta']:.2f}",
            f"{row['beta']:.2f} ± {row['beta_error']:.2f}",
            f"{row['kvf_factor'] * row['kvf']:.2f}",
        ]
    return [
        name,
        f"{row['value']:.5f} ± {row['rmse']:.5f}",
        "-" if reference is None else f"{reference:.5f}",
        *rates,
        f"{row['cost']:.2e}",
        f"{row['seconds']:.2f} s",
    ]
