import datetime
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestqmc import _text
from nestqmc.files.cells import dates, numbers, spans, symbols

DAY = datetime.date(2027, 3, 19)
MANY = settings(max_examples=150)
DAYS = st.dates(datetime.date(1970, 1, 1), datetime.date(2068, 12, 31))


def pieces(*parts):
    """Text that is nearly right finds more than text at random."""
    return st.lists(st.sampled_from(parts) | st.text(max_size=2), max_size=8).map("".join)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("$1,234.50", 1234.5), ("-$25.00", -25), ("$-25", -25), ("($45.58)", -45.58)],
        *[("$ (45.58)", -45.58), ("+$7", 7), ("1.234,50 €", 1234.5), ("USD 12", 12)],
        *[("CHF 1'250.50", 1250.5), ("50-", -50), ("12,34,567.5", 1234567.5), ("10,000", 1e4)],
        *[("1.125", 1.125), ("7 %", 0.07), ("1E+3", 1000), ("− 3", -3)],
    ],
)
def test_numbers(cell, value):
    assert numbers.parse(cell, {"."}) == value


@pytest.mark.parametrize(
    "cell", ["1.2.3", "1,23,4", "(-5)", "-5-", "5k", "$", "$5€", "1e999", "inf", "1 0", "١٢", "1_0"]
)
def test_not_numbers(cell):
    with pytest.raises(ValueError, match="not a number"):
        numbers.parse(cell, {"."})


@pytest.mark.parametrize("marks", ["", ".,"])
def test_a_mark_that_the_book_does_not_settle_is_ambiguous(marks):
    with pytest.raises(ValueError, match="ambiguous"):
        numbers.parse("1.000", set(marks))


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]), st.booleans())
def test_grouped_numbers(cents, style, with_sign):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", style)) + " €" * with_sign
    assert numbers.parse(text, set()) == cents / 100
    assert numbers.decimal_marks([text]) == {style[1]}


@given(st.floats(allow_nan=False, allow_infinity=False) | st.just(1.125), st.sampled_from(".,"))
def test_a_workbooks_number_reads_the_same_under_either_mark(value, mark):
    assert numbers.parse(numbers.stored(value), {mark}) == value
    assert not numbers.decimal_marks([numbers.stored(value)])


@MANY
@given(pieces(*"0159.,-+()%$e' ", "000", "EUR", "9" * 30), st.sets(st.sampled_from(".,")))
def test_any_text_is_a_finite_number_or_is_refused(cell, marks):
    try:
        assert math.isfinite(numbers.parse(cell, marks))
    except ValueError as error:
        message = str(error)
    else:
        return
    assert any(x in message for x in ("is not a number", "is ambiguous", "formula"))


@pytest.mark.parametrize(
    "cell",
    [
        *["2027-03-19", "2027/3/19", "20270319", "19.03.2027", "3/19/27", "19/03/2027", "46465"],
        *["19-Mar-27", "19MAR2027", "Mar 19, 2027", "Mar19'27", "Friday, March 19th, 2027"],
        *["2027-03-19 00:00:00", "2027-03-19T16:00:00-04:00", "3/19/2027 4:00 PM", "19. März 2027"],
        *["2027-03-19T21:00:00.000Z", "2027-Mar-19", "46465.67"],
    ],
)
def test_dates(cell):
    assert dates.looks_like_date(cell)
    assert dates.parse(cell, set()) == DAY


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        *[("03/04/2027", "ambiguous"), ("3.4.27", "ambiguous"), ("26-12-28", "ambiguous")],
        *[("2027-02-30", "calendar"), ("Mar-27", "not a date"), ("2027", "not a date")],
    ],
)
def test_doubtful_dates_are_refused(cell, cause):
    with pytest.raises(ValueError, match=cause):
        dates.parse(cell, set())


@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%m-%d-%Y", "%d %b %y"]))
def test_a_date_is_right_or_ambiguous_until_another_settles_the_order(day, form):
    cell = day.strftime(form)
    assert dates.parse(cell, dates.orders_of([cell, DAY.strftime(form)])) == day
    if "%m" in form and day.month != day.day <= 12:
        with pytest.raises(ValueError, match="ambiguous"):
            dates.parse(cell, dates.orders_of([cell]))


@MANY
@given(pieces(*"/-.: T'", "2027", "0000", "03", "31", "1", "Mar", "²"), st.booleans())
def test_any_text_is_a_date_or_is_refused(cell, stated):
    try:
        dates.parse(cell, {"dmy"} if stated else set(), stated)
    except ValueError as error:
        message = str(error)
    else:
        assert dates.looks_like_date(cell)
        return
    assert "not a date" in message or "ambiguous" in message


@pytest.mark.parametrize(
    ("cell", "years"),
    [
        *[("10d", 10 / 365), ("1 Day", 1 / 365), ("10bd", 10 / 252), ("10 trading days", 10 / 252)],
        *[("2w", 14 / 365), ("3M", 0.25), ("1,5 years", 1.5), ("10", None), ("5 miles", None)],
    ],
)
def test_spans(cell, years):
    assert spans.parse(cell) == years


@pytest.mark.parametrize(
    "cell",
    [
        *["AAA   270319C00152500", "aaa270319c00152500", "O:AAA270319C00152500"],
        *["-AAA270319C152.5", ".AAA270319C152.5", "AAA 03/19/2027 152.50 C", "AAA 19MAR27 152.5 C"],
        *["AAA Mar 19 '27 $152.5 Call", "AAA MAR 19 2027 $152.50 CALL", "AAA Mar19'27 152.5 CALL"],
        *["AAA 3/19/2027 Call $152.50", "AAA US 03/19/27 C152.5 Equity"],
    ],
)
def test_option_symbols(cell):
    assert symbols.parse(cell)[:4] == ("AAA", DAY, "call", 152.5)


@pytest.mark.parametrize("cell", ["AAA", "AAA271319C00150000", "AAA270319C150000", "912828YK0"])
def test_not_option_symbols(cell):
    assert symbols.parse(cell) is None


@given(
    st.from_regex("[A-Z]{1,3}[0-9]?", fullmatch=True),
    DAYS.filter(lambda day: day.year >= 2000),
    st.sampled_from(["call", "put"]),
    st.integers(1, 10**8 - 1),
    st.sampled_from([0, 6]),
)
def test_occ_symbols_round_trip(root, day, right, strike, width):
    cell = f"{root.ljust(width)}{day:%y%m%d}{right[0].upper()}{strike:08}"
    assert symbols.parse(cell)[:4] == (root, day, right, strike / 1000)


@MANY
@given(pieces(*"CP .-$/", "AAA", "270319", "999999", "00150000", "19MAR27", "150"))
def test_any_text_is_a_contract_or_none(cell):
    contract = symbols.parse(cell)
    assert contract is None or (contract.root in cell.upper() and 0 <= contract.strike < math.inf)


def test_control_characters_are_spelled_out():
    assert _text.printable("é\x1b[2J\x9b\u202e\n") == r"é\x1b[2J\x9b\u202e\n"
