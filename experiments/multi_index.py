"""Multi-index against multilevel Monte Carlo, on an elliptic PDE with a random coefficient.

−∇·(a∇u) = 1 on the unit square, with u = 0 on its boundary. The quantity is the mean of ∫u, and
the two indices halve the mesh widths in x and in y. Costs are in grid cells.
"""

import argparse
import itertools
import sys
import time

import numpy as np
from scipy.fft import dstn
from scipy.special import ndtr

import nestqmc as nq
from nestqmc.cli import common

# log a is a sum of these modes: (size, waves in x, waves in y), each times a uniform on [−1, 1].
MODES = [(0.5, 1, 0), (0.3, 1, 1), (0.2, 0, 2), (0.1, 3, 2)]
# a varies at most ninefold, so these leave ∫u within 4 · 4⁻¹⁴ of itself, on any grid.
ITERATIONS = 14


def coefficient(xi, x, y):
    """Return a on a grid, shape (samples, len(x), len(y))."""
    modes = [c * np.outer(np.cos(np.pi * k * x), np.cos(np.pi * m * y)) for c, k, m in MODES]
    return np.exp(np.einsum("sk,kxy->sxy", xi, modes))


def integral(xi, nx, ny):
    """Return ∫u by five-point differences and conjugate gradients, for all samples at once."""
    x, y = np.arange(1, nx) / nx, np.arange(1, ny) / ny
    ax = nx**2 * coefficient(xi, (np.arange(nx) + 0.5) / nx, y)
    ay = ny**2 * coefficient(xi, x, (np.arange(ny) + 0.5) / ny)
    laplacian = (nx * np.sin(np.pi * x / 2))[:, None] ** 2 + (ny * np.sin(np.pi * y / 2)) ** 2

    def apply(u):
        along_x = np.diff(ax * np.diff(u, axis=1, prepend=0, append=0), axis=1)
        return -along_x - np.diff(ay * np.diff(u, axis=2, prepend=0, append=0), axis=2)

    def precondition(r):
        return dstn(dstn(r, 1, axes=(1, 2)) / laplacian, 1, axes=(1, 2))

    def dot(u, v):
        # A coarse grid is solved exactly before the iterations end.
        return (u * v).sum(axis=(1, 2), keepdims=True) + 1e-300

    residual = np.ones((len(xi), nx - 1, ny - 1))
    u, direction, before = 0, 0, 1
    for _ in range(ITERATIONS):
        z = precondition(residual)
        size = dot(residual, z)
        direction, before = z + size / before * direction, size
        image = apply(direction)
        step = size / dot(direction, image)
        u, residual = u + step * direction, residual - step * image
    return u.sum(axis=(1, 2)) / (nx * ny)


class Elliptic(nq.IndexedHierarchy):
    max_index = (9, 9)
    alpha = 2

    def cost(self, index):
        return 16 * 2 ** sum(index)

    def value(self, index, block):
        xi = 2 * ndtr(block.normals(len(MODES))) - 1
        return integral(xi, 4 * 2 ** index[0], 4 * 2 ** index[1])


def reference():
    """Return the answer by Gauss–Legendre quadrature, extrapolated from three grids."""
    rules = [zip(*np.polynomial.legendre.leggauss(n), strict=True) for n in (5, 4, 4, 3)]
    nodes = np.array(list(itertools.product(*rules)))
    xi, weights = nodes[..., 0], (nodes[..., 1] / 2).prod(axis=1)
    coarse, middle, fine = (weights @ integral(xi, n, n) for n in (16, 32, 64))
    return (64 * fine - 20 * middle + coarse) / 45


METHODS = {
    "multilevel": "mlmc",
    "multi-index": nq.paths.Method(driver=nq.MultiIndex()),
    "multilevel QMC": "mlqmc",
    "multi-index QMC": nq.paths.Method(driver=nq.MultiIndex(), outer=nq.samplers.Sobol()),
    "auto": "auto",
}
# Independent points would take minutes a run below this tolerance.
LEAST_WITHOUT_QMC = 1e-5
COLUMNS = {
    "method": "{method}",
    "tolerance": "{tolerance:.0e}",
    "achieved": "{achieved:.1e}",
    "cost": "{cost:.2e}",
    "seconds": "{seconds:.2f}",
    "multi-index runs": "{multi_index:.0%}",
}


def measure(name, tolerance, exact, seeds, options):
    started = time.perf_counter()
    results = [
        nq.estimate(Elliptic(), rmse=tolerance, method=METHODS[name], **options | {"seed": seed})
        for seed in seeds
    ]
    return {
        "method": name,
        "tolerance": tolerance,
        "achieved": np.sqrt(np.mean([(result.value - exact) ** 2 for result in results])),
        "cost": np.mean([result.cost for result in results]),
        "seconds": (time.perf_counter() - started) / len(results),
        "multi_index": np.mean([bool(result.levels[0].index) for result in results]),
    }


def main(args):
    seeds, exact = common.seeds(args), reference()
    with common.run_options(args) as options:
        rows = [
            measure(name, tolerance, exact, seeds, options)
            for tolerance in args.tolerances
            for name in METHODS
            if tolerance >= LEAST_WITHOUT_QMC or name not in ("multilevel", "multi-index")
        ]
    text = f"The mean of ∫u is {exact:.8f}\n\n{common.tabulate(COLUMNS, rows)}"
    common.show(args, {"reference": exact, "rows": rows}, text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tolerances", nargs="+", type=float, default=[1e-4, 1e-5, 1e-6], help="RMSEs wanted")
    add("--runs", type=int, default=5, help="runs of each method (default: 5)")
    common.add_run_options(parser)
    sys.exit(common.execute(parser, main))
