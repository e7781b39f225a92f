"""A user's smoothing and regressor, and the promise that no part is silently ignored."""

import functools
import itertools
import json
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from support import (
    SEED,
    assert_agrees,
    assert_honest,
    problem,
    runs,
    stop_at,
)

import nestqmc as nq
from nestqmc import paths
from nestqmc.samplers import GPCA, Lattice, Sobol

LINEAR = problem(lambda y, z: (y @ [0.6, 0.8])[:, None] + z @ [1.2, 1.6], 2, 2)
ABOVE, EXACT = nq.Probability(1.5), stats.norm.sf(1.5)
MEAN = nq.Expectation(np.square)


def arctan(x, level):
    return 0.5 + np.arctan(8 * 2**level * x) / np.pi


def recorded(model, quantity, method, **options):
    """Return a result, and the text of its warnings about parts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nq.estimate(model, quantity, method=method, seed=SEED, workers=1, **options)
    return result, " ".join(str(x.message) for x in caught if x.category is RuntimeWarning)


def test_the_sigmoid_as_a_users_step_gives_the_same_levels():
    own = nq.Smoothing(lambda x, level: expit(8 * 2**level * x))
    methods = {
        name: nq.Method(smoothing=x) for name, x in {"own": own, "ours": nq.Sigmoid(r=2)}.items()
    }
    found = nq.compare_methods(LINEAR, ABOVE, methods, levels=range(3), n=500, seed=SEED)
    assert found["own"].variance == pytest.approx(found["ours"].variance)


@pytest.mark.parametrize(
    ("step", "more"),
    [
        (arctan, {}),
        (arctan, {"adaptivity": nq.Adaptive()}),
        # It is one-sided, so its bias is of the first order.
        (lambda x, level: np.clip(2**level * x, 0, 1), {"coupling": "antithetic"}),
        # It is flat on the first levels, where they all agree.
        (lambda x, level: expit(4**level * x / 1e3), {}),
    ],
)
def test_a_users_step_has_its_bias_judged(step, more):
    method = nq.Method(smoothing=nq.Smoothing(step), **more)
    results = runs(LINEAR, ABOVE, 3, rmse=4e-3, method=method)
    assert all(r.converged and "Smoothing(" in r.method for r in results)
    assert_honest(results, EXACT)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, level: expit(2 * x),
        lambda x, level: expit(2 ** min(level, 2) * x),
        lambda x, level: expit(1.05**level * 4 * x),
        lambda x, level: 0.01 + 0.98 * expit(2**level * x),
        lambda x, level: expit(-(2**level) * x),
    ],
)
def test_a_step_that_does_not_sharpen_is_reported(step):
    method = nq.Method(smoothing=nq.Smoothing(step))
    with pytest.warns(nq.ConvergenceWarning, match="does not sharpen"):
        result = nq.estimate(LINEAR, ABOVE, rmse=0.02, max_cost=1e7, method=method, seed=SEED)
    assert (result.status, result.bias) == (nq.Status.DOUBTFUL, np.inf)
    with pytest.warns(RuntimeWarning, match="does not sharpen"):
        nq.level_statistics(LINEAR, ABOVE, method=method, levels=[0, 1], n=100)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, level: np.tanh(x), r"must lie in \[0, 1\], but gave -"),
        (lambda x, level: np.nan * x, "but gave nan"),
        (lambda x, level: 0.5, r"step returned shape \(\)"),
        (lambda x: x, "takes 1 positional argument"),
        (3, "step must be a function"),
    ],
)
def test_a_bad_step_is_refused(step, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nq.estimate(LINEAR, ABOVE, rmse=0.1, method=nq.Method(smoothing=nq.Smoothing(step)))


def test_a_checkpoint_knows_a_step_by_its_values(tmp_path):
    def run(step, **more):
        method, path = nq.Method(smoothing=nq.Smoothing(step)), tmp_path / "run.json"
        return nq.estimate(
            LINEAR, ABOVE, rmse=5e-3, method=method, seed=1, **{"checkpoint": path} | more
        )

    whole = run(arctan, checkpoint=None)
    with pytest.raises(KeyboardInterrupt):
        run(arctan, progress=stop_at(whole.cost / 2))
    assert run(functools.partial(arctan)).value == whole.value
    with pytest.raises(ValueError, match="method"):
        run(lambda x, level: arctan(2 * x, level))


class Function:
    """A regressor that ignores its data."""

    def __init__(self, predict):
        self.predict = predict

    def fit(self, x, y):
        pass


def test_a_regressor_is_fitted_on_the_scenarios_and_is_the_proxy():
    seen = []

    class Watched(LinearRegression):
        def fit(self, x, y):
            seen.append(x)
            return super().fit(x, y)

    def scenario(y):
        return {
            "price": 100 + 7 * y[:, 0],
            "code": np.where(y[:, 1] > 0, 7, 3),
            "name": np.full(len(y), "a"),
        }

    def loss(s, z):
        return s["price"] + s["code"] + z[..., 0]

    model, mine = problem(loss, 2, scenario=scenario), Watched()
    (result,) = runs(
        model, nq.Expectation(np.positive), 1, max_cost=2000, method=nq.Proxy(model=mine)
    )
    assert_agrees(result, 105)
    assert all(x.shape[1] == 2 and set(x[:, 1]) == {3, 7} for x in seen)
    assert len(seen) == 3
    assert not hasattr(mine, "coef_")
    assert "Proxy(model=Watched())" in result.method


def test_a_results_proxy_calls_the_regressor_and_is_never_saved(tmp_path):
    model = problem(lambda s, z: s / 50 + np.sin(9 * z[..., 0]), scenario=lambda y: 100 + 9 * y)
    method, quantity = nq.Proxy(model=Function(lambda s: s[:, 0] / 50)), nq.ValueAtRisk(0.9)
    (result,) = runs(model, quantity, 1, max_cost=1000, method=method)
    assert result.proxy([[90.0], [110.0]]) == pytest.approx([1.8, 2.2])
    with pytest.raises(ValueError, match="holds no code"):
        result.proxy.save(tmp_path / "proxy.json")
    assert runs(model, quantity, 1, max_cost=1000, method=nq.Proxy(result.proxy))[0].rmse < 0.2


@pytest.mark.parametrize(
    "regressor",
    [
        Function(lambda s: np.zeros(len(s))),
        Function(lambda s: -s[:, 0]),
        Function(lambda s: 1e3 * np.sin(50 * s[:, 1]) + 1e4),
        DecisionTreeRegressor(max_depth=1),
    ],
    ids=["constant", "backwards", "wild", "stump"],
)
def test_a_bad_regressor_costs_only_variance(regressor):
    asked = [ABOVE, nq.ValueAtRisk(0.95), nq.ExpectedShortfall(0.95)]
    exact = EXACT, (z := stats.norm.ppf(0.95)), stats.norm.pdf(z) / 0.05
    found = runs(LINEAR, asked, 8, max_cost=2048, method=nq.Proxy(model=regressor))
    for results, value in zip(zip(*found, strict=True), exact, strict=True):
        assert_honest(results, value)
        assert np.median([r.rmse for r in results]) < value / 3


def test_a_regressor_serves_tables_and_vectors():
    rows = np.random.default_rng(SEED).standard_normal((500, 2))
    table = nq.NestedProblem.from_table(
        rows, inner_dim=2, outputs=2, loss=lambda s, z: s[:, None] + np.sin(9 * z)
    )
    asked = [nq.ExpectedShortfall(0.9, of=k) for k in (0, 1)]
    (found,) = runs(table, asked, 1, max_cost=4096, method=nq.Proxy(model=LinearRegression()))
    for result, column in zip(found, np.sort(rows.T), strict=True):
        assert_agrees(result, column[-50:].mean())


def test_a_checkpoint_fits_the_regressor_again(tmp_path):
    def run(depth=4, **more):
        method = nq.Proxy(model=DecisionTreeRegressor(max_depth=depth, random_state=0))
        options = {"max_cost": 2000, "seed": 1, "workers": 1, "checkpoint": tmp_path / "run.json"}
        return nq.estimate(LINEAR, MEAN, method=method, **options | more)

    whole = run(checkpoint=None)
    with pytest.raises(KeyboardInterrupt):
        run(progress=stop_at(1500))
    for result in run(), run():
        assert (result.value, result.proxy([[1, 1]])) == (whole.value, whole.proxy([[1, 1]]))
    (stored,) = json.loads((tmp_path / "run.json").read_text())["runs"].values()
    kept = stored["store"]["rounds"][-1]["proxy"]["parts"][0]["regressor"]
    assert set(kept) == {"scenarios", "targets", "matrix"}
    with pytest.raises(ValueError, match="method"):
        run(depth=5)


def test_a_campaign_with_a_regressor_opens_again(tmp_path):
    def opened():
        method, path = nq.Proxy(model=LinearRegression()), tmp_path / "campaign.json"
        return nq.Campaign(LINEAR, ABOVE, max_cost=1000, method=method, seed=SEED, checkpoint=path)

    while request := opened().ask():
        opened().tell(request.ids, LINEAR.loss(request.scenarios, request.normals[:, None])[:, 0])
    assert_agrees(opened().results(), EXACT)


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (LinearRegression, "must be an object with fit and predict"),
        (np.sin, "must be an object with fit and predict"),
        (Function(lambda s: s), r"predict returned shape \(\d+, 2\)"),
        (Function(lambda s: np.full(len(s), np.nan)), "predict returned NaN"),
    ],
)
def test_a_regressor_that_breaks_the_contract_is_refused(regressor, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nq.estimate(LINEAR, ABOVE, max_cost=500, method=nq.Proxy(model=regressor))


PARTS = [
    ("inner", Lattice()),
    ("outer", Sobol()),
    ("rotation", GPCA()),
    ("outer_rotation", GPCA()),
    ("smoothing", nq.Sigmoid()),
    ("smoothing", nq.Kernel()),
    ("smoothing", nq.Smoothing(arctan)),
    ("adaptivity", nq.Adaptive()),
    ("conditioning", nq.Conditioning()),
    ("importance", nq.Importance()),
    ("inner_importance", nq.InnerImportance()),
    ("extrapolation", nq.Multistep((1, 2))),
    ("search", nq.RobbinsMonro()),
    ("coupling", "antithetic"),
    ("inner_size", 16),
    ("driver", nq.Uniform()),
    ("driver", nq.ML2R()),
    ("driver", nq.Unbiased(initial_samples=32, max_level=3)),
    ("driver", nq.MultiIndex()),
    ("proxy", nq.Proxy()),
    ("proxy", nq.Proxy(model=LinearRegression())),
    ("proxy", nq.Regression()),
]


def test_every_pair_of_parts_runs_or_says_why_not():
    @functools.cache
    def outcome(numbers, searching):
        """Return the figures, the method's name and the warnings; or None, if it is refused."""
        quantity, rmse = (nq.ValueAtRisk(0.8), 0.2) if searching else (nq.Probability(0.8), 0.02)
        try:
            method = nq.Method(**dict(PARTS[k] for k in numbers))
            options = {"max_cost": 1024} if method.proxy else {"rmse": rmse}
            result, warned = recorded(LINEAR, quantity, method, **options)
        except ValueError:
            return None
        return (result.value, result.rmse, result.cost), result.method, warned

    faults, ran = [], 0
    for pair in itertools.combinations(range(len(PARTS)), 2):
        names = [PARTS[k][0] for k in pair]
        if names[0] == names[1] or not (found := outcome(pair, searching := "search" in names)):
            continue
        ran += 1
        figures, text, warned = found
        for name, other in zip(names, pair[::-1], strict=True):
            named = f", {name}=" in f", {text}"
            acted = figures != (outcome((other,), searching) or [None])[0]
            # There are no rare inner outcomes here, and a pilot may find that out in silence.
            told = f"{name}=" in warned or name == "inner_importance"
            if not (acted if named else told):
                faults.append((name, PARTS[other], text))
    assert not faults
    assert ran > 100


def test_parts_without_an_indicator_are_left_out():
    result, warned = recorded(LINEAR, MEAN, "amlqmc", rmse=0.1)
    assert "smoothing=Sigmoid(k0=8.0, r=None) is not used: an expectation has no" in warned
    assert "smoothing" not in result.method
    assert "GPCA" in result.method


def test_parts_that_a_budget_strips_are_named_in_a_warning():
    method = nq.Method(
        smoothing=nq.Kernel(), importance=nq.Importance(), rotation=GPCA(pilot=2**14)
    )
    result, warned = recorded(LINEAR, ABOVE, method, rmse=0.05, max_cost=20_000)
    assert warned.count("max_cost left too little") == 3
    assert not any(name in result.method for name in ("Kernel", "Importance", "GPCA"))


def test_a_gradient_that_cannot_be_used_draws_a_warning():
    vector = problem(lambda s, z: s[:, None] + z, 2, 2, outputs=2, gradient=lambda s, z: 1 + 0 * z)
    assert "gradient is not used" in recorded(vector, ABOVE, "gmlqmc", rmse=0.05)[1]
    plain = replace(LINEAR, gradient=lambda s, z: 0 * z + [1.2, 1.6])
    assert not recorded(plain, ABOVE, "gmlqmc", rmse=0.05)[1]


@pytest.mark.parametrize(
    ("name", "base", "attribute"),
    [
        ("smoothing", nq.Sigmoid, "__call__"),
        ("smoothing", nq.Sigmoid, "k0"),
        ("proxy", nq.Proxy, "fit"),
        ("rotation", GPCA, "fit"),
        ("driver", nq.Multilevel, "allocate"),
        ("inner", Sobol, "uniform"),
    ],
)
def test_a_subclass_that_is_not_run_is_not_named(name, base, attribute):
    mine, options = type("Mine", (base,), {attribute: lambda *_: 1})(), {"max_cost": 10_000}
    result, warned = recorded(LINEAR, ABOVE, nq.Method(**{name: mine}), **options)
    assert f"nothing uses the {attribute} of Mine, so it runs as a plain {base.__name__}" in warned
    plain, _ = recorded(LINEAR, ABOVE, nq.Method(**{name: base()}), **options)
    assert (result.value, result.method) == (plain.value, plain.method)


def test_a_subclass_may_change_a_default():
    @dataclass(frozen=True)
    class Steep(nq.Sigmoid):
        k0: float = 16.0

    result, warned = recorded(LINEAR, ABOVE, nq.Method(smoothing=Steep()), rmse=0.05)
    assert "Sigmoid(k0=16.0" in result.method
    assert not warned


def test_a_path_method_names_only_what_ran():
    stock, method = (
        paths.GBM(initial=100, volatility=0.2, rate=0.05, maturity=1),
        paths.Method(digital=paths.Splitting()),
    )
    result, warned = recorded(stock, paths.European(100), method, rmse=0.5)
    assert "the payoff is not a Digital" in warned
    assert "Splitting" not in result.method
    result, warned = recorded(stock, paths.Digital(100), method, rmse=0.05)
    assert "Splitting" in result.method
    assert not warned


def test_a_regression_takes_the_degree_that_validation_supports():
    def degrees(loss, dim):
        results = runs(problem(loss, dim), ABOVE, 5, max_cost=2048, method="regression")
        return np.median([int(r.method[-2]) for r in results])

    # The budget would bear the second degree in ten dimensions, and the fifth in one.
    assert degrees(lambda y, z: y.sum(axis=1, keepdims=True) + 30 * z[..., 0], 10) == 1
    assert degrees(lambda y, z: y**3 + np.sin(99 * z[..., 0]), 1) == 3
