import numpy as np
import pytest
from support import SEED, SIGMAS, assert_agrees, script_json, suite_case

import nestqmc as nq
from nestqmc import paths
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.suite.fixed.paths import BASKET, GAMMA, MERTON, STOCK

CALL, DIGITAL = paths.European(100), paths.Digital(100)
# Clark and Cameron's example, dX₁ = dW₁ and dX₂ = X₁·dW₂: the plainest noise that does not commute.
TWISTED = paths.SDE(
    initial=[0, 0],
    drift=lambda t, x: 0 * x,
    diffusion=lambda t, x: np.column_stack([np.ones(len(x)), x[:, 0]]),
)
WAVE = paths.European(lambda x: np.cos(x[:, 1]))


def measure(process, payoff, levels=range(4, 8), n=40_000, **parts):
    stats = nq.level_statistics(
        process, payoff, method=paths.Method(**parts), levels=levels, n=n, seed=SEED
    )
    assert (stats.consistency[1:] < SIGMAS / 3).all()
    return stats


def assert_rate(stats, beta):
    assert abs(stats.beta - beta) < 0.1 + SIGMAS * stats.beta_error


@pytest.mark.parametrize(
    ("name", "scheme", "beta"),
    [
        ("european", "euler", 1),
        ("european", "milstein", 2),
        ("asian", "milstein", 2),
        ("lookback", "euler", 1),
        ("lookback", "milstein", 2),
        ("basket-lookback", "milstein", 2),
        ("merton", "milstein", 2),
    ],
)
def test_variance_rates(name, scheme, beta):
    stated = (BASKET, paths.Lookback()) if name == "basket-lookback" else suite_case(name)[:2]
    assert_rate(measure(*stated, n=10_000, scheme=scheme), beta)


def test_the_barriers_bridge_keeps_the_paths_close():
    euler, milstein = (measure(*suite_case("barrier")[:2], scheme=s) for s in ("euler", "milstein"))
    assert milstein.variance[-1] < euler.variance[-1] / 4


@pytest.mark.parametrize(
    "fix", [paths.ConditionalExpectation(), paths.Splitting(), paths.ChangeOfMeasure()], ids=repr
)
def test_giless_fixes_give_three_halves(fix):
    assert_rate(measure(STOCK, DIGITAL, n=100_000, digital=fix), 1.5)


def test_haji_alis_fixes_double_eulers_rate():
    bare, adaptive, branching = (
        measure(STOCK, DIGITAL, range(2, 7), 200_000, scheme="euler", digital=fix)
        for fix in (None, nq.Adaptive(), paths.Branching())
    )
    assert_rate(bare, 0.5)
    assert_rate(adaptive, 1)
    assert adaptive.gamma < 1.2
    assert branching.beta > 0.9
    assert branching.kurtosis[-1] < bare.kurtosis[-1] / 4


def test_the_antithetic_coupling_makes_up_for_the_levy_areas():
    assert_rate(measure(TWISTED, WAVE, range(3, 6), scheme="euler"), 1)
    assert_rate(measure(TWISTED, WAVE, range(3, 6)), 2)
    assert_agrees(nq.estimate(TWISTED, WAVE, rmse=2e-3, seed=SEED), np.cosh(1) ** -0.5)


def test_mlqmc_costs_well_under_the_square_of_the_accuracy():
    loose, tight = (nq.estimate(STOCK, CALL, rmse=rmse, seed=SEED).cost for rmse in (3e-3, 1e-4))
    assert np.log(tight / loose) / np.log(30) < 1.85


def sde(drift=lambda t, x: 0 * x, diffusion=lambda t, x: x, **more):
    return paths.SDE(drift=drift, diffusion=diffusion, **more)


@pytest.mark.parametrize(
    ("process", "payoff", "method", "cause"),
    [
        (TWISTED, WAVE, paths.Method(scheme="milstein"), "does not commute"),
        (MERTON, CALL, paths.Method(scheme="antithetic"), "does not combine with jumps"),
        (MERTON, DIGITAL, paths.Method(digital=paths.Splitting()), "without jumps"),
        (GAMMA, CALL, paths.Method(scheme="euler"), "sampled exactly"),
        (STOCK, CALL, paths.Method.preset("unbiased", scheme="euler"), "needs β > γ"),
        (STOCK, paths.Delta(DIGITAL), paths.Method(digital=None), "continuous payoff"),
        (sde(), paths.Vega(CALL), "mlmc", "no volatility"),
        (STOCK, paths.European(100, weights=[1, 1]), "mlmc", "weights"),
        (sde(drift=lambda t, x: x[:, 0]), CALL, "mlmc", "drift returned shape"),
        (
            sde(drift=lambda t, x: x**50),
            DIGITAL,
            paths.Method(digital=None),
            r"blew up .* on level \d",
        ),
        (sde(drift=lambda t, x: np.sqrt(-x)), DIGITAL, "mlmc", "NaN or infinity on level 0"),
        (
            sde(jumps=paths.Jumps(rate=lambda t, x: x[:, 0], max_rate=1, after=lambda x, z: x)),
            CALL,
            "mlmc",
            "max_rate",
        ),
        (STOCK, CALL, "amlqmc", "unknown method"),
        (STOCK, nq.Probability(0), "mlmc", "must be a payoff"),
        (STOCK, CALL, nq.Method(), "paths.Method"),
    ],
    ids=range(15),
)
def test_refusals(process, payoff, method, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nq.estimate(process, payoff, rmse=0.1, method=method, seed=SEED)


@pytest.mark.parametrize("method", ["mlqmc", "unbiased"])
def test_paths_share_the_workers_and_the_checkpoints(tmp_path, method):
    def run(**options):
        return repr(
            nq.estimate(STOCK, paths.Lookback(), rmse=0.03, method=method, seed=0, **options)
        )

    def interrupt(spent, planned):
        if spent > 5e4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run.json", progress=interrupt)
    assert run(checkpoint=tmp_path / "run.json", workers=3) == run(workers=1)
    with pytest.raises(ValueError, match="another problem"):
        nq.estimate(STOCK, CALL, rmse=0.03, method=method, checkpoint=tmp_path / "run.json")


class Trapezoid(nq.Hierarchy):
    """∫₀¹ exp(Z·x) dx, whose mean is ∫₀¹ exp(x²/2) dx."""

    alpha = 2

    def cost(self, level):
        return 2**level

    def sample(self, level, block):
        f = np.exp(block.normals(1) * np.linspace(0, 1, 2**level + 1))
        coarse = np.trapezoid(f[:, ::2], dx=2 / 2**level) if level else None
        return nq.Batch(np.trapezoid(f, dx=1 / 2**level), coarse)


@pytest.mark.parametrize("method", ["mc", "qmc", "mlmc", "mlqmc", "ml2r", "unbiased", "auto"])
def test_your_own_hierarchy_gets_every_driver(method):
    assert_agrees(nq.estimate(Trapezoid(), rmse=2e-3, method=method, seed=SEED), 1.19495766)


class Seldom(Levels):
    """Pays once in 30,000 draws, after a pilot that was too hurried to find that."""

    least_events = 8

    def cost(self, level):
        return 2**level

    def sample(self, level, block):
        paid = (block.normals(1)[:, 0] > 4) * 1.0
        return nq.Batch(paid, paid if level else None)


@pytest.mark.parametrize("method", ["mlmc", "unbiased"])
def test_a_driver_waits_for_rare_outcomes_after_a_hurried_pilot(method):
    result = nq.estimate(Seldom(), rmse=1e-3, method=method, seed=SEED)
    assert result.value > 0
    assert_agrees(result, 3.1671e-5)


def test_nested_problems_get_the_unbiased_driver_too():
    method = nq.Method.preset("mlmc", coupling="antithetic", driver=nq.Unbiased())
    assert_agrees(
        nq.estimate(
            nq.models.gaussian(), nq.Expectation(np.square), rmse=0.01, method=method, seed=SEED
        ),
        1,
    )


def test_the_table_of_rates_runs():
    rows = script_json("experiments/paths.py", "--rates", "--levels", 4, "--samples", 2000)
    assert len(rows) == 14
    assert rows[1]["beta"] > rows[0]["beta"]
