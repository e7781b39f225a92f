"""The options of a comparison of methods, for the command and the scripts alike."""

import argparse

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.samplers import IID, Halton, Lattice, Sobol

# An inner variance is not a rare event, so it needs far fewer scenarios than a level's variance.
ETA_SCENARIOS = 1000

_METHODS = ("mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc", "auto")
_SAMPLERS = {
    "sobol": Sobol(),
    "lattice": Lattice(),
    "tent": Lattice(tent=True),
    "iid": IID(),
    "halton": Halton(),
}


def add_options(parser: argparse.ArgumentParser, outer: int, rmse: float) -> None:
    """Add the options of a comparison, with the defaults that suit the problem."""
    add = parser.add_argument
    add("--methods", nargs="+", default=_METHODS, help="default: the paper's five, and auto")
    add("--sampler", choices=_SAMPLERS, default="sobol", help="inner points of the QMC presets")
    add(
        "--outer",
        type=int,
        default=outer,
        help=f"scenarios a level for the rates (default: {outer})",
    )
    add("--levels", type=int, default=6, help="fit the rates on levels 1 to this (default: 6)")
    add("--rmse", type=float, default=rmse, help=f"target of each estimate (default: {rmse})")
    common.add_run_options(parser)
    common.add_out_option(parser)


def add_multi_asset_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a comparison on a portfolio of calls."""
    parser.add_argument("--d", type=int, default=32, help="number of assets (default: 32)")
    parser.add_argument("--covariance", choices=("geometric", "linear"), default="geometric")
    add_options(parser, outer=2**15, rmse=4e-3)


def checked_methods(args: argparse.Namespace) -> dict[str, nq.Method | str]:
    """Check the options of `add_options`, and return the methods by name; "auto" stays a name."""
    methods = {name: _method(name, args.sampler) for name in common.methods(args.methods)}
    _checks.integer("the number of --methods", len(methods))
    _checks.above("--rmse", args.rmse)
    _checks.integer("--outer", args.outer, low=2)
    _checks.integer("--levels", args.levels, high=19)
    storage.writable_folder(args.out)
    return methods


def _method(name: str, sampler: str) -> nq.Method | str:
    if name == "auto":
        return name
    method = nq.Method.preset(name)
    return method if method.inner == IID() else nq.Method.preset(name, inner=_SAMPLERS[sampler])
