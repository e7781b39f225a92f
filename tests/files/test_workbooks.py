import datetime
import sys
import zipfile

import openpyxl
import pytest
from support import python

from nestqmc.models import Asset, Position

HEADER = ["instrument", "underlying", "quantity", "strike", "maturity"]
STOCK = ["stock", "AAA", 7]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def save(tmp_path):
    def write(change=None, part=SHEET, **sheets):
        book, path = openpyxl.Workbook(), tmp_path / "b.xlsx"
        book.remove(book.active)
        for title, rows in (sheets or {"Sheet1": [HEADER, STOCK]}).items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            if title == "Assets":
                sheet["C2"].number_format = "0%"
        book.save(path)
        if change:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            changed = change(parts[part])
            assert changed != parts[part]
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, data in (parts | {part: changed}).items():
                    archive.writestr(name, data)
        return '"b.xlsx"'

    return write


def test_a_whole_book_in_one_workbook(read, save):
    expiry = datetime.datetime(2027, 3, 19, 16)
    path = save(
        Notes=[["Read me"]],
        Assets=[["name", "spot", "vol (%)"], [7203, 1.125, 0.3], ["AAA", "1.250,50", 25]],
        Held=[["My book"], [], [None, *HEADER], [None, "put", 7203, -2.125, 1.125, expiry]],
        Correlation=[[None, 7203, "AAA"], [7203, 1], ["AAA", 0.125, 1]],
    )
    book = read(assets=path, correlation=path, positions=path)
    assert book.positions == [Position("put", "7203", -2.125, 1.125, 91 / 365)]
    assert book.assets == [Asset("7203", 1.125, 0.3), Asset("AAA", 1250.5, 0.25)]
    assert book.correlation[0, 1] == 0.125


def test_two_sheets_of_positions_need_a_choice(read, save):
    path = save(Long=[HEADER, STOCK], Short=[HEADER, ["stock", "BBB", -1]])
    with pytest.raises(ValueError, match="the sheets Long, Short could each"):
        read(positions=path)
    assert read(positions='"b.xlsx#short"').positions == [Position("stock", "BBB", -1)]
    with pytest.raises(ValueError, match="Did you mean 'Short'"):
        read(positions='"b.xlsx#Shrt"')


def test_a_formula_needs_its_saved_value(read, save):
    rows = [[*HEADER, "multiplier"], [*STOCK, None, None, "=2*5"]]

    def saved(value):
        return lambda xml: (
            xml.replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>").replace(b"<v/>", value)
        )

    for change in (None, saved(b"<v>0</v>")):
        with pytest.raises(ValueError, match=r"b.xlsx#S, row 2, column multiplier: the formula"):
            read(positions=save(change, S=rows))
    assert read(positions=save(saved(b"<v>10</v>"), S=rows)).positions[0].quantity == 70


@pytest.mark.parametrize("size", [b"A1:A1", b"A1:XFD1048576"])
def test_the_declared_size_is_not_believed(read, save, size):
    path = save(lambda xml: xml.replace(b"A1:E2", size))
    assert read(positions=path).positions == [Position("stock", "AAA", 7)]


def rows(extra):
    return lambda xml: xml.replace(b"</sheetData>", extra + b"</sheetData>")


@pytest.mark.parametrize(
    ("change", "part", "message"),
    [
        (lambda xml: xml[:-40], SHEET, "cannot be read"),
        (lambda xml: b'<!DOCTYPE x [<!ENTITY a "b">]>' + xml, SHEET, "entities"),
        (rows(b'<row r="2000000000"><c><v>1</v></c></row>'), SHEET, "1,048,576 rows"),
        (rows(b"<row>" + b"<c/>" * 300_000 + b"</row>"), SHEET, "200,000"),
        (
            lambda xml: xml.replace(b"<fonts", b"<x/>" * 300_000 + b"<fonts"),
            "xl/styles.xml",
            "200,000",
        ),
    ],
)
def test_damaged_and_oversized_workbooks(read, save, change, part, message):
    with pytest.raises(ValueError, match=f"b.xlsx.*{message}"):
        read(positions=save(change, part))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the size of its process from /proc")
def test_large_files_are_refused_under_a_cap_on_memory(read, save, tmp_path):
    book = read(positions=save()).path
    with (
        zipfile.ZipFile(tmp_path / "b.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet2.xml", "w") as part,
    ):
        for _ in range(300):
            part.write(b" " * 2**20)
    (tmp_path / "h.csv").write_text("Date,AAA,BBB" + ("\n2026-12-18" + ",10.5" * 999) * 5100)
    text = book.read_text().replace("b.xlsx", "positions.csv")
    (tmp_path / "history.toml").write_text(text + 'history = "h.csv"')
    (tmp_path / "capped.py").write_text("""\
import resource, sys
import nestqmc

assert "openpyxl" not in sys.modules
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 200 * 2**20,) * 2)
for name in ("book.toml", "history.toml"):
    try:
        nestqmc.read_portfolio(name)
    except ValueError as error:
        print(error)
""")
    done = python("capped.py", cwd=tmp_path)
    assert "past the limit of 128 MB unpacked" in done.stdout, done.stderr
    assert "past the limit of 5,000,000 cells" in done.stdout, done.stderr


def edited(tmp_path, rows, edit):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book, book.active)
    book.save(tmp_path / "e.xlsx")
    return '"e.xlsx"'


def test_a_merged_cell_reaches_its_rows_and_a_hidden_row_is_named(read, tmp_path):
    def edit(book, sheet):
        sheet.merge_cells("B2:B5")
        sheet.merge_cells("F2:F3")
        sheet.row_dimensions[5].hidden = True

    rows = [[*HEADER, "iv"], ["put", "AAA", 1, 90, 1, 0.4], ["put", None, 2, 80, 1], [], STOCK]
    book = read(positions=edited(tmp_path, rows, edit))
    assert [(p.underlying, p.volatility) for p in book.positions] == [("AAA", 0.4)] * 2 + [
        ("AAA", None)
    ]
    assert book.warnings == ["e.xlsx#Sheet, row 5: hidden in the sheet, and read all the same"]


def test_a_merged_quantity_counts_once(read, tmp_path):
    def merged(*ranges):
        rows = [["symbol", "qty", "note"], ["AAA", 7, "a"], ["BBB", None, "b"]]
        return edited(tmp_path, rows, lambda _, sheet: list(map(sheet.merge_cells, ranges)))

    assert read(positions=merged("A2:A3", "B2:B3")).positions == [Position("stock", "AAA", 7)]
    with pytest.raises(ValueError, match="row 3, column qty: it is merged over several"):
        read(positions=merged("B2:B3"))


@pytest.mark.parametrize(("style", "value"), [("0.0_%", 25), ("0*%", 25), ("0.0%_)", 0.25)])
def test_padding_in_a_number_format_is_no_percent_sign(read, tmp_path, style, value):
    def edit(book, sheet):
        sheet["C2"].number_format = style

    path = edited(tmp_path, [["name", "spot", "vol (%)"], ["AAA", 100, value]], edit)
    assert read("symbol,qty\nAAA,1", assets=path).assets[0].volatility == 0.25


def test_a_workbook_of_1904_counts_its_bare_dates_from_then(read, tmp_path):
    def edit(book, sheet):
        book.epoch = datetime.datetime(1904, 1, 1)

    rows = [
        HEADER,
        ["put", "AAA", 1, 90, 46465 - 1462],
        ["put", "AAA", 1, 90, datetime.date(2027, 3, 19)],
    ]
    assert [p.maturity for p in read(positions=edited(tmp_path, rows, edit)).positions] == [
        91 / 365
    ] * 2
