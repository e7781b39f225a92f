"""One damaged cell gives the value that it then means, a notice that names it, or a refusal."""

import csv
import io
import re
from dataclasses import replace

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

BOOKS = [
    """\
instrument,underlying,quantity,strike,maturity
stock,AAA,10,,
put,BBB,-20,45,0.5
call,AAA,30,110,1
""",
    """\
Action,Symbol,Qty,Desk
Buy,AAA,10,north
Sell,BBB,20,south
Sell,AAA   270319C00105000,3,north
""",
    """\
Symbol,Underlying,Description,Security Type,Qty,Mult,Currency
AAA,AAA,TRIPLE A INC,Stock,10,1,USD
BBB   270319P00045000,BBB,BBB 19MAR27 45 P,Option,-2,100,USD
CL,CL,CL CORP,Stock,-30,1,USD
""",
    """\
Instrument,Qty,Days
AAA,,
TRIPLE A INC,10,
100 19 MAR 27 105 CALL,-3,91
BBB,,
100 19 MAR 27 45 PUT,2,91
""",
]
WORDS = "", "?", "N/A", "Total", "Cash", "Reinvest", "Sell", "Buy", "put", "call", "stock", "EUR"
WORDS += "BBB", "ZZZ", "AAAZ6", "Qty", "0", "7", "-7", "2.5", "AAA1 270319C00105000", "2027-06-18"
# A number stands for the loss of the character in that place.
DAMAGE = st.sampled_from(WORDS) | st.text("AB1 .-%(", max_size=5) | st.integers(0, 30)
ASSETS = "AAA", "BBB", "CASH", "TOTAL"
SIDES = {"Buy": 1, "Reinvest": 1, "B": 1, "1": 1, "Sell": -1, "-1": -1}


def written(rows):
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def meanings(position, header, old, new):
    """Yield the positions that a row may hold, once its cell under `header` is `new`."""
    if found := re.fullmatch(r"(-? ?)(\d+\.?\d*|\.\d+) ?(%?) ?(-?)", new):
        value = float(found[2]) / (100 if found[3] else 1) * (-1 if "-" in new else 1)
        if header in ("strike", "maturity"):
            yield replace(position, **{header: value})
        elif header in ("quantity", "Qty", "Mult"):
            scaled = round(position.quantity / float(old) * value, 12)
            # A sale is short whatever its quantity's sign.
            yield from (replace(position, quantity=x) for x in (scaled, -abs(scaled)))
    if header == "maturity" and new == "2027-06-18":
        yield replace(position, maturity=182 / 365)
    # A type may carry a side, as in "Sell Put".
    is_side = header in ("Action", "Security Type", "instrument")
    if is_side and (side := SIDES.get(new.strip(" .-%(") if "B" in new else new)):
        yield replace(position, quantity=side * abs(position.quantity))
    if header == "instrument" and new in ("put", "call", "stock"):
        yield replace(position, instrument=new)
    if header in ("underlying", "Symbol", "Instrument") and new.upper() in ASSETS:
        # In place of a listed option's symbol, it is the stock.
        size = 100 if header != "underlying" and position.strike else 1
        stock = replace(position, instrument="stock", strike=None, maturity=None)
        yield replace(
            position if size == 1 else stock,
            underlying=new.upper(),
            quantity=position.quantity / size,
        )
    if found := re.fullmatch(r"(\d+) (\d+) MAR 27 (\d+) (CALL|PUT)", new):
        size, day, strike = map(int, found.groups()[:3])
        quantity, maturity = position.quantity / 100 * size, (72 + day) / 365
        yield replace(position, quantity=quantity, strike=strike, maturity=maturity)


@settings(max_examples=600, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(BOOKS), st.integers(0, 5), st.integers(0, 6), DAMAGE)
def test_one_damaged_cell_is_never_misread_in_silence(read, text, row, column, damage):
    rows, before = list(csv.reader(io.StringIO(text))), read(text)
    row, column = row % len(rows), column % len(rows[0])
    old, header = rows[row][column], rows[0][column]
    if isinstance(damage, int):
        damage = old[:damage] + old[damage + 1 :]
    rows[row][column], damage = damage, damage.strip()
    try:
        after = read(written(rows))
    except ValueError as error:
        after = str(error)
    if isinstance(after, str):
        assert "positions.csv" in after
        return
    named = rf"rows? [\d, ]*\b{row + 1}\b" if row else rf"column .*({re.escape(damage)}|no header)"
    if any(re.search(named, line) for line in after.notices if line not in before.notices):
        return
    for a, b in zip(before.positions, after.positions, strict=True):
        if a != b and header == "Instrument" and old in ("AAA", "BBB"):
            # A heading speaks for all the rows below it.
            assert b == replace(a, underlying=damage.upper())
        elif a != b:
            assert b in meanings(a, header, old, damage)
