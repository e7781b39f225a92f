"""The proxy that a user keeps, and estimates from results that already exist."""

import dataclasses
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stored_runs import FIXTURES
from support import SEED, SIGMAS, assert_agrees, assert_honest, never_sampled, problem, runs

import nestqmc as nq

VAR = nq.ValueAtRisk(0.99)


def market(y, spot=100):
    return {"stock": spot * np.exp(0.1 * y[:, 0]), "rates": 0.03 + 0.01 * (y[:, 1:] + y[:, :1] / 2)}


def g(s):
    return 100 - s["stock"].ravel() - 200 * s["rates"][:, 0]


def loss(s, z):
    return g(s)[:, None] + s["stock"] * (np.exp(0.2 * z[..., 0] + 0.1 * z[..., 1] - 0.025) - 1)


MODEL = problem(loss, 3, 2, scenario=market)


@pytest.fixture(scope="module")
def result():
    return nq.estimate(MODEL, VAR, max_cost=8000, seed=SEED)


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def test_it_is_called_on_scenarios_in_any_form(result, rng):
    s = market(rng.standard_normal((200, 3)))
    h, array = result.proxy(s), np.column_stack([s["stock"], s["rates"]])
    assert np.std(h - g(s)) < 0.02 * np.std(g(s))
    assert result.proxy.names == ["stock", "rates[0]", "rates[1]"]
    frame = pd.DataFrame(array, columns=result.proxy.names).iloc[:, ::-1].assign(note="text")
    assert result.proxy(array).tolist() == result.proxy(frame).tolist() == h.tolist()
    for wrong in (array[:, :2], {"spot": s["stock"], "rates": s["rates"]}):
        with pytest.raises(ValueError, match="must have the columns stock, rates"):
            result.proxy(wrong)


@pytest.mark.parametrize(
    "name", ["put", "32 calls", "solvency", "Giles and Haji-Ali", "coded table", "insurer"]
)
def test_as_a_function_of_the_scenario_it_gives_the_runs_quantile(name, rng):
    model = nq.suite.case(name).problem
    (result,) = runs(model, nq.ValueAtRisk(0.9), 1, max_cost=2000)
    h = result.proxy((model.scenario or np.asarray)(rng.standard_normal((20_000, model.outer_dim))))
    assert (
        np.quantile(h, 0.88) - SIGMAS * result.rmse
        <= result.value
        <= np.quantile(h, 0.92) + SIGMAS * result.rmse
    )


def test_it_is_saved_loaded_and_pickled_to_the_same_values(result, rng, tmp_path):
    result.proxy.save(tmp_path / "proxy.json")
    s = market(2 * rng.standard_normal((50, 3)))
    for copy in (
        nq.FittedProxy.load(tmp_path / "proxy.json"),
        pickle.loads(pickle.dumps(result)).proxy,
    ):
        assert copy(s) == pytest.approx(result.proxy(s), rel=1e-12)
    assert json.dumps(dataclasses.asdict(result))


def test_a_version_1_proxy_keeps_its_values():
    stored = json.loads((FIXTURES / "proxy_v1.values.json").read_text())
    proxy = nq.FittedProxy.load(FIXTURES / "proxy_v1.json")
    assert proxy(stored["scenarios"]) == pytest.approx(stored["values"], rel=1e-9)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x.pop("scales"),
        lambda x: x["names"].pop(),
        lambda x: x["parts"][0]["control"][1]["weights"].pop(),
        lambda x: x["parts"][0]["control"][1].update(kind="cube"),
        lambda x: x["parts"][0]["control"][0].update(height=None),
    ],
)
def test_a_damaged_proxy_is_refused(tmp_path, damage):
    damage(content := json.loads((FIXTURES / "proxy_v1.json").read_text()))
    (tmp_path / "proxy.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged"):
        nq.FittedProxy.load(tmp_path / "proxy.json")


def test_validation_tells_a_misfit_from_the_results_noise(result, rng):
    s = market(rng.standard_normal((4000, 3)))
    values = g(s)[:, None] + 4 * rng.standard_normal((4000, 4))
    good, bad = (result.proxy.validate(s, x) for x in (values, values + 3))
    assert good.rmse == pytest.approx(2, rel=0.1)
    assert good.misfit < 0.8 < 2.7 < bad.misfit
    assert bad.bias - good.bias == pytest.approx(-3)
    assert f"misfit {bad.misfit:.3g}" in nq.plots.validation(bad).get_title()
    with pytest.raises(ValueError, match="a row for each of the 4000"):
        result.proxy.validate(s, values[1:])


def test_each_factors_part_in_the_tail_is_its_contribution(result, rng):
    s = market(rng.standard_normal((400_000, 3)))
    tail = g(s) > np.quantile(g(s), 0.99)
    exact = {
        "stock": 100 - s["stock"][tail].mean(),
        "rates[0]": 6 - 200 * s["rates"][tail, 0].mean(),
        "rates[1]": 0,
    }
    for drivers in (result.proxy.drivers(0.99), result.proxy.drivers(0.99, scenarios=s)):
        assert drivers.parts == pytest.approx(exact, abs=0.6)
        assert list(drivers.parts) == list(drivers.to_frame()["column"]) == list(exact)
        assert sum(drivers.parts.values()) == pytest.approx(drivers.tail_loss - drivers.median_loss)
        assert sorted(drivers.losses)[::-1] == pytest.approx(
            result.proxy(pd.DataFrame(drivers.scenarios))
        )
        assert "rates[0]" in str(drivers)


def test_a_tables_proxy_has_its_labels(rng):
    rows = pd.DataFrame(rng.standard_normal((500, 2)), columns=["equity", "lapse"])
    model = nq.NestedProblem.from_table(rows, inner_dim=1, loss=lambda s, z: s[:, 1:] + z[..., 0])
    proxy = nq.estimate(model, VAR, max_cost=1000, seed=SEED).proxy
    assert proxy(rows[["lapse", "equity"]]) == pytest.approx(rows["lapse"], abs=1e-4)
    assert next(iter(proxy.drivers().parts)) == "lapse"


def test_yesterdays_proxy_lowers_todays_error():
    case = nq.suite.case("hedged book")
    starts = [nq.Proxy(start=r.proxy) for r in runs(case.problem, case.quantity, 5, max_cost=2**14)]
    today = dataclasses.replace(case.problem, scenario=lambda y: 1.02 * case.problem.scenario(y))
    warm = [r for x in starts for r in runs(today, case.quantity, 3, max_cost=1024, method=x)]
    cold = runs(today, case.quantity, 21, max_cost=1024)
    assert np.median([r.rmse for r in warm]) < np.median([r.rmse for r in cold]) / 1.5


def test_a_stale_proxy_costs_only_variance(result):
    other = problem(
        lambda s, z: np.log(s["stock"] / 100) * 10 + z[..., 1] ** 3, 3, 2, scenario=market
    )
    results = runs(other, VAR, 8, max_cost=1500, method=nq.Proxy(start=result.proxy))
    assert_honest(results, stats.norm.ppf(0.99))
    assert "start=" in results[0].method


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"outer_dim": 3, "inner_dim": 2}, "other columns"),
        ({"outer_dim": 3, "scenario": market}, "other inner normals"),
    ],
)
def test_another_problems_proxy_is_refused(result, model, message):
    with pytest.raises(ValueError, match=message):
        nq.estimate(never_sampled(**model), VAR, max_cost=1000, method=nq.Proxy(start=result.proxy))


def from_results(seed, quantity, m=2, n=4000, design=False):
    rng = np.random.default_rng(seed)
    s = rng.uniform(-4.5, 4.5, (n, 2)) if design else np.sort(rng.standard_normal((n, 2)), axis=0)
    s[:, 1] = rng.permutation(s[:, 1])
    values = np.exp(s[:, :1] / 2) + (2 + s[:, 1:]) * rng.standard_normal((n, m))
    return nq.estimate_from_results(
        s, values.squeeze(), quantity, population=rng.standard_normal((9000, 2)) if design else None
    )


@pytest.mark.parametrize("options", [{"m": 1}, {"m": 2}, {"m": 5}, {"design": True}], ids=str)
def test_existing_results_give_honest_errors(options):
    asked = [
        nq.ValueAtRisk(0.95),
        nq.Probability(2),
        nq.Expectation(np.square),
        nq.ExpectedShortfall(0.95),
    ]
    edge = stats.norm.ppf(0.95)
    exact = (
        np.exp(edge / 2),
        stats.norm.sf(2 * np.log(2)),
        np.exp(0.5),
        20 * np.exp(1 / 8) * stats.norm.sf(edge - 0.5),
    )
    found = [from_results(8 * SEED + k, asked, **options) for k in range(8)]
    for results, value in zip(zip(*found, strict=True), exact, strict=True):
        assert_honest(results, value)
    # The quantile of the rows' own means is over twice the true one.
    assert np.median([x[0].rmse for x in found]) < exact[0] / 5
    assert "The error bar assumes" in found[0][0].explain()


def test_existing_results_correct_a_proxy_that_cannot_follow_them(rng):
    s = rng.standard_normal((4000, 2))
    values = s[:, :1] + np.sign(np.sin(999 * s[:, 1:])) + 0.1 * rng.standard_normal((4000, 2))
    assert_agrees(
        nq.estimate_from_results(s, values, nq.Probability(2)),
        (stats.norm.sf(1) + stats.norm.sf(3)) / 2,
    )


def test_a_row_for_each_scenario_and_result_is_not_taken_for_more_scenarios(rng):
    s = rng.standard_normal(200).repeat(20)
    values, mean = s + rng.standard_normal(4000), nq.Expectation(np.positive)
    assert nq.estimate_from_results(s, values, mean).rmse > 200**-0.5 / 3
    with pytest.warns(RuntimeWarning, match="200 distinct scenarios"):
        nq.estimate_from_results(s[1:], values[1:], mean)


def test_a_population_beyond_the_design_or_a_thin_tail_is_doubted(rng):
    s = rng.uniform(-2, 2, 500)
    values = s + rng.standard_normal(500)
    with pytest.warns(nq.ConvergenceWarning, match="outside the design"):
        nq.estimate_from_results(s, values, VAR, population=rng.standard_normal(5000))
    with pytest.warns(nq.ConvergenceWarning, match="larger population"):
        nq.estimate_from_results(s, values, nq.ValueAtRisk(0.999))
    with warnings.catch_warnings(action="error"):
        found = nq.estimate_from_results(s, values, VAR, population=rng.standard_normal(5000) / 2)
    assert found.proxy([1.0]) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("scenarios", "values", "message"),
    [
        (np.ones(99), np.ones(98), "a row for each"),
        (np.ones(9), np.ones(9), "at least 64"),
        (np.ones(99), np.r_[np.ones(98), np.nan], "values has NaN or infinity in row 98"),
        (pd.DataFrame(np.ones(99)), pd.Series(np.ones(99))[::-1], "same index"),
    ],
)
def test_results_that_do_not_fit_their_scenarios_are_refused(scenarios, values, message):
    with pytest.raises(ValueError, match=message):
        nq.estimate_from_results(scenarios, values, VAR)
