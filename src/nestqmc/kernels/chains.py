"""The Robbins–Monro recursion, which cannot be vectorised."""

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel


@kernel
def robbins_monro(
    losses: Array, theta: float, probability: float, gain: float, done: int, exponent: float
) -> tuple[float, float]:
    """Move θ towards the loss exceeded with `probability`; return it and the iterates' sum.

    Steps shrink with the number of rare outcomes expected so far, after `done` earlier samples.
    """
    rare, total = min(probability, 1 - probability), 0.0
    for i in range(losses.size):
        theta += gain * ((losses[i] > theta) - probability) / (rare * (done + i + 1)) ** exponent
        total += theta
    return theta, total
