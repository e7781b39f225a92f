"""Run the five methods of Xu, He and Wang, and auto, on a portfolio of calls."""

import argparse
import functools
import sys
import time

import nestqmc as nq
from nestqmc.cli import common, comparison_options, comparison_report


def main(args):
    # For a study of your own, put an nq.NestedProblem and its threshold here.
    model = nq.models.call_portfolio(args.d, args.covariance)
    title = f"{args.d} calls, {args.covariance} covariance"
    stem = f"multi_asset_d{args.d}_{args.covariance}"
    return compare(args, model, nq.Probability(model.threshold), title, stem)


def compare(args, problem, quantity, title, stem):
    # Labels and their methods. Add any, such as methods["mine"] = nq.Method(smoothing=nq.Kernel()).
    methods = comparison_options.checked_methods(args)
    # "auto" has no fixed levels, so it has an estimate but no rates.
    fixed = {name: method for name, method in methods.items() if method != "auto"}
    levels = range(args.levels + 1)

    # The options are the seed and the workers, or the executor of a Dask cluster.
    with common.run_options(args) as options:
        # β and KVF, from the same number of scenarios on each level.
        stats = nq.compare_methods(problem, quantity, fixed, levels=levels, n=args.outer, **options)

        # η, measured once for the methods that share their inner points.
        @functools.cache
        def noise(points, rotation, size):
            method = nq.Method(inner=points, rotation=rotation, inner_size=size)
            n = min(args.outer, comparison_options.ETA_SCENARIOS)
            return nq.inner_variance(problem, method=method, levels=levels, n=n, **options)

        inner = {name: noise(m.inner, m.rotation, m.inner_size) for name, m in fixed.items()}

        # The estimates, each to the same accuracy.
        results, seconds = {}, {}
        for name, method in methods.items():
            started = time.perf_counter()
            results[name] = nq.estimate(problem, quantity, rmse=args.rmse, method=method, **options)
            seconds[name] = time.perf_counter() - started

    comparison_report.show(args, title, stem, problem, quantity, results, seconds, stats, inner)
    if fixed:
        with common.figure(args.out / f"{stem}_eta.png") as (ax,):
            nq.plots.eta(inner, ax).set_title(title)
        with common.figure(args.out / f"{stem}_beta.png") as (ax,):
            nq.plots.variance(stats, ax).set_title(title)
        with common.figure(args.out / f"{stem}_kvf.png") as (ax,):
            nq.plots.kvf(stats, ax, factors=comparison_report.KVF_FACTORS).set_title(title)
    return 0 if all(result.converged for result in results.values()) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    comparison_options.add_multi_asset_options(parser)
    sys.exit(common.execute(parser, main))
