"""Multilevel quasi-Monte Carlo for nested simulation."""

import importlib
from typing import TYPE_CHECKING

from nestqmc import models, paths, plots, richardson, samplers
from nestqmc._version import __version__ as __version__
from nestqmc.campaigns import Campaign, Request
from nestqmc.curves import ErrorCurves
from nestqmc.distributions import LossDistribution, loss_distribution
from nestqmc.estimation import estimate
from nestqmc.files.book import read_portfolio
from nestqmc.from_results import estimate_from_results
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.custom_indexed import IndexedHierarchy
from nestqmc.multilevel.diagnostics import LevelStatistics
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.drivers.multi_index import MultiIndex
from nestqmc.multilevel.drivers.standard import Multilevel, Uniform
from nestqmc.multilevel.drivers.unbiased import Unbiased
from nestqmc.multilevel.hierarchy import Batch, Hierarchy
from nestqmc.multilevel.result import ConvergenceWarning, Level, Result, Status
from nestqmc.nested.estimator.fitted import FittedProxy, TailDrivers, Validation
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import Conditioning
from nestqmc.nested.parts.importance import Importance
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.multistep import Multistep
from nestqmc.nested.parts.regression import Proxy, Regression
from nestqmc.nested.parts.robbins_monro import RobbinsMonro
from nestqmc.nested.parts.smoothing import Kernel, Sigmoid, Smoothing
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import (
    Derived,
    Expectation,
    ExpectedShortfall,
    Probability,
    ShortfallContribution,
    ValueAtRisk,
    ValueOfInformation,
)
from nestqmc.racing import error_curves
from nestqmc.samplers.marginals.function import marginal
from nestqmc.studies import InnerVariance, compare_methods, inner_variance, level_statistics

if TYPE_CHECKING:
    from nestqmc import suite as suite
else:

    def __getattr__(name: str) -> object:
        # The suite needs scipy.stats, which would slow the start of every program.
        if name == "suite":
            return importlib.import_module("nestqmc.suite")
        raise AttributeError(f"module 'nestqmc' has no attribute {name!r}")


__all__ = [
    "ML2R",
    "Adaptive",
    "Batch",
    "Block",
    "Campaign",
    "Conditioning",
    "ConvergenceWarning",
    "Derived",
    "ErrorCurves",
    "Expectation",
    "ExpectedShortfall",
    "FittedProxy",
    "Hierarchy",
    "Importance",
    "IndexedHierarchy",
    "InnerImportance",
    "InnerVariance",
    "Kernel",
    "Level",
    "LevelStatistics",
    "LossDistribution",
    "Method",
    "MultiIndex",
    "Multilevel",
    "Multistep",
    "NestedProblem",
    "Probability",
    "Proxy",
    "Regression",
    "Request",
    "Result",
    "RobbinsMonro",
    "ShortfallContribution",
    "Sigmoid",
    "Smoothing",
    "Status",
    "TailDrivers",
    "Unbiased",
    "Uniform",
    "Validation",
    "ValueAtRisk",
    "ValueOfInformation",
    "compare_methods",
    "error_curves",
    "estimate",
    "estimate_from_results",
    "inner_variance",
    "level_statistics",
    "loss_distribution",
    "marginal",
    "models",
    "paths",
    "plots",
    "read_portfolio",
    "richardson",
    "samplers",
]
