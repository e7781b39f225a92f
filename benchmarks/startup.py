"""From a new interpreter to a first small estimate."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from timing import Ratio, race

ESTIMATE = (
    "import nestqmc as nq; nq.estimate(nq.models.single_put(), nq.Probability(0.5), rmse=1e-2)"
)


def run(code, **env):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | env)
    return 1


def ratios():
    warm, imports = race(partial(run, ESTIMATE), partial(run, "import numba, scipy.stats"))
    with tempfile.TemporaryDirectory() as empty:
        (cold,) = race(partial(run, ESTIMATE, NUMBA_CACHE_DIR=empty), rounds=1, warm=False)
    detail = f"{warm:.2f} s; {cold:.1f} s with a cold cache"
    yield Ratio(
        "start-up over importing numba and scipy.stats", warm / imports, 2, detail, at_most=True
    )
