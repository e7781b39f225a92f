"""Print every speed and memory ratio, each measured side by side in this run."""

import argparse
import importlib
import sys

from threadpoolctl import threadpool_limits

from nestqmc.cli import common

SUITES = (
    "kernel",
    "points",
    "marginals",
    "startup",
    "memory",
    "own_work",
    "sde",
    "cluster",
    "slow_model",
    "outside",
    "profiles",
    "release",
    "tight_tolerance",
    "book",
    "accuracy_race",
)


def main(args):
    with threadpool_limits(1):
        found = []
        for name in args.only:
            print(f"measuring {name}", file=sys.stderr)
            found += importlib.import_module(name).ratios()
    rows = [
        (r.name, f"{r.ratio:,.{0 if r.ratio > 99 else 2}f}", r.verdict, r.detail) for r in found
    ]
    text = common.table(("benchmark", "figure", "target", "detail"), rows)
    common.show(args, [r._asdict() for r in found], text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    sys.exit(common.execute(parser, main))
