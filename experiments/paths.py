"""Price one of Giles's test cases by multilevel paths, and draw its convergence plots."""

import argparse
import sys

import nestqmc as nq
from nestqmc import _checks, paths, storage
from nestqmc.cli import common
from nestqmc.samplers import Lattice
from nestqmc.suite.fixed.paths import BASKET, CASES, STOCK

DIGITALS = {
    "none": None,
    "conditional": paths.ConditionalExpectation(),
    "splitting": paths.Splitting(),
    "measure": paths.ChangeOfMeasure(),
    "adaptive": nq.Adaptive(),
    "branching": paths.Branching(),
}
# The case, the scheme, the digital's treatment, the rate in the talks, the last level, and the
# paths a level. Faster terms hide Euler's rates until fine levels, and kurtosis calls for paths.
RATES = [
    ("european", "euler", "none", 1, 10, 20_000),
    ("european", "milstein", "none", 2, 10, 20_000),
    ("asian", "euler", "none", 1, 10, 20_000),
    ("asian", "milstein", "none", 2, 10, 20_000),
    ("lookback", "euler", "none", 1, 10, 20_000),
    ("lookback", "milstein", "none", 2, 10, 20_000),
    ("barrier", "euler", "none", 0.5, 12, 50_000),
    ("barrier", "milstein", "none", 1.5, 11, 1_000_000),
    ("digital", "euler", "none", 0.5, 8, 400_000),
    ("digital", "milstein", "conditional", 1.5, 8, 200_000),
    ("digital", "milstein", "splitting", 1.5, 8, 200_000),
    ("digital", "milstein", "measure", 1.5, 8, 400_000),
    ("digital", "euler", "adaptive", 1, 8, 400_000),
    ("digital", "euler", "branching", 1, 13, 4000),
]


def rates(args, options):
    rows = []
    for case, scheme, fix, published, last, n in RATES:
        method = paths.Method(scheme=scheme, digital=DIGITALS[fix])
        last, n = args.levels or last, args.samples or n
        levels = range(max(last - 4, 1), last + 1)
        stats = nq.level_statistics(
            STOCK, nq.suite.case(case).quantity, method=method, levels=levels, n=n, **options
        )
        figures = {
            "beta": stats.beta,
            "beta_error": stats.beta_error,
            "gamma": stats.gamma,
            "kurtosis": stats.kurtosis[-1],
            "levels": f"{levels[0]}–{last}",
        }
        rows.append(
            {"case": case, "scheme": scheme, "digital": fix, "published": published} | figures
        )
    columns = {
        "payoff": "{case}",
        "scheme": "{scheme}",
        "digital": "{digital}",
        "β": "{beta:.2f} ± {beta_error:.2f}",
        "talks": "{published}",
        "γ": "{gamma:.2f}",
        "levels": "{levels}",
        "last kurtosis": "{kurtosis:.0f}",
    }
    common.show(args, rows, common.tabulate(columns, rows))


def stated(name):
    """Return a process with its payoff, their usual tolerance, and the price if it is known."""
    if name == "basket-lookback":
        return (BASKET, paths.Lookback()), 2e-2, None
    case = nq.suite.case(name)
    return (case.problem, case.quantity), case.rmse, case.exact


def price(args, options):
    (problem, rmse, reference), bermudan = stated(args.case), args.case == "bermudan"
    rmse = _checks.above("--rmse", rmse if args.rmse is None else args.rmse)
    parts = {"scheme": args.scheme, "digital": DIGITALS.get(args.digital, "auto")}
    method = paths.Method.preset(
        args.method, **parts | ({"outer": Lattice()} if args.lattice else {})
    )
    stem = storage.writable_folder(args.out) / f"paths_{args.case}_{args.method}"
    runs = {
        k * rmse: nq.estimate(*problem, rmse=k * rmse, method=method, **options)
        for k in (8, 4, 2, 1)
    }
    size = {
        "levels": range((args.levels or (5 if bermudan else 7)) + 1),
        "n": args.samples or (2000 if bermudan else 20_000),
    }
    stats = nq.level_statistics(*problem, method=paths.Method(**parts), **size, **options)
    result = runs[rmse]
    data = {
        "case": args.case,
        "reference": reference,
        "rmse": result.rmse,
        "interval": result.interval(),
    }
    data |= storage.plain(result) | {x: getattr(stats, x) for x in ("alpha", "beta", "gamma")}
    data |= {"statistics": stats, "costs": {eps: run.cost for eps, run in runs.items()}}
    lines = [f"{args.case}: {result}", f"α = {stats.alpha:.2f}, β = {stats.beta:.2f}"]
    if reference:
        lines.append(f"The reference value is {reference}.")
    if bermudan:
        lower = result.levels[0]
        data |= {"lower": lower.mean, "lower_error": lower.std_error}
        lines.append(f"The estimate is the upper bound; the lower is {lower.mean:.4f}.")
    common.save_data(stem.with_suffix(".json"), data)
    common.show(args, data, "\n".join(lines))
    with common.figure(stem.with_suffix(".png"), columns=3, rows=2) as axes:
        draw(args.method, stats, runs, axes)
    return 0 if result.converged else 1


def draw(name, stats, runs, axes):
    nq.plots.variance({name: stats}, axes[0])
    nq.plots.mean({name: stats}, axes[1])
    for ax, values in zip(axes, (stats.fine_variance, abs(stats.fine_mean)), strict=False):
        ax.plot(stats.levels, values, ".-", color="#56B4E9", label="$P_\\ell$ itself")
        ax.legend(fontsize="x-small")
    nq.plots.kurtosis({name: stats}, axes[2])
    axes[3].plot(stats.levels, stats.consistency, **nq.plots.style(name))
    axes[3].axhline(1, color="0.5", linestyle=":")
    axes[3].set(xlabel="level $\\ell$", ylabel="telescoping check", ylim=(0, None))
    nq.plots.samples({f"ε = {eps:g}": run.levels for eps, run in runs.items()}, axes[4])
    nq.plots.total_cost({name: {eps: [run.cost] for eps, run in runs.items()}}, axes[5])


def main(args):
    with common.run_options(args) as options:
        return (rates if args.rates else price)(args, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--case", choices=[*CASES, "basket-lookback"], default="european")
    add("--method", default="mlmc", help="mc, qmc, mlmc (default), mlqmc, ml2r or unbiased")
    add("--rmse", type=float, help="default: one that suits the case")
    add("--scheme", choices=("auto", "euler", "milstein", "antithetic"), default="auto")
    add("--digital", choices=DIGITALS, help="default: conditional")
    add("--lattice", action="store_true", help="drive the paths by lattice points")
    add("--rates", action="store_true", help="print the table of variance rates")
    add("--levels", type=int, help="last level for the rates")
    add("--samples", type=int, help="paths a level for the rates")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
