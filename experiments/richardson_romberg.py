"""Error against cost of crude nested, multistep, MLMC and ML2R estimators on the put-on-call."""

import argparse
import sys

import numpy as np
from scipy import integrate, stats

import nestqmc as nq
from nestqmc.cli import accuracy, common

# The slides say σ = 0.3, but their table comes out only with these, which belong to σ = 0.2.
SLIDES = nq.richardson.Constants(variance=9.09, v1=7.20)


def print_table(args):
    rows, lines = [], []
    for k in range(1, 10):
        plans = {name: nq.richardson.plan(SLIDES, 2.0**-k, name) for name in ("ml2r", "mlmc")}
        rows.append({"k": k, "rmse": 2.0**-k} | plans)
        cells = [(p.R, p.M, round(1 / p.h), f"{p.cost:.2e}") for p in plans.values()]
        lines.append([k, f"{2.0**-k:.2e}", *cells[0], *cells[1]])
    header = ("k", "ε", "ML2R: R", "M", "1/h", "cost", "MLMC: R", "M", "1/h", "cost")
    common.show(args, rows, common.table(header, lines))


def exact_price(model):
    def integrand(y):
        return max(model.exact_loss(model.scenario(np.array([[y]])))[0], 0) * stats.norm.pdf(y)

    return integrate.quad(integrand, -9, 9, limit=200, epsabs=1e-10)[0]


def main(args):
    if args.table:
        return print_table(args)
    model, payoff = (
        nq.models.put_on_call(args.volatility),
        nq.Expectation(lambda g: np.maximum(g, 0)),
    )
    title = f"put-on-call, σ = {args.volatility:g}"
    case = nq.suite.Case(model, payoff, exact_price(model), name=title)
    return accuracy.study(args, "richardson_romberg", case)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="store_true", help="print the slides' parameter table")
    parser.add_argument("--volatility", type=float, default=0.3)
    tolerances = [2.0**-k for k in range(3, 10)]
    accuracy.add_options(
        parser, ("mc", "multistep", "mlmc", "ml2r"), tolerances, runs=16, limit=5e7
    )
    sys.exit(common.execute(parser, main))
