"""Scrambled Sobol' points in 32 dimensions, against SciPy and QMCPy."""

import qmcpy
from scipy.stats import qmc
from timing import Ratio, race

from nestqmc.samplers import Sobol


def nested_scramble(n, m):
    return qmcpy.DigitalNetB2(32, randomize="NUS", replications=n, seed=0).gen_samples(m).size


def ratios():
    cases = {
        "32 points at a time": (
            lambda: Sobol().uniform(1000, 32, 32, seed=0).size,
            lambda: sum(qmc.Sobol(32, rng=seed).random(32).size for seed in range(100)),
            lambda: nested_scramble(20, 32),
            (200, 1000),
        ),
        "one sequence of 2¹⁴": (
            lambda: Sobol().uniform(1, 2**14, 32, seed=0).size,
            lambda: qmc.Sobol(32, rng=0).random(2**14).size,
            lambda: nested_scramble(1, 2**14),
            (None, None),
        ),
    }
    for name, (*runners, targets) in cases.items():
        ours, *rivals = race(*runners, rounds=3 if targets[0] else 1)
        for rival, seconds, target in zip(("SciPy", "QMCPy's NUS"), rivals, targets, strict=True):
            detail = f"{ours * 1e9:.2f} against {seconds * 1e9:.1f} ns a coordinate"
            yield Ratio(f"{name}: {rival}", seconds / ours, target, detail)
