"""Stochastic differential equations as hierarchies: the level sets the number of time steps.

Pass a process and a payoff to `nestqmc.estimate`, in place of a problem and a quantity.
"""

from nestqmc.paths.bermudan import Bermudan
from nestqmc.paths.branching import Branching
from nestqmc.paths.gbm import GBM, merton
from nestqmc.paths.greeks import Delta, Vega
from nestqmc.paths.last_step import ChangeOfMeasure, ConditionalExpectation, Splitting
from nestqmc.paths.levy import NIG, VarianceGamma
from nestqmc.paths.method import Method
from nestqmc.paths.payoffs import Asian, Barrier, Digital, European, Lookback
from nestqmc.paths.sde import SDE, Jumps

__all__ = [
    "GBM",
    "NIG",
    "SDE",
    "Asian",
    "Barrier",
    "Bermudan",
    "Branching",
    "ChangeOfMeasure",
    "ConditionalExpectation",
    "Delta",
    "Digital",
    "European",
    "Jumps",
    "Lookback",
    "Method",
    "Splitting",
    "VarianceGamma",
    "Vega",
    "merton",
]
