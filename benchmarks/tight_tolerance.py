"""Wall time to 0.03% on the budget study's problems, with NumPy losses, against release 1.0."""

from functools import partial

import budget_problems
import numpy as np
from black_box import black_box, black_box_put
from releases import serve, then_and_now
from timing import Ratio, race

import nestqmc as nq

# A run's cost varies severalfold with its seed, so times are summed over seeds: fewer if dear.
SEEDS = dict.fromkeys(budget_problems.NAMES, 16) | {"barrier stocks": 3, "hedged book": 2}
IN_NUMPY = {"put": black_box_put(), "32 calls": black_box(32)}


def run(name, seed):
    """Estimate to 0.03%. A negative seed only warms up, on a shorter run."""
    problem, quantity, _ = budget_problems.case(name)
    options = {"rtol": 3e-4 if seed >= 0 else 2e-3, "workers": 1, "progress": False}
    nq.estimate(IN_NUMPY.get(name, problem), quantity, seed=abs(seed), **options)


def ratios():
    gains = []
    with then_and_now(__file__) as servers:
        for case, (name, seeds) in enumerate(SEEDS.items()):
            turns = (
                race(*(partial(server, case, seed) for server in servers), rounds=1, warm=False)
                for seed in range(-1, seeds)
            )
            old, new = np.mean(list(turns)[1:], axis=0)
            gains.append(old / new)
            detail = f"{new:.2f} against {old:.2f} s"
            yield Ratio(f"{name} to 0.03%: release 1.0", old / new, 0.75, detail)
    yield Ratio("to 0.03%: release 1.0, geometric mean", np.exp(np.log(gains).mean()), 2, "")


if __name__ == "__main__":
    serve([partial(run, name) for name in SEEDS])
