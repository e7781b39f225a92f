"""Processes and payoffs of `nestqmc.paths` as inner models."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri
from support import SEED, SIGMAS, assert_agrees, assert_mean, suite_case

import nestqmc as nq
from nestqmc import paths
from nestqmc.models import from_paths
from nestqmc.suite.drawn.paths import heston_call
from nestqmc.suite.fixed.paths import BASKET, CASES, GAMMA, MERTON, NIG, STOCK


def heston_drift(t, x):
    return np.column_stack([0 * x[:, 0], 2 * (0.04 - x[:, 1])])


def heston_diffusion(t, x):
    root = np.sqrt(np.maximum(x[:, 1], 0))
    return np.column_stack([root * x[:, 0], 0.3 * root])


def shifted(x, z):
    return x + 1 + z


def rising_rate(t, x):
    return 2 * t[:, 0]


def first(x):
    return x[:, 0]


def itself(x):
    return x


HESTON = paths.SDE(
    initial=[100, 0.04], drift=heston_drift, diffusion=heston_diffusion, correlation=-0.7
)
SPOT_CALL = paths.European(100, weights=[1, 0])
BUSY = paths.merton(volatility=0.15, jump_rate=5, jump_mean=-0.05, jump_volatility=0.1, rate=0.05)
THINNED = paths.SDE(
    drift=0, diffusion=0.5, jumps=paths.Jumps(rate=rising_rate, max_rate=2, after=shifted)
)


def inner(process, payoff, **options):
    return from_paths(process, payoff, outer_dim=1, scenario=np.exp, **options)


def normals(problem, steps, m, n=1):
    return np.random.default_rng([SEED, steps]).standard_normal((n, m, steps, problem.inner_dim))


def samples(process, payoff, state, steps, m=2**14):
    problem = inner(process, payoff)
    return problem.loss(np.array([state], float).reshape(1, -1), normals(problem, steps, m))[0]


def call_price(spot, strike, volatility, rate):
    d = (np.log(spot / strike) + rate) / volatility + volatility / 2
    return spot * ndtr(d) - strike * math.exp(-rate) * ndtr(d - volatility)


@pytest.mark.parametrize("name", [name for name in CASES if name != "bermudan"])
def test_a_fine_grid_gives_the_known_price(name):
    process, payoff, price = suite_case(name)
    # The scenario must take the place of the process's own start.
    moved = replace(process, initial=np.multiply(process.initial, 0.5))
    assert_mean(samples(moved, payoff, process.initial, 64), price)


def test_heston_starts_from_the_scenarios_spot_and_variance():
    exact = heston_call(90, 100, 1, 0.09, 2, 0.04, 0.3, -0.7)
    assert_mean(samples(HESTON, SPOT_CALL, [90, 0.09], 64), exact)


def test_a_users_sde_and_payoff_see_time_from_the_horizon():
    sde = paths.SDE(drift=lambda t, x: 2 * t - x, diffusion=0.5, rate=0.1)
    mean, variance = 3 / math.e, 0.125 * (1 - math.exp(-2))
    paid = samples(sde, paths.European(lambda x: x[:, 0] ** 2), 1, 256, m=2**12)
    assert_mean(paid, math.exp(-0.1) * (mean**2 + variance))


@pytest.mark.parametrize("rate", [0, 0.3, 40])
def test_the_coarsest_grid_holds_all_the_jumps(rate):
    process = paths.SDE(drift=0, diffusion=0, jumps=paths.Jumps(rate=rate, after=shifted))
    payoff = paths.European(first)
    moved = samples(process, payoff, 7, inner(process, payoff).steps, m=2**13) - 7
    assert_mean(moved, rate)
    assert_mean((moved - rate) ** 2, 2 * rate)


def test_many_jumps_give_mertons_price():
    k = np.arange(40)
    spots = 110 * np.exp(k * -0.045 - 5 * math.expm1(-0.045))
    exact = stats.poisson.pmf(k, 5) @ call_price(spots, 100, np.sqrt(0.15**2 + k * 0.01), 0.05)
    assert_mean(samples(BUSY, paths.European(100), 110, 128, m=2**13), exact)


def test_thinned_jumps_come_at_the_right_times():
    # The mean path is t², whose own mean is a third.
    assert_mean(samples(THINNED, paths.Asian(itself), 0, 16), 1 / 3)


@pytest.mark.parametrize("steps", [2, 12])
@pytest.mark.parametrize("process", [GAMMA, NIG], ids=["gamma", "nig"])
def test_a_levy_path_has_independent_exact_increments_on_every_grid(process, steps):
    def moment(u):
        x = process.clock_variance * (u * process.skew + (u * process.volatility) ** 2 / 2)
        return (-math.log(1 - x) if process is GAMMA else 1 - math.sqrt(1 - 2 * x)) / (
            process.clock_variance
        )

    t, w = np.arange(steps + 1) / steps, np.r_[0.5, np.ones(steps - 1), 0.5] / steps
    covariance = np.expm1((moment(2) - 2 * moment(1)) * np.minimum.outer(t, t))
    flat = replace(process, rate=0)
    mean = samples(flat, paths.Asian(itself), 1, steps)
    assert_mean(mean, 1)
    assert_mean((mean - 1) ** 2, w @ covariance @ w)


@pytest.mark.parametrize("payoff", [paths.Lookback(), paths.Barrier(90, 92)], ids=repr)
@pytest.mark.parametrize("process", [BUSY, NIG], ids=["jumps", "nig"])
def test_extremes_between_jumps_agree_with_the_paths_own_price(process, payoff):
    method = paths.Method(steps=32)
    own = nq.level_statistics(process, payoff, method=method, levels=[0], n=2**13, seed=SEED)
    paid = samples(process, payoff, 100, 32, m=2**13)
    assert abs(paid.mean() - own.mean[0]) <= SIGMAS * paid.std() * math.sqrt(2 / len(paid))


# The rate β at which the variance of a correction falls.
RATES = {
    "european": (STOCK, paths.European(100), 2),
    "asian": (STOCK, paths.Asian(100), 2),
    "lookback": (STOCK, paths.Lookback(), 1),
    "barrier": (STOCK, paths.Barrier(100, 95), 0.5),
    "digital": (STOCK, paths.Digital(100), 1),
    "basket": (BASKET, paths.European(100), 2),
    "heston": (HESTON, SPOT_CALL, 1),
    "merton": (MERTON, paths.European(100), 2),
    "jumps-asian": (BUSY, paths.Asian(100), 2),
    "jumps-lookback": (BUSY, paths.Lookback(put=True), 1),
    "thinned": (THINNED, paths.Asian(itself), 2),
    "gamma": (GAMMA, paths.Asian(100), 2),
    "nig": (NIG, paths.Asian(100), 2),
}
EVERY_KIND = pytest.mark.parametrize(("process", "payoff", "beta"), RATES.values(), ids=RATES)


def corrections(process, payoff, steps, m):
    problem, s = inner(process, payoff), np.array([process.initial], float).reshape(1, -1)
    z = normals(problem, steps, m)
    return problem.loss(s, z) - problem.loss(s, (z[:, :, ::2] + z[:, :, 1::2]) / math.sqrt(2))


@EVERY_KIND
def test_corrections_fall(process, payoff, beta):
    m = 2**15 if isinstance(payoff, paths.Digital | paths.Barrier) else 2**11
    first_steps = 2 * inner(process, payoff).steps
    coarse, fine = (corrections(process, payoff, first_steps * k, m) ** 2 for k in (1, 8))
    # Half the rate tells a coupling from none, well clear of the noise and of coarse grids' quirks.
    assert fine.mean() < coarse.mean() / 8 ** (beta / 2)


@pytest.mark.parametrize("process", [GAMMA, NIG], ids=["gamma", "nig"])
def test_a_levy_twin_is_part_of_the_fine_path(process):
    assert np.abs(corrections(process, paths.European(100), 6, 256)).max() < 1e-9
    assert corrections(process, paths.Lookback(), 12, 256).min() > -1e-9


@EVERY_KIND
def test_the_loss_is_a_pure_function_of_each_path(process, payoff, beta):
    problem = inner(process, payoff)
    s, z = np.outer([0.9, 1, 1.2], process.initial), normals(problem, 8, 5, n=3)
    s.flags.writeable = z.flags.writeable = False
    whole, copy = problem.loss(s, z), pickle.loads(pickle.dumps(problem))
    with ThreadPoolExecutor(2) as pool:
        alone = pool.map(lambda i: copy.loss(s[i[:1],], z[i][None, None]), np.ndindex(3, 5))
    np.testing.assert_allclose(np.reshape(list(alone), (3, 5)), whole, rtol=1e-10, atol=1e-10)


def month(y):
    return 100 * np.exp(0.06 * y)


def test_a_long_calls_value_at_risk():
    today = call_price(100, 100, 0.2, 0.05)
    problem = from_paths(
        STOCK, paths.European(100), outer_dim=1, scenario=month, scale=-1, offset=today
    )
    result = nq.estimate(problem, nq.ValueAtRisk(0.95), rmse=0.1, seed=SEED, workers=1)
    assert_agrees(result, today - call_price(month(ndtri(0.05)), 100, 0.2, 0.05))


def test_the_chance_that_a_price_with_jumps_is_high():
    problem = from_paths(MERTON, paths.European(first), outer_dim=1, scenario=month)
    result = nq.estimate(problem, nq.Probability(month(1.0)), rmse=0.01, seed=SEED, workers=1)
    assert_agrees(result, ndtr(-1))


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_states_and_weights_are_matched_by_label(kind):
    pair = paths.GBM(initial={"a": 1, "b": 1}, volatility=0)
    problem = from_paths(
        pair,
        paths.European(0, weights={"b": 10, "a": 1}),
        outer_dim=2,
        scenario=lambda y: kind({"b": 2 + y[:, 0], "a": 3 + y[:, 1]}),
    )
    assert problem.loss(problem.scenario(np.zeros((1, 2))), normals(problem, 2, 1)) == 23


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"payoff": paths.Bermudan(first, 4)}, ValueError, "exercise rule"),
        ({"payoff": paths.Vega(paths.European(100))}, ValueError, "Vega cannot be an inner"),
        ({"payoff": first}, TypeError, r"paths.European\(f\)"),
        ({"payoff": SPOT_CALL}, ValueError, "weights must be 1 finite"),
        ({"process": nq.models.gaussian()}, TypeError, "process must be"),
        ({"process": replace(BUSY, maturity=1e8)}, ValueError, "jumps a path"),
        ({"scenario": [100]}, TypeError, "scenario must be a function"),
        ({"steps": 0}, ValueError, "steps must be at least"),
        ({"scale": math.nan}, ValueError, "scale must be finite"),
        ({"offset": "1"}, TypeError, "offset must be a number"),
    ],
)
def test_bad_arguments_are_refused_at_once(changes, error, words):
    arguments = {"process": STOCK, "payoff": paths.Asian(100), "outer_dim": 1, "scenario": month}
    with pytest.raises(error, match=words):
        from_paths(**arguments | changes)


ROOT = paths.SDE(initial=1, drift=0, diffusion=lambda t, x: np.sqrt(x))


@pytest.mark.parametrize(
    ("process", "scenario", "words"),
    [
        (HESTON, month, r"must return shape \(\d+, 2\): the process's whole state"),
        (STOCK, lambda y: {"spot": month(y)}, "no labels"),
        (replace(STOCK, initial={"a": 1}), lambda y: {"b": month(y)}, "lacks 'a'"),
        (STOCK, itself, "GBM cannot start below zero"),
        (NIG, itself, "NIG cannot start below zero"),
        (ROOT, itself, "outside the process's domain: its diffusion"),
    ],
)
def test_a_bad_scenario_is_named(process, scenario, words):
    problem = from_paths(process, paths.European(1), outer_dim=1, scenario=scenario)
    with pytest.raises(ValueError, match=words):
        nq.estimate(problem, nq.Probability(1), rmse=0.1, seed=SEED, workers=1)


def test_a_path_that_blows_up_is_not_hidden_by_its_payoff():
    paid = samples(ROOT, paths.Digital(1), 0.01, 8, m=256)
    assert 0 < np.isnan(paid).sum() < len(paid)
