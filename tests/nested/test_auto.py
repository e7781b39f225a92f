import tracemalloc

import calibration
import numpy as np
import pytest
from scipy.special import ndtr
from support import SEED, SIGMAS, assert_agrees, assert_calibrated, problem, script_json

import nestqmc as nq
from nestqmc.suite.fixed.published import numpy_calls

ALL = {name: nq.suite.case(calibration.PUBLISHED.get(name, name)) for name in calibration.USUAL}


def run(name, loosen, seed):
    case = ALL[name]
    return nq.estimate(case.problem, case.quantity, rmse=loosen * case.rmse, seed=seed, workers=1)


@pytest.mark.parametrize("name", ALL)
def test_hard_problems(name):
    result = run(name, 1, SEED)
    assert result.rmse <= ALL[name].rmse
    assert result.method.startswith("auto: ")
    assert_agrees(result, ALL[name].exact)


@pytest.mark.parametrize(
    ("name", "loosen"),
    [
        ("jump in g", 1),
        ("tiny scale", 1),
        ("many crossings", 8),
        ("heavy outer tail, ES", 1),
        ("put, VaR", 4),
    ],
)
def test_calibration(name, loosen):
    case = ALL[name]
    assert_calibrated(
        lambda seed: run(name, loosen, seed), case.exact, loosen * case.rmse, seeds=30
    )


def test_the_papers_portfolio_as_a_black_box_costs_a_fraction_of_amlqmc():
    evaluations, box = [], numpy_calls(32)

    def loss(s, z):
        evaluations.append(z.shape[0] * z.shape[1])
        return box.loss(s, z)

    counted = problem(loss, 32, 32, scenario=box.scenario)
    result = nq.estimate(counted, nq.Probability(62.718197), rmse=1e-4, seed=SEED)
    assert_agrees(result, 0.383893, slack=1e-5)
    assert result.cost == sum(evaluations) < 2e6


def test_giles_and_haji_alis_problem_costs_a_hundredth_of_their_code():
    assert run("Giles and Haji-Ali", 1, SEED).cost < 1.6e7


@pytest.mark.parametrize("name", ["put, VaR", "put, ES", "rare event"])
def test_the_bits_do_not_depend_on_the_workers(name):
    case = ALL[name]
    result = nq.estimate(case.problem, case.quantity, rmse=case.rmse, seed=0, workers=3)
    assert repr(result) == repr(run(name, 1, 0))


@pytest.mark.parametrize("quantity", [nq.Probability, nq.ValueAtRisk, nq.ExpectedShortfall])
def test_the_currency_unit_does_not_matter(quantity):
    def run(unit):
        scaled = problem(lambda s, z: unit * (s + z[..., 0] ** 3))
        asked = quantity(unit) if quantity is nq.Probability else quantity(0.99)
        return nq.estimate(scaled, asked, rtol=0.01, seed=0)

    small, large = run(2.0**-30), run(2.0**30)
    assert small.cost == large.cost
    assert large.value / small.value == pytest.approx(1 if quantity is nq.Probability else 2.0**60)


CONSTANT = problem(lambda s, z: 2 + 0 * z[..., 0])
CAPPED = problem(lambda s, z: np.minimum(s, 1) + 1 + z[..., 0])


@pytest.mark.parametrize(
    ("flat", "quantity", "expected"),
    [
        (CONSTANT, nq.Probability(2), 0),
        (CONSTANT, nq.Probability(1), 1),
        (CONSTANT, nq.ValueAtRisk(0.9), 2),
        (CAPPED, nq.Probability(50), 0),
        (CAPPED, nq.Probability(-50), 1),
        (problem(lambda s, z: np.maximum(s, 0) + 0 * z[..., 0]), nq.Probability(0), 0.5),
    ],
)
def test_degenerate_problems_are_answered(flat, quantity, expected):
    result = nq.estimate(flat, quantity, rmse=1e-3, seed=SEED)
    assert_agrees(result, expected)
    assert result.rmse > 0
    assert result.cost < 1e6


@pytest.mark.parametrize(
    ("flat", "quantity", "message"),
    [
        (CAPPED, nq.Probability(2), "atom"),
        (CONSTANT, nq.ExpectedShortfall(0.9), "samples were equal"),
        (problem(lambda s, z: s + 3 * (s > 0) + 0 * z[..., 0]), nq.ValueAtRisk(0.5), "gap"),
    ],
)
def test_ill_posed_problems_are_reported(monkeypatch, flat, quantity, message):
    monkeypatch.setattr("nestqmc.nested.estimator.verdicts._PATIENCE", 2**20)
    with pytest.warns(nq.ConvergenceWarning, match=message):
        assert nq.estimate(flat, quantity, rmse=1e-3, seed=SEED).cost < 3e8


@pytest.mark.parametrize("run", range(6))
def test_a_loss_that_is_all_noise_is_given_up_cheaply(run):
    noise = problem(lambda s, z: 2 + z[..., 0])
    with pytest.warns(nq.ConvergenceWarning, match="atom"):
        assert nq.estimate(noise, nq.Probability(2), rmse=1e-3, seed=6 * SEED + run).cost < 3e8


@pytest.mark.parametrize("quantity", [nq.ValueAtRisk(0.95), nq.ExpectedShortfall(0.95)])
def test_a_noisy_atom_at_the_quantile_is_found(quantity):
    result = nq.estimate(CAPPED, quantity, rmse=0.01, seed=SEED)
    assert result.converged
    assert abs(result.value - 2) < SIGMAS * 0.01


@pytest.mark.parametrize(
    "quantity", [nq.Probability(0.5), nq.ValueAtRisk(0.9), nq.ExpectedShortfall(0.9)]
)
@pytest.mark.parametrize("budget", [100, 2e4, 1e5])
def test_max_cost_covers_the_pilot(quantity, budget):
    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        result = nq.estimate(
            nq.models.single_put(), quantity, rmse=1e-9, max_cost=budget, seed=SEED
        )
    assert result.cost <= budget
    assert budget < 1e5 or result.rmse < 0.1


@pytest.mark.parametrize("method", ["qmc", "mlqmc", "amlqmc", "adaptive"])
@pytest.mark.parametrize(
    ("quantity", "expected"),
    [(nq.ValueAtRisk(0.9), 0.85938722), (nq.ExpectedShortfall(0.9), 1.0316437)],
)
def test_the_presets_find_quantiles_too(method, quantity, expected):
    assert_agrees(
        nq.estimate(nq.models.single_put(), quantity, rtol=0.03, method=method, seed=SEED), expected
    )


@pytest.mark.parametrize("kind", [nq.ValueAtRisk, nq.ExpectedShortfall])
@pytest.mark.parametrize("level", [0, 1, 99, np.nan])
def test_bad_levels(kind, level):
    with pytest.raises(ValueError, match="level must"):
        kind(level)


def test_a_quantile_function_is_never_asked_for_its_end():
    pareto = problem(lambda s, z: s + z[..., 0], scenario=lambda y: (1 - ndtr(y)) ** -0.25)
    assert_agrees(nq.estimate(pareto, nq.ValueAtRisk(0.9999), rmse=0.02, seed=SEED), 10)


def test_a_relative_tolerance_on_a_zero_quantile_is_reported():
    with pytest.warns(nq.ConvergenceWarning, match="give rmse"):
        nq.estimate(nq.models.gaussian(1), nq.ValueAtRisk(0.5), rtol=0.01, seed=SEED)


def test_quantiles_keep_no_samples():
    method, gaussian = nq.Method(inner_size=1), nq.models.gaussian(0)
    nq.estimate(gaussian, nq.ValueAtRisk(0.9), rmse=0.1, method=method, seed=0)
    tracemalloc.start()
    result = nq.estimate(
        gaussian, nq.ValueAtRisk(0.9), rmse=1e-3, method=method, seed=SEED, workers=1
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * result.levels[0].samples
    assert abs(ndtr(result.value) - 0.9) < SIGMAS * 1e-3 * 0.18


def test_the_experiments_run(tmp_path):
    options = ["--runs", 3, "--workers", 1, "--out", tmp_path, "--methods", "auto", "amlqmc"]
    rows = script_json("experiments/calibration.py", "--problems", "put", "--loosen", 30, *options)
    assert [row["method"] for row in rows] == ["auto", "amlqmc"]
    assert all(row["ratio"] < SIGMAS for row in rows)
    data = script_json(
        "experiments/time_to_accuracy.py", "--d", 2, "--tolerances", 0.01, 0.002, *options
    )
    assert data["methods"]["auto"][1]["cost"] < data["methods"]["amlqmc"][1]["cost"]
    assert (tmp_path / "time_to_accuracy.png").exists()
