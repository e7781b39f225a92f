"""Compute cases of the suite by randomised QMC on their exact g, with SciPy's Sobol' points.

The suite stores what this prints for the cases that have no quadrature. Name others to check them.
"""

import argparse

import numpy as np
from scipy import stats
from scipy.special import ndtri

import nestqmc as nq
from nestqmc.nested.problem import scenarios, unpacked
from nestqmc.suite.baselines import plug_in
from nestqmc.suite.laws import SAMPLED

REPLICATES, TILE = 16, 2**12


def reference(case, points):
    def g(y):
        return case.exact_loss(unpacked(scenarios(case.problem, y)))

    dim, values = case.problem.outer_dim, []
    axes = nq.samplers.GPCA().fit(lambda y: g(y).reshape(len(y), -1).sum(axis=1), dim, seed=0)
    for replicate in range(REPLICATES):
        engine = stats.qmc.Sobol(dim, bits=52, rng=replicate)
        tiles = [g(ndtri(engine.random(TILE)) @ axes.T) for _ in range(points // TILE)]
        values.append(plug_in(case.quantity, np.concatenate(tiles)))
    return np.mean(values), stats.sem(values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--power", type=int, default=23, help="2**this points in each replicate")
    args = parser.parse_args()
    stored = (name for name in nq.suite.names() if SAMPLED in nq.suite.case(name).source)
    for case in map(nq.suite.case, args.names or stored):
        value, error = reference(case, 2**args.power)
        print(f"{case.name}: {value:.9g} ± {error:.2g}; the suite has {case.exact:.9g}", flush=True)
