"""What `nestqmc risk` says of a book."""

import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import SEED, SIGMAS

from nestqmc.cli.digits import to_error, with_error
from nestqmc.cli.main import main

ASSETS = "name,spot,volatility\nAAA,100,0.3\nBBB,50,0.2\n"
STOCKS = "symbol,quantity,desk\nAAA,100,north\nBBB,-300,south\nAAA,50,south\n"


@pytest.fixture
def risk(tmp_path, capsys):
    def run(positions, *options, horizon='"10d"', more=""):
        (tmp_path / "assets.csv").write_text(ASSETS)
        (tmp_path / "positions.csv").write_text(positions)
        (book := tmp_path / "book.toml").write_text(
            f"date = 2026-12-18\nhorizon = {horizon}\nrate = 0.02\ncorrelation = 0.4\n"
            f'assets = "assets.csv"\npositions = "positions.csv"\n{more}'
        )
        assert main(["risk", str(book), "--seed", str(SEED), *map(str, options)]) == 0
        printed = capsys.readouterr()
        assert "\x1b" not in printed.out + printed.err
        return json.loads(printed.out) if "--json" in options else printed.out

    return run


def test_the_report_opens_with_what_was_read(risk):
    table = "symbol,quantity,type\nAAA,100,Equity\nBBB,-300,Equity\nT 4%,5,Bond\nCash,,Cash\n"
    opening = risk(table, horizon=1, more='leave_out = ["Bond"]').partition("\n\n")[0]
    facts = {line[:14].strip(): line[14:] for line in opening.splitlines()}
    assert facts["positions"] == "2 on 2 assets, 1 of them short"
    assert facts["value today"] == "-5,000.00"
    assert facts["date"] == "2026-12-18"
    assert facts["horizon"].startswith("365 days (1 year")
    assert "Bond" in facts["left out"]
    assert "cash" in opening.casefold()


def test_json_has_the_same_facts(risk):
    facts = risk(STOCKS + "AAA  270117C00105000,-1,north\n", "--json")["book"]
    assert facts["instruments"] == {"stock": 3, "call": 1}
    assert facts["horizon_days"] == pytest.approx(10)
    assert facts["maturities"] == pytest.approx([30 / 365] * 2)


@pytest.mark.parametrize(
    ("by", "holdings"),
    [
        ("underlying", {"AAA": (150, 0), "BBB": (0, -300)}),
        ("Desk", {"north": (100, 0), "south": (50, -300)}),
    ],
)
def test_contributions_are_each_groups_mean_loss_in_the_tail(risk, by, holdings):
    (found,) = risk(STOCKS, "--var", 0.9, "--by", by, "--json")["contributions"]
    time, volatility = 10 / 365, np.array([0.3, 0.2])
    z = stats.qmc.MultivariateNormalQMC([0, 0], [[1, 0.4], [0.4, 1]], rng=SEED).random(2**20)
    falls = [100, 50] * -np.expm1(volatility * math.sqrt(time) * z - volatility**2 * time / 2)
    tail = falls[np.argsort(falls @ [150, -300])[-round(0.025 * len(z)) :]]
    assert [part["group"] for part in found["parts"]] == sorted(
        holdings, key=lambda name: -(tail @ holdings[name]).mean()
    )
    for part in found["parts"]:
        losses = tail @ holdings[part["group"]]
        error = math.hypot(part["rmse"], stats.sem(losses))
        assert abs(part["value"] - losses.mean()) < SIGMAS * error < 0.1 * found["total"]["value"]
    assert sum(x["value"] for x in found["parts"]) == pytest.approx(found["total"]["value"])


def test_the_report_shows_the_market_data_and_knows_the_column_that_it_groups_by(risk):
    table = "symbol,quantity,desk,iv\nAAA,1,north,\nBBB270319C00050000,1,south,45%\n"
    book = risk(table, "--by", "Desk", "--max-cost", 1000, "--json")["book"]
    assert not any("desk" in line for line in book["warnings"])
    shown = [book[x] for x in ("spots", "implied_volatilities", "dividends", "correlations")]
    assert shown == [[50, 100], [0.45, 0.45], [0, 0], [0.4, 0.4]]


def test_control_characters_in_a_group_are_escaped(risk):
    printed = risk(STOCKS.replace("north", "no\x1b[2Jrth"), "--by", "desk")
    assert "[2Jrth" in printed
    assert printed.split()[-1] == "100.0%"


def test_a_perfect_hedge_loses_exactly_nothing(risk):
    table = "instrument,underlying,quantity,strike,maturity\n" + "".join(
        f"{kind},AAA,{quantity},95,1\n"
        for kind, quantity in (("call", 70), ("put", -70), ("forward", -70))
    )
    for result in risk(table, "--json")["results"]:
        assert (result["value"], result["interval"]) == (0, [0, 0])


def test_the_plot_has_a_title_a_tail_and_only_known_digits(risk, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    options = "--var", 0.99, "--max-cost", 4000, "--json", "--plot", tmp_path / "loss.png"
    (var,) = risk(STOCKS, *options)["results"]
    whole, tail = figures[0].axes
    assert figures[0].get_suptitle() == "Loss of book.toml over 10 days from 2026-12-18"
    assert whole.get_xlim()[0] < 0 < tail.get_xlim()[0] < var["value"] < tail.get_xlim()[1]
    label = whole.get_legend().get_texts()[-1].get_text()
    assert label == f"VaR 0.99: {with_error(var['value'], var['rmse'], digits=1)}"


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (5880.1234, 12.3, "5880"),
        (5880.1234, 0.0996, "5880.12"),
        (1234567, 4321, "1234600"),
        (-0.0004, 0.2, "0.00"),
        (2.5, 0, "2.5"),
        (math.nan, math.inf, "nan"),
    ],
)
def test_a_value_is_rounded_at_its_errors_second_digit(value, error, shown):
    assert to_error(value, error) == shown
