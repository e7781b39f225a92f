"""The risk of a book that is kept in files."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.checkpoints.file import Checkpoint, stored_slots
from nestqmc.cli import book_summary, common, contributions, loss_plot
from nestqmc.cli.digits import to_error
from nestqmc.estimation import checked_request
from nestqmc.files.book import read_book
from nestqmc.files.example import write_example
from nestqmc.jobs.kinds import jobs_for
from nestqmc.models import Model
from nestqmc.models.book.model import sure_loss
from nestqmc.nested.method import shares_samples

# The levels that banks report.
_USUAL_VAR, _USUAL_ES = 0.99, 0.975
_DEFAULT_RTOL = 0.01
_HEADER = ("quantity", "value", "rmse", "95% interval", "evaluations", "converged")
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
        "--rtol",
        type=float,
        help=f"relative error (default: {_DEFAULT_RTOL}, unless --max-cost is given)",
    )
    add("--method", default="auto", help="a preset (default: auto)")
    add(
        "--max-cost",
        type=float,
        help="the most evaluations to spend; with no tolerance, the best that they buy",
    )
    add("--by", metavar="COLUMN", help="split the shortfall by 'underlying' or a column of yours")
    add("--plot", type=Path, metavar="FILE", help="draw the loss distribution (.png, .pdf, .svg)")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    common.add_run_options(parser)


def risk(args: argparse.Namespace) -> int:
    """Estimate a book's value at risk, expected shortfall or loss probability."""
    quantities = _quantities(args)
    if args.plot:
        _checks.choice("plot format", args.plot.suffix.lower(), (".png", ".pdf", ".svg", ".jpg"))
        storage.writable_folder(args.plot.parent)
    with common.run_options(args) as options:
        runs, request = _runs(list(quantities), args), _request(args)
        model, summary, groups = _opened(args)
        # Bad options are refused before anything is printed.
        for names in runs:
            jobs = jobs_for(model, [quantities[name] for name in names], args.method)
            checked_request(jobs, **request)
        if not args.json:
            print(book_summary.text(summary), end="\n\n", flush=True)
        sure = sure_loss(model)
        if sure is None:
            results = _estimates(model, quantities, runs, args, request | options)
        else:
            hedged = (summary["maturities"] or [1])[0] > 0
            results = {name: _exact(x, sure, args.seed, hedged) for name, x in quantities.items()}
        if not args.json:
            print(common.table(_HEADER, [_row(*x) for x in results.items()]), flush=True)
        parts = []
        if groups and sure is None:
            levels = [x.level for x in quantities.values() if isinstance(x, nq.ExpectedShortfall)]
            budget = args.max_cost or max(x.cost for x in results.values())
            parts = contributions.estimate(model, groups, levels, budget, options)
        if args.json:
            records = [_record(name, quantities[name], r) for name, r in results.items()]
            more = {"contributions": parts} if groups else {}
            common.show(args, {"book": summary, "results": records} | more, "")
        elif parts:
            print(contributions.text(args.by, parts))
        notes = (r.message for r in results.values() if r.converged and r.message)
        for note in dict.fromkeys(notes):
            print(f"note: {note}", file=sys.stderr)
        if args.plot:
            figures = {name: (quantities[name], r) for name, r in results.items()}
            loss_plot.draw(args.plot, model, summary, figures, args.max_cost, options)
    return 0 if all(result.converged for result in results.values()) else 1


def _quantities(args: argparse.Namespace) -> dict[str, Any]:
    """Return the figures to estimate, by name. --by needs a shortfall to split."""
    asked = [(kind, x) for kind in _QUANTITIES for x in getattr(args, kind)]
    if not asked:
        asked = [("var", _USUAL_VAR), ("es", _USUAL_ES)]
    elif args.by and not args.es:
        asked.append(("es", _USUAL_ES))
    return {_QUANTITIES[kind][1].format(x): _QUANTITIES[kind][0](x) for kind, x in asked}


def _opened(args: argparse.Namespace) -> tuple[Model, dict[str, Any], list[str]]:
    """Read the book, and keep only what the report needs: a large one's cells take much memory."""
    book = read_book(args.book, args.by or "")
    for message in book.warnings:
        print(f"warning: {message}", file=sys.stderr)
    groups = contributions.labels(book, args.by) if args.by else []
    return (model := book.model()), book_summary.summarise(book, model), groups


def _request(args: argparse.Namespace) -> dict[str, Any]:
    is_given = any(x is not None for x in (args.rmse, args.rtol, args.max_cost))
    rtol = args.rtol if is_given else _DEFAULT_RTOL
    return {"rmse": args.rmse, "rtol": rtol, "max_cost": args.max_cost}


def _estimates(
    model: Model,
    quantities: dict[str, Any],
    runs: list[list[str]],
    args: argparse.Namespace,
    options: dict[str, Any],
) -> dict[str, nq.Result]:
    found: dict[str, nq.Result] = {}
    for names in runs:
        store = args.checkpoint and Checkpoint(args.checkpoint, ", ".join(names))
        wanted = [quantities[name] for name in names]
        run = nq.estimate(model, wanted, method=args.method, checkpoint=store, **options)
        found |= zip(names, run, strict=True)
    return {name: found[name] for name in quantities}


def _exact(quantity: object, loss: float, seed: int, hedged: bool) -> nq.Result:
    """Return a figure of a book whose loss is certain."""
    value = float(loss > quantity.threshold) if isinstance(quantity, nq.Probability) else loss
    message = (
        "the positions hedge each other, so " * hedged + "the loss is the same in every scenario"
    )
    return nq.Result(
        value=value, std_error=0, bias=0, converged=True, message=message, cost=0, seed=seed
    )


def _runs(names: list[str], args: argparse.Namespace) -> list[list[str]]:
    """Return the figures of each run. They share one, but for those that were begun otherwise."""
    slots = stored_slots(args.checkpoint) if args.checkpoint else []
    if not shares_samples(args.method):
        return [[name] for name in names]
    runs, left = [], sorted(names)
    for slot in slots:
        if set(begun := slot.split(", ")) <= set(left):
            runs.append(begun)
            left = [name for name in left if name not in begun]
    return [*runs, left] if left else runs


def _record(name: str, quantity: Any, result: nq.Result) -> dict[str, Any]:
    errors = {"rmse": result.rmse, "interval": result.interval()}
    stated = {key: x for key, x in dataclasses.asdict(quantity).items() if x is not None}
    return {**stated, **errors, **storage.plain(result), "quantity": name}


def _row(name: str, result: nq.Result) -> list[str]:
    value, rmse, low, high = (
        to_error(x, result.rmse) for x in (result.value, result.rmse, *result.interval())
    )
    verdict = "yes" if result.converged else "NO"
    return [name, value, rmse, f"{low} to {high}", f"{result.cost:.1e}", verdict]


def add_example_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `example`."""
    parser.add_argument("folder", type=Path, metavar="DIR")


def example(args: argparse.Namespace) -> int:
    """Write a mixed book to start from."""
    book = write_example(args.folder)
    print(f"Wrote {book} and its tables. Try:\n  nestqmc risk {book} --var 0.99 --es 0.975")
    return 0
