import numpy as np
import pytest
from support import SEED, SIGMAS, never_sampled

import nestqmc as nq
from nestqmc.samplers import Sobol

PUT = nq.models.single_put()
LOSS = nq.Probability(PUT.threshold)


def test_the_papers_rates_at_32_assets():
    model = nq.models.call_portfolio(32)
    names = ["mlmc", "mlqmc", "gmlqmc", "amlqmc"]
    loss = nq.Probability(model.threshold)
    stats = nq.compare_methods(model, loss, names, levels=range(1, 5), n=16_000, seed=SEED)
    for name, beta in zip(names, (0.5, 0.91, 1.09, 1.14), strict=True):
        assert abs(stats[name].beta - beta) < SIGMAS * stats[name].beta_error
    assert stats["mlqmc"].beta - stats["mlmc"].beta > 0.15
    for name in ("mlmc", "mlqmc"):
        np.testing.assert_allclose(stats[name].kvf, 1, atol=0.05)
        assert stats[name].gamma == pytest.approx(1)
    assert (stats["amlqmc"].variance < stats["gmlqmc"].variance).all()
    assert (stats["gmlqmc"].variance < stats["mlqmc"].variance).all()


def test_sharing_samples_changes_no_figure():
    options = {"levels": [2, 0], "n": 500, "seed": 0}
    shared = nq.compare_methods(PUT, LOSS, ["mlqmc", "smlqmc", "mlmc"], **options)
    for name, stats in shared.items():
        alone = nq.level_statistics(PUT, LOSS, method=name, **options)
        np.testing.assert_allclose(alone.variance, stats.variance, rtol=1e-12)
        assert list(stats.cost) == [128, 32]


def test_means_that_are_only_noise_give_no_alpha():
    linear = nq.Expectation(lambda g: g)
    stats = nq.level_statistics(
        nq.models.gaussian(), linear, method="mlmc", levels=range(4), seed=SEED
    )
    assert np.isnan(stats.alpha)


def test_one_level_has_no_rates():
    stats = nq.level_statistics(PUT, LOSS, levels=[3], n=100, seed=0)
    assert stats.mean.shape == (1,)
    assert np.isnan([stats.alpha, stats.beta, stats.gamma, stats.eta]).all()


def test_independent_inner_points_have_the_known_variance_and_rates():
    study = nq.inner_variance(
        nq.models.gaussian(), method="mlmc", levels=range(4), n=4000, seed=SEED
    )
    assert (np.abs(study.variance - 25 / study.sizes) < SIGMAS * study.variance_error).all()
    assert abs(study.eta - 1) < SIGMAS * study.eta_error
    method = nq.Method.preset("mlmc", coupling="antithetic")
    stats = nq.level_statistics(
        nq.models.gaussian(), nq.Expectation(np.square), method=method, levels=range(5), seed=SEED
    )
    assert abs(stats.alpha - 1) < SIGMAS * stats.alpha_error
    assert abs(stats.beta - 2) < SIGMAS * stats.beta_error
    assert abs(stats.eta - 1) < SIGMAS * stats.eta_error


@pytest.mark.parametrize("black_box", [False, True])
def test_gpca_lowers_the_inner_variance(black_box):
    model = nq.models.call_portfolio(16)
    if black_box:
        loss = model.loss.__call__
        model = nq.NestedProblem(outer_dim=16, inner_dim=16, scenario=model.scenario, loss=loss)
    plain, rotated = (
        nq.inner_variance(model, method=m, levels=[4], seed=SEED) for m in ("mlqmc", "gmlqmc")
    )
    assert plain.variance - rotated.variance > SIGMAS * np.hypot(
        plain.variance_error, rotated.variance_error
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"levels": []}, "at least one level"),
        ({"levels": [1, 1]}, "none twice"),
        ({"levels": [-1]}, "at least 0"),
        ({"levels": [30]}, "limit"),
        ({"levels": 3}, "levels must be"),
        ({"n": 1}, "n must be"),
        ({"n": 1000, "method": nq.Method(outer=Sobol())}, "power of two"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nq.level_statistics(never_sampled(), LOSS, **options)
