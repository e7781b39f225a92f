"""Randomised point sets, and the rotations and factors that make them effective."""

from nestqmc.samplers.base import Sampler
from nestqmc.samplers.digital_net import DigitalNet
from nestqmc.samplers.factors import cholesky_factor, pca_factor
from nestqmc.samplers.from_qmcpy import QMCPy
from nestqmc.samplers.from_scipy import SciPy
from nestqmc.samplers.gpca import GPCA
from nestqmc.samplers.halton import Halton
from nestqmc.samplers.iid import IID
from nestqmc.samplers.lattice import Lattice
from nestqmc.samplers.point_set import PointSet
from nestqmc.samplers.published import read_sampler
from nestqmc.samplers.sobol import Sobol

__all__ = [
    "GPCA",
    "IID",
    "DigitalNet",
    "Halton",
    "Lattice",
    "PointSet",
    "QMCPy",
    "Sampler",
    "SciPy",
    "Sobol",
    "cholesky_factor",
    "pca_factor",
    "read_sampler",
]
