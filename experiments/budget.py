"""Plot auto's error against its budget, beside two baselines that are tuned in hindsight."""

import argparse
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import budget_baselines
import budget_problems
import numpy as np
from threadpoolctl import threadpool_limits

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common

BASELINES = {"uniform": budget_baselines.uniform, "regression": budget_baselines.regression}
STYLES = {"auto": "auto", "uniform": "qmc", "regression": "gmlqmc"}
COLUMNS = {
    "problem": "{problem}",
    "budget": "{budget}",
    "auto": "{auto:.3%}",
    "uniform": "{uniform:.3%}",
    "regression": "{regression:.3%}",
    "auto / better": "{ratio:.2f}",
    "stated / achieved": "{stated:.1f}",
    "covered": "{covered:.0%}",
}


def run(name, budgets, seed):
    """Return auto's results, and the baselines' values under every setting."""
    problem, quantity, _ = budget_problems.case(name)
    options = {"seed": seed, "workers": 1, "progress": False}
    results = [nq.estimate(problem, quantity, max_cost=budget, **options) for budget in budgets]
    with threadpool_limits(1):
        tried = {key: list(x(problem, quantity, budgets, seed)) for key, x in BASELINES.items()}
    return results, tried


def summary(name, budgets, runs):
    """Yield a row for each budget. Errors are relative root mean squares."""
    exact = budget_problems.case(name)[2]

    def rms(errors):
        return float(np.sqrt(np.mean(np.square(errors))) / abs(exact))

    for i, budget in enumerate(budgets):
        results = [found[i] for found, _ in runs]
        row = {"problem": name, "budget": budget, "auto": rms([x.value - exact for x in results])}
        for key in BASELINES:
            # A baseline may also spend less, as regression must to afford its higher degrees.
            errors = defaultdict(list)
            for spent, setting, value in (x for _, tried in runs for x in tried[key]):
                if spent <= budget:
                    errors[f"{setting} on {spent}"].append(value - exact)
            best = min(errors, key=lambda setting: rms(errors[setting]))
            row |= {key: rms(errors[best]), f"{key} setting": best}
        yield row | {
            "ratio": row["auto"] / min(row[key] for key in BASELINES),
            "stated": rms([x.rmse for x in results]) / row["auto"],
            "covered": np.mean([x.interval()[0] <= exact <= x.interval()[1] for x in results]),
        }


def overall(rows):
    """Return the geometric means over the problems, and the mean coverage."""
    keys = (*STYLES, "ratio", "stated")
    means = {key: np.exp(np.mean(np.log([row[key] for row in rows]))) for key in keys}
    covered = np.mean([row["covered"] for row in rows])
    return means | {"problem": "all", "budget": rows[0]["budget"], "covered": covered}


def plot(path, rows):
    names = list(dict.fromkeys(row["problem"] for row in rows))
    columns = min(len(names), 4)
    with common.figure(path, columns, -(-len(names) // columns), width=3.6) as axes:
        for ax, name in zip(axes, names, strict=False):
            own = [row for row in rows if row["problem"] == name]
            for key, style in STYLES.items():
                errors = [100 * row[key] for row in own]
                ax.loglog(
                    [row["budget"] for row in own], errors, label=key, **nq.plots.style(style)
                )
            title = "geometric mean" if name == "all" else name
            ax.set(title=title, xlabel="evaluations", ylabel="relative RMSE, %")
            ax.grid(alpha=0.25)
        axes[0].legend()


def main(args):
    names = [_checks.choice("problem", name, budget_problems.NAMES) for name in args.problems]
    budgets = sorted({2 ** _checks.integer("--budgets", k, low=10, high=30) for k in args.budgets})
    seeds, rows = common.seeds(args), []
    with common.run_options(args) as options, ProcessPoolExecutor(args.workers) as processes:
        pool, out = options.get("executor") or processes, storage.writable_folder(args.out)
        jobs = {name: [pool.submit(run, name, budgets, seed) for seed in seeds] for name in names}
        for name in names:
            rows += summary(name, budgets, [job.result() for job in jobs[name]])
    rows += [overall([row for row in rows if row["budget"] == budget]) for budget in budgets]
    data = {"seed": args.seed, "runs": args.runs, "rows": rows}
    common.save_data(out / "budget.json", data)
    plot(out / "budget.png", rows)
    common.show(args, data, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add, names = parser.add_argument, budget_problems.NAMES
    add("--problems", nargs="+", default=names, metavar="NAME", help="; ".join(names))
    powers = [10, 12, 14, 17, 20, 23]
    add("--budgets", nargs="+", type=int, default=powers, metavar="K", help="powers of two")
    add("--runs", type=int, default=20, help="seeds for each point (default: 20)")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
