"""Cheap losses and the kernel, against release 1.0, which is taken from the git history."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import Ratio, race

ROOT, RELEASE = Path(__file__).resolve().parents[1], "4da7ab6"


def cases():
    from black_box import black_box

    import nestqmc as nq

    def estimates(problem, quantity, seeds, **options):
        return lambda workers: [
            nq.estimate(problem, quantity, seed=seed, workers=workers, **options)
            for seed in range(seeds)
        ]

    def kernel(workers):
        nq.level_statistics(calls, above, levels=[0], n=2**15, seed=0, workers=workers)

    calls, var, weights = nq.models.call_portfolio(32), nq.ValueAtRisk(0.995), np.linspace(1, 2, 8)
    above = nq.Probability(calls.threshold)
    line = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: s + z[..., 0])
    product = nq.NestedProblem(
        outer_dim=8, inner_dim=8, loss=lambda s, z: (s @ weights)[:, None] + abs(z @ weights)
    )
    return {
        "the kernel at d = 32": kernel,
        "the compiled put, VaR to 1%": estimates(nq.models.single_put(), var, 8, rtol=0.01),
        "a one-line loss, VaR to 1%": estimates(line, var, 8, rtol=0.01),
        "a one-line loss, VaR to 0.05%": estimates(line, var, 2, rtol=5e-4),
        "a loss that rounds by batch, VaR to 1%": estimates(product, var, 4, rtol=0.01),
        "32 calls in NumPy, to 1e-3": estimates(black_box(32), above, 2, rmse=1e-3),
    }


@contextlib.contextmanager
def server(source):
    """Give a function that runs a case in a process which imports the package from `source`."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT / "experiments")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, __file__], env=env, text=True, **pipes) as process:

        def run(case, workers):
            print(case, workers, file=process.stdin, flush=True)
            return int(process.stdout.readline())

        yield run


def ratios():
    archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        with server(Path(folder, "src")) as then, server(ROOT / "src") as now:
            for case, name in enumerate(cases()):
                for workers in (1, 2):
                    old, new = race(
                        *(partial(run, case, workers) for run in (then, now)), rounds=15
                    )
                    label = f"{name}, workers={workers}: time over release 1.0's"
                    yield Ratio(label, new / old, 1.15, f"{new * 1e3:.0f} ms", at_most=True)


if __name__ == "__main__":
    runners = list(cases().values())
    for request in sys.stdin:
        case, workers = map(int, request.split())
        runners[case](workers)
        print(1, flush=True)
