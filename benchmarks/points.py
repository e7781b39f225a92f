"""Randomised points in 32 dimensions, against each other and against SciPy and QMCPy."""

import qmcpy
from scipy.stats import qmc
from timing import Ratio, race

from nestqmc.samplers import DigitalNet, Halton, QMCPy, Sobol

# Each sampler with QMCPy's nearest equivalent, the sets that this draws in a batch, and the target.
NET = qmcpy.DigitalNetB2
RIVALS = [
    (Sobol(), NET, {"randomize": "NUS"}, 20, 1000),
    (DigitalNet(), NET, {"randomize": "NUS"}, 20, 50),
    (DigitalNet(scramble="lms"), NET, {"randomize": "LMS DS"}, 1000, 50),
    (DigitalNet(scramble="shift"), NET, {"randomize": "DS"}, 1000, None),
    (DigitalNet(order=2), NET, {"randomize": "NUS", "alpha": 2}, 10, 50),
    (DigitalNet(scramble="lms", order=2), NET, {"randomize": "LMS DS", "alpha": 2}, 1000, 50),
    (Halton(), qmcpy.Halton, {}, 50, 50),
    (QMCPy(NET), NET, {}, 1000, None),
]


def small_sets(sampler):
    return lambda: sum(sampler.uniform(1000, 32, 32, seed=seed).size for seed in range(10))


def batch(generator, options, sets):
    return lambda: generator(32, replications=sets, seed=0, **options).gen_samples(32).size


def faster(name, ours, theirs, target):
    detail = f"{ours * 1e9:.2f} against {theirs * 1e9:.1f} ns a coordinate"
    return Ratio(name, theirs / ours, target, detail)


def ratios():
    def engines():
        return sum(qmc.Sobol(32, rng=seed).random(32).size for seed in range(100))

    yield faster("32 points at a time: SciPy", *race(small_sets(Sobol()), engines), 200)
    for sampler, generator, options, sets, target in RIVALS:
        ours, sobol = race(small_sets(sampler), small_sets(Sobol()), rounds=15)
        if sampler != Sobol():
            detail = f"{ours * 1e9:.2f} against {sobol * 1e9:.2f} ns a coordinate"
            yield Ratio(f"{sampler!r}: time over Sobol's", ours / sobol, 3, detail, at_most=True)
        times = race(small_sets(sampler), batch(generator, options, sets), rounds=2)
        yield faster(f"{sampler!r}: QMCPy's batch", *times, target)
    long_runs = (
        lambda: Sobol().uniform(1, 2**14, 32, seed=0).size,
        lambda: qmc.Sobol(32, rng=0).random(2**14).size,
    )
    yield faster("one sequence of 2¹⁴: SciPy", *race(*long_runs, rounds=30), 2)
