"""The main job: the paper's methods side by side on its portfolio of calls.

`experiments/multi_asset.py` is the same study as an example to copy. A test holds the two together.
"""

import argparse
import functools
import time

import nestqmc as nq
from nestqmc.cli import common, comparison_options, comparison_report
from nestqmc.samplers import GPCA, Sampler


def multi_asset(args: argparse.Namespace) -> int:
    """Compare the methods on a portfolio of calls."""
    model = nq.models.call_portfolio(args.d, args.covariance)
    assert model.threshold is not None
    quantity, levels = nq.Probability(model.threshold), range(args.levels + 1)
    methods = comparison_options.checked_methods(args)
    fixed = {name: method for name, method in methods.items() if isinstance(method, nq.Method)}
    with common.run_options(args) as options:
        stats = nq.compare_methods(model, quantity, fixed, levels=levels, n=args.outer, **options)

        @functools.cache
        def noise(points: Sampler, rotation: GPCA | None, size: int) -> nq.InnerVariance:
            method = nq.Method(inner=points, rotation=rotation, inner_size=size)
            n = min(args.outer, comparison_options.ETA_SCENARIOS)
            return nq.inner_variance(model, method=method, levels=levels, n=n, **options)

        inner = {name: noise(m.inner, m.rotation, m.inner_size) for name, m in fixed.items()}
        results, seconds = {}, {}
        for name, method in methods.items():
            started = time.perf_counter()
            results[name] = nq.estimate(model, quantity, rmse=args.rmse, method=method, **options)
            seconds[name] = time.perf_counter() - started
    title = f"{args.d} calls, {args.covariance} covariance"
    stem = f"multi_asset_d{args.d}_{args.covariance}"
    comparison_report.show(args, title, stem, model, quantity, results, seconds, stats, inner)
    if fixed:
        with common.figure(args.out / f"{stem}_eta.png") as (ax,):
            nq.plots.eta(inner, ax).set_title(title)
        with common.figure(args.out / f"{stem}_beta.png") as (ax,):
            nq.plots.variance(stats, ax).set_title(title)
        with common.figure(args.out / f"{stem}_kvf.png") as (ax,):
            nq.plots.kvf(stats, ax, factors=comparison_report.KVF_FACTORS).set_title(title)
    return 0 if all(result.converged for result in results.values()) else 1
