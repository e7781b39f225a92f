import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import pandas as pd
import pytest
from support import SEED

import nestqmc as nq

LEVELS = (nq.Level(0, 4096, 0.25, 0.01, 0.5, 3.0, 8192), nq.Level(1, 64, -0.002, 1e-3, 0.1, 9, 256))
RESULT = nq.Result(
    value=0.248, std_error=0.01, bias=0, converged=False, message="a < b", cost=8448, levels=LEVELS
)


@pytest.fixture(scope="module")
def statistics():
    options = {"method": "mlqmc", "levels": range(1, 4), "n": 500, "seed": SEED}
    return nq.level_statistics(nq.models.single_put(), nq.Probability(0.5), **options)


def shown(thing):
    """Return the text and the cells that a notebook shows, and the line that stands in a list."""
    page, pieces = (
        ElementTree.fromstring(f"<x>{thing._repr_html_()}</x>".replace("br>", "br/>")),
        [],
    )
    thing._repr_pretty_(SimpleNamespace(text=pieces.append), False)
    cells = [[cell.text for cell in row] for row in page.iter("tr")]
    return list(page.find("p").itertext()), cells, "".join(pieces)


def test_a_notebook_shows_a_result_and_that_it_missed_its_tolerance():
    text, cells, line = shown(RESULT)
    assert text == ["0.248 ± 0.01  (95%: 0.2284 to 0.2676; cost 8.45e+03)", "Not converged: a < b"]
    assert cells[2] == ["1", "64", "-0.002", "0.001", "0.1", "9", "256"]
    assert cells[2] == str(RESULT).splitlines()[-1].split()
    assert line == text[0] + ", not converged"


def test_a_notebook_shows_the_rates_and_each_level(statistics):
    (text,), (header, *rows), line = shown(statistics)
    assert f"β = {statistics.beta:.2f} ± " in text == line == str(statistics).splitlines()[0]
    variances = [float(row[header.index("variance")]) for row in rows]
    assert variances == pytest.approx(statistics.variance, rel=1e-3)


def test_data_frames(statistics):
    (row,) = RESULT.to_frame().itertuples()
    assert (row.value, (row.low, row.high), row.converged) == (0.248, RESULT.interval(), False)
    assert pd.DataFrame(RESULT.levels)["cost"].sum() == row.cost
    frame = statistics.to_frame()
    assert frame.loc[3, "kvf"] == statistics.kvf[-1]
    assert (frame.attrs["beta"], frame.attrs["n"]) == (statistics.beta, 500)


def test_a_data_frame_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        RESULT.to_frame()
