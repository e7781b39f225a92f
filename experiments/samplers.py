"""Compare the samplers as inner points for the paper's d calls, with and without GPCA.

η is the rate at which the inner variance falls, and β that of the indicator's corrections. KVF is
taken under the paper's sigmoid on the last level. The kurtosis is that of the error of one inner
mean of 128 points, in the central scenario.
"""

import argparse
import itertools
import sys
from dataclasses import replace

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.samplers import GPCA, IID, DigitalNet, Halton, Lattice, Sobol

# Add your own as one more line, such as "mine": nq.samplers.PointSet(draw).
SAMPLERS = {
    "iid": IID(),
    "owen": Sobol(),
    "lms": DigitalNet(scramble="lms"),
    "shift": DigitalNet(scramble="shift"),
    "owen-2": DigitalNet(order=2),
    "lms-2": DigitalNet(scramble="lms", order=2),
    "shift-2": DigitalNet(scramble="shift", order=2),
    "halton": Halton(),
    "lattice": Lattice(),
    "tent": Lattice(tent=True),
}
ROTATIONS = {"plain": None, "GPCA": GPCA()}
FIGURES = {"eta": "η", "beta": "β", "kvf": "KVF", "kurtosis": "kurtosis of the error"}
COLUMNS = {
    "sampler": "{sampler}",
    "rotation": "{rotation}",
    "d": "{d}",
    "η": "{eta:.2f} ± {eta_error:.2f}",
    "β": "{beta:.2f} ± {beta_error:.2f}",
    "KVF": "{kvf:.2g}",
    "kurtosis": "{kurtosis:.1f}",
}
# Pairs of coordinates, counted from 1, and the points that are shown in them.
PAIRS, SHOWN = [(1, 2), (7, 8), (31, 32)], 256


def measure(name, rotation, d, args, options):
    calls = nq.models.call_portfolio(d)
    bare = nq.Method(inner=SAMPLERS[name], rotation=ROTATIONS[rotation])
    methods = {"bare": bare, "smooth": replace(bare, smoothing=nq.Sigmoid())}
    sizes = {"levels": range(1, args.levels + 1), "n": args.outer}
    found = nq.compare_methods(calls, nq.Probability(calls.threshold), methods, **sizes, **options)
    central = replace(calls, scenario=lambda y: calls.scenario(0 * y))
    sizes = {"levels": [0], "n": args.outer, "method": replace(bare, inner_size=128)}
    error = nq.level_statistics(central, nq.Expectation(np.asarray), **sizes, **options)
    rates = {key: getattr(found["bare"], key) for key in ("eta", "eta_error", "beta", "beta_error")}
    shapes = {"kvf": found["smooth"].kvf[-1], "kurtosis": error.kurtosis[0]}
    return {"sampler": name, "rotation": rotation, "d": d} | rates | shapes


def plot_rates(rows, names, path):
    with common.figure(path, len(FIGURES), len(ROTATIONS), width=3.9) as panels:
        for axes, (rotation, key) in zip(
            panels, itertools.product(ROTATIONS, FIGURES), strict=True
        ):
            for k, name in enumerate(names):
                own = [x for x in rows if (x["sampler"], x["rotation"]) == (name, rotation)]
                line = [x["d"] for x in own], [x[key] for x in own]
                axes.errorbar(
                    *line,
                    [x.get(f"{key}_error", 0) for x in own],
                    **nq.plots.style(name, k),
                    label=name,
                )
            axes.set_xscale("log", base=2)
            axes.set(title=f"{FIGURES[key]}, {rotation}", xlabel="assets, d")
            axes.set_yscale("log" if key in ("kvf", "kurtosis") else "linear")
        for left, right in zip(panels, panels[len(FIGURES) :], strict=False):
            left.sharey(right)
            right.autoscale()
        panels[0].legend(ncols=2, fontsize="small")


def plot_projections(points, path):
    with common.figure(path, len(points), len(PAIRS), width=1.6) as panels:
        panels[0].figure.set_figheight(1.75 * len(PAIRS))
        for axes, (pair, name) in zip(panels, itertools.product(PAIRS, points), strict=True):
            shown = points[name].get(pair, np.empty((0, 2)))
            axes.plot(*shown.T, ".", markersize=1.8, color="k")
            axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
            axes.set_title(f"{name}: {pair[0]}, {pair[1]}", fontsize="medium")


def projections(sampler, seed):
    u = sampler.uniform(1, SHOWN, dim := min(PAIRS[-1][1], sampler.max_dim), seed=seed)[0]
    return {pair: u[:, np.subtract(pair, 1)].round(4) for pair in PAIRS if pair[1] <= dim}


def main(args):
    names = [_checks.choice("sampler", name, SAMPLERS) for name in common.names(args.samplers)]
    _checks.integer("--levels", args.levels, low=2, high=15)
    with common.run_options(args) as options:
        out, cases = storage.writable_folder(args.out), itertools.product(names, ROTATIONS, args.d)
        rows = [measure(*x, args, options) for x in cases if x[2] <= SAMPLERS[x[0]].max_dim]
    points = {name: projections(SAMPLERS[name], args.seed) for name in names}
    data = {"seed": args.seed, "outer": args.outer, "levels": args.levels, "rows": rows}
    common.save_data(out / "samplers.json", data)
    common.save_data(out / "projections.json", {"seed": args.seed, "points": points})
    plot_rates(rows, names, out / "samplers.png")
    plot_projections(points, out / "projections.png")
    common.show(args, data, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--samplers", nargs="+", default=list(SAMPLERS), metavar="NAME", help="; ".join(SAMPLERS))
    add("--d", nargs="+", type=int, default=[1, 2, 4, 8, 16, 32, 64], help="numbers of assets")
    add("--outer", type=int, default=20_000, help="scenarios a level (default: 20,000)")
    add("--levels", type=int, default=5, help="fit the rates on levels 1 to this (default: 5)")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
