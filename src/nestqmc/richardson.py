"""Lemaire and Pagès's Richardson–Romberg weights, and their planner of optimal parameters."""

from nestqmc.multilevel.richardson_parameters import Constants, Parameters, plan
from nestqmc.multilevel.richardson_weights import weights
from nestqmc.nested.fitting.ml2r import fit_constants

__all__ = ["Constants", "Parameters", "fit_constants", "plan", "weights"]
