"""The `nestqmc` command."""

import argparse
from collections.abc import Sequence

import nestqmc
from nestqmc.cli import common, comparison, comparison_options, risk

_COMMANDS = {
    "risk": (risk.risk, risk.add_risk_options),
    "example": (risk.example, risk.add_example_options),
    "multi-asset": (comparison.multi_asset, comparison_options.add_multi_asset_options),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 for a missed tolerance, or 2 for an error."""
    parser = argparse.ArgumentParser(prog="nestqmc", description=nestqmc.__doc__)
    parser.add_argument("--version", action="version", version=nestqmc.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (command, add_options) in _COMMANDS.items():
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        add_options(subparser)
        subparser.set_defaults(command=command)
    return common.execute(parser, lambda args: args.command(args), argv)
