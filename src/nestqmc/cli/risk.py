"""The risk of a book that is kept in files."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc._types import Array
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.cli import common
from nestqmc.files.example import write_example
from nestqmc.multilevel.result import significant_digits
from nestqmc.multilevel.session import open_session
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.nested.sampling.vetted import vet_problem
from nestqmc.samplers import Sobol

# Enough scenarios for a smooth histogram, and inner points for little blur in it.
_PLOTTED_SCENARIOS, _PLOTTED_SIZE = 2**13, 128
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
    tolerance.add_argument("--rtol", type=float, help="relative error (default: 0.01)")
    add("--method", default="auto", help="a preset (default: auto)")
    add("--max-cost", type=float, help="the most evaluations to spend on each figure")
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
    rtol = 0.01 if args.rmse is None and args.rtol is None else args.rtol
    with common.run_options(args) as options:
        options |= {
            "rmse": args.rmse,
            "rtol": rtol,
            "method": args.method,
            "max_cost": args.max_cost,
        }
        results = {
            name: nq.estimate(
                book,
                quantity,
                checkpoint=args.checkpoint and Checkpoint(args.checkpoint, name),
                **options,
            )
            for name, quantity in quantities.items()
        }
        losses = _rough_losses(book, options) if args.plot else np.empty(0)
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
    if args.plot:
        marks = dict(_mark(name, quantities[name], r) for name, r in results.items())
        with common.figure(args.plot, width=6.5) as (ax,):
            nq.plots.distribution(losses, {k: x for k, x in marks.items() if np.isfinite(x)}, ax)
    return 0 if all(result.converged for result in results.values()) else 1


def _rough_losses(book: nq.NestedProblem, options: dict[str, Any]) -> Array:
    with open_session(options["seed"], options["workers"], options.get("executor")) as session:
        pilot = Pilot(model := vet_problem(session, book, None), session.seed)
        with session.piloting():
            y = pilot.normals("plot", _PLOTTED_SCENARIOS)
            return pilot.means(model.inner(Sobol()), y, _PLOTTED_SIZE, "plot")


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
