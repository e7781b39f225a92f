"""The main job: the paper's methods side by side on one of its portfolios."""

import argparse
import time
from typing import Any

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.models.reference import exact_probability
from nestqmc.samplers import IID, Lattice, Sobol

PAPER_METHODS = ("mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc")
_SAMPLERS = {"sobol": Sobol(), "lattice": Lattice(), "tent": Lattice(tent=True), "iid": IID()}


def add_options(parser: argparse.ArgumentParser, outer: int, rmse: float) -> None:
    """Add the options of a comparison, with the defaults that suit the problem."""
    add = parser.add_argument
    add("--methods", nargs="+", default=PAPER_METHODS, help="presets (default: the paper's five)")
    add("--sampler", choices=_SAMPLERS, default="sobol", help="inner points of the QMC methods")
    add(
        "--outer",
        type=int,
        default=outer,
        help=f"scenarios a level for the rates (default: {outer})",
    )
    add("--levels", type=int, default=6, help="fit the rates on levels 1 to this (default: 6)")
    add("--rmse", type=float, default=rmse, help=f"target of each estimate (default: {rmse})")
    common.add_run_options(parser)
    common.add_out_option(parser)


def add_multi_asset_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `multi_asset`."""
    parser.add_argument("--d", type=int, default=32, help="number of assets (default: 32)")
    parser.add_argument("--covariance", choices=("geometric", "linear"), default="geometric")
    add_options(parser, outer=2**15, rmse=4e-3)


def multi_asset(args: argparse.Namespace) -> int:
    """Compare the methods on a portfolio of calls."""
    model = nq.models.call_portfolio(args.d, args.covariance)
    title = f"{args.d} calls, {args.covariance} covariance"
    return _compare(args, model, title, f"multi_asset_d{args.d}_{args.covariance}")


def single_asset(args: argparse.Namespace) -> int:
    """Compare the methods on the single put."""
    return _compare(args, nq.models.single_put(), "One put", "single_asset")


def _compare(args: argparse.Namespace, model: nq.models.Model, title: str, stem: str) -> int:
    assert model.threshold is not None
    quantity = nq.Probability(model.threshold)
    methods = {name: _method(name, args.sampler) for name in common.names(args.methods)}
    _checks.integer("the number of --methods", len(methods))
    _checks.above("--rmse", args.rmse)
    _checks.integer("--outer", args.outer, low=2)
    levels = range(_checks.integer("--levels", args.levels, high=19) + 1)
    with common.run_options(args) as options:
        out = storage.writable_folder(args.out)
        stats = nq.compare_methods(model, quantity, methods, levels=levels, n=args.outer, **options)
        # Methods with the same inner points and rotation have the same inner variance.
        kinds = {(method.inner, method.rotation): method for method in methods.values()}
        n = min(args.outer, 1000)
        noise = {
            kind: nq.inner_variance(model, method=method, levels=levels, n=n, **options)
            for kind, method in kinds.items()
        }
        inner = {name: noise[method.inner, method.rotation] for name, method in methods.items()}
        rows = {}
        for name, method in methods.items():
            started = time.perf_counter()
            result = nq.estimate(model, quantity, rmse=args.rmse, method=method, **options)
            rows[name] = _row(result, stats[name], inner[name], time.perf_counter() - started)
    reference = exact_probability(model, model.threshold)
    data = {"problem": title, "threshold": model.threshold, "reference": reference}
    data |= {"seed": args.seed, "sampler": args.sampler, "outer": args.outer, "methods": rows}
    common.save_data(out / f"{stem}.json", data)
    heading = f"{title}: P(loss > {model.threshold:.6g}) to RMSE {args.rmse:g}"
    footing = f"KVF is on level {args.levels}. Plots and data: {out / stem}*"
    common.show(args, data, "\n\n".join([heading, _table(rows, reference), footing]))
    for name, plot, curves in (
        ("eta", nq.plots.eta, inner),
        ("beta", nq.plots.variance, stats),
        ("kvf", nq.plots.kvf, stats),
    ):
        with common.figure(out / f"{stem}_{name}.png") as (ax,):
            plot(curves, ax).set_title(title)  # type: ignore[arg-type]
    return 0 if all(row["converged"] for row in rows.values()) else 1


def _method(name: str, sampler: str) -> nq.Method:
    method = nq.Method.preset(name)
    return method if method.inner == IID() else nq.Method.preset(name, inner=_SAMPLERS[sampler])


def _row(
    result: nq.Result, stats: nq.LevelStatistics, inner: nq.InnerVariance, seconds: float
) -> dict[str, Any]:
    return {
        "value": result.value,
        "rmse": result.rmse,
        "interval": result.interval(),
        "converged": result.converged,
        "eta": inner.eta,
        "eta_error": inner.eta_error,
        "beta": stats.beta,
        "beta_error": stats.beta_error,
        "kvf": stats.kvf[-1],
        "cost": result.cost,
        "seconds": seconds,
        "levels": result.levels,
        "statistics": stats,
        "inner_variance": inner,
    }


def _table(rows: dict[str, dict[str, Any]], reference: float) -> str:
    lines = [
        [
            name,
            f"{row['value']:.5f} ± {row['rmse']:.5f}",
            f"{reference:.5f}",
            f"{row['eta']:.2f}",
            f"{row['beta']:.2f} ± {row['beta_error']:.2f}",
            f"{row['kvf']:.2f}",
            f"{row['cost']:.2e}",
            f"{row['seconds']:.2f} s",
        ]
        for name, row in rows.items()
    ]
    return common.table(["method", "estimate", "reference", "η", "β", "KVF", "cost", "time"], lines)
