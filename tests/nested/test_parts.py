from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr
from support import SEED, SIGMAS, assert_agrees, assert_mean, never_sampled, problem

import nestqmc as nq
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.sums import summarise
from nestqmc.nested.parts.conditioning.crossings import newton_mass, positive_mass, thinned_mass
from nestqmc.nested.parts.conditioning.lines import ConditionedHierarchy, LineSearch
from nestqmc.nested.parts.importance import fit_mixture
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.outputs import Output
from nestqmc.samplers import GPCA, IID, Lattice, PointSet, Sobol, streams
from nestqmc.suite.fixed.stress import noisy

HEDGED = nq.models.giles_haji_ali()
TAIL = nq.Probability(HEDGED.threshold)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t: np.exp(t) - 2, ndtr(-np.log(2))),
        (lambda t: np.floor(3 * t) - 0.5, ndtr(-1 / 3)),
        (lambda t: np.maximum(t - 1, 0), ndtr(-1)),
        # Both crossings lie between two nodes, where only the probes can find them.
        (lambda t: 0.04 - (t - 1) ** 2, ndtr(1.2) - ndtr(0.8)),
        (lambda t: (t + 1) * (t - 1) * (t - 2), ndtr(1) - ndtr(-1) + ndtr(-2)),
    ],
)
@pytest.mark.parametrize("slope", [0.0, 1.5, -40.0])
def test_the_mass_on_a_line_is_unbiased_even_with_rough_roots(f, expected, slope):
    n, nodes = 200_000, np.array([-4.0, 0.1, 4.0])
    uniforms = np.random.default_rng(SEED).random((n, 3))
    values, slopes = np.tile(f(nodes), (n, 1)), np.full(3, slope)
    mass = positive_mass(lambda rows, t: f(t), nodes, values, slopes, uniforms, 0.03)
    # A secant step can be exact, and then only rounding is left.
    assert abs(mass.mean() - expected) < SIGMAS * mass.std() / np.sqrt(n) + 1e-12


@pytest.mark.parametrize(("f", "most"), [(lambda t: t - 1, 3), (lambda t: np.expm1(t - 1), 4)])
def test_a_good_slope_finds_a_root_in_few_evaluations(f, most):
    nodes, calls = np.array([-4.0, 0.875, 4.0]), []

    def counted(rows, t):
        calls.append(t)
        return f(t)

    mass = positive_mass(counted, nodes, f(nodes)[None], np.ones(3), np.full((1, 3), 0.6), 1e-4)
    assert mass == pytest.approx(ndtr(-1), abs=1e-4)
    assert len(calls) <= most


def test_mixture_weights_restore_the_true_law():
    rng = np.random.default_rng(SEED)
    tail = rng.normal(size=(400, 3)) * [1, 2, 1] + np.outer(rng.choice([-3, 3], 400), [1, 0, 0])
    x, weights = fit_mixture(tail, np.ones(400)).draw(rng.normal(size=(200_000, 4)))
    assert weights.max() <= 4
    assert_mean(weights, 1)
    assert_mean(weights * (np.abs(x[:, 0]) > 4), 2 * ndtr(-4))


@pytest.mark.parametrize(
    "parts",
    [
        {"adaptivity": nq.Adaptive()},
        {"adaptivity": nq.Adaptive(theta=0.5), "inner": IID(), "coupling": "antithetic"},
        {"adaptivity": nq.Adaptive(), "smoothing": nq.Kernel(), "importance": nq.Importance()},
        {"smoothing": nq.Kernel(), "inner": IID()},
        {"importance": nq.Importance(), "outer": Lattice(), "rotation": GPCA()},
        {"conditioning": nq.Conditioning(), "inner": Lattice(), "outer": Sobol()},
        {"conditioning": nq.Conditioning(), "driver": nq.Uniform()},
        {
            "conditioning": nq.Conditioning(),
            "inner": PointSet(lambda m, d, rng: rng.random((m, d))),
            "driver": nq.Multilevel(initial_samples=64),
        },
        {"outer": Sobol(), "outer_rotation": GPCA(pilot=16), "driver": nq.Uniform(replicates=8)},
    ],
    ids=lambda parts: "+".join(parts),
)
def test_parts_compose(parts):
    straddle = nq.suite.case("straddle")
    result = nq.estimate(
        straddle.problem, straddle.quantity, rmse=0.02, method=nq.Method(**parts), seed=SEED
    )
    assert_agrees(result, straddle.exact)


def test_adaptivity_doubles_beta_while_the_cost_only_doubles():
    stats = nq.compare_methods(HEDGED, TAIL, ["mlmc", "adaptive"], levels=range(1, 7), seed=SEED)
    assert abs(stats["mlmc"].beta - 0.5) < 0.05 + SIGMAS * stats["mlmc"].beta_error
    assert abs(stats["adaptive"].beta - 1) < SIGMAS * stats["adaptive"].beta_error
    assert stats["adaptive"].gamma < 1.2
    assert (stats["adaptive"].consistency[1:] < SIGMAS / 3).all()


def test_adaptivity_measures_the_qmc_error_not_the_sample_spread():
    methods = {"iid": "adaptive", "qmc": nq.Method(adaptivity=nq.Adaptive()), "fixed": "mlqmc"}
    stats = nq.compare_methods(HEDGED, TAIL, methods, levels=[3], seed=SEED)
    assert stats["qmc"].cost < 1.2 * stats["fixed"].cost < stats["iid"].cost
    assert stats["qmc"].variance < stats["fixed"].variance / 2


@pytest.mark.parametrize("d", [32, 64])
def test_the_kernel_keeps_kvf_low_where_the_sigmoid_does_not(d):
    model = nq.models.call_portfolio(d)
    methods = {"sigmoid": "gmlqmc", "kernel": nq.Method.preset("gmlqmc", smoothing=nq.Kernel())}
    stats = nq.compare_methods(
        model, nq.Probability(model.threshold), methods, levels=[2], n=6000, seed=SEED
    )
    assert stats["kernel"].kvf < 0.3 < 0.7 < stats["sigmoid"].kvf


def test_an_outer_rotation_makes_qmc_effective():
    line, _ = noisy(lambda y: y.sum(axis=1), 32, noise=0)
    methods = {"plain": nq.Method(outer=Sobol(), inner_size=1)}
    methods["rotated"] = nq.Method(outer=Sobol(), inner_size=1, outer_rotation=GPCA(pilot=32))
    stats = nq.compare_methods(line, nq.Probability(1), methods, levels=[0], n=2**15, seed=SEED)
    assert stats["rotated"].mean_error < stats["plain"].mean_error / 2


def test_bad_parts():
    with pytest.raises(ValueError, match="adaptivity needs"):
        nq.Method(adaptivity=nq.Adaptive(), inner_size=4)
    with pytest.raises(ValueError, match="between 1 and 2"):
        nq.Adaptive(r=2)
    with pytest.raises(ValueError, match="only estimate"):
        nq.level_statistics(never_sampled(), TAIL, method="auto")


def _scribbling_loss(s, z):
    z *= s[:, :1, None]
    return z.sum(axis=2)


@pytest.mark.parametrize("size", [8, 2**16])
@pytest.mark.parametrize("loss", [_scribbling_loss, nq.models.call_portfolio(3).loss])
def test_fixed_points_give_the_means_of_fresh_ones_every_time(loss, size):
    rng = np.random.default_rng(SEED)
    inner = Inner(loss, 3, Sobol()).rotated(np.linalg.qr(rng.normal(size=(3, 3)))[0])
    keys, sets, s = streams.keys(SEED, 3), np.array([2, 0, 2, 1]), rng.uniform(90, 110, (4, 3))
    expected = inner.means(s, keys[sets], size, start=size)[:, 0]
    means = inner.on_fixed_points(keys, size, start=size)
    for _ in range(2):
        np.testing.assert_allclose(means(s, sets), expected, atol=1e-11)


def test_refining_a_share_of_the_lines_leaves_no_bias():
    rng, nodes, calls = np.random.default_rng(SEED), np.array([-5.0, 0.0, 5.0]), []
    roots = 0.1 * rng.standard_normal(100_000)

    def f(lines, t):
        calls.append(len(lines))
        return np.expm1(3 * (t - roots[lines]))

    values = np.expm1(3 * (nodes - roots[:, None]))
    line_search = f, nodes, values, np.full(3, 3.0), rng.random((len(roots), 4)), 1e-3
    assert_mean(thinned_mass(*line_search, share=0.1) - ndtr(-roots), 0)
    assert sum(calls) < len(roots)
    with pytest.raises(AssertionError):
        assert_mean(newton_mass(*line_search[1:4])[0] - ndtr(-roots), 0)


def test_jags_beside_a_root_are_passed_over_but_a_deep_gap_there_is_not():
    def masses(depth, blur):
        def f(_, t):
            return np.where((t > 0.02) & (t < 0.04), -depth, t)

        n, nodes = 200_000, np.array([-4.0, -0.01, 4.0])
        uniforms = np.random.default_rng(SEED).random((n, 3))
        return positive_mass(f, nodes, np.tile(nodes, (n, 1)), np.ones(3), uniforms, 1e-4, blur)

    exact = 0.5 - (ndtr(0.04) - ndtr(0.02))
    assert_mean(jagged := masses(0.01, blur=0), exact)
    assert_mean(masses(1.0, blur=0.05), exact)
    assert masses(0.01, blur=0.05).std() < jagged.std() / 100


def test_lines_on_neighbouring_inner_points_have_the_same_mean_and_less_noise():
    noisy_line = problem(lambda s, z: s[:, :1] + np.expm1(z[..., 0] - 0.5), outer_dim=2)
    model, size = VettedProblem(noisy_line), 16
    search = LineSearch(
        np.array([-5, 0.9, 5]),
        np.array([-5, 0.9, 5]),
        np.ones(3),
        np.full(3, np.inf),
        1e-6,
        0,
        True,
    )
    apart, together = (
        summarise(
            ConditionedHierarchy(
                model.outer(),
                model.inner(Sobol()),
                size,
                [Output(True, 1.0)],
                replace(search, neighbours=x),
                2,
            ),
            0,
            Block(2**13, 0, SEED, Sobol(), 128),
        )
        for x in (False, True)
    )
    gap = apart.moments.mean[0] - together.moments.mean[0]
    assert abs(gap) < SIGMAS * np.hypot(apart.std_error[0], together.std_error[0])
    assert together.std_error[0] < 0.8 * apart.std_error[0]
