import functools
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import SEED, problem, python

import nestqmc as nq
from nestqmc.execution.vetting import is_users


def plain(s, z):
    return np.exp(z[..., 0]) + s


def returned_array():
    work = {}

    def loss(s, z):
        out = work.setdefault(z.shape[:2], np.empty(z.shape[:2]))
        return np.add(np.exp(z[..., 0], out=out), s, out=out)

    return problem(loss)


def scratch_in_one_line():
    work = np.empty(2**16)
    return problem(lambda s, z: np.exp(z[..., 0], out=work[: z.size].reshape(z.shape[:2])) + s)


def attribute():
    state = types.SimpleNamespace()

    def loss(s, z):
        state.growth = np.exp(z[..., 0])
        return state.growth + s

    return problem(loss)


def compiled_scratch():
    @numba.njit(nogil=True)
    def kernel(s, z, work):
        out = np.empty(z.shape[:2])
        for i in range(len(s)):
            work[: z.shape[1]] = np.exp(z[i, :, 0])
            out[i] = work[: z.shape[1]] + s[i, 0]
        return out

    work = np.zeros(2**15)
    return problem(lambda s, z: kernel(s, np.ascontiguousarray(z), work))


def scenario_array():
    work = {}
    return problem(plain, scenario=lambda y: np.positive(y, out=work.setdefault(len(y), y.copy())))


def run(model, **options):
    return repr(
        nq.estimate(model, nq.Probability(3), rmse=3e-3, method="mlqmc", seed=SEED, **options)
    )


@pytest.mark.parametrize(
    "make", [returned_array, scratch_in_one_line, attribute, compiled_scratch, scenario_array]
)
def test_shared_work_is_noticed_and_run_on_one_thread(make):
    model = make()
    with warnings.catch_warnings(action="error"):
        alone = run(model, workers=1)
    with pytest.warns(RuntimeWarning, match="one thread.*all calls share"):
        assert run(model, workers=4) == alone
    with pytest.warns(RuntimeWarning, match="one thread"), ThreadPoolExecutor(4) as pool:
        assert run(model, executor=pool) == alone


def thread_local():
    own = threading.local()

    def loss(s, z):
        out = vars(own).setdefault(str(z.shape), np.empty(z.shape[:2]))
        return np.add(np.exp(z[..., 0], out=out), s, out=out)

    return problem(loss)


def locked():
    lock, work = threading.Lock(), np.empty(2**16)

    def loss(s, z):
        with lock:
            return np.exp(z[..., 0], out=work[: z.size].reshape(z.shape[:2])) + s

    return problem(loss)


def counting():
    count, log = np.zeros(1), []

    def loss(s, z):
        count[0] += z.size
        log.append(s[:1])
        return plain(s, z)

    return problem(loss)


@pytest.mark.parametrize("make", [thread_local, locked, counting])
def test_state_that_is_safe_on_threads_draws_no_warning(make):
    with warnings.catch_warnings(action="error"):
        assert run(make(), workers=4) == run(problem(plain), workers=1)


def test_other_functions_of_the_users_are_vetted_too():
    work = np.empty(2**17)

    def doubled(x):
        return np.add(x, x, out=work[: x.size].reshape(x.shape)) / 2

    class Own(nq.Hierarchy):
        def cost(self, level):
            return 1

        def sample(self, level, block):
            x = doubled(block.normals(1)[:, 0])
            return nq.Batch(x, x if level else None)

    sde = nq.paths.SDE(drift=lambda t, x: 0 * x, diffusion=lambda t, x: 0.2 * doubled(x))
    for case in (
        (problem(plain), nq.Expectation(doubled)),
        (sde, nq.paths.European(100)),
        (Own(),),
    ):
        with pytest.warns(RuntimeWarning, match="one thread"):
            nq.level_statistics(*case, levels=[0], n=64, seed=0, workers=2)


def test_a_parallel_numba_loss_does_not_abort_python():
    script = """
import numba, numpy as np, nestqmc as nq
@numba.njit("f8[:, :](f8[:, :], f8[:, :, :])", parallel=True)
def loss(s, z):
    out = np.empty(z.shape[:2])
    for i in numba.prange(len(s)):
        for j in range(z.shape[1]):
            out[i, j] = s[i, 0] + z[i, j, 0]
    return out
problem = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=loss)
call = dict(quantity=nq.ValueAtRisk(0.99), rmse=2e-3, seed=0)
print(len({nq.estimate(problem, **call, workers=w).value for w in (4, 1)}))
"""
    done = python("-c", script, env={"NUMBA_THREADING_LAYER": "workqueue"})
    assert (done.returncode, done.stdout) == (0, "1\n")
    assert "one thread" in done.stderr


@pytest.mark.parametrize("workers", [1, 2])
def test_a_loss_that_draws_its_own_numbers_is_told_what_that_costs(workers):
    rng = np.random.default_rng(SEED)
    call = {"quantity": nq.Probability(0), "rmse": 0.05, "seed": 0, "workers": workers}
    with pytest.warns(RuntimeWarning, match="own random numbers.*cost many times more"):
        nq.estimate(problem(lambda s, z: s + rng.standard_normal(z.shape[:2])), **call)
    reseeded = problem(lambda s, z: s + np.random.default_rng(1).standard_normal(z.shape[:2]))
    with pytest.warns(RuntimeWarning, match="fixed seed.*biased"):
        nq.level_statistics(reseeded, nq.Probability(0), levels=[0], n=8, workers=workers)


def test_a_wrapper_around_a_built_in_loss_is_the_users_own():
    loss = nq.models.gaussian().loss
    assert is_users(functools.wraps(loss)(lambda s, z: loss(s, z)))
    assert not is_users(loss)


def test_a_loss_that_cannot_take_a_single_row_still_runs():
    squeezing = problem(lambda s, z: np.squeeze(s + z[..., 0]))
    assert nq.level_statistics(squeezing, nq.Probability(0), levels=[0], n=64, seed=0).mean > 0
