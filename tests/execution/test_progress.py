import io
import threading

import numpy as np
import pytest
from stored_runs import STOCK, USER
from support import SEED, problem

import nestqmc as nq

CALLS = nq.models.call_portfolio(8)
LOSS = nq.Probability(CALLS.threshold)


def test_progress(capsys):
    calls = []
    result = nq.estimate(CALLS, LOSS, rmse=0.01, seed=0, progress=lambda *x: calls.append(x))
    assert calls[-1][0] == result.cost
    assert all(spent <= planned for spent, planned in calls)
    nq.estimate(CALLS, LOSS, rmse=0.01, seed=0)
    assert capsys.readouterr() == ("", "")
    nq.estimate(CALLS, LOSS, rmse=0.01, seed=0, progress=True)
    assert "evals" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "quantity", "options"),
    [
        (USER, nq.ValueAtRisk(0.995), {"rtol": 0.01}),
        (USER, nq.ValueAtRisk(0.9), {"rtol": 5e-4}),
        (USER, nq.ExpectedShortfall(0.975), {"rtol": 1e-3}),
        (CALLS, LOSS, {"rmse": 1e-4}),
        (CALLS, LOSS, {"rmse": 4e-3, "method": "mlmc"}),
        (STOCK, nq.paths.Lookback(), {"rmse": 5e-3}),
    ],
)
def test_the_bar_only_advances_and_is_nearly_full_only_near_the_end(model, quantity, options):
    calls = []
    result = nq.estimate(model, quantity, seed=SEED, progress=lambda *x: calls.append(x), **options)
    spent, expected = np.array(calls).T
    assert (np.diff(spent) >= 0).all()
    assert (spent[spent > 0.9 * expected] == result.cost).all()
    # The pilot is on the bar too.
    assert 0 < spent[0] < 0.05 * result.cost


def test_the_bar_appears_while_the_first_call_is_still_running(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            drawn.set() if "evals" in text else None

    def loss(s, z):
        assert drawn.wait(60)
        return s + z[..., 0]

    monkeypatch.setattr("sys.stderr", Terminal())
    assert nq.estimate(problem(loss), nq.Probability(0), rmse=0.05, seed=0, workers=1).converged
