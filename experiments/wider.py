"""Measure auto on decisions, information gains and contributions, and plot them."""

import argparse
import sys

import numpy as np

import nestqmc as nq
from nestqmc import storage
from nestqmc.cli import common
from nestqmc.suite.fixed.wider import gaussian_desks, linear_experiment

LEVEL, NOISES = 0.975, np.geomspace(1e-4, 100, 7)
SINGLE = "two treatments", "four decisions", "information gain", "information gain, sharp"
COLUMNS = {
    "problem": "{name}",
    "exact": "{exact:.4f}",
    "asked": "{rmse:g}",
    "achieved": "{achieved:.2g}",
    "covered": "{covered:.0%}",
    "mean cost": "{cost:.1e}",
    "most": "{most:.1e}",
}


def summary(name, results, exact, rmse):
    intervals = np.array([result.interval() for result in results])
    return {
        "name": name,
        "exact": exact,
        "rmse": rmse,
        "achieved": np.sqrt(np.mean([(result.value - exact) ** 2 for result in results])),
        "covered": np.mean((intervals[:, 0] <= exact) & (exact <= intervals[:, 1])),
        "cost": np.mean([result.cost for result in results]),
        "most": max(result.cost for result in results),
    }


def single_figures(runs):
    for case in map(nq.suite.case, SINGLE):
        found = runs(case.problem, case.quantity, case.rmse)
        yield summary(case.name, found, case.exact, case.rmse)


def contributions(runs, axes):
    problem, exact = gaussian_desks(LEVEL)
    asked = [*(nq.ShortfallContribution(LEVEL, k) for k in range(4)), nq.ExpectedShortfall(LEVEL)]
    found, exact = runs(problem, asked, 0.01), [*exact, exact.sum()]
    names = [*(f"desk {k}" for k in range(4)), "shortfall"]
    axes.bar(names, [result.value for result in found[0]], color="C0", label="estimate")
    axes.plot(names, exact, "k_", markersize=20, label="closed form")
    axes.set(title="Contributions to the 97.5% shortfall", ylabel="loss")
    rows = [summary(name, [x[k] for x in found], exact[k], 0.01) for k, name in enumerate(names)]
    return rows, max(
        abs(sum(x.value for x in parts) - whole.value) / whole.rmse for *parts, whole in found
    )


def gains(options, axes):
    cases = list(map(linear_experiment, NOISES))
    designs, exact = [(case.problem, case.quantity) for case in cases], [x.exact for x in cases]
    found = [nq.estimate(*design, max_cost=2e5, **options).value for design in designs]
    noise = [nq.level_statistics(*x, levels=[0], n=4096, **options) for x in designs]
    axes.plot(NOISES, exact, "k", linewidth=1, label="exact")
    axes.plot(NOISES, found, "o", label="auto, 200,000 evaluations")
    axes.plot(NOISES, [x.mean[0] for x in noise], "x", label="32 draws from the prior")
    axes.set(title="Information gain", xlabel="noise variance, relative", ylabel="nats")
    axes.set(xscale="log", yscale="log")
    return {"noise": NOISES, "exact": exact, "auto": found, "prior": [x.mean[0] for x in noise]}


def main(args):
    seeds, out = common.seeds(args), storage.writable_folder(args.out)
    with common.run_options(args) as options, common.figure(out / "wider.png", 2) as panels:

        def runs(problem, quantity, rmse):
            return [
                nq.estimate(problem, quantity, rmse=rmse, **options | {"seed": k}) for k in seeds
            ]

        rows, gap = contributions(runs, panels[1])
        data = {
            "rows": [*single_figures(runs), *rows],
            "gap": gap,
            "gains": gains(options, panels[0]),
        }
        for axes in panels:
            axes.legend()
    common.save_data(out / "wider.json", data)
    text = f"The contributions' sum is within {gap:.2f} of the shortfall's stated error from it."
    common.show(args, data, f"{common.tabulate(COLUMNS, data['rows'])}\n\n{text}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30, help="seeds for each row (default: 30)")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
