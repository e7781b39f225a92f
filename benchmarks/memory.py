"""Peak memory, each case in a process of its own."""

import subprocess
import sys

from timing import Ratio

_LEVEL = """
problem = nq.models.call_portfolio(64)
nq.level_statistics(problem, nq.Probability(125), method="amlqmc", levels=[{}], n={}, seed=0)
"""


def peak_megabytes(code):
    # getrusage would report the peak that the child inherits from this process.
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    script = f"import nestqmc as nq\n{code}\n{report}"
    return int(subprocess.check_output([sys.executable, "-c", script]).split()[-1]) / 1024


def ratios():
    base = peak_megabytes(_LEVEL.format(4, 2000))
    yield Ratio("peak memory at d = 64, MB", base, 500, "2,000 scenarios of 512", at_most=True)
    for name, level, n in (("10× the outer", 4, 20_000), ("16× the inner", 8, 2000)):
        peak = peak_megabytes(_LEVEL.format(level, n))
        yield Ratio(f"memory with {name} samples", peak / base, 1.1, f"{peak:.0f} MB", at_most=True)
