import numpy as np
import pytest
from support import SEED

from nestqmc.multilevel.block import Block, iid_block, neighbouring_sets
from nestqmc.samplers import Lattice, Sobol, streams
from nestqmc.samplers.base import point_sets
from nestqmc.samplers.consecutive import Consecutive, block_keys


@pytest.mark.parametrize("base", [Sobol(), Lattice()], ids=repr)
@pytest.mark.parametrize("count", [1, 5, 200])
@pytest.mark.parametrize(("start", "m"), [(0, 8), (4, 4)])
def test_each_set_is_its_block_whatever_is_asked_for_beside_it(base, count, start, m):
    rng, sequences = np.random.default_rng(SEED), streams.keys(SEED, 3)
    numbers, blocks = rng.integers(3, size=count), rng.integers(64, size=count)
    whole = point_sets(base, sequences, 0, 512, 2).reshape(3, 64, 8, 2)
    sampler = Consecutive(base, tuple(sequences.tolist()), 8)
    found = point_sets(sampler, block_keys(numbers, blocks), start, m, 2)
    assert np.array_equal(found, whole[numbers, blocks, start : start + m])


def first_coordinates(block):
    sampler, keys = neighbouring_sets(block, "inner", Sobol(), 4, 1)
    return point_sets(sampler, keys, 0, 4, 1, np.uint32)[..., 0] / 2**32


def test_a_replicates_sets_complete_each_other_however_the_samples_are_cut():
    whole = first_coordinates(Block(2048, 0, SEED, Sobol(), 4))
    parts = [first_coordinates(Block(512, x, SEED, Sobol(), 4)) for x in range(0, 2048, 512)]
    assert np.array_equal(np.vstack(parts), whole)
    assert len(np.unique(whole)) > 0.999 * whole.size
    for replicate in range(4):
        assert set((64 * whole[replicate:64:4]).astype(int).ravel()) == set(range(64))


def test_independent_scenarios_keep_independent_sets():
    assert len(set((64 * first_coordinates(iid_block(16, SEED))).astype(int).ravel())) < 64
