"""Regenerate the numerical study of Xu, He and Wang, and judge its claims."""

import argparse
import json
import re
import sys
from pathlib import Path

import claims
from draw import FIGURES
from measure import SIZES, measure, restore

from nestqmc import _checks, storage
from nestqmc.cli import common

HERE = Path(__file__).resolve().parent
FIGURES_FOLDER = HERE.parent / "figures"


def read_saved(folder):
    """Return the saved data of each figure that has any."""
    saved = {}
    for name in FIGURES:
        path = folder / f"{name}.json"
        if path.exists():
            try:
                data = json.loads(path.read_text("utf-8"))
                saved[name] = {key: data[key] for key in ("seed", "sizes", "studies")}
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{path} is not a figure's data; move it away") from None
    return saved


def sample(name, saved, settings, sizes, options):
    """Return a figure's data, taking what studies it can from the figures that are finished."""
    known = {}
    for data in saved.values():
        known |= data["studies"]
    for key in FIGURES[name].studies:
        if key not in known:
            print(f"{name}: sampling {key}", file=sys.stderr)
            known[key] = storage.plain(measure(key, sizes, **options))
    return settings | {"studies": {key: known[key] for key in FIGURES[name].studies}}


def restored(data):
    return {key: restore(key, study) for key, study in data["studies"].items()}


def main(args):
    names = [_checks.choice("figure", name, FIGURES) for name in common.names(args.only)]
    sizes = SIZES[args.size]
    folder = args.out or (FIGURES_FOLDER if args.size == "full" else FIGURES_FOLDER / "quick")
    settings = {"seed": args.seed, "sizes": storage.plain(sizes)}
    with common.run_options(args) as options:
        saved = read_saved(storage.writable_folder(folder))
        if not args.plot_only:
            saved = {} if args.fresh else {k: v for k, v in saved.items() if v | settings == v}
        elif missing := [name for name in names if name not in saved]:
            if names != list(FIGURES) or not saved:
                raise ValueError(f"{folder} has no data for {', '.join(missing)}")
            names = list(saved)
        for name in names:
            if name in saved:
                print(f"{name}: drawing from saved data", file=sys.stderr)
            else:
                saved[name] = sample(name, saved, settings, sizes, options)
                common.save_data(folder / f"{name}.json", saved[name])
            figure = FIGURES[name]
            with common.figure(
                folder / f"{name}.{args.format}", figure.columns, figure.rows
            ) as axes:
                figure.draw(restored(saved[name]), axes)
    studies = {k: v for data in read_saved(folder).values() for k, v in restored(data).items()}
    records = claims.judge(studies)
    storage.write_atomically(folder / "claims.json", storage.to_json(records))
    table = claims.markdown(records)
    if folder.resolve() == FIGURES_FOLDER and len(records) == len(claims.CLAIMS):
        page = (HERE / "README.md").read_text("utf-8")
        page = re.sub(r"(?m)^\| Claim \|.*\n(\|.*\n)*", lambda _: table + "\n", page)
        storage.write_atomically(HERE / "README.md", page)
    common.show(args, records, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--size", choices=SIZES, default="full", help="sample sizes (default: the paper's)")
    add("--quick", dest="size", action="store_const", const="quick", help="same as --size quick")
    add("--only", nargs="+", default=list(FIGURES), metavar="NAME", help=", ".join(FIGURES))
    add("--plot-only", action="store_true", help="redraw from the saved data")
    add("--fresh", action="store_true", help="sample again even where data are saved")
    add("--format", choices=("png", "pdf"), default="png")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: figures/, or figures/quick/ at small sizes",
    )
    common.add_run_options(parser)
    sys.exit(common.execute(parser, main))
