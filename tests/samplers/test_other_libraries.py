"""The contracts of SciPy, Numba and LatNet Builder."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri
from support import python

import nestqmc as nq
from nestqmc.samplers import DigitalNet, SciPy, Sobol, read_sampler

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("law", "loc"),
    [
        (stats.poisson(3, loc=0.1), 0.1),
        (stats.poisson(3, 0.1), 0.1),
        (stats.binom(n=20, p=0.3, loc=-7.3), -7.3),
        (stats.skellam(2, 5, loc=1 / 3), 1 / 3),
        (stats.rv_discrete(values=([1, 2.5], [0.4, 0.6]))(loc=0.1), 0.1),
    ],
)
def test_a_discrete_law_keeps_all_its_values_when_shifted(law, loc):
    x = nq.marginal(law)(ndtri((np.arange(10**5) + 0.5) / 10**5))
    assert (x.mean(), x.std()) == pytest.approx((law.mean(), law.std()), abs=1e-3)
    doubled = 2 * (nq.marginal(law)([-30, 30]) - loc)
    assert doubled == pytest.approx(doubled.round())


def test_an_engine_takes_numpy_counts_and_scipys_keyword():
    engine = Sobol().engine(2, rng=0)
    drawn = [engine.random(n) for n in np.array([128, 128], np.uint8)]
    assert (np.vstack(drawn) == Sobol().engine(2, seed=0).random(256)).all()
    with pytest.raises(TypeError, match="not both"):
        Sobol().engine(2, seed=0, rng=0)


def test_an_engine_stratifies_scipys_distributions():
    x = stats.Uniform(a=0, b=64).sample((64, 2), rng=Sobol().engine(1, seed=0))
    assert (np.sort(x.T).astype(int) == np.arange(64)).all()
    assert (x[:, 0] != x[:, 1]).all()


def test_scipys_sobol_points_of_64_bits_can_be_continued():
    engine = SciPy(stats.qmc.Sobol, bits=64).engine(2, seed=0)
    x = np.vstack([engine.random(n) for n in (8, 8, 4, 4, 8)])
    assert (np.sort(32 * x.T).astype(int) == np.arange(32)).all()


def test_kernels_run_where_the_users_jit_is_disabled(tmp_path):
    code = (
        "import nestqmc as nq, numba; assert not hasattr(numba.njit(lambda: 0), 'py_func'); "
        "print(nq.samplers.Sobol().normal(1, 4, 1, seed=0).sum(), numba.config.DISABLE_JIT)"
    )
    done = python("-c", code, env={"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.stdout.split() == [str(Sobol().normal(1, 4, 1, seed=0).sum()), "1"], done.stderr


NET, COMMAND = "# Parameters for a digital net in base 2\n", "# Input Command Line: latnetbuilder\n"
FIRST_TWO = "1073741824 536870912\n1073741824 1610612736"


@pytest.mark.parametrize(
    ("text", "dim", "order"),
    [
        (f"{COMMAND}{NET}2 # s\n2 # k\n31 # r\n# Columns\n{FIRST_TWO}", 2, 1),
        (f"{NET}1 # s\n2 # Interlacing factor\n2 # components\n2 # k\n31 # r\n{FIRST_TWO}", 1, 2),
        (f"{NET}2\n2\n31\n" + 4 * "1610612736 536870912\n" + FIRST_TWO, 2, 1),
        ("# Parameters for Sobol points, in JK format\n3 # s\n10 # k\n2 1 0 1\n3 2 1 1 3", 3, 1),
        ("# Parameters for Sobol points, in JK format\n# 3 dimensions\n2 1 0 1\n3 2 1 1 3", 3, 1),
        ("# Initial direction numbers m_{j,c}\n3 # s\n10 # k\n1\n1 3", 3, 1),
        ("# Initial direction numbers\n2 # s\n10 # k\n1", 2, 1),
        ("# Initial direction numbers\n2\n2 # factor\n4\n10\n1\n1 3\n1 3 1", 2, 2),
        ("# Parameters m_{j,c} for Sobol points\n# 4 dimensions\n1 # second\n1 3\n1 3 1", 4, 1),
    ],
)
def test_latnet_builders_files_are_read_without_a_warning(tmp_path, text, dim, order):
    (path := tmp_path / "output.txt").write_text(text)
    found, expected = read_sampler(path, scramble=None), DigitalNet(scramble=None, order=order)
    assert found.max_dim == dim
    assert (found.uniform(1, 4, dim) == expected.uniform(1, 4, dim)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{NET}3\n2\n31\n{FIRST_TWO}", "ends after 2 of the 3 dimensions"),
        (f"{NET}2\n31\n{FIRST_TWO}", "line 3: the file ends within its header"),
        ("# Initial direction numbers\n4\n10\n1\n1 3", "ends after 3 of the 4 dimensions"),
        ("# Parameters for a polynomial lattice rule in base 2\n2\n4\n19\n1\n7", "polynomial"),
    ],
)
def test_latnet_builders_damaged_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "output.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_sampler(path)
