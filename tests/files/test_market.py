import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import nestqmc as nq
from nestqmc.files.market import history
from nestqmc.models import Asset
from nestqmc.samplers.correlation import correlation_matrix

NAMES = ["AAA", "LOW"]
HELD = "symbol,quantity\nAAA,1\nLOW,1\n"
DAYS = pd.bdate_range(end="2026-12-18", periods=80, name="Date")
MOVES = np.random.default_rng(0).standard_normal((80, 2)) @ [[0.02, 0.01], [0, 0.01]]
PRICES = pd.DataFrame(100 * np.exp(MOVES.cumsum(axis=0)), DAYS, NAMES).round(2)


def bars(name):
    close = PRICES[name]
    return pd.DataFrame({"Open": close + 1, "Low": close - 1, "Close": close, "Volume": 45000})


def each(pattern, write):
    return {"h/" + pattern.format(name, name.lower()): write(name) for name in NAMES}


def one(text):
    return {"h.csv": text}


BOTH = pd.concat({name: bars(name) for name in NAMES}, axis=1, names=["Ticker", "Price"])
LAYOUTS = {
    "wide": one(PRICES[NAMES[::-1]].assign(NAV="x").to_csv()),
    "unnamed index, with times": one(PRICES.rename_axis(None).tz_localize("EST").to_csv()),
    "German": one(PRICES.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y")),
    "title and footer": one(
        f"Closing prices\n\n{PRICES.to_csv()}Average,1,2\nSource: the exchange\n"
    ),
    "serial dates": one(PRICES.set_axis((DAYS - pd.Timestamp("1899-12-30")).days).to_csv()),
    "long, in several spellings": one(
        PRICES.melt(ignore_index=False, var_name="Ticker", value_name="Close")
        .to_csv()
        .replace("AAA", "aaa.us", 3)
        .replace("BBB", "\uff22\uff22\uff22", 2)
    ),
    "write.table": one(PRICES.to_csv(sep=" ").removeprefix("Date ")),
    "long": one(PRICES.melt(ignore_index=False, var_name="Ticker", value_name="Close").to_csv()),
    "yfinance by ticker": one(BOTH.to_csv()),
    "yfinance by field": one(BOTH.swaplevel(axis=1).sort_index(axis=1).to_csv()),
    "quantmod": one(BOTH.set_axis([".".join(x) for x in BOTH.columns], axis=1).to_csv()),
    "Yahoo": each("{}.csv", lambda name: bars(name).to_csv()) | {"h/ZZZ.csv": "not read"},
    "Stooq": each("{1}_us_d.csv", lambda name: bars(name).to_csv()),
    "Stooq in bulk": each(
        "{1}.us.txt",
        lambda name: (
            bars(name)
            .assign(Ticker=f"{name}.US")
            .rename(columns=lambda x: f"<{x.upper()}>")
            .to_csv(date_format="%Y%m%d", index_label="<DATE>")
        ),
    ),
    "Nasdaq": each(
        "HistoricalData_{}.csv",
        lambda name: (
            bars(name)[::-1]
            .rename(columns={"Close": "Close/Last"})
            .to_csv(date_format="%m/%d/%Y", float_format="$%.2f")
        ),
    ),
}


@pytest.fixture
def estimate(read):
    def from_history(files, **keys):
        path = '"h.csv"' if "h.csv" in files else '"h"'
        return read(
            HELD, files=files, **{"assets": None, "correlation": None, "history": path} | keys
        )

    return from_history


def assert_estimated(book, prices, a_year=252):
    returns = np.log(prices).diff()
    assert [asset.name for asset in book.assets] == NAMES
    assert [asset.spot for asset in book.assets] == list(prices.iloc[-1])
    assert [a.volatility for a in book.assets] == pytest.approx(list(returns.std() * a_year**0.5))
    assert book.correlation == pytest.approx(returns.corr().to_numpy())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(estimate, layout):
    book = estimate(LAYOUTS[layout])
    assert_estimated(book, PRICES)
    assert book.warnings == []
    assert any("from 2026-08-31 to 2026-12-18" in line for line in book.notices)


def test_files_given_to_their_assets(estimate):
    files = {f"{i}.csv": bars(name).to_csv() for i, name in enumerate(NAMES)}
    assert_estimated(estimate(files, history='{AAA = "0.csv", LOW = "1.csv"}'), PRICES)
    assert_estimated(estimate(LAYOUTS["Yahoo"], history='"h/*.csv"'), PRICES)


@pytest.mark.parametrize(("step", "a_year"), [("D", 365), ("W-FRI", 52), ("BME", 12)])
def test_the_dates_give_the_frequency(estimate, step, a_year):
    prices = PRICES.set_axis(pd.date_range(end="2026-12-18", periods=80, freq=step))
    assert_estimated(estimate(one(prices.to_csv())), prices, a_year)


@pytest.mark.parametrize(
    ("week", "a_year"),
    [("Sun Mon Tue Wed Thu", 252), ("Mon Tue Wed Thu Fri Sat", 302.4), ("Mon Tue Wed Thu", 201.6)],
)
@pytest.mark.parametrize("every_day", [False, True])
def test_any_trading_week_gives_its_own_year(estimate, week, a_year, every_day):
    prices = PRICES.set_axis(pd.bdate_range(end="2026-12-17", periods=80, freq="C", weekmask=week))
    book = estimate(one((prices.asfreq("D") if every_day else prices).to_csv()))
    assert_estimated(book, prices, a_year)


def test_a_weekend_that_moves_leaves_the_year_as_it_is(estimate):
    prices = PRICES.set_axis([x - pd.Timedelta(days=int(k < 40)) for k, x in enumerate(DAYS)])
    assert_estimated(estimate(one(prices.to_csv())), prices)


def test_holidays_that_are_left_empty_are_no_trading_days(estimate):
    prices = PRICES.drop(DAYS[[7, 30, 31, 60]])
    assert_estimated(estimate(one(prices.reindex(DAYS).to_csv(na_rep="."))), prices)


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "Europe/London", "Asia/Tokyo", "Asia/Kolkata", "America/New_York"]
)
def test_midnights_in_other_time_zones_are_aligned(estimate, zone):
    def text(name):
        return bars(name).tz_localize(zone if name == "LOW" else "UTC").tz_convert("UTC").to_csv()

    assert_estimated(estimate(each("{}.csv", text)), PRICES)


def test_closing_times_stay_on_their_dates(estimate):
    closes = PRICES.shift(16, "h").tz_localize("America/New_York").tz_convert("UTC")
    assert_estimated(book := estimate(one(closes.to_csv())), PRICES)
    assert not book.warnings


def test_prices_that_are_a_day_apart_draw_a_warning(estimate):
    book = estimate(one(PRICES.assign(LOW=PRICES.AAA.shift(1)).to_csv()))
    assert "LOW follows AAA one date later" in book.warnings[0]


@pytest.mark.parametrize("step", ["B", "W-FRI", "BME"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x / 2, r"AAA moves by -[45]\d% on {}; if that is a split"),
        (lambda x: x / 100, "AAA moves by -99% on {}; if that is a change of unit"),
        (lambda x: x.iloc[0], "AAA does not move from {} to"),
    ],
)
def test_faults_in_prices_are_named_with_their_date(estimate, step, change, message):
    prices = PRICES.set_axis(pd.date_range(end="2026-12-18", periods=80, freq=step))
    prices.iloc[50:, 0] = change(prices.iloc[50:, 0])
    try:
        told = " ".join(estimate(one(prices.to_csv())).warnings)
    except ValueError as error:
        told = str(error)
    assert re.search(message.format(prices.index[50].date()), told)


@pytest.mark.parametrize(
    "text",
    [
        lambda name: (
            pd.concat({name: bars("AAA")}, axis=1, names=["Ticker", "Price"])
            .swaplevel(axis=1)
            .to_csv()
        ),
        lambda name: bars("AAA").assign(Symbol=name).to_csv(),
        lambda name: bars("AAA").add_prefix(f"{name}.")[[f"{name}.Close"]].to_csv(),
        lambda name: PRICES.AAA.rename(name).to_csv(),
        lambda name: f"Symbol: {name}\n{bars('AAA').to_csv()}",
    ],
)
def test_a_file_whose_own_ticker_is_not_its_name_draws_a_warning(estimate, text):
    def told(name, **keys):
        return " ".join(estimate(LAYOUTS["Yahoo"] | {"h/AAA.csv": text(name)}, **keys).warnings)

    assert "named for AAA, but its own ticker is ZINC" in told("ZINC")
    assert not told("AAA")
    assert not told("ZINC", history='{AAA = "h/AAA.csv", LOW = "h/LOW.csv"}')


def test_an_implausible_yield_draws_a_warning(read):
    files = {"assets.csv": "name,spot,vol,dividendYield\nAAA,100,0.3,0.4\nBBB,9,0.3,0.04"}
    (warning,) = read(files=files).warnings
    assert "the dividend yield is 40% for AAA;" in warning


def test_the_date_and_the_window_cut_the_history(estimate):
    book = estimate(LAYOUTS["wide"], date="2026-12-01", window='"8w"')
    assert_estimated(book, PRICES.loc["2026-10-06":"2026-12-01"])
    assert str(estimate(LAYOUTS["wide"], date=None).date) == "2026-12-18"
    assert "long before" in estimate(LAYOUTS["wide"], date="2027-02-01").warnings[0]


def test_returns_are_adjusted_and_the_spot_is_not(estimate):
    split = np.where(np.arange(80) < 40, 2, 1)
    files = each("{}.csv", lambda name: bars(name).assign(Close=PRICES[name] * split).to_csv())
    assert "if that is a split" in estimate(files).warnings[0]
    files = each(
        "{}.csv",
        lambda name: (
            bars(name)
            .assign(Close=PRICES[name] * split, **{"Adj Close": PRICES[name] / 2})
            .to_csv()
        ),
    )
    assert_estimated(estimate(files), PRICES)


def test_gaps_do_not_inflate_a_volatility(estimate):
    prices = PRICES.copy()
    prices.iloc[1:-1:2, 1] = np.nan
    prices.iloc[20:40, 0] = np.nan
    book = estimate(one(prices.to_csv(na_rep="null")))
    exact = np.log(PRICES).diff().std() * 252**0.5
    assert [asset.volatility for asset in book.assets] == pytest.approx(list(exact), rel=0.15)
    assert book.correlation == pytest.approx(np.log(prices.dropna()).diff().corr().to_numpy())


def test_the_table_wins_cell_by_cell(estimate):
    files = LAYOUTS["wide"] | {"assets.csv": "Ticker,Price,Vol %,Div\nAAA,,40,1%\nLOW,77,NA,\n"}
    first, second = estimate(files, assets='"assets.csv"').assets
    assert first == Asset("AAA", PRICES.AAA.iloc[-1], 0.4, 0, 0.01)
    assert second.spot == 77
    assert second.volatility == pytest.approx(np.log(PRICES.LOW).diff().std() * 252**0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PRICES.pct_change().to_csv(), "is not a price above zero"),
        (PRICES.to_csv(index=False), "no column of dates"),
        (PRICES.to_csv() + "2026-12-18,1,1\n", "row 82: 'AAA' has another price"),
        (PRICES.to_csv() + "2026-12-32,1,1\n", "row 82, column Date"),
        (PRICES.to_csv() + "2026-12-21,1,000.5,1\n", "row 82: there are 4 cells"),
        (PRICES[-3:].to_csv(), "at least 3 returns"),
        (PRICES[["AAA"]].to_csv(), "no market data for 'LOW'"),
        (PRICES["2026-12-01":"2026-12-11"].to_csv(date_format="%d/%m/%Y"), "ambiguous"),
        (bars("AAA").to_csv(), r"under \[history\]"),
    ],
    ids=lambda value: value[-20:],
)
def test_wrong_histories(estimate, text, message):
    with pytest.raises(ValueError, match=message):
        estimate(one(text))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_DATES", "MAX_PRICES"])
def test_limits_of_a_history(estimate, monkeypatch, limit):
    monkeypatch.setattr(history, limit, 79)
    with pytest.raises(ValueError, match="past the limit of 79"):
        estimate(LAYOUTS["wide"])


@pytest.mark.parametrize(
    "text",
    [
        "Name,Ticker,Last,Sigma,Dividend Yield (%),Ex-Div Date\nThe A Company,AAA,$100.00,30%,6,x",
        ",spot,vol,div\nAAA,100,0.3,0.06\nAs of Friday",
    ],
)
def test_assets_under_their_usual_names(read, text):
    book = read("symbol,qty\nAAA,1", files={"assets.csv": text}, correlation=None)
    assert book.assets == [Asset("AAA", 100, 0.3, 0, 0.06)]
    assert "assets.csv: the drift is taken as 0 for AAA" in book.notices


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,spot,vol,fwd div yld\nAAA,100,0.3,0.06", "may be the yearly dividend"),
        ("name,spot,vol,dividend\nAAA,100,0.3,$0.24", "amount of money"),
        ("name,spot,daily vol\nAAA,100,0.02", "may be the yearly volatility"),
        ("name,spot,vol,multiplier\nAAA,100,0.3,50", "belongs in the positions file"),
        ("name,spot,vol\nAAA,100,NA\nBBB,5,0.2", "row 2, column vol: the volatility is missing"),
        ("name,spot,vol\nAAA,£100,0.3\nBBB,€5,0.2", "in EUR and the book in GBP"),
    ],
)
def test_wrong_assets(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(files={"assets.csv": text})


@pytest.mark.parametrize(
    "text",
    [
        ",AAA,NA,BBB\nAAA\nNA,0.1\nBBB,0.2,0.3",
        "BBB,AAA,NA\n1,0.2,0.3\n0.2,1,0.1\n0.3,0.1,1",
        '"","AAA","NA.","BBB"\n"AAA",1,NA,NA\n"NA",0.1,1,NA\n"BBB",0.2,0.3,1',
        '"AAA" "NA" "BBB"\n"AAA" 1 0.1 0.2\n"NA" 0.1 1 0.3\n"BBB" 0.2 0.3 1',
    ],
)
def test_matrices(read, text):
    held = "symbol,qty\nAAA,1\nBBB,1\nNA,1"
    book = read(held, files={"c.csv": text}, correlation='"c.csv"')
    assert book.correlation.tolist() == [[1, 0.2, 0.1], [0.2, 1, 0.3], [0.1, 0.3, 1]]


def test_a_repair_is_told_once_with_its_largest_change(read):
    names = list("ABCDEFGHIJKL")
    returns = pd.DataFrame(np.random.default_rng(0).standard_normal((5, 12)), columns=names)
    files = {
        "assets.csv": "name,spot,vol\n" + "".join(f"{name},9,0.2\n" for name in names),
        "c.csv": returns.corr().round(2).to_csv(),
    }
    book = read("symbol,qty\nA,1\nB,1", files=files, correlation='"c.csv"')
    given = pd.read_csv(io.StringIO(files["c.csv"]), index_col=0).to_numpy()
    told = f"largest change is {np.abs(book.correlation - given).max():.2g},"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nq.read_portfolio(book.path)
    assert [told in str(warning.message) for warning in caught] == [True]
    with pytest.warns(RuntimeWarning, match=told):
        correlation_matrix(given, names)
