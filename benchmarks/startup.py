"""From a new interpreter to a first small estimate, against release 1.0."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from releases import ROOT, source
from timing import Ratio, race

ESTIMATE = (
    "import nestqmc as nq; nq.estimate(nq.models.single_put(), nq.Probability(0.5), rmse=1e-2)"
)
# Six seconds, on a machine where release 1.0 takes 9.4.
COLD = 0.64


def run(folder, package, cold):
    """Run with Python's bytecode kept in a folder, and the kernels too unless `cold`."""
    env = os.environ | {"PYTHONPATH": str(package), "PYTHONPYCACHEPREFIX": folder}
    env |= {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder) if cold else folder}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run([sys.executable, "-c", ESTIMATE], check=True, env=env)
    return 1


def ratios():
    with source("1.0") as old_source, tempfile.TemporaryDirectory() as folder:
        for name, cold, rounds, target in (("warm", False, 7, 1), ("cold", True, 3, COLD)):
            runners = (partial(run, folder, x, cold) for x in (old_source, ROOT / "src"))
            old, new = race(*runners, rounds=rounds, warm=not cold)
            label, detail = (
                f"a {name} start: time over release 1.0's",
                f"{new:.1f} against {old:.1f} s",
            )
            yield Ratio(label, new / old, target, detail, at_most=True)
