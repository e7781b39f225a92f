import numpy as np
import pytest
from support import SEED, assert_agrees, never_sampled, problem

import nestqmc as nq
from nestqmc.samplers import Lattice

MULTILEVEL = ["mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc"]
CASES = {1: 0.30000015, 4: 0.405402, 32: 0.383893, 64: 0.361513}


@pytest.mark.parametrize(
    ("d", "method"),
    [(d, m) for d in CASES for m in ["mc", "qmc", *MULTILEVEL] if d < 64 or m in MULTILEVEL],
)
def test_presets_give_the_reference_probabilities(d, method):
    model = nq.models.single_put() if d == 1 else nq.models.call_portfolio(d)
    result = nq.estimate(
        model, nq.Probability(model.threshold), rmse=0.007, method=method, seed=SEED
    )
    assert result.rmse <= 0.007
    assert_agrees(result, CASES[d])


@pytest.mark.parametrize("method", ["mc", "qmc", *MULTILEVEL])
def test_value_of_information(method):
    gain = nq.Expectation(lambda g: np.maximum(g, 0))
    result = nq.estimate(nq.models.gaussian(1), gain, rmse=0.003, method=method, seed=SEED)
    assert_agrees(result, 1 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("method", ["mc", "mlmc", "amlqmc"])
def test_cost_counts_every_evaluation_and_functions_get_doubles(method):
    sizes = []

    def loss(s, z):
        assert s.dtype == z.dtype == np.float64
        sizes.append(z.shape[0] * z.shape[1])
        return s + z.sum(axis=2)

    result = nq.estimate(
        problem(loss, inner_dim=3), nq.Probability(1), rmse=0.005, method=method, seed=0
    )
    assert result.cost == sum(sizes)


def test_functions_may_work_in_place():
    def loss(s, z):
        s *= 2
        z += s[:, None]
        return z[..., 0]

    def run(loss):
        return nq.level_statistics(problem(loss), nq.Probability(1), levels=[11], n=20, seed=0)

    assert run(loss).fine_mean == run(lambda s, z: 2 * s + z[..., 0]).fine_mean


def test_a_digital_payoff_warns_that_gpca_has_nothing_to_go_on():
    digital = problem(lambda s, z: s + (z.sum(axis=2) > 30), inner_dim=2)
    with pytest.warns(RuntimeWarning, match="zero gradients"):
        result = nq.estimate(digital, nq.Probability(0), rmse=0.01, method="gmlqmc", seed=SEED)
    assert_agrees(result, 0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rmse": 0}, "rmse must be positive"),
        ({"rmse": np.nan}, "rmse must be finite"),
        ({"rmse": "0.1"}, "rmse must be a number"),
        ({"rmse": None}, "give a tolerance"),
        ({"rtol": -1}, "rtol"),
        ({"method": "mlqcm"}, "Did you mean 'mlqmc'"),
        ({"method": 3}, "method must be"),
        ({"method": nq.Method(inner_size=48)}, "powers of two"),
        ({"method": nq.Method(inner=Lattice(), inner_size=2**21)}, "limit"),
        ({"seed": -1}, "seed"),
        ({"seed": 1.5}, "seed"),
        ({"workers": 0}, "workers"),
        ({"max_cost": 0}, "max_cost"),
        ({"executor": "local"}, "executor"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments_are_refused_before_sampling(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nq.estimate(never_sampled(), nq.Probability(0), **({"rmse": 0.1} | options))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nq.Probability(np.nan), "threshold"),
        (lambda: nq.Expectation(3), "function"),
        (lambda: never_sampled(inner_dim=-1), "inner_dim"),
        (lambda: never_sampled(outer_dim=21202), "limit"),
        (lambda: nq.Sigmoid(r=1), "greater than 1"),
        (lambda: nq.Method(coupling="anti"), "coupling"),
        (lambda: nq.Method(inner="sobol"), "Sampler"),
        (lambda: nq.Multilevel(replicates=12), "power of two"),
    ],
)
def test_bad_parts(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (problem(lambda s, z: z), r"loss returned shape \(\d+, \d+, 1\)"),
        (problem(lambda s, z: z[..., 0] * 1e200), "past the limit"),
        (problem(lambda s, z: z[..., 0] * 1j), "real numbers"),
        (
            problem(lambda s, z: s + z[..., 0], scenario=lambda y: y[None]),
            "scenario returned shape",
        ),
        (problem(lambda s, z: np.where(z[..., 0] > 2, np.nan, s)), "NaN or infinity .*level 0"),
        (problem(lambda s, z: z[..., 0] + (np.inf if z.shape[1] > 64 else 0)), "on level 2"),
        (
            problem(lambda s, z: s > z[..., 0], scenario=lambda y: y * np.nan),
            "scenario returned NaN",
        ),
    ],
)
@pytest.mark.parametrize("method", ["mlmc", "amlqmc"])
def test_bad_functions(bad, cause, method):
    with pytest.raises((ValueError, TypeError), match=cause):
        nq.estimate(bad, nq.Probability(0), rmse=0.01, method=method, seed=0)


def test_a_fresh_seed_is_reported_and_repeats_the_run():
    arguments = nq.models.gaussian(), nq.Probability(1)
    first, second = (nq.estimate(*arguments, rmse=0.01) for _ in range(2))
    assert first.seed != second.seed
    assert nq.estimate(*arguments, rmse=0.01, seed=first.seed).value == first.value
    assert f"± {first.rmse:.2g}" in str(first)
