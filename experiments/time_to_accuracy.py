"""Plot each method's achieved RMSE against evaluations and against wall time."""

import argparse
import sys

import nestqmc as nq
from nestqmc.cli import accuracy, common
from nestqmc.models.reference import exact_probability
from nestqmc.suite.fixed.published import numpy_calls

METHODS = ("mc", "qmc", "mlmc", "adaptive", "ml2r", "mlqmc", "smlqmc", "gmlqmc", "amlqmc", "auto")
TOLERANCES = (2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 3e-4, 1e-4)


def main(args):
    model = nq.models.call_portfolio(args.d, args.covariance)
    problem = numpy_calls(args.d, args.covariance) if args.black_box else model
    title = f"{args.d} calls, {args.covariance} covariance" + ", NumPy loss" * args.black_box
    exact = exact_probability(model, model.threshold)
    case = nq.suite.Case(problem, nq.Probability(model.threshold), exact, name=title)
    return accuracy.study(args, "time_to_accuracy", case)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--d", type=int, default=32)
    add("--covariance", choices=("geometric", "linear"), default="geometric")
    add("--black-box", action="store_true", help="use a NumPy loss in place of the compiled one")
    accuracy.add_options(parser, METHODS, TOLERANCES, runs=8, limit=8e6)
    sys.exit(common.execute(parser, main))
