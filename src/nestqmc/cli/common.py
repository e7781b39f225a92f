"""Options, error handling and output that every command and script shares."""

import argparse
import contextlib
import importlib.metadata
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nestqmc import _checks, _text, storage
from nestqmc.cli import cluster, spelling
from nestqmc.curves import ErrorCurves
from nestqmc.execution.cores import available_cores
from nestqmc.execution.workers import processes
from nestqmc.multilevel.display import aligned
from nestqmc.nested.method import PRESETS


def add_run_options(parser: argparse.ArgumentParser, scheduler: bool = True) -> None:
    """Add --seed, --workers, --json and, unless told otherwise, --scheduler."""
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    parser.add_argument("--workers", type=int, help="cores to use (default: all)")
    parser.set_defaults(scheduler=None)
    if scheduler:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument("--json", action="store_true", help="print one JSON document, not a table")


def add_out_option(parser: argparse.ArgumentParser) -> None:
    """Add --out."""
    parser.add_argument(
        "--out", type=Path, default="output", metavar="DIR", help="folder for plots and their data"
    )


@contextlib.contextmanager
def run_options(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Check the options of `add_run_options`, and give them as keywords of `estimate`."""
    _checks.integer("--seed", args.seed, low=0)
    if args.workers is not None:
        _checks.integer("--workers", args.workers)
    options = {"seed": args.seed, "workers": args.workers}
    if args.scheduler is None:
        yield options
        return
    with cluster.connect(args.scheduler, _resuming_advice(args)) as remote:
        yield options | remote


@contextlib.contextmanager
def race_options(args: argparse.Namespace, least_runs: int = 1) -> Iterator[dict[str, Any]]:
    """Check --runs and the run options, and give them as keywords of `error_curves`."""
    with run_options(args) as options, contextlib.ExitStack() as stack:
        chosen, count = seeds(args, least_runs), args.workers or available_cores()
        executor = options.get("executor")
        if executor is None and count > 1:
            executor = stack.enter_context(processes(count))
        yield {"seeds": chosen, "executor": executor}


def race_status(curves: ErrorCurves) -> int:
    """Return 2 if a run of the race failed, and tell why; otherwise 0."""
    failures = dict.fromkeys(run["failure"] for run in curves.runs if run["failure"])
    for failure in failures:
        _tell(f"error: {failure}")
    return 2 * bool(failures)


def _resuming_advice(args: argparse.Namespace) -> str:
    if "checkpoint" not in args:
        return ""
    if args.checkpoint is None:
        return "with --checkpoint FILE, a run keeps its samples"
    return f"--checkpoint {args.checkpoint} keeps the samples, and the same command resumes"


def execute(
    parser: argparse.ArgumentParser,
    command: Callable[[argparse.Namespace], int | None],
    argv: Sequence[str] | None = None,
) -> int:
    """Run a command and return its exit status: 2 for bad input or a failure, 130 for Ctrl-C."""
    with spelling.spelled_output(), warnings.catch_warnings():
        args = parser.parse_args([_as_value(x) for x in (sys.argv[1:] if argv is None else argv)])
        warnings.showwarning = lambda message, *_: _tell(f"warning: {message}")  # type: ignore[assignment]
        try:
            return command(args) or 0
        except (ValueError, OSError) as error:
            _tell(f"{parser.prog}: error: {error}")
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130


def _tell(message: str) -> None:
    """Print a message that may quote a user's text, which must not steer the terminal."""
    print("\n".join(map(_text.printable, message.split("\n"))), file=sys.stderr)


def _as_value(word: str) -> str:
    """Keep argparse from taking a number such as -1e3 for an option."""
    try:
        float(word)
    except ValueError:
        return word
    known_to_argparse = re.fullmatch(r"-\d*\.?\d+", word)
    # An option starts with its dash, and `float` skips the space.
    return f" {word}" if word.startswith("-") and not known_to_argparse else word


def seeds(args: argparse.Namespace, least: int = 1) -> range:
    """Return --runs seeds, none of them shared with another --seed."""
    runs = _checks.integer("--runs", args.runs, low=least)
    return range(args.seed * runs, (args.seed + 1) * runs)


def names(values: Sequence[str]) -> list[str]:
    """Read a list given with spaces or with commas, and drop repeats."""
    return list(dict.fromkeys(name for value in values for name in value.split(",") if name))


def methods(values: Sequence[str]) -> list[str]:
    """Read a list of nested methods' names."""
    return [_checks.choice("method", name, [*PRESETS, "auto"]) for name in names(values)]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Lay out text in columns, the first flush left and the others flush right."""
    # Spelling changes a cell's width, so it cannot wait until the table is printed.
    cells = [[spelling.spelled(str(cell), sys.stdout) for cell in row] for row in (header, *rows)]
    return aligned(cells[0], cells[1:])


def tabulate(columns: Mapping[str, str], records: Iterable[Mapping[str, Any]]) -> str:
    """Lay out records under headings, each of which has a format string for its cells."""
    return table(list(columns), [[x.format(**r) for x in columns.values()] for r in records])


def show(args: argparse.Namespace, data: object, text: str) -> None:
    """Print the data with --json, and the text without."""
    print(storage.to_json(data).rstrip() if args.json else text)


def versions() -> dict[str, str]:
    """Return the versions that a result depends on."""
    packages = ("nestqmc", "numpy", "scipy", "numba", "qmcpy")
    return {"python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in packages
    }


def save_data(path: Path, data: dict[str, Any]) -> None:
    """Write a study's data, with the versions that made it."""
    storage.write_atomically(path, storage.to_json(data | {"versions": versions()}))


@contextlib.contextmanager
def figure(path: Path, columns: int = 1, rows: int = 1, width: float = 4.7) -> Iterator[list[Any]]:
    """Give a grid of axes, and save what is drawn on it. No window is opened."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(width * columns, 4.1 * rows), layout="constrained")
    yield list(canvas.subplots(rows, columns, squeeze=False).flat)
    canvas.savefig(path, dpi=150)
