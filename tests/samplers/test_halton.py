import numpy as np
import pytest
import qmcpy
from scipy.stats import qmc
from support import SEED, SIGMAS, assert_mean

from nestqmc.samplers import Halton, streams
from nestqmc.samplers.base import point_sets


def test_unscrambled_it_is_scipys_sequence():
    plain = Halton(None).uniform(1, 1000, 1500)[0]
    np.testing.assert_allclose(plain, qmc.Halton(1500, scramble=False).random(1000), atol=1e-15)


@pytest.mark.parametrize("start", [0, 7, 10**6, 2**30 - 5000])
@pytest.mark.parametrize(
    ("coordinate", "cells"), [(0, 512), (1, 729), (2, 625), (30, 127), (600, 4421)]
)
def test_any_run_has_one_point_in_each_cell(start, coordinate, cells):
    engine = Halton().engine(601, seed=SEED).fast_forward(start)
    assert np.array_equal(
        np.sort((engine.random(cells)[:, coordinate] * cells).astype(int)), range(cells)
    )


@pytest.mark.parametrize("start", [0, 1000])
def test_the_mean_has_the_variance_of_a_nested_scramble(start):
    bits = point_sets(Halton(), streams.keys(SEED, 40_000), start, 27, 2, np.uint32)[..., 1]
    assert_mean((bits.mean(axis=1) / 2**32 - 0.5) ** 2 * 12 * 27**3, 1)


def test_variance_on_a_kink_matches_qmcpys_nested_scramble():
    def squared_errors(u):
        return (np.maximum(u.sum(axis=2) - 2, 0).mean(axis=1) - 7 / 30) ** 2

    ours = squared_errors(Halton().uniform(20_000, 12, 4, seed=SEED))
    theirs = qmcpy.Halton(4, randomize="NUS", t=8, replications=250, seed=SEED).gen_samples(12)
    theirs = squared_errors(theirs)
    assert abs(ours.mean() - theirs.mean()) < SIGMAS * ours.std() / np.sqrt(theirs.size)


def test_a_long_set_is_the_same_in_pieces_of_any_size():
    engine = Halton().engine(5, seed=SEED)
    pieces = np.vstack([engine.random(n) for n in (1, 2, 600, 97, 1300)])
    assert np.array_equal(pieces, Halton().uniform(1, 2000, 5, seed=SEED)[0])
