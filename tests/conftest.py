import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def useless_proxy(monkeypatch):
    for name in ("fit_control", "fit_residual"):
        monkeypatch.setattr(
            f"nestqmc.nested.estimator.training.{name}", lambda proxy, *_, **__: proxy
        )
