import numpy as np
import pytest
import qmcpy
from scipy.stats import qmc
from support import SEED, SIGMAS, assert_agrees, assert_mean, never_sampled, stop_at

import nestqmc as nq
from nestqmc.samplers import DigitalNet, Halton, Sobol

SCRAMBLES = ("owen", "lms", "shift")


def random_matrices(dim, digits, columns):
    return np.random.default_rng(SEED).integers(2, size=(dim, digits, columns))


def test_unscrambled_it_is_scipys_net():
    index = np.arange(1024)
    plain = DigitalNet(scramble=None).uniform(1, 1024, 50)[0]
    assert np.array_equal(plain[index ^ (index >> 1)], qmc.Sobol(50, scramble=False).random(1024))


@pytest.mark.parametrize("order", [1, 2, 3, 5, 8])
def test_unscrambled_it_is_qmcpys_net_of_any_order(order):
    theirs = qmcpy.DigitalNetB2(6, randomize="FALSE", alpha=order).gen_samples(512, warn=False)
    ours = DigitalNet(scramble=None, order=order).uniform(1, 512, 6)[0]
    assert np.array_equal(ours, np.floor(theirs * 2**32) / 2**32)


@pytest.mark.parametrize("digits", [5, 32, 40])
def test_a_point_is_its_matrices_times_the_digits_of_its_index(digits):
    matrices, index = random_matrices(3, digits, 7), np.arange(128) >> np.arange(7)[:, None] & 1
    expected = np.einsum(
        "k,dkm->md", 0.5 ** np.arange(1, min(digits, 32) + 1), matrices[:, :32] @ index % 2
    )
    assert np.array_equal(DigitalNet(matrices, None).uniform(1, 128, 3)[0], expected)


def test_by_default_it_is_sobol():
    assert np.array_equal(*(x.uniform(3, 64, 9, seed=SEED) for x in (DigitalNet(), Sobol())))


@pytest.mark.parametrize("scramble", SCRAMBLES)
@pytest.mark.parametrize("order", [1, 2])
def test_points_share_as_many_leading_digits_as_before_the_scramble(scramble, order):
    def shared_digits(kind):
        u = DigitalNet(random_matrices(4, 20, 7), kind, order).uniform(1, 128, 2, seed=SEED)[0]
        digits = (u * 2**20).astype(int)
        return np.frexp(digits[:, None] ^ digits)[1]

    assert np.array_equal(shared_digits(scramble), shared_digits(None))


@pytest.mark.parametrize("scramble", ["owen", "lms"])
def test_both_scrambles_have_owens_variance(scramble):
    means = DigitalNet(scramble=scramble).uniform(200_000, 8, 3, seed=SEED)[..., 2].mean(axis=1)
    assert_mean((means - 0.5) ** 2 * 12 * 8**3, 1)


@pytest.mark.parametrize(("order", "rate"), [(1, 3), (2, 5), (3, 7)])
def test_the_variance_on_a_smooth_integrand_falls_at_the_orders_rate(order, rate):
    def squared_errors(m):
        u = DigitalNet(order=order).uniform(4000, m, 1, seed=SEED)[..., 0]
        return ((u * np.exp(u)).mean(axis=1) - 1) ** 2

    few, many = squared_errors(16), squared_errors(512)
    error = np.hypot(*(x.std() / x.mean() for x in (few, many))) / np.sqrt(4000) / np.log(32)
    # The theorem allows a power of log m, which costs up to a fifth of the rate at these sizes.
    assert 0.8 * rate - SIGMAS * error < np.log(few.mean() / many.mean()) / np.log(32) < rate + 0.5


def test_a_shift_keeps_the_differences_of_digits():
    plain, shifted = (
        (DigitalNet(scramble=x).uniform(1, 64, 3, seed=SEED)[0] * 2**32).astype(int)
        for x in (None, "shift")
    )
    assert np.array_equal(shifted ^ shifted[0], plain)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"matrices": np.eye(4)}, r"shape \(dim, digits, columns\)"),
        ({"matrices": [np.eye(2), np.eye(3)]}, "same shape"),
        ({"matrices": [2 * np.eye(2)]}, "zeros and ones"),
        ({"matrices": [[["1"]]]}, "zeros and ones"),
        ({"matrices": [np.eye(2)], "order": 2}, "2 matrices for each dimension"),
        ({"scramble": "nus"}, "scramble"),
        ({"order": 0}, "order"),
        ({"order": 9}, "limit of 8"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        DigitalNet(**arguments)


@pytest.mark.parametrize("sampler", [DigitalNet(scramble=None), Halton(None)], ids=repr)
@pytest.mark.parametrize("role", ["inner", "outer"])
def test_no_estimator_takes_unscrambled_points(sampler, role):
    with pytest.raises(ValueError, match="not randomised"):
        nq.estimate(never_sampled(), nq.Probability(0), rmse=1, method=nq.Method(**{role: sampler}))


def test_a_checkpoint_knows_a_net_by_its_matrices(tmp_path):
    def run(matrices, **options):
        method = nq.Method.preset("auto", inner=DigitalNet(matrices, "lms"), outer=Halton())
        put, risk = nq.models.single_put(), nq.Probability(0.476887)
        return nq.estimate(put, risk, max_cost=2e4, method=method, seed=SEED, **options)

    matrices, path = np.triu(random_matrices(2, 20, 20)) | np.eye(20, dtype=int), tmp_path / "run"
    assert_agrees(alone := run(matrices), 0.3)
    with pytest.raises(KeyboardInterrupt):
        run(matrices, checkpoint=path, progress=stop_at(1e4))
    with pytest.raises(ValueError, match="another method"):
        run(matrices[::-1], checkpoint=path)
    assert repr(run(matrices.copy(), checkpoint=path)) == repr(alone)
