"""What every sampler must do."""

import numpy as np
import pytest
import qmcpy
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from support import SEED, SIGMAS, assert_mean, problem

import nestqmc as nq
from nestqmc.samplers import IID, Lattice, PointSet, QMCPy, SciPy, Sobol, streams
from nestqmc.samplers.base import point_sets


def sorted_strata(m, dim, rng):
    """Return a set whose halves are nothing like a set of half the size."""
    order = np.stack([np.arange(m), *(rng.permutation(m) for _ in range(dim - 1))], axis=1)
    return (order + rng.random((m, dim))) / m


def shuffled_strata(m, dim, rng):
    return rng.permutation(sorted_strata(m, dim, rng))


SAMPLERS = [
    IID(),
    Sobol(),
    Lattice(),
    Lattice(tent=True),
    Lattice([1, 433, 229]),
    SciPy(qmc.Sobol),
    SciPy(qmc.Halton),
    SciPy(qmc.LatinHypercube),
    QMCPy(qmcpy.DigitalNetB2, randomize="DS"),
    QMCPy(qmcpy.Lattice),
    PointSet(shuffled_strata),
]
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)


@every_sampler
def test_points_are_uniform_and_sets_are_independent(sampler):
    u = sampler.uniform(300, 16, 3, seed=SEED)
    assert u.shape == (300, 16, 3)
    assert ((u > 0) & (u < 1)).all()
    for j in (0, 15):
        assert_mean(u[:, j, 2], 1 / 2)
        assert_mean(u[:, j, 0] * u[:, j, 1], 1 / 4)
        assert_mean(u[::2, j, 0] * u[1::2, j, 0], 1 / 4)
    assert len(np.unique(u[:, 0, 0])) == 300


@every_sampler
def test_seeds(sampler):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = sampler.uniform(2, 8, 3, seed=0)
    assert np.array_equal(first, sampler.uniform(2, 8, 3, seed=0))
    assert not np.array_equal(first, sampler.uniform(2, 8, 3, seed=1))
    assert not np.array_equal(sampler.uniform(2, 8, 3), sampler.uniform(2, 8, 3))
    np.testing.assert_allclose(sampler.normal(2, 8, 3, seed=0), ndtri(first), atol=1e-11)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("sampler", SAMPLERS[1:], ids=repr)
def test_beats_monte_carlo(sampler):
    means = sampler.uniform(100, 128, 3, seed=SEED).sum(axis=2).mean(axis=1)
    assert np.mean((means - 1.5) ** 2) < 3 / 12 / 128 / 5


@pytest.mark.parametrize("sampler", [s for s in SAMPLERS if s.extensible], ids=repr)
def test_a_set_can_be_made_in_pieces(sampler):
    keys = streams.keys(1, 2)
    whole = point_sets(sampler, keys, 0, 64, 3)
    assert np.array_equal(whole[:, 48:], point_sets(sampler, keys, 48, 16, 3))


@pytest.mark.parametrize("sampler", [*SAMPLERS, PointSet(sorted_strata)], ids=repr)
def test_antithetic_levels_telescope(sampler):
    # The square of an inner mean of zero measures its variance, which a wrong half would change.
    noise = problem(lambda s, z: ndtr(z).sum(axis=2) - 1, inner_dim=2)
    method = nq.Method(inner=sampler, coupling="antithetic", inner_size=4)
    square = nq.Expectation(np.square)
    stats = nq.level_statistics(noise, square, method=method, levels=[0, 1], n=400, seed=SEED)
    assert stats.consistency[1] < SIGMAS / 3


def test_the_telescoping_check_catches_a_false_promise():
    method = nq.Method(inner=PointSet(sorted_strata, extensible=True), coupling="antithetic")
    square = nq.Expectation(np.square)
    stats = nq.level_statistics(
        nq.models.gaussian(), square, method=method, levels=[0, 1], n=400, seed=SEED
    )
    assert stats.consistency[1] > SIGMAS / 3


@every_sampler
@pytest.mark.parametrize("sizes", [(0, 8, 1), (1, 0, 1), (1, 8, 0), (1, 8.0, 1), (1, 2**63, 1)])
def test_bad_sizes(sampler, sizes):
    with pytest.raises((ValueError, TypeError), match=r"must be|limit"):
        sampler.uniform(*sizes)


@pytest.mark.parametrize(
    ("sampler", "m", "dim", "cause"),
    [
        (Sobol(), 48, 1, "powers of two"),
        (Lattice(), 48, 1, "powers of two"),
        (SciPy(qmc.Sobol), 48, 1, "powers of two"),
        (Sobol(), 2, 21202, "limit of 21201"),
        (Lattice(), 2, 9126, "limit of 9125"),
        (Lattice(), 2**20 + 1, 1, "limit of 1048576"),
        (Lattice([1, 3]), 2, 3, "limit of 2"),
        (SciPy(qmc.Sobol, scramble=False), 2, 1, "not randomised"),
        (PointSet(lambda m, dim, rng: rng.random(m)), 2, 1, "shape"),
        (PointSet(lambda m, dim, rng: rng.random((m, dim)) + 1), 2, 1, "unit cube"),
    ],
)
def test_refusals(sampler, m, dim, cause):
    with pytest.raises(ValueError, match=cause):
        sampler.uniform(1, m, dim)


def test_exact_zero_and_one_give_finite_normals():
    corners = PointSet(lambda m, dim, rng: np.array([[0.0, rng.random()], [1.0, 0.5]]))
    assert np.isfinite(corners.normal(1, 2, 2, seed=0)).all()


def test_adapters_want_a_class():
    with pytest.raises(TypeError, match="takes a class"):
        SciPy(qmc.Sobol(2))


def test_lattice_is_qmcpys_up_to_a_shift():
    u = Lattice().uniform(1, 64, 5, seed=0)[0]
    plain = qmcpy.Lattice(5, randomize="FALSE").gen_samples(64, warn=False)
    np.testing.assert_allclose((u - u[0]) % 1, plain, atol=1e-9)
