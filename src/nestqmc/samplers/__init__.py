"""Randomised point sets, and the rotations and factors that make them effective."""

from nestqmc.samplers.adapters import PointSet, QMCPy, SciPy
from nestqmc.samplers.base import Sampler
from nestqmc.samplers.factors import cholesky_factor, pca_factor
from nestqmc.samplers.gpca import GPCA
from nestqmc.samplers.iid import IID
from nestqmc.samplers.lattice import Lattice
from nestqmc.samplers.sobol import Sobol

__all__ = [
    "GPCA",
    "IID",
    "Lattice",
    "PointSet",
    "QMCPy",
    "Sampler",
    "SciPy",
    "Sobol",
    "cholesky_factor",
    "pca_factor",
]
