"""Fit one output to the sum of all, where that sum is near its quantile."""

import numpy as np

from nestqmc.nested.fitting.fitter import Fitter
from nestqmc.nested.method import Method
from nestqmc.nested.plan import Edge
from nestqmc.nested.sampling.links import total


def fit_edge(fitter: Fitter, method: Method, output: int) -> Edge:
    """Return the line, whose height comes from the tail's edge and whose slope from its inside."""
    sample, inner = fitter.tail_sample(method), fitter.scout(method).unlinked()
    n = len(sample.edge)
    y = np.vstack([sample.edge, sample.points[:: -(-len(sample.points) // n)]])
    g = fitter.pilot.means(inner, y, max(fitter.explore(method).size, inner.least), "edge")
    excess = total(g) - sample.tail.threshold
    spread = excess - excess.mean()
    slope = float(spread @ g[:, output] / (spread @ spread or np.inf))
    rest = (g[:, output] - slope * excess)[:n]
    return Edge(float(rest.mean()), slope, float(rest.std()))
