"""What every sampler must do."""

import hashlib

import numpy as np
import pytest
import qmcpy
from scipy.integrate import qmc_quad
from scipy.linalg import pascal
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from support import SEED, SIGMAS, assert_agrees, assert_mean, problem, script_json

import nestqmc as nq
from nestqmc.samplers import (
    IID,
    DigitalNet,
    Halton,
    Lattice,
    PointSet,
    QMCPy,
    SciPy,
    Sobol,
    streams,
)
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
    DigitalNet(),
    DigitalNet(scramble="lms"),
    DigitalNet(scramble="shift"),
    DigitalNet(order=2),
    DigitalNet(scramble="lms", order=3),
    DigitalNet([np.eye(8), pascal(8, "upper") % 2, np.triu(np.ones((8, 8)))]),
    Halton(),
    SciPy(qmc.Sobol),
    SciPy(qmc.Halton),
    SciPy(qmc.LatinHypercube),
    QMCPy(qmcpy.DigitalNetB2, randomize="DS"),
    QMCPy(qmcpy.Lattice),
    # QMCPy 2.0 has none.
    *([QMCPy(qmcpy.Kronecker)] if hasattr(qmcpy, "Kronecker") else []),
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
        (DigitalNet(), 48, 1, "powers of two"),
        (DigitalNet(order=2), 2, 10601, "limit of 10600"),
        (DigitalNet([np.eye(3)]), 16, 1, "limit of 8"),
        (DigitalNet([np.eye(3)]), 2, 2, "limit of 1"),
        (Halton(), 2, 21202, "limit of 21201"),
    ],
)
def test_refusals(sampler, m, dim, cause):
    with pytest.raises(ValueError, match=cause):
        sampler.uniform(1, m, dim)


@every_sampler
def test_as_outer_points(sampler):
    method = nq.Method(outer=sampler, inner_size=2, driver=nq.Multilevel(initial_samples=256))
    square = problem(lambda s, z: s[:, :1] * s[:, 1:] + ndtr(s[:, :1]) + 0 * z[..., 0], outer_dim=2)
    result = nq.estimate(square, nq.Expectation(np.asarray), rmse=0.02, method=method, seed=SEED)
    assert_agrees(result, 0.5)


@every_sampler
def test_its_engine_resets_and_skips(sampler):
    engine = sampler.engine(3, seed=SEED)
    assert isinstance(engine, qmc.QMCEngine)
    first, second = engine.random(16), engine.random(16)
    assert first.shape == (16, 3)
    assert not np.array_equal(first, second)
    assert np.array_equal(engine.reset().random(16), first)
    assert np.array_equal(engine.reset().fast_forward(16).random(16), second)
    assert engine.num_generated == 32
    assert not np.array_equal(sampler.engine(3, seed=SEED + 1).random(16), first)


@pytest.mark.parametrize("sampler", [s for s in SAMPLERS if s.extensible], ids=repr)
def test_its_engine_gives_its_first_set_in_any_pieces(sampler):
    engine = sampler.engine(3, seed=SEED)
    pieces = np.vstack([engine.random(n) for n in (4, 0, 7, 1, 52)])
    np.testing.assert_allclose(pieces, sampler.uniform(1, 64, 3, seed=SEED)[0], atol=2**-32)


@every_sampler
def test_its_engine_serves_scipy(sampler):
    options = {"n_estimates": 32, "n_points": 64, "qrng": sampler.engine(2, seed=SEED)}
    found = qmc_quad(lambda x: np.exp(x[0]) * x[1], [0, 0], [1, 2], **options)
    assert 0 < abs(found.integral - 2 * (np.e - 1)) <= (SIGMAS + 1) * found.standard_error
    normal = qmc.MultivariateNormalQMC(
        [1, 2], [[1, 1], [1, 4]], engine=sampler.engine(2, seed=SEED)
    )
    assert_mean(normal.random(256).prod(axis=1), 1 * 2 + 1)


def test_an_engine_warns_of_an_unbalanced_set_and_stops_at_the_last_point():
    with pytest.warns(UserWarning, match="powers of two"):
        Sobol().engine(2).random(100)
    with pytest.raises(ValueError, match="limit of 1048576"):
        Lattice().engine(2).fast_forward(2**20).random(1)


@pytest.mark.parametrize(
    ("sampler", "digest"),
    [(Sobol(), "1d38f67c7f91a9da"), (Lattice(), "b938543a053d3183"), (IID(), "b7da65a468a7c1ac")],
    ids=repr,
)
def test_a_seed_gives_the_points_of_release_1(sampler, digest):
    bits = (sampler.uniform(3, 64, 5, seed=1) * 2**32).astype("<u4", order="C")
    assert hashlib.sha256(bits).hexdigest()[:16] == digest


def test_lattice_is_qmcpys_up_to_a_shift():
    u = Lattice().uniform(1, 64, 5, seed=0)[0]
    plain = qmcpy.Lattice(5, randomize="FALSE").gen_samples(64, warn=False)
    np.testing.assert_allclose((u - u[0]) % 1, plain, atol=1e-9)


def test_the_comparison_script_tells_qmc_from_monte_carlo(tmp_path):
    options = (
        "--samplers",
        "iid",
        "halton",
        "--d",
        2,
        "--outer",
        2000,
        "--levels",
        3,
        "--seed",
        SEED,
    )
    rows = script_json("experiments/samplers.py", *options, "--out", tmp_path)["rows"]
    iid, halton = (row for row in rows if row["rotation"] == "GPCA")
    assert abs(iid["eta"] - 1) <= SIGMAS * iid["eta_error"]
    assert halton["eta"] - 1 > SIGMAS * halton["eta_error"]
    assert {x.name for x in tmp_path.glob("*.png")} == {"samplers.png", "projections.png"}
