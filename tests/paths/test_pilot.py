import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm
from support import SEED, SIGMAS, assert_agrees, assert_calibrated, stop_at

import nestqmc as nq
from nestqmc import paths
from nestqmc.suite.drawn.paths import heston_call
from nestqmc.suite.laws import black

STOCK = paths.GBM(volatility=0.2)
STIFF = paths.SDE(initial=0.0, drift=lambda t, x: -50 * x, diffusion=lambda t, x: 0.3)


def with_volatility(volatility):
    return paths.SDE(drift=lambda t, x: 0, diffusion=lambda t, x: volatility(t) * x)


ONE_WEEK = with_volatility(lambda t: np.where((t >= 0.3) & (t < 0.32), 1.0, 0.2))
ONE_WEEK_CALL = black(100, 100, (0.98 * 0.04 + 0.02) ** 0.5)


@pytest.mark.parametrize(
    ("payoff", "exact", "rmse"),
    [
        (paths.European(200), black(100, 200, 0.2), 1e-4),
        (paths.European(lambda x: 1.0 * (x[:, 0] > 130)), ndtr(-np.log(1.3) / 0.2 - 0.1), 2e-3),
    ],
    ids=["far strike", "own indicator"],
)
def test_intervals_cover(payoff, exact, rmse):
    assert_calibrated(
        lambda seed: nq.estimate(STOCK, payoff, rmse=rmse, seed=seed), exact, rmse, 60
    )


def test_a_far_knock_in_is_sampled_where_it_pays():
    # By reflection, with no drift in the price.
    exact = black(60**2 / 100, 100, 0.2) * 100 / 60
    result = nq.estimate(STOCK, paths.Barrier(100, 60, knock_in=True), rtol=0.1, seed=SEED)
    assert_agrees(result, exact)
    assert "importance=True" in result.method


def test_a_barrier_does_not_end_where_its_corrections_change_sign():
    stock, option = paths.GBM(volatility=0.4), paths.Barrier(100, 65, put=True)
    result = nq.estimate(stock, option, rtol=0.1, seed=SEED)
    assert 2 ** result.levels[-1].level >= 64
    finer = nq.estimate(stock, option, rtol=0.005, seed=SEED + 1)
    assert_agrees(result, finer.value, SIGMAS * finer.rmse)


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
def test_a_short_spell_of_volatility_is_seen(method):
    result = nq.estimate(ONE_WEEK, paths.European(100), rmse=0.25, method=method, seed=SEED)
    assert_agrees(result, ONE_WEEK_CALL)
    # Grids that step over the spell agree on 7.97.
    assert SIGMAS * result.std_error + result.bias < ONE_WEEK_CALL - 7.97


def test_an_average_on_an_uneven_grid_is_over_real_time():
    spell = paths.SDE(
        initial=0.0, drift=lambda t, x: 50.0 * ((t >= 0.3) & (t < 0.32)), diffusion=lambda t, x: 0.1
    )
    assert_agrees(nq.estimate(spell, paths.Asian(-10), rmse=2e-3, seed=SEED), 10.69)


def test_stiff_mean_reversion_works_by_default():
    result = nq.estimate(STIFF, paths.European(0), rtol=0.05, seed=SEED, max_cost=1e7)
    assert_agrees(result, 0.03 * norm.pdf(0))


def test_a_preset_is_told_that_its_first_level_is_unstable():
    with (
        pytest.warns(nq.ConvergenceWarning),
        pytest.warns(RuntimeWarning, match=r"paths.Method\(steps=64\)"),
    ):
        nq.estimate(STIFF, paths.European(0), rtol=0.05, method="mlmc", seed=SEED, max_cost=1e6)


def test_heston_outside_fellers_condition_works_by_default():
    heston = paths.SDE(
        initial=[100, 0.04],
        drift=lambda t, x: np.column_stack([0 * x[:, 0], 0.5 * (0.04 - x[:, 1])]),
        diffusion=lambda t, x: np.sqrt(x[:, 1:].clip(0)) * np.column_stack([x[:, 0], 1 + 0 * t]),
        correlation=-0.9,
    )
    call = paths.European(100, weights=[1, 0])
    result = nq.estimate(heston, call, rmse=0.2, seed=SEED, max_cost=2e7)
    assert_agrees(result, heston_call(100, 100, 1, 0.04, 0.5, 0.04, 1, -0.9))


def test_a_diffusion_in_single_precision_keeps_milsteins_rate():
    def cost(dtype):
        sde = paths.SDE(drift=lambda t, x: 0, diffusion=lambda t, x: (0.2 * x).astype(dtype))
        result = nq.estimate(sde, paths.European(100), rmse=0.01, seed=SEED)
        assert_agrees(result, black(100, 100, 0.2))
        return result.cost

    assert cost(np.float32) < 2 * cost(np.float64)


def test_the_greek_of_a_jump_is_refused():
    jump = paths.European(lambda x: np.maximum(x[:, 0] - 100, 0) + 10 * (x[:, 0] > 120))
    with pytest.raises(ValueError, match="jumps by 10"):
        nq.estimate(STOCK, paths.Delta(jump), rmse=0.01, seed=SEED)


def test_a_checkpoint_keeps_the_grid_and_the_law(tmp_path):
    def run(**options):
        return nq.estimate(ONE_WEEK, paths.European(300), rtol=0.02, seed=SEED, **options)

    whole, path = run(), tmp_path / "run.json"
    assert "importance=True" in whole.method
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, progress=stop_at(0.8 * whole.cost))
    assert run(checkpoint=path) == whole


def test_deep_levels_are_not_stepped_a_few_paths_at_a_time():
    sizes = []

    def drift(t, x):
        sizes.append(len(x))
        return -50 * x

    sde = paths.SDE(initial=0.0, drift=drift, diffusion=lambda t, x: 0.3 + 0 * x)
    nq.estimate(sde, paths.European(0), rtol=0.1, seed=SEED, workers=1)
    assert np.median(sizes) >= 32
