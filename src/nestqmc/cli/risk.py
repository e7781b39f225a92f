"""The risk of a book that is kept in files."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.checkpoints.file import Checkpoint, stored_slots
from nestqmc.cli import common
from nestqmc.files.example import write_example
from nestqmc.multilevel.result import significant_digits
from nestqmc.nested.method import shares_samples
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET

# The plot's own run takes this share of --max-cost on top, and at most what draws a thin band.
_PLOT_SHARE, _PLOT_COST = 0.25, 2**17
_QUANTITIES: dict[str, tuple[Any, str]] = {
    "var": (nq.ValueAtRisk, "VaR {:.10g}"),
    "es": (nq.ExpectedShortfall, "ES {:.10g}"),
    "probability": (nq.Probability, "P(loss > {:.10g})"),
}


def add_risk_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `risk`."""
    add = parser.add_argument
    several: dict[str, Any] = {"type": float, "action": "append", "default": []}
    add("book", type=Path, help="the book's TOML file")
    add("--var", metavar="LEVEL", help="value at risk, such as 0.99; may be repeated", **several)
    add("--es", metavar="LEVEL", help="expected shortfall; may be repeated", **several)
    add("--probability", metavar="LOSS", help="chance of a larger loss; may be repeated", **several)
    tolerance = parser.add_mutually_exclusive_group()
    tolerance.add_argument("--rmse", type=float, help="absolute error of every figure")
    tolerance.add_argument(
        "--rtol", type=float, help="relative error (default: 0.01, unless --max-cost is given)"
    )
    add("--method", default="auto", help="a preset (default: auto)")
    add(
        "--max-cost",
        type=float,
        help="the most evaluations to spend; with no tolerance, the best that they buy",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the loss distribution (.png, .pdf, .svg)")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    common.add_run_options(parser)


def risk(args: argparse.Namespace) -> int:
    """Estimate a book's value at risk, expected shortfall or loss probability."""
    asked = [(kind, x) for kind in _QUANTITIES for x in getattr(args, kind)]
    quantities = {
        _QUANTITIES[kind][1].format(x): _QUANTITIES[kind][0](x)
        for kind, x in asked or [("var", 0.99), ("es", 0.975)]
    }
    if args.plot:
        _checks.choice("plot format", args.plot.suffix.lower(), (".png", ".pdf", ".svg", ".jpg"))
        storage.writable_folder(args.plot.parent)
    book = nq.read_portfolio(args.book)
    rtol = 0.01 if (args.rmse, args.rtol, args.max_cost) == (None, None, None) else args.rtol
    request = {"rmse": args.rmse, "rtol": rtol, "method": args.method, "max_cost": args.max_cost}
    with common.run_options(args) as options:
        found: dict[str, nq.Result] = {}
        for names in _runs(list(quantities), args):
            store = args.checkpoint and Checkpoint(args.checkpoint, ", ".join(names))
            wanted = [quantities[name] for name in names]
            run = nq.estimate(book, wanted, checkpoint=store, **request, **options)
            found |= zip(names, run, strict=True)
        results = {name: found[name] for name in quantities}
        if args.plot:
            cost = np.clip(_PLOT_SHARE * (args.max_cost or np.inf), LEAST_BUDGET, _PLOT_COST)
            losses = nq.loss_distribution(book, max_cost=cost, **options)
    records = [
        {
            "quantity": name,
            **dataclasses.asdict(quantities[name]),
            "rmse": r.rmse,
            "interval": r.interval(),
        }
        | storage.plain(r)
        for name, r in results.items()
    ]
    header = ("quantity", "value", "rmse", "95% interval", "evaluations", "converged")
    common.show(
        args, {"results": records}, common.table(header, [_row(*x) for x in results.items()])
    )
    for note in {r.message for r in results.values() if r.converged and r.message}:
        print(f"note: {note}", file=sys.stderr)
    if args.plot:
        marks = dict(_mark(name, quantities[name], r) for name, r in results.items())
        with common.figure(args.plot, width=6.5) as (ax,):
            nq.plots.exceedance(losses, {k: x for k, x in marks.items() if np.isfinite(x)}, ax)
    return 0 if all(result.converged for result in results.values()) else 1


def _runs(names: list[str], args: argparse.Namespace) -> list[list[str]]:
    """Return the figures of each run. They share one, but for those that were begun otherwise."""
    if not shares_samples(args.method):
        return [[name] for name in names]
    runs, left = [], sorted(names)
    for slot in stored_slots(args.checkpoint) if args.checkpoint else ():
        if set(begun := slot.split(", ")) <= set(left):
            runs.append(begun)
            left = [name for name in left if name not in begun]
    return [*runs, left] if left else runs


def _mark(name: str, quantity: object, result: nq.Result) -> tuple[str, float]:
    if isinstance(quantity, nq.Probability):
        return f"exceeded with probability {result.value:.3g}", quantity.threshold
    return name, result.value


def _row(name: str, result: nq.Result) -> list[str]:
    def text(x: float) -> str:
        digits = significant_digits(x, result.rmse)
        return np.format_float_positional(x, digits, fractional=False, trim="-")

    low, high = result.interval()
    figures = [text(result.value), text(result.rmse), f"{text(low)} to {text(high)}"]
    return [name, *figures, f"{result.cost:.1e}", "yes" if result.converged else "NO"]


def add_example_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `example`."""
    parser.add_argument("folder", type=Path, metavar="DIR")


def example(args: argparse.Namespace) -> int:
    """Write a mixed book to start from."""
    book = write_example(args.folder)
    print(f"Wrote {book} and its tables. Try:\n  nestqmc risk {book} --var 0.99 --es 0.975")
    return 0
