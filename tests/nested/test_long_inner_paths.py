import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support import SEED, Recorded, assert_agrees, problem, stop_at

import nestqmc as nq
from nestqmc.samplers.reflections import leading_rotation

STEPS, VAR = 252, nq.ValueAtRisk(0.99)
# The deviation of the log of the prices' geometric mean.
SPREAD = 0.2 * np.linalg.norm(np.arange(1, STEPS + 1) / STEPS) / STEPS**0.5


def spot(y):
    return 100 * np.exp(0.04 * y)


def asian(s, z):
    logs = np.cumsum(0.2 * z / STEPS**0.5, axis=2)
    return np.maximum(s * np.exp(logs.mean(axis=2)) - 100, 0)


def exact():
    s = spot(ndtri(0.99))
    d = np.log(s / 100) / SPREAD
    return s * np.exp(SPREAD**2 / 2) * ndtr(d + SPREAD) - 100 * ndtr(d)


def test_the_rotation_is_orthogonal_and_leads_with_the_gradients():
    rng = np.random.default_rng(SEED)
    ways = np.linalg.qr(rng.standard_normal((300, 3)))[0].T
    gradients = np.diag([9.0, 3.0, 1.0]) @ ways
    matrix = np.eye(300) @ leading_rotation(np.vstack([gradients, -gradients]))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(300), atol=1e-12)
    np.testing.assert_allclose(np.abs(ways @ matrix[:, :3]), np.eye(3), atol=1e-12)


def test_an_asian_written_step_by_step_is_rotated_by_its_gradients():
    def error(method):
        model, seeds = problem(asian, inner_dim=STEPS, scenario=spot), range(3 * SEED, 3 * SEED + 3)
        results = [nq.estimate(model, VAR, max_cost=2e4, seed=s, method=method) for s in seeds]
        assert_agrees(results[0], exact())
        return np.median([result.std_error for result in results])

    assert error("auto") < min(error(nq.Method(proxy=nq.Proxy())), 1e-3 * exact())


def test_a_checkpoint_holds_it_and_the_workers_change_no_bit(tmp_path):
    model = problem(Recorded(asian), inner_dim=STEPS, scenario=spot)
    options = {"max_cost": 2e4, "seed": SEED}
    whole = nq.estimate(model, VAR, workers=1, **options)
    assert "GPCA" in whole.method
    assert whole.cost == model.loss.evaluations
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(model, VAR, checkpoint=tmp_path / "run", progress=stop_at(1.5e4), **options)
    assert repr(nq.estimate(model, VAR, checkpoint=tmp_path / "run", workers=3, **options)) == repr(
        whole
    )


def test_a_compiled_book_absorbs_it():
    book = nq.models.call_portfolio(150)
    y = nq.samplers.Sobol().normal(1, 2**14, 150, seed=SEED)[0]
    g = book.exact_loss(book.scenario(y))
    method = nq.Method.preset("gmlqmc", smoothing=nq.Kernel())
    result = nq.estimate(book, nq.Probability(book.threshold), rmse=0.02, method=method, seed=SEED)
    assert_agrees(result, np.mean(g > book.threshold), slack=4.5 * 0.5 / 2**7)
