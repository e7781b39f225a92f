import numpy as np
import pytest
from scipy.special import ndtr
from support import SEED, SIGMAS, Recorded, assert_agrees, assert_honest, runs, stop_at

import nestqmc as nq

VAR, ES = nq.ValueAtRisk(0.99), nq.ExpectedShortfall(0.99)


def price(rows):
    # No polynomial follows the ripple, so only a row's own simulation can tell its value.
    return rows.mean(axis=1, keepdims=True) * (1 + 0.03 * np.sin(50 * rows[:, :1]))


def put(s, z):
    return np.maximum(100 - price(s) * np.exp(0.2 * z[..., 0] - 0.02), 0)


def table(n, weighted=False, loss=put):
    """Return the problem, and its exact answers by quantity."""
    rng = np.random.default_rng(SEED)
    rows = 100 * np.exp(0.1 * rng.standard_normal((n, 3)))
    weights = rng.lognormal(size=n) if weighted else None
    d = np.log(100 / price(rows)[:, 0]) / 0.2 + 0.1
    g = 100 * ndtr(d) - price(rows)[:, 0] * ndtr(d - 0.2)
    c = np.quantile(g, 0.99, weights=weights, method="inverted_cdf")
    exact = {
        VAR: c,
        ES: c + np.average(np.maximum(g - c, 0), weights=weights) / 0.01,
        nq.Probability(9): np.average(g > 9, weights=weights),
        nq.Expectation(np.square): np.average(g**2, weights=weights),
    }
    return nq.NestedProblem.from_table(rows, inner_dim=2, loss=loss, weights=weights), exact


def test_a_long_run_goes_on_without_its_oldest_samples(monkeypatch):
    monkeypatch.setattr("nestqmc.nested.estimator.strategy._KEPT_ROUNDS", 2)
    problem, exact = table(300)
    assert_agrees(nq.estimate(problem, ES, max_cost=20_000, seed=SEED), exact[ES])


@pytest.mark.parametrize("options", [{"rtol": 2e-3}, {"max_cost": 5000}])
@pytest.mark.parametrize(("n", "weighted"), [(7, True), (300, False), (3000, True)])
def test_the_answer_is_the_tables_own(n, weighted, options):
    problem, exact = table(n, weighted)
    (results,) = runs(problem, list(exact), 1, **options)
    for result, value in zip(results, exact.values(), strict=True):
        # One run in twenty or so doubts its error bar on this budget.
        assert result.converged or "max_cost" in options
        assert abs(result.value - value) <= SIGMAS * result.std_error + result.bias + 1e-12
        assert result.cost <= options.get("max_cost", np.inf)


def test_a_table_whose_tail_is_one_row_has_honest_errors():
    problem, exact = table(7, weighted=True)
    found = runs(problem, list(exact), 16, rtol=2e-3)
    for results, value in list(zip(zip(*found, strict=True), exact.values(), strict=True))[:2]:
        assert_honest(results, value)


def test_effort_goes_to_the_rows_that_matter():
    seen = []

    def loss(s, z):
        seen.append(np.column_stack([price(s), np.full(len(s), z.shape[1])]))
        return put(s, z)

    problem, exact = table(10_000, loss=loss)
    result = nq.estimate(problem, ES, rtol=1e-3, seed=SEED, workers=1)
    assert_agrees(result, exact[ES])
    prices, points = np.vstack(seen).T
    assert result.cost == points.sum() < 5e5
    prices, row = np.unique(prices, return_inverse=True)
    efforts = np.bincount(row, points)
    # The lowest prices lose the most.
    assert np.median(efforts[:100]) > 8 * np.median(efforts[len(prices) // 2 :])


def test_a_level_on_a_rows_edge_takes_that_row():
    rows = np.arange(100.0)
    problem = nq.NestedProblem.from_table(rows, inner_dim=1, loss=lambda s, z: s + z[..., 0])
    var, shortfall = nq.estimate(
        problem, [nq.ValueAtRisk(0.93), nq.ExpectedShortfall(0.93)], rmse=0.01, seed=SEED
    )
    assert_agrees(var, 92)
    assert_agrees(shortfall, 96)


@pytest.mark.parametrize(
    "method",
    ["mlqmc", "regression", nq.Method.preset("auto", inner=nq.samplers.Lattice())],
    ids=str,
)
def test_other_methods_sample_the_same_law(method):
    rows = {"mean": [0, 1, 4, 99], "scale": [[1, 0], [1, 1], [0, 2], [9, 9]]}
    problem = nq.NestedProblem.from_table(
        rows,
        inner_dim=2,
        loss=lambda s, z: s["mean"] + (s["scale"][:, None] * z).sum(axis=2),
        weights=[5, 3, 2, 0],
    )
    result = nq.estimate(problem, nq.Expectation(np.square), method=method, max_cost=2e5, seed=SEED)
    bias = 0 if method == "regression" else result.bias
    # A regression reads the table's law exactly, and its polynomial passes through three rows.
    assert abs(result.value - 3.5) < SIGMAS * result.std_error + bias < 1


def test_a_checkpoint_resumes_the_rows_and_knows_each_of_them(tmp_path):
    (problem, _), path = table(300, loss=Recorded(put)), tmp_path / "run.json"
    whole = nq.estimate(problem, VAR, rtol=1e-4, seed=SEED, workers=1)
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(
            problem, VAR, rtol=1e-4, seed=SEED, checkpoint=path, progress=stop_at(0.9 * whole.cost)
        )
    assert repr(nq.estimate(problem, VAR, rtol=1e-4, checkpoint=path)) == repr(whole)
    rows = problem.scenario.rows.copy()
    rows[17, 2] += 1e-9
    with pytest.raises(ValueError, match="another problem"):
        nq.estimate(
            nq.NestedProblem.from_table(rows, inner_dim=2, loss=put),
            VAR,
            rtol=1e-4,
            checkpoint=path,
        )


def test_labelled_weights_are_matched_to_their_rows():
    pd = pytest.importorskip("pandas")
    rows, weights = pd.DataFrame({"x": [1, 5]}, index=["a", "b"]), pd.Series({"b": 1, "a": 3})
    problem = nq.NestedProblem.from_table(
        rows, inner_dim=1, loss=lambda s, z: s + z[..., 0], weights=weights
    )
    assert_agrees(nq.estimate(problem, nq.Probability(3), rmse=1e-3, seed=SEED), 0.25)


@pytest.mark.parametrize(
    ("rows", "weights", "cause"),
    [
        ([], None, "shape"),
        (np.ones((2, 2, 2)), None, "shape"),
        ([[1, 2], [3]], None, "as many in each row"),
        (["a", "b"], None, "real numbers"),
        ([1, np.nan], None, "NaN or infinity in row 1"),
        (np.ma.array([1, 2], mask=[1, 0]), None, "NaN or infinity in row 0"),
        ({"a": [1, 2], "b": [1]}, None, "equally long"),
        ([1, 2], [1], r"weights must have shape \(2,\)"),
        ([1, 2], [1, -1], "row 1 has -1"),
        ([1, 2], [0, 0], "all zero"),
    ],
)
def test_bad_tables(rows, weights, cause):
    with pytest.raises(ValueError, match=cause):
        nq.NestedProblem.from_table(rows, inner_dim=1, loss=put, weights=weights)
