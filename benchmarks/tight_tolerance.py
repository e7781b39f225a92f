"""Wall time to 0.03% on the budget study's problems, with NumPy losses, against each release."""

from functools import partial

import numpy as np
from releases import release
from timing import Ratio, race

import nestqmc as nq

# A run's cost varies severalfold with its seed, so times are summed over seeds: fewer if dear.
SEEDS = {"put": 16, "32 calls": 16, "Giles and Haji-Ali": 16, "insurer": 16}
SEEDS |= {"barrier stocks": 3, "annuity": 16, "hedged book": 2}


def run(package, problem, quantity, seed):
    """Estimate to 0.03%. A negative seed only warms up, on a shorter run."""
    options = {"rtol": 3e-4 if seed >= 0 else 2e-3, "workers": 1, "progress": False}
    package.estimate(problem, quantity, seed=abs(seed), **options)
    return 1


def ratios():
    gains = {"1.0": [], "2.0": []}
    with release("1.0") as first, release("2.0") as second:
        for name, seeds in SEEDS.items():
            stated = nq.suite.case(name).problem, nq.suite.case(name).quantity
            each = [(x.package, *map(x.restated, stated)) for x in (first, second)]
            each.append((nq, *stated))
            turns = (
                race(*(partial(run, *x, seed) for x in each), rounds=1, warm=False)
                for seed in range(-1, seeds)
            )
            *olds, new = np.mean(list(turns)[1:], axis=0)
            for version, old in zip(gains, olds, strict=True):
                gains[version].append(old / new)
                detail = f"{new:.2f} against {old:.2f} s"
                yield Ratio(f"{name} to 0.03%: release {version}", old / new, 0.5, detail)
    for version, own in gains.items():
        mean = np.exp(np.log(own).mean())
        yield Ratio(f"to 0.03%: release {version}, geometric mean", mean, 2, "")
