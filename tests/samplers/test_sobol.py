import numpy as np
import pytest
import qmcpy
from scipy.stats import qmc
from support import SEED, SIGMAS, assert_mean

from nestqmc.samplers import Sobol


def test_the_scramble_keeps_the_net_property():
    u = Sobol().uniform(20, 256, 2, seed=SEED)
    for k in range(9):
        cells = (u[..., 0] * 2**k).astype(int) * 2 ** (8 - k) + (u[..., 1] * 2 ** (8 - k)).astype(
            int
        )
        assert (np.sort(cells) == np.arange(256)).all()


def test_points_share_as_many_leading_digits_as_in_scipys_net():
    def shared_digits(u):
        digits = (u * 2**10).astype(int)
        return np.frexp(digits[:, None] ^ digits[None, ::37])[1]

    index = np.arange(1024)
    scrambled = Sobol().uniform(1, 1024, 40, seed=SEED)[0, index ^ (index >> 1)]
    assert np.array_equal(
        shared_digits(scrambled), shared_digits(qmc.Sobol(40, scramble=False).random(1024))
    )


@pytest.mark.parametrize("m", [4, 32, 128])
def test_the_mean_has_the_moments_of_a_nested_scramble(m):
    scaled = (Sobol().uniform(40_000, m, 3, seed=SEED)[..., 2].mean(axis=1) - 0.5) * np.sqrt(
        12 * m**3
    )
    assert_mean(scaled**2, 1)
    assert_mean(scaled**4, 3 - 1.2 / m)


def test_variance_on_a_kink_matches_qmcpys_nested_scramble():
    def squared_errors(u):
        means = np.maximum(u.sum(axis=2) - 2, 0).mean(axis=1)
        return (means - 7 / 30) ** 2

    ours = squared_errors(Sobol().uniform(20_000, 32, 4, seed=SEED))
    net = qmcpy.DigitalNetB2(4, randomize="NUS", replications=1500, seed=SEED)
    theirs = squared_errors(net.gen_samples(32))
    error = np.sqrt(ours.var() / ours.size + theirs.var() / theirs.size)
    assert abs(ours.mean() - theirs.mean()) < SIGMAS * error
