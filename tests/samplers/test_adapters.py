import copy

import numpy as np
import pytest
import qmcpy
from scipy.special import ndtr
from scipy.stats import qmc
from stored_runs import Walk
from support import SEED, assert_agrees, assert_mean, never_sampled, problem

import nestqmc as nq
from nestqmc.samplers import DigitalNet, Halton, Lattice, PointSet, QMCPy, SciPy, streams
from nestqmc.samplers.base import point_sets

BIASED = QMCPy(qmcpy.DigitalNetB2, randomize="LMS")


def one_order(m, dim, rng):
    return (rng.permutation(m)[:, None] + rng.random((m, dim))) / m


def one_wrong_coordinate(m, dim, rng):
    return rng.random((m, dim)) ** np.r_[np.ones(dim - 1), 2]


@pytest.mark.parametrize(
    ("sampler", "cause"),
    [
        (BIASED, "sets have a point at 0"),
        (QMCPy(qmcpy.Halton, randomize="LMS"), "sets have a point at 0"),
        (QMCPy(qmcpy.Lattice, randomize="FALSE"), "not randomised"),
        (SciPy(qmc.Sobol, scramble=False), "not randomised"),
        (SciPy(qmc.Sobol, bits=8), "sets have a point at"),
        (SciPy(qmc.LatinHypercube, scramble=False), "sets have a point at"),
        (PointSet(lambda m, dim, rng: rng.random((m, dim)).round(2)), "sets have a point at"),
        (PointSet(lambda m, dim, rng: 0.8 * rng.random((m, dim))), "moment 1"),
        (PointSet(lambda m, dim, rng: ndtr(0.75 * rng.standard_normal((m, dim)))), "moment 2"),
        (PointSet(one_wrong_coordinate), "moment 1 of coordinate 2"),
        (PointSet(one_order), "depend on each other"),
        (PointSet(lambda m, dim, rng: rng.random(m)), "shape"),
        (PointSet(lambda m, dim, rng: rng.random((m, dim)) + 1), "unit cube"),
    ],
    ids=repr,
)
def test_points_that_are_not_uniform_are_refused(sampler, cause):
    with pytest.raises(ValueError, match=cause):
        sampler.uniform(1, 4, 3)
    with pytest.raises(ValueError, match=cause):
        sampler.engine(3).random(4)


@pytest.mark.parametrize(
    ("stated", "quantity", "method"),
    [
        (never_sampled(), nq.Probability(0), nq.Method(inner=BIASED)),
        (never_sampled(), nq.Probability(0), nq.Method.preset("auto", outer=BIASED)),
        (nq.paths.GBM(volatility=0.2), nq.paths.European(100), nq.paths.Method(outer=BIASED)),
        (Walk(), None, nq.paths.Method(outer=BIASED)),
    ],
)
def test_every_kind_of_problem_refuses_them(stated, quantity, method):
    with pytest.raises(ValueError, match="not uniform"):
        nq.estimate(stated, quantity, rmse=1, method=method)


@pytest.mark.parametrize(
    ("generator", "options"), [(qmc.PoissonDisk, {}), (qmc.Sobol, {"optimization": "lloyd"})]
)
def test_engines_that_space_their_points_are_refused(generator, options):
    with pytest.raises(ValueError, match="not uniform"):
        SciPy(generator, **options)


@pytest.mark.parametrize(
    ("sampler", "m", "dim"),
    [
        (QMCPy(qmcpy.DigitalNetB2), 2, 1025),
        (QMCPy(qmcpy.Lattice, generating_vector=20), 8, 3),
        (QMCPy(qmcpy.Halton, randomize="QRNG"), 10, 3),
        (QMCPy(qmcpy.IIDStdUniform), 10, 200),
        (SciPy(qmc.LatinHypercube, strength=2), 25, 3),
        (PointSet(lambda m, dim, rng: np.tile(rng.random(dim), (m, 1))), 4, 200),
        (PointSet(lambda m, dim, rng: rng.random((m, dim), np.float32)), 4, 200),
    ],
    ids=repr,
)
def test_uniform_points_are_accepted(sampler, m, dim):
    assert_mean(sampler.uniform(100, m, dim, seed=SEED)[:, 0, -1], 0.5)


@pytest.mark.skipif(not hasattr(qmcpy, "LatinHypercube"), reason="needs a later QMCPy")
def test_a_generator_that_must_be_told_its_replications_is_accepted():
    cells = (10 * QMCPy(qmcpy.LatinHypercube).uniform(5, 10, 2, seed=SEED)).astype(int)
    assert (np.sort(cells, axis=1) == np.arange(10)[:, None]).all()


NET = {"generating_matrices": np.array([[8, 4, 2, 1], [8, 12, 10, 15]], np.uint64), "msb": True}
# QMCPy's releases differ on what `msb` means, so the columns are read off its own points.
PLAIN = qmcpy.DigitalNetB2(2, randomize="FALSE", **copy.deepcopy(NET)).gen_samples(16, warn=False)
COLUMNS = (16 * PLAIN[[1, 2, 4, 8]].T).astype(np.uint64)
MATRICES = COLUMNS[:, None] >> np.arange(4, dtype=np.uint64)[::-1, None] & np.uint64(1)
VECTOR = np.array([1, 7], np.uint64)


@pytest.mark.parametrize(
    ("generator", "options", "ours"),
    [
        (qmcpy.DigitalNetB2, {}, DigitalNet(scramble="lms")),
        (qmcpy.DigitalNetB2, {"randomize": "owen", "alpha": 2}, DigitalNet(order=2)),
        (
            qmcpy.DigitalNetB2,
            NET | {"randomize": "DS"},
            DigitalNet(MATRICES, "shift"),
        ),
        (qmcpy.Lattice, {}, Lattice()),
        (qmcpy.Lattice, {"generating_vector": VECTOR, "m_max": 4}, Lattice([1, 7])),
        (qmcpy.Halton, {"randomize": "NUS"}, Halton()),
    ],
)
def test_qmcpys_data_run_on_our_kernels(generator, options, ours):
    theirs = QMCPy(generator, **options)
    assert np.array_equal(theirs.uniform(3, 16, 2, seed=SEED), ours.uniform(3, 16, 2, seed=SEED))


class Counted(qmcpy.IIDStdUniform):
    built = 0

    def __init__(self, dimension=1, replications=None, seed=None):
        Counted.built += 1
        super().__init__(dimension, replications, seed)


def test_other_generators_draw_in_batches_and_a_set_depends_on_its_key_alone():
    sampler, keys = QMCPy(Counted), streams.keys(SEED, 320)
    Counted.built = 0
    whole = point_sets(sampler, keys, 0, 8, 3)
    assert Counted.built <= 11
    assert len(np.unique(whole[:, 0, 0])) == 320
    assert np.array_equal(point_sets(sampler, keys[::-7], 0, 8, 3), whole[::-7])


def test_the_coarse_estimates_own_sets_come_in_batches_too():
    method, Counted.built = nq.Method(inner=QMCPy(Counted), inner_size=4), 0
    nq.level_statistics(nq.models.gaussian(), nq.Probability(0), method=method, levels=[1], n=1024)
    assert Counted.built < 1024 / 4


def test_outer_points_that_come_sorted_still_grow_without_bias():
    ordered = PointSet(lambda m, dim, rng: np.sort(rng.random((m, dim)), axis=0))
    line, method = problem(lambda s, z: s + 0 * z[..., 0]), nq.Method(outer=ordered, inner_size=1)
    result = nq.estimate(line, nq.Expectation(np.asarray), rmse=0.01, method=method, seed=SEED)
    assert_agrees(result, 0)


def test_exact_zero_and_one_give_finite_normals():
    corners = PointSet(lambda m, dim, rng: np.array([[0.0], [1.0]]))
    assert np.isfinite(point_sets(corners, streams.keys(0, 1), 0, 2, 1)).all()


def test_adapters_want_a_class():
    with pytest.raises(TypeError, match="takes a class"):
        SciPy(qmc.Sobol(2))
