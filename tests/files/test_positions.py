import warnings

import pytest
from support import ROOT

import nestqmc as nq
from nestqmc.files.book import read_book
from nestqmc.models import Position

MARCH = 91 / 365
COVERED = [Position("stock", "AAA", 500), Position("call", "AAA", -500, 105, MARCH)]
OWN = "instrument,underlying,quantity,strike,maturity"
EXPORTS = {
    "usual names": """\
Ticker,Type,Qty,Strike Price,Expiration,Buy/Sell,Contract Size
AAA,Stock,500,,,Buy,1
AAA,Call,5,$105.00,03/19/2027,Sell,100
""",
    "sides in the position column": """\
Underlying,Position,Option Type,Contracts,Multiplier,Strike ($),Expiry (dd/mm/yyyy)
AAA,Long,,500,1,,
AAA,Short,C,-5,100,105,19/03/2027
""",
    "sides in the type": """\
asset,type,units,K,dte,mult
AAA,long stock,500,NA,NA,NA
AAA,Short Call,5,105,91,100
""",
    "Schwab": """\
"Positions for account Joint ...001 as of 04:10 PM ET, 2026/12/18"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Div $","Security Type",
"AAA","TOTAL AAA INC","500","$100.00","$50,000.00","N/A","Equity",

"Roth ...002"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Div $","Security Type",
"AAA 03/19/2027 105.00 C","CALL AAA $105 EXP 03/19/27","-5","$4.10","-$2,050.00","--","Option",
"MMFXX","PRIME FUND","900","$1.00","$900.00","--","Cash and Money Market",
"Cash & Cash Investments","--","--","--","$1,250.00","--","Cash and Money Market",
"Account Total","--","--","--","$50,100.00","--","--",
""",
    "Fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price Change,Current Value,Type
Z1,Cash Management,SWEEP**,HELD IN MONEY MARKET,,,$12.50,Cash,
Z1,Cash Management,AAA,AAA INC,500,+$1.00,"$50,000.00",Cash,
Z1,Cash Management, -AAA270319C105,AAA MAR 19 2027 $105 CALL,-5,-$0.10,-$2050.00,Margin,
Z1,Cash Management,Pending Activity,,,,$-20.00,,

"These figures are for your information only, and may be late, partial, or wrong."

Date downloaded Dec-18-2026 4:30 p.m ET
""",
    "Interactive Brokers statement": """\
Statement,Header,Field Name,Field Value
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,T. Price
Trades,Data,Order,Stocks,USD,BBB,7,1,50
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Value
Open Positions,Data,Summary,Stocks,USD,AAA,500,1,50000
Open Positions,Data,Lot,Stocks,USD,AAA,200,,20000
Open Positions,Data,Lot,Stocks,USD,AAA,300,,30000
Open Positions,Total,,Stocks,USD,,,,50000
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Value
Open Positions,Data,Summary,Equity and Index Options,USD,AAA 19MAR27 105 C,-5,100,-2050
Dividends,Header,Currency,Date,Description,Amount
""",
    "Interactive Brokers query": """\
CurrencyPrimary,FXRateToBase,AssetClass,Symbol,UnderlyingSymbol,UnderlyingConid,Multiplier,Strike,\
Expiry,Put/Call,PrincipalAdjustFactor,Quantity,Side,Weight
USD,0.9,STK,AAA,,,1,,,,,500,Long,0.0
USD,0.9,OPT,AAA   270319C00105000,AAA,77,100,105,20270319,C,,-5,Short,0.0
""",
    "Tastytrade": """\
Account,Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Underlying Last Price,IV Rank
5W1,AAA,STOCK,500,,,,,100.10,31
5W1,AAA   270319C00105000,OPTION,-5,"Mar 19, 2027",91d,105,Call,100.10,31
""",
    "Vanguard": """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
1,AAA INC,AAA,500,100,50000,
1,FEDERAL MONEY MARKET,MMFXX,12,1,12,
1,AAA 03/19/2027 105 C,,-5,4.1,-2050,

Account Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,Fees,
1,2026-12-01,2026-12-02,Buy,AAA INC,AAA,500,0,
""",
    "Interactive Brokers, long and short": """\
Statement,Header,Field Name,Field Value
Long Open Positions,Header,Asset Category,Symbol,Quantity
Long Open Positions,Data,Stocks,AAA,500
Short Open Positions,Header,Asset Category,Symbol,Quantity
Short Open Positions,Data,Equity and Index Options,AAA 19MAR27 105 C,5
""",
    "coded sections": """\
BOF,U1,Query
BOS,CORP,Corporate Actions
Symbol,Quantity
BBB,9
EOS,CORP,1
BOS,POST,Position
Symbol,Quantity
AAA,500
AAA   270319C00105000,-5
EOS,POST,2,47950
EOF
""",
    "sections that only their headers tell apart": "Symbol,Strike,Expiry,Profit\n"
    + 70 * "BBB,,,12\n"
    + "Trade Date,Action,Symbol,Qty\n2026-12-01,Buy,BBB,4\nHoldings\n"
    + "Symbol,Qty\nAAA,500\nName,Currency,Type,Balance\nMain,USD,Margin,7\n"
    + "Symbol,Qty\nAAA270319C00105000,-5\n",
    "thinkorswim": """\
Instrument,Qty,Days,Trade Price,P/L Day
AAA,,,,$12.00
AAA HOLDINGS INC COM,+500,,90.00,$10.00
100 (Weeklys) 19 MAR 27 105 CALL,-5,91,4.50,$2.00
""",
    "a heading above typed rows": """\
Underlying,Type,Qty,Strike,Expiry,Mult
AAA
,Stock,500
,Call,-5,105,2027-03-19,100
""",
    "trades": "Date,Symbol,Action,Qty\n2026-12-01,AAA,Buy,500\n2026-12-02,-AAA270319C105,Sell,5\n",
    "snapshots": """\
As of,Symbol,Qty
2026-12-17,AAA,400
2026-12-17,BBB,7
2026-12-18,AAA,500
2026-12-18,-AAA270319C105,-5
2026-12-21,AAA,900
""",
    "a note on a stock": "Symbol,Type,Name,Qty\nAAA,Stock,for the 19 Mar 2027 105 call,500\n"
    "-AAA270319C105,Option,CALL (50 SHS),-10\n",
    "symbols under Instrument": "Instrument,Qty.\nAAA,500\nAAA270319C00105000,-5\nTotal,495\n",
    "a contract in the description": "Symbol,Name,Qty\nAAA,,500\nAAA,AAA 19MAR27 105 C,-5\n",
    "R's write.table": """\
"instrument" "underlying" "quantity" "strike" "maturity"
"1" "stock" "AAA" 500 NA NA
"2" "call" "AAA" -500 105 2027-03-19
""",
    "subtotals": f"""\
desk,{OWN}
A,stock,AAA,500
A,call,AAA,-500,105,91d
Subtotal,,AAA,0
Subtotal,stock,AAA,500
,Total,,0
""",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(read, export):
    assert read(EXPORTS[export]).positions == COVERED


@pytest.mark.parametrize(
    "cells",
    [
        "2AAA 270319C00105000,",
        "AAA_031927C105,",
        "AAA MAR2027 105 C [AAA   270319C00105000 100],",
        "AAA 100 19 MAR 27 105 CALL,",
        ",Covered (AAA270319C00105000)",
        ",CALL (AAA) TRIPLE A CORP MAR 19 27 $105 (100 SHS)",
        "0378339ZZ,call (AAA) triple a 19 March 2027 105",
        "AAA,CALL BBB HOLDINGS $105 EXP 03/19/27",
        "AAA,CALL (AAA) S&P 500 ETF MAR 19 27 $105 (100 SHS)",
        "AAA,105 Call expiring 2027-03-19",
    ],
)
def test_an_options_terms_are_found_wherever_the_row_spells_them(read, cells):
    assert read(f"Symbol,Description,Qty\n{cells},-5").positions == COVERED[1:]


@pytest.mark.parametrize(
    "header",
    ["instrument,underlying,symbol,quantity", "Type,Underlying,Symbol,Qty", "Type,x,Symbol,Qty"],
)
@pytest.mark.parametrize("root", ["AAA1", "AAA7"])
def test_an_adjusted_or_mini_root_needs_a_multiplier(read, header, root):
    row = f"call,AAA,{root} 270319C00105000,-50"
    with pytest.raises(ValueError, match="give the row a multiplier"):
        read(f"{header}\n{row}")
    assert read(f"{header},multiplier\n{row},10").positions == COVERED[1:]


def test_rows_under_a_heading_with_no_market_data_are_not_the_last_headings(read):
    option = "100 19 MAR 27 105 CALL"
    book = read(
        f"Instrument,Qty\nAAA,\n{option},-5\nZZZ,\nZZZ INC,3\n{option},1", leave_out='["ZZZ"]'
    )
    assert (book.positions, len(book.left_out)) == (COVERED[1:], 2)


def test_the_stored_book():
    book = read_book(ROOT / "tests" / "fixtures" / "book_v2" / "book.toml")
    assert book.positions == [
        Position("stock", "ACME", 1200),
        Position("call", "ACME", -1200, 105, MARCH, price=4.1),
        Position("stock", "BOLT", -300),
    ]
    assert [(a.spot, a.dividend) for a in book.assets] == [(101, 0.01), (49.5, 0)]
    assert [a.volatility for a in book.assets] == [0.28, pytest.approx(0.3540, abs=1e-4)]
    assert book.horizon == 10 / 365
    assert book.labels("DESK") == ["cash equity", "options", "cash equity"]
    assert [line.split(":")[0] for line in book.left_out] == [
        f"export.csv, row {i}" for i in (7, 8)
    ]
    assert "export.csv, row 9: skipped, as cash" in book.notices
    assert "export.csv, row 10: skipped, as a total" in book.notices
    with pytest.raises(ValueError, match="Did you mean 'desk'"):
        book.labels("dsk")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nq.read_portfolio(book.path)
    *issued, last = [str(warning.message) for warning in caught]
    assert issued == book.warnings
    assert "WHEAT" in last


@pytest.mark.parametrize(
    "header", ["instrument,underlying,quantity", "type,symbol,qty", "x,symbol,qty"]
)
def test_tickers_that_look_like_something_else(read, header):
    book = read(header + "".join(f"\nstock,{name},1" for name in ("NA", "CASH", "TOTAL")))
    assert [p.underlying for p in book.positions] == ["NA", "CASH", "TOTAL"]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *[("notes", '"sold, then\nbought"'), ("notes", '"big" trade'), ("trade id", "-1")],
        *[("price", "4.5"), ("trade price", "4.5"), ("cost basis", "100"), ("delta", "-1")],
        *[("market value", "-2250"), ("p&l", "(3)"), ("notional", "50000"), ("type", "hedge")],
        *[("expiry", "01/02/2027"), ("position", "P7"), ("contracts", "5"), ("weight", "0.2")],
        *[("symbol", "AAA270319C00105000"), ("description", "AAA 19MAR27 105 C"), ("days", "91")],
        *[("currency", "EUR"), ("asset class", "Commodity"), ("style", "Growth"), ("lot", "7")],
        *[("action", "review"), ("term", "Short"), ("name", "Total"), ("region", "American")],
        *[("contracts,multiplier", "5,100"), ("amount", "7"), ("trade date", "2026-01-02")],
    ],
)
def test_harmless_columns_change_nothing(read, column, cell):
    book = read(f"{OWN},{column}\ncall,AAA,500,105,0.25,{cell}\n", date=None)
    assert book.positions == [Position("call", "AAA", 500, 105, 0.25)]


@pytest.mark.parametrize(
    ("column", "cells", "role"),
    [
        *[("", ("Short", "Long"), "side"), ("K/V", ("B", "S"), "side"), ("x", ("1", "-1"), "side")],
        *[("Trade Side", ("V", "A"), "side"), ("Trade Flag", ("Buy", "Sell"), "side")],
        *[("Size", ("10", "10"), "multiplier"), ("", ("100", "100"), "multiplier")],
        *[
            ("conversion ratio", ("0.1", "1"), "multiplier"),
            ("multipler", ("9", "9"), "multiplier"),
        ],
        *[("knock-out", ("80", ""), "barrier"), ("ex", ("American", "European"), "style")],
        *[("in", ("USD", "EUR"), "currency"), ("rebate", ("0", "2"), "ignore")],
        ("status", ("Open", "Closed"), "ignore"),
    ],
)
def test_a_column_that_may_matter_is_refused_until_the_user_decides(read, column, cells, role):
    text = f"{OWN},{column},notes" + "".join(f"\nput,AAA,5,95,1,{cell},x" for cell in cells)
    with pytest.raises(ValueError, match=f'row 1: .*= "{role}"'):
        read(text)
    book = read(text, more=f'[columns]\n"{column or "column 6"}" = "ignore"')
    assert [p.quantity for p in book.positions] == [5, 5]


def test_mapped_columns(read):
    more = '[columns]\nWas = "symbol"\nWieviel = "quantity"\n"column 3" = "side"'
    assert read("Was,Wieviel,,x\nAAA,5,S,\n", more=more).positions == [Position("stock", "AAA", -5)]
    with pytest.raises(ValueError, match="Did you mean 'qty'"):
        read("symbol,qty\nAAA,5\n", more='[columns]\nQtty = "quantity"')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'{OWN},x\nput,AAA,1,9,1,"a\nput,AAA,1,9,1,\n', "row 2: a quote opens"),
        (f'{OWN},x\nput,AAA,1,9,1,"a\nput,AAA,1,9,1,"b\n', "row 2: a quote opens"),
        (f'{OWN},x\nput,AAA,1,9,1,"a\nput,AAA,1,9,1,5"\n', "row 2: a quote opens"),
        (f"{OWN}\nstock,AAA,1\nput;AAA;1;9;1\n", "row 3"),
        (f"stock,BBB,1\n{OWN}\nstock,AAA,1\n", "row 1: this position stands above"),
        ("Symbol,Qty\nAAA,1\nSymbol,Type,Qty\nBBB,Stock,1\n", "row 3: a second table"),
        ("Symbol,Qty\nAAA,1\nShort positions\nBBB,1\n", "row 3: this heading"),
        ("Symbol,Qty\nAAA,1\nBBB,--\n", "row 3, column Qty: the cell is empty"),
        ("Short positions\nSymbol,Qty\nAAA,-1\nBBB,1\n", "row 1: this heading"),
        ("Symbol,Underlying,Qty\nAAAZ6,AAA,1\n", "'AAAZ6' is not the symbol of AAA"),
        ("Symbol,Underlying,Qty\nBBB,AAA,1\n", "'BBB' is not the symbol of AAA"),
        ("Ticker,Option Symbol,Qty\nAAA,AAA 27MAR P95,1\n", "is not the symbol of AAA"),
        ("Symbol,Underlying,Qty\n-BBB270319C105,AAA,1\n", "an option on BBB, not on AAA"),
        ("Symbol,Qty,Description\nAAA,1,AAA MAR2027 105 C\n", "may be an option"),
        ("Symbol,Qty,Description\nAAA,1,digital call 95 2027-03-19\n", "may be an option"),
        ("Symbol,Qty,Description\nAAA,1,call 25 MAR 19 27\n", "may be an option"),
        ("Symbol,Qty,Mult\nAAA 10 19 MAR 27 105 CALL,1,100\n", "not the symbol's, 10"),
        ("Symbol,Action,Qty\nAAA,Sell,6\nAAA,Gift,1\nBBB,Gift,1\n", "each position's side"),
        ("Symbol,What,Qty\nAAA,YOU SOLD AAA,6\n", "each position's side"),
        ("Symbol,x,Qty\nAAA,USD,6\nBBB,EUR,1\nCL,?,1\n", "each position's currency"),
        ("Symbol,Qty,Level of Detail\nAAA,5,Summary\nAAA,5,Lot\nAAA,5,Lto\n", "neither a summary"),
        ("Symbol,Name,Qty\nAAA,,\n,Triple A Inc,1\n,US Dollar,9\n", "row 4.* has no symbol"),
        ("Symbol,Qty,Name\nAAA,1,Sold call 19 Mar 2027 105\n", "may be an option"),
        ("Symbol,Qty,Name\nAAA,1,CALL $102 1/2 EXP 03/19/27\n", "may be an option"),
        ("Symbol,Qty,Name\nAAA,1,CALL $102 EXP 05/03/27\n", "may be an option"),
        ("Symbol,Action,Qty\nAAA,Buy,6\nAAA,Transfer Out,1\n", "each position's side"),
        ("Symbol,Qty\nAAA,1\nClosed positions\nSymbol,Qty\nBBB,1\n", "row 3: .* not held"),
        ("Symbol,Underlying,Qty\nAAA.WS,AAA,1\n", "is not the symbol of AAA"),
        ("Symbol,Qty\nAAA,\nTRIPLE A INC,1\nZINC INC,9\n", "no market data for 'ZINC INC'"),
        ("Symbol,Qty\nAAA,$100\n", "an amount of money"),
        ("Account,Symbol,Qty\nTotal Return,COP,1\n", "no market data for 'COP'"),
        ("Symbol,Qty,Side\nAAA,-1,Long\n", "both long and short"),
        ("Symbol,Qty,Side\nAAA,1,Flat\n", "column Side: 'Flat' is neither"),
        ("Symbol,Qty,Strike\nAAA,1,100\n", "does not say if it is a call"),
        ("Symbol,Qty,Type,Strike,Expiry\nAAA,1,Option,9,1\n", "a call or a put"),
        ("Symbol,Qty,Description\nAAA,1,PUT AAA $95 EXP MAR\n", "may be an option"),
        ("Symbol,Qty,Description,Type\nXYZ,1,TOTAL MARKET FUND,Cash\n", "no market data for 'XYZ'"),
        ("Symbol,Qty,Strike\nAAA270319C00105000,1,100\n", "not the symbol's strike"),
        ("Symbol,Qty,Expiry\nAAA270319C00105000,1,2027-06-18\n", "not the symbol's expiry"),
        ("Symbol,Qty,Type\nAAA270319C00105000,1,Put\n", "both call and put"),
        ("Symbol,Underlying,Qty\nAAA1270319C00105000,AAA,1\n", "no market data for 'AAA1'"),
        ("Symbol,Type,Contracts,Strike,Expiry\nAAA,Put,1,9,1\n", "size of a contract"),
        ("Symbol,Shares,Contracts\nAAA,100,1\n", "could each be the quantity"),
        ("Symbol,Quantity (000s)\nAAA,1\n", "may give each position's quantity"),
        ("symbol,type,qty,strike,maturity (months)\nAAA,put,1,9,3\n", "maturity"),
        (f"{OWN}\nput,AAA,1,95%,1\n", "percentage of the spot"),
        (f"{OWN}\nput,AAA,1,95,03/04/2027\n", "column maturity: the order of day and month"),
        (f"{OWN},mark\nput,AAA,1,95,1,520\n", "column mark: no put on 'AAA' is worth 520"),
        ("symbol;qty\nAAA;1.000\n", "'1.000' is ambiguous"),
        ("Symbol,Qty,Price\nAAA,1,$100\nBBB,1,€50\n", "row 3.* in EUR and the book in \\$"),
    ],
    ids=lambda value: value[-25:],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=f"positions.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("row", "cause", "tag"),
    [
        ("AAA,Call,1,100,1,American,USD", "American", "american"),
        ("AAA,American Put,1,100,1,,USD", "American", "american"),
        ("AAA,Warrant,1,100,1,,USD", "'Warrant' is not a product", "Warrant"),
        ("/CL,,1,,,,USD", "'/CL' is a future", "futures"),
        ("BBB,Stock,1,,,,EUR", "in EUR", "EUR"),
        ("AAA,Put,1,100,2026-12-17,,USD", "expired on 2026-12-17", "expired"),
        ("XYZ,Stock,1,,,,USD", "no market data for 'XYZ'", "XYZ"),
    ],
)
def test_what_the_model_lacks_is_refused_by_name_or_left_out(read, row, cause, tag):
    text = f"Symbol,Type,Qty,Strike,Expiry,Style,Ccy\n{row}\nAAA,Stock,7,,,,USD\n"
    for others in (None, '["CL2"]'):
        with pytest.raises(ValueError, match=rf'row 2.*{cause}.*leave_out = \["{tag}"\]'):
            read(text, currency='"USD"', leave_out=others)
    for asked in ("true", f'["{tag}"]'):
        book = read(text, currency='"USD"', leave_out=asked)
        assert book.positions == [Position("stock", "AAA", 7)]
        [line] = book.left_out
        assert line.startswith("positions.csv, row 2")


def test_dates_of_fixings_and_their_order(read):
    text = f"{OWN},barrier,fixings\nup-and-out call,AAA,1,95,03/04/2027,130,01/02/2027|03/04/2027"
    assert read(text, date_order='"dmy"').positions[0].fixings == (45 / 365, 106 / 365)
    assert read(text, date_order='"mdy"').positions[0].fixings == (15 / 365, 76 / 365)
    settled = read(f"{text}\nput,AAA,1,95,03/19/2027")
    assert [p.maturity for p in settled.positions] == [76 / 365, MARCH]
    with pytest.raises(ValueError, match="fixing on 2027-01-02 is before"):
        read(text, date_order='"mdy"', date="2027-01-05")
    with pytest.raises(ValueError, match="needs the valuation date"):
        read(text, date_order='"mdy"', date=None)


@pytest.mark.parametrize("date", ["2026-12-18T16:00:00Z", '"18 Dec 2026"', "20261218"])
def test_the_valuation_date_in_other_spellings(read, date):
    assert read(f"{OWN}\nput,AAA,1,95,46465", date=date).positions[0].maturity == MARCH


@pytest.mark.parametrize(
    ("column", "cell", "quote"),
    [
        *[("iv", "0.35", {"volatility": 0.35}), ("Implied Vol (%)", "3.5", {"volatility": 0.035})],
        *[("IV", "35", {"volatility": 0.35}), ("Last Price", "$7.25", {"price": 7.25})],
        *[("mark", "-7.25", {"price": 7.25}), ("last,mark", "9,7.25", {"price": 7.25})],
        *[("iv,mark", "35%,7.25", {"volatility": 0.35}), ("iv,mark", "0,7.25", {"price": 7.25})],
        ("mark", "--", {}),
    ],
)
def test_quotes(read, column, cell, quote):
    book = read(f"{OWN},{column}\ncall,AAA,-1,95,0.25,{cell}\n")
    assert book.positions == [Position("call", "AAA", -1, 95, 0.25, **quote)]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{OWN},mark\ncall,AAA,1,95,1,4\n", "row 2: no volatility gives this price"),
        (f"{OWN},last\nput,AAA,1,105,1,100.2\n", "seems to be the underlying's"),
        (f"{OWN},price\ncall,AAA,1,95,1,14\n", '"price" = "price"'),
        (f"{OWN}\ncall,AAA,1,95,30\n", "row 2: a bare maturity is in years"),
        ("Symbol,Type,Qty,Strike,Expiry\nAAA,Put,1,95,1\n", "units, not contracts"),
        ("Symbol,Qty,Last\nAAA,1,10000\n", "from the market data's spot"),
        ("Symbol,Qty,,x\nAAA,1,hello,\n", "column 3 (no header)"),
        (f"{OWN}\nput,AAA,1,95,2026-12-18\n", "row 2: it expires today"),
        ("Date,Symbol,Qty\n1/2/26,AAA,1\n1/5/26,AAA,1\n", "on several dates: 1/2/26, 1/5/26"),
        ("Symbol,Qty,Name\nAAA,1,AAA DEC26 FUT\n", "suggests another product"),
        ("Symbol,Qty\nAAA,\n-AAA270319C105,1\n", "row 2: it has no quantity"),
        ("Symbol,Underlying,Qty\nAAA.L,AAA,1\n", "though its symbol is another"),
        ("Date,Side,Symbol,Qty\n2027-01-04,Buy,AAA,1\n", "row 2: its Date is after 2026-12-18"),
        ("Symbol,Qty\nAAA.US,1\n", "AAA.US is taken to be AAA"),
        ("Symbol,Qty,\x1b[2J\u202e\nAAA,1,x\n", r"\x1b[2J\u202e"),
    ],
    ids=lambda value: value[-20:],
)
def test_warnings(read, text, warning):
    book = read(text)
    assert any(warning in line for line in book.warnings)
    assert book.positions[0].price is None


@pytest.mark.parametrize("encoding", ["cp1250", "cp850", "mac_roman", "shift_jis"])
def test_any_code_page_serves_in_a_cell_that_does_not_matter(read, tmp_path, encoding):
    name = "Poisťovňa Zürich Åçè 株式会社、".encode(encoding, "ignore")
    (tmp_path / "p.csv").write_bytes(b"Symbol,Name,Qty\nAAA," + name + b",500\n")
    assert read(positions='"p.csv"').positions == COVERED[:1]


def test_a_plain_book_has_nothing_to_note(read):
    assert read(f"{OWN}\nstock,AAA,1\ncall,AAA,1,95,1\n").notices == []


def test_the_multiplier_key_applies_to_options_alone(read):
    text = "Symbol,Type,Contracts,Strike,Expiry\nAAA,Stock,500\nAAA,Call,-5,105,13w\n"
    assert read(text, multiplier=100).positions == COVERED


@pytest.mark.parametrize(
    ("assets", "positions", "decimal", "quantity"),
    [
        ("name\tspot\tvol\nAAA\t100,00\t0,3", "symbol\tqty\nAAA\t1.250", None, 1250),
        ("name\tspot\tvol\nAAA\t100.00\t0.3", "symbol\tqty\nAAA\t1.250", None, 1.25),
        ("name,spot,vol\nAAA,100,0.3", 'symbol,qty\nAAA,"1,250"', None, 1250),
        ("name;spot;vol\nAAA;100;0,3", "symbol;qty\nAAA;1,250", None, 1.25),
        ("name;spot;vol\nAAA;100;0,3", "symbol,qty\nAAA,1.250", None, 1.25),
        ("name,spot,vol\nAAA,100,0.3", "symbol;qty;paid\nAAA;1.250;9,50", None, 1250),
        ("name,spot,vol\nAAA,100,0.3", "symbol;qty\nAAA;1.250", '","', 1250),
    ],
)
def test_one_decimal_mark_for_the_book(read, assets, positions, decimal, quantity):
    book = read(positions, files={"assets.csv": assets}, decimal=decimal)
    assert book.positions[0].quantity == quantity


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"positions": '""'}, "the key positions is empty"),
        ({"horizon": '\xa0"10d"'}, "no-break space"),
        ({"horizon": '"10 dys"'}, 'a span as "10d"'),
        ({"date": '"01/02/2027"'}, "ambiguous"),
        ({"correlation": None}, "the key correlation is missing"),
        ({"assets": None}, "the key assets is missing"),
        ({"rate": None, "more": "[columns]\nrate = '2%'"}, "must stand above"),
        ({"more": "[columns]\nquantity = 'Menge'"}, '"Header" = "role"'),
        ({"more": "x = " + "[" * 5000}, "recursion|nested"),
        ({"assets": r'"\u001b[2J.csv"'}, r"\\x1b\[2J"),
    ],
)
def test_wrong_keys(read, keys, message):
    with pytest.raises(ValueError, match=message):
        read(**keys)
